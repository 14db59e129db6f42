//! The places where `sqlparser`, left to itself, would misread a statement, reject it or exhaust the process.

use crate::sql::{
    Assignment, ChangeAction, Charset, Conflict, Dialect, From, Parsed, SYNTAX, Server, Source, Span, Statement,
    Unsupported, parse,
};

const MARIADB: Server = Server { mariadb: true, version: 101_100 };
const MYSQL: Server = Server { mariadb: false, version: 80_040 };
/// The most that `--max-nesting` allows.
const MAX_NESTING: usize = 128;

fn statement(sql: &str, server: Server) -> Statement<'_> {
    Statement::first(sql.as_bytes(), Dialect::new(server, "", Charset::UTF8)).0
}

/// The client's bytes in a span.
fn text(statement: &Statement, span: &Span) -> String {
    if span.is_empty() {
        return String::new();
    }
    String::from_utf8_lossy(&statement.text[statement.offsets(span)]).into()
}

/// Each table as `schema.table=alias`, and then a `?` for each derived table.
fn tables(from: &From) -> String {
    let named = from.tables.iter().map(|table| {
        let schema = table.schema.as_ref().map_or(String::new(), |schema| format!("{schema}."));
        let alias = table.alias.as_ref().map_or(String::new(), |alias| format!("={alias}"));
        format!("{schema}{}{alias}", table.table)
    });
    named.chain(std::iter::repeat_n("?".into(), from.derived)).collect::<Vec<_>>().join(" ")
}

fn assignments(statement: &Statement, assignments: &[Assignment]) -> String {
    let show = |one: &Assignment| format!("{}<-{}", one.column.name, text(statement, &one.value));
    assignments.iter().map(show).collect::<Vec<_>>().join("; ")
}

/// The parts of a statement as `label[content]`, without those that it lacks.
fn outline(statement: &Statement) -> Result<String, Unsupported> {
    let flag = |is_set: bool| if is_set { "yes".to_owned() } else { String::new() };
    let parts = match parse(statement, MAX_NESTING)? {
        Parsed::Change(change) => vec![
            ("with", text(statement, &change.with)),
            ("ignore", flag(change.ignore)),
            ("tables", tables(&change.from)),
            match &change.action {
                ChangeAction::Update(set) => ("set", assignments(statement, set)),
                ChangeAction::Delete(names) => {
                    ("delete", names.iter().map(|name| name.join(".")).collect::<Vec<_>>().join(" "))
                }
            },
            ("where", text(statement, &change.filter)),
            ("order", text(statement, &change.order)),
            ("limit", text(statement, &change.limit)),
            ("returning", flag(change.returning)),
        ],
        Parsed::Insert(insert) => vec![
            ("into", insert.table.table),
            ("columns", insert.columns.map_or(String::new(), |names| format!("({})", names.join(" ")))),
            match &insert.source {
                Source::Query(query) => ("query", text(statement, query)),
                Source::Rows(rows) => {
                    let values = |row: Vec<Span>| row.iter().map(|value| text(statement, value)).collect::<Vec<_>>();
                    ("rows", rows.iter(statement).map(|row| format!("<{}>", values(row).join("|"))).collect())
                }
            },
            match &insert.conflict {
                Conflict::Fail => ("conflict", String::new()),
                Conflict::Update(set) => ("update", assignments(statement, set)),
                other => ("conflict", format!("{other:?}")),
            },
            ("returning", flag(insert.returning)),
        ],
        Parsed::Read { locking } => locking.iter().map(|block| ("locks", tables(&block.from))).collect(),
        other => panic!("neither a write nor a read: {other:?}"),
    };
    let present = parts.iter().filter(|(_, content)| !content.is_empty());
    Ok(present.map(|(label, content)| format!("{label}[{content}]")).collect::<Vec<_>>().join(" "))
}

#[track_caller]
fn check_on(server: Server, sql: &str, wanted: &str) {
    assert_eq!(outline(&statement(sql, server)).as_deref(), Ok(wanted), "{sql}");
}

#[track_caller]
fn check(sql: &str, wanted: &str) {
    check_on(MARIADB, sql, wanted);
}

/// Checks the tables of these references in an `UPDATE`, a `DELETE` and a locking read, and the bounds of each.
#[track_caller]
fn check_tables(references: &str, wanted: &str) {
    for sql in [
        format!("UPDATE IGNORE {references} SET n = 1"),
        format!("DELETE a FROM {references}"),
        format!("DELETE FROM a, b USING {references} WHERE n"),
        format!("SELECT 1 FROM {references} FOR UPDATE"),
    ] {
        let statement = statement(&sql, MARIADB);
        let from = match parse(&statement, MAX_NESTING) {
            Ok(Parsed::Change(change)) => change.from,
            Ok(Parsed::Read { mut locking }) => locking.remove(0).from,
            other => panic!("{sql}: {other:?}"),
        };
        assert_eq!(tables(&from), wanted, "{sql}");
        assert_eq!(text(&statement, &from.span), references, "{sql}");
    }
}

