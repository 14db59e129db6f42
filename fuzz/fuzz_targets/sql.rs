//! The SQL lexer, the tag scanner and the parser. The first byte chooses the dialect, and the rest is the query.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the proxy uses more of these modules than a parser does")]

#[path = "../../src/types/mod.rs"]
mod types;
#[path = "../../src/sql/mod.rs"]
mod sql;

use sql::{Charset, Dialect, Lexer, Server, Statement};

const MAX_NESTING: usize = 32;
const ISSUED_XID: &[u8] = b"1a3185c5000000ea600000002a9f86d081884c7d659a2feaa0";

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let &[style, ref query @ ..] = data else { return };
    // Mutation would hardly find the form of an issued xid, so one byte stands for it.
    let query = &query.split(|&byte| byte == 1).collect::<Vec<_>>().join(ISSUED_XID)[..];
    let mariadb = style & 1 != 0;
    let server = Server { mariadb, version: if mariadb { 101_100 } else { 80_015 } };
    let sql_mode = ["", "ANSI_QUOTES", "NO_BACKSLASH_ESCAPES", "ANSI_QUOTES,MSSQL"][usize::from(style >> 1 & 3)];
    let charset = ["utf8mb4", "latin1", "gbk", "sjis"][usize::from(style >> 3 & 3)];
    let dialect = Dialect::new(server, sql_mode, Charset::named(charset));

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
        let _ = sql::parse(&statement, MAX_NESTING);
    }
});
