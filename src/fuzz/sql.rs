//! Feeds any bytes to the SQL lexer, the tag scanner and the parser, and checks what must hold whatever they are.

use crate::sql::{self, Charset, Dialect, Lexer, Parsed, Server, Span, Statement};

const MAX_NESTING: usize = 32;
const ISSUED_XID: &[u8] = b"1a3185c5000000ea600000002a9f86d081884c7d659a2feaa0";

/// Reads a query in every way that the proxy does. The first byte chooses the dialect, and the rest is the query.
pub fn exercise(data: &[u8]) {
    let &[style, ref query @ ..] = data else { return };
    // Mutation would hardly find the form of an issued xid, so one byte stands for it.
    let query = &query.split(|&byte| byte == 1).collect::<Vec<_>>().join(ISSUED_XID)[..];
    let dialect = dialect(style);

    let mut end = 0;
    for token in Lexer::new(query, dialect) {
        assert!(end <= token.start && token.start < token.end && token.end <= query.len(), "{token:?}");
        end = token.end;
    }
    // The quick check lets queries past the parser, so it must never miss a tag.
    let may_hold_tag = sql::may_hold_tag(query);
    assert!(may_hold_tag || Statement::query_tag(query, dialect) == Ok(None));
    assert!(may_hold_tag || Statement::first(query, dialect).0.through(query).tag(None) == Ok(None));
    for statement in Statement::all(query, dialect) {
        assert!(statement.tag(None) == Ok(None) || may_hold_tag);
        let _ = (statement.call(), statement.diagnostics(), statement.wraps_a_write());
        let _ = statement.written_tables(MAX_NESTING);
        if let Ok(parsed) = sql::parse(&statement, MAX_NESTING) {
            check_spans(&statement, &parsed);
            let _ = statement.queried_tables();
        }
    }
}

fn dialect(style: u8) -> Dialect {
    let mariadb = style & 1 != 0;
    let server = Server { mariadb, version: if mariadb { 101_100 } else { 80_015 } };
    let sql_mode = ["", "ANSI_QUOTES", "NO_BACKSLASH_ESCAPES", "ANSI_QUOTES,MSSQL"][usize::from(style >> 1 & 3)];
    let charset = ["utf8mb4", "latin1", "gbk", "sjis"][usize::from(style >> 3 & 3)];
    Dialect::new(server, sql_mode, Charset::named(charset))
}

/// Checks that the parts of a write lie in order within the statement, as splicing them needs.
fn check_spans(statement: &Statement, parsed: &Parsed) {
    let spans: &[&Span] = match parsed {
        Parsed::Change(change) => &[&change.with, &change.from.span, &change.filter, &change.order, &change.limit],
        Parsed::Insert(insert) => &[&insert.table.qualifier, &insert.body],
        _ => &[],
    };
    let bounds = spans.iter().flat_map(|span| [span.start, span.end]);
    assert!(bounds.chain([statement.span().end]).is_sorted(), "{parsed:?}");
}