/// Runs a test on a quarter of the stack that tokio gives a thread, since the proxy's own frames need room too.
fn on_a_small_stack(test: fn()) {
    std::thread::Builder::new().stack_size(512 << 10).spawn(test).unwrap().join().unwrap();
}

#[test]
fn text_that_is_not_utf8_is_parsed() {
    let sql = b"UPDATE `\x95\x5c` SET a = _binary'\xff\xfe' WHERE b = '\x95\x5c' LIMIT 1";
    let statement = Statement::first(sql, Dialect::new(MYSQL, "", Charset::named("sjis"))).0;
    let Ok(Parsed::Change(change)) = parse(&statement, MAX_NESTING) else { panic!("not a change") };
    assert_eq!(tables(&change.from), "表");
    assert_eq!(&sql[statement.offsets(&change.filter)], b"b = '\x95\x5c'");
}

#[test]
fn a_versioned_comment_counts_only_where_the_server_runs_it() {
    let sql = "DELETE FROM t /*!50700 WHERE a */ /*M! LIMIT 1 */ /*!999999 LIMIT 2 */";
    check_on(MYSQL, sql, "tables[t] where[a]");
    check_on(MARIADB, sql, "tables[t] limit[LIMIT 1]");
}

#[test]
fn an_expression_keeps_all_its_bytes() {
    for expression in [
        "NOT a",
        "-a",
        "(a)",
        "a IS NOT NULL",
        "a XOR b || c AND d",
        r#"a = 'it''s \' \\' "b""#,
        "@v := a = 1",
        "LEFT(a, 1) SOUNDS LIKE VALUES(b) COLLATE x",
        "NEXT VALUE FOR s",
        "a + INTERVAL 1 DAY > {d '2020-01-01'}",
        "CASE WHEN end THEN t.limit END",
        "EXISTS (SELECT a FROM u WHERE b ORDER BY c LIMIT 1)",
    ] {
        check(
            &format!("UPDATE t SET a = {expression}, b := {expression} WHERE {expression}"),
            &format!("tables[t] set[a<-{expression}; b<-{expression}] where[{expression}]"),
        );
    }
}

#[test]
fn the_comma_of_a_full_text_search_separates_nothing() {
    check("DELETE FROM t WHERE MATCH a, b AGAINST ('x')", "tables[t] where[MATCH a, b AGAINST ('x')]");
    check_tables("a JOIN b ON MATCH a.x, a.y AGAINST ('x') > 0, c", "a b c");
}

#[test]
fn modifiers_are_not_tables() {
    check("UPDATE IGNORE t SET a = 1", "ignore[yes] tables[t] set[a<-1]");
    check("UPDATE LOW_PRIORITY t SET a = 1", "tables[t] set[a<-1]");
    check("DELETE QUICK IGNORE LOW_PRIORITY FROM t", "ignore[yes] tables[t]");
    check("DELETE quick, b FROM quick, b", "tables[quick b] delete[quick b]");
    check("INSERT HIGH_PRIORITY IGNORE t VALUE (1)", "into[t] rows[<1>] conflict[Ignore]");
    check("REPLACE DELAYED INTO t SET a = 1", "into[t] columns[(a)] rows[<1>] conflict[Replace]");
}

#[test]
fn keywords_of_other_databases_are_names() {
    for word in ["local", "directory", "overwrite", "settings", "format", "output", "full", "global", "value", "top"] {
        check(&format!("INSERT {word} ({word}) VALUES (1)"), &format!("into[{word}] columns[({word})] rows[<1>]"));
        check_tables(&format!("{word} JOIN b {word} JOIN c"), &format!("{word} b={word} c"));
    }
}

#[test]
fn a_qualified_table_is_no_clause() {
    check_tables("s . window", "s.window");
}

#[test]
fn every_form_of_delete_gives_its_targets() {
    check("DELETE a.*, s.b.* FROM a, s.b", "tables[a s.b] delete[a s.b]");
    check("DELETE FROM a.*, s.b USING a JOIN s.b USING (k)", "tables[a s.b] delete[a s.b]");
    check("DELETE FROM t AS x PARTITION (p) WHERE a", "tables[t=x] where[a]");
    check("DELETE HISTORY FROM t BEFORE SYSTEM_TIME NOW() - 1", "tables[t] delete[HISTORY]");
}

#[test]
fn every_form_of_join_gives_its_tables() {
    check_tables("a, s.b AS x, c = y, `d``` `z`", "a s.b=x c=y d`=z");
    check_tables("a PARTITION (p, q) x USE INDEX () FORCE KEY FOR ORDER BY (i), b IGNORE INDEX FOR JOIN (j)", "a=x b");
    check_tables("a LEFT JOIN b CROSS JOIN c ON x ON y RIGHT OUTER JOIN d ON LEFT(x, 1)", "a b c d");
    check_tables("a JOIN b STRAIGHT_JOIN c USING (k) USING (l) INNER JOIN d", "a b c d");
    check_tables("a LEFT JOIN b NATURAL LEFT JOIN c ON duplicate", "a b c");
    check_tables("{ OJ a LEFT JOIN b ON x }, { OJ c }", "a b c");
    check_tables("((a), (b, c) JOIN d), e", "a b c d e");
}

#[test]
fn derived_tables_are_counted_and_not_entered() {
    check_tables("a, (SELECT 1 FROM x) d (n), ((SELECT 1) UNION (SELECT 2)) e, ((VALUES (1)) f JOIN b)", "a b ? ? ?");
    check_tables(
        "a, LATERAL (SELECT 1) d, JSON_TABLE(a.j, '$' COLUMNS (n FOR ORDINALITY)) j, lateral",
        "a lateral ? ?",
    );
    check("WITH c AS (SELECT 1) UPDATE a, c, s.c SET n = 1", "with[WITH c AS (SELECT 1)] tables[a s.c ?] set[n<-1]");
    check("SELECT 1 FROM DUAL FOR UPDATE", "");
}

#[test]
fn only_a_derived_table_may_be_read_in_its_history() {
    check_tables("(SELECT 1) FOR SYSTEM_TIME ALL d, a", "a ?");
    for sql in ["UPDATE t FOR PORTION OF p FROM 1 TO 2 SET a = 1", "SELECT 1 FROM a, t FOR SYSTEM_TIME ALL FOR UPDATE"]
    {
        assert_eq!(outline(&statement(sql, MARIADB)), Err(super::feed::HISTORY), "{sql}");
    }
}

#[test]
fn unknown_words_after_a_selected_table_hide_no_other() {
    check("SELECT 1 FROM a x TABLESAMPLE SYSTEM (1) JOIN b y OFFSET 1 ROWS FOR UPDATE", "locks[a=x b=y]");
}

#[test]
fn returning_comes_last_and_only_on_mariadb() {
    check("DELETE FROM t RETURNING *", "tables[t] returning[yes]");
    check(
        "DELETE FROM t WHERE a ORDER BY b DESC, c LIMIT ? RETURNING t.*, a AS b",
        "tables[t] where[a] order[ORDER BY b DESC, c] limit[LIMIT ?] returning[yes]",
    );
    check("INSERT t SELECT a FROM u RETURNING a", "into[t] query[SELECT a FROM u] returning[yes]");
    check_on(MYSQL, "DELETE FROM t returning WHERE returning", "tables[t=returning] where[returning]");
}

#[test]
fn a_missing_clause_lies_where_it_would_go() {
    let Ok(Parsed::Change(change)) = parse(&statement("DELETE FROM t LIMIT 1", MARIADB), MAX_NESTING) else {
        panic!("not a change")
    };
    assert_eq!([change.filter, change.order, change.limit], [3..3, 3..3, 3..5]);
}

#[test]
fn every_form_of_insert_gives_its_source() {
    check("INSERT t () VALUES (), ()", "into[t] columns[()] rows[<><>]");
    check(
        "INSERT s.t PARTITION (p) (t.a, b) VALUES (f(1, 2), DEFAULT)",
        "into[t] columns[(a b)] rows[<f(1, 2)|DEFAULT>]",
    );
    check("INSERT t (SELECT 1) UNION (SELECT 2)", "into[t] query[(SELECT 1) UNION (SELECT 2)]");
    check("INSERT t (a) (WITH c AS (SELECT 1) TABLE c)", "into[t] columns[(a)] query[(WITH c AS (SELECT 1) TABLE c)]");
    check(
        "INSERT IGNORE t SELECT a AS b FROM u JOIN v ON duplicate ON DUPLICATE KEY UPDATE a = VALUES(a), b = 2",
        "into[t] query[SELECT a AS b FROM u JOIN v ON duplicate] update[a<-VALUES(a); b<-2]",
    );
    check_on(
        MYSQL,
        "INSERT t SET a = 1, b = c AS new (x, y) ON DUPLICATE KEY UPDATE a = x",
        "into[t] columns[(a b)] rows[<1|c>] update[a<-x]",
    );
}

#[test]
fn a_malformed_write_is_a_syntax_error() {
    for sql in [
        "UPDATE",
        "UPDATE t SET",
        "UPDATE t SET a =",
        "UPDATE t SET (a, b) = (1, 2)",
        "UPDATE a, SET n = 1",
        "UPDATE a.b.c SET n = 1",
        "DELETE t",
        "DELETE FROM t WHERE",
        "DELETE FROM t LIMIT 1 WHERE a",
        "DELETE FROM a x USING a",
        "INSERT t",
        "INSERT t VALUES",
        "INSERT t VALUES (1,)",
        "INSERT t (1) VALUES (1)",
        "SELECT 1 FROM a JOIN () FOR UPDATE",
    ] {
        assert_eq!(outline(&statement(sql, MARIADB)), Err(SYNTAX), "{sql}");
    }
}

#[test]
fn joins_of_any_length_give_all_their_tables_in_order() {
    on_a_small_stack(|| {
        for count in [61, 62, 63, 123, 1000] {
            let names: Vec<_> = (0..count).map(|number| format!("t{number}")).collect();
            for join in [", ", " JOIN ", " LEFT JOIN "] {
                check_tables(&names.join(join), &names.join(" "));
            }
            let conditions: String = names.iter().map(|name| format!(" LEFT JOIN s.{name} x USING (k)")).collect();
            check_tables(&format!("a{conditions}"), &format!("a s.{}=x", names.join("=x s.")));
        }
    });
}

#[test]
fn no_length_or_depth_overflows_the_stack() {
    on_a_small_stack(|| {
        let filter = format!("a{}", " OR a".repeat(40_000));
        check(&format!("DELETE FROM t WHERE {filter}"), &format!("tables[t] where[{filter}]"));
        let query = format!("SELECT 1{}", " UNION SELECT 1".repeat(10_000));
        check(&format!("INSERT t {query}"), &format!("into[t] query[{query}]"));
        let nested = format!("{}a{}", "(a JOIN ".repeat(MAX_NESTING), ")".repeat(MAX_NESTING));
        check_tables(&nested, &["a"; MAX_NESTING + 1].join(" "));
        assert_eq!(outline(&statement(&"INSERT t ".repeat(10_000), MARIADB)), Err(SYNTAX));
    });
}

#[test]
fn a_long_list_of_assignments_is_read_whole() {
    for count in [255, 256, 257, 512, 513, 1000] {
        let written = (0..count).map(|n| format!("c{n} = f({n}, 1) + 1")).collect::<Vec<_>>().join(", ");
        let read = (0..count).map(|n| format!("c{n}<-f({n}, 1) + 1")).collect::<Vec<_>>().join("; ");
        let sql = format!("UPDATE t SET {written} WHERE a ORDER BY b, c LIMIT 1");
        let update = statement(&sql, MARIADB);
        let Ok(Parsed::Change(change)) = parse(&update, MAX_NESTING) else { panic!("not a change") };
        let ChangeAction::Update(set) = &change.action else { panic!("not an update") };
        assert_eq!(assignments(&update, set), read);
        assert_eq!([&change.filter, &change.order].map(|span| text(&update, span)), ["a", "ORDER BY b, c"]);

        let sql = format!("INSERT t SET {written} AS new ON DUPLICATE KEY UPDATE {written}");
        let upsert = statement(&sql, MYSQL);
        let Ok(Parsed::Insert(insert)) = parse(&upsert, MAX_NESTING) else { panic!("not an insert") };
        let (Source::Rows(rows), Conflict::Update(set)) = (&insert.source, &insert.conflict) else { panic!() };
        assert_eq!((insert.columns.unwrap().len(), rows.iter(&upsert).flatten().count()), (count, count));
        assert_eq!(assignments(&upsert, set), read);

        for end in [",", ", x", ", x =", ", x = , y = 1"] {
            assert_eq!(outline(&statement(&format!("UPDATE t SET {written}{end}"), MARIADB)), Err(SYNTAX), "{end}");
        }
    }
}

#[test]
fn what_sqlparser_is_fed_does_not_grow_with_any_list() {
    for (start, repeated, end) in [
        ("INSERT t (a, b) VALUES (1, 'x')", ", (1, 'x')", " ON DUPLICATE KEY UPDATE a = 1"),
        ("INSERT t SELECT 1", " UNION SELECT a", ""),
        ("DELETE FROM t WHERE a = 1", " OR a = 1", ""),
        ("UPDATE a", ", a", " SET n = 1"),
        ("INSERT t VALUES () ON DUPLICATE KEY UPDATE a = 1", ", a = 1", ""),
        ("INSERT t (a", ", a", ") VALUES ()"),
    ] {
        let fed = |count: usize| {
            let sql = format!("{start}{}{end}", repeated.repeat(count));
            super::feed::write(&statement(&sql, MARIADB), 0).unwrap().len()
        };
        assert_eq!(fed(13_000), fed(14_000), "{start}");
    }
}
