use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const MARIADB: Server = Server { mariadb: true, version: 101_100 };
const MYSQL: Server = Server { mariadb: false, version: 80_040 };

fn dialect(server: Server, sql_mode: &str) -> Dialect {
    Dialect::new(server, sql_mode, Charset::UTF8)
}

fn statement(sql: &str) -> Statement<'_> {
    Statement::first(sql.as_bytes(), dialect(MARIADB, "")).0
}

fn text(statement: &Statement, span: Span) -> String {
    span.map(|at| String::from_utf8_lossy(statement.token(at))).collect::<Vec<_>>().join(" ")
}

fn tokens(sql: &[u8], dialect: Dialect) -> String {
    let statement = Statement::first(sql, dialect).0;
    text(&statement, statement.span())
}

#[test]
fn numbers_and_names_end_where_the_server_ends_them() {
    let cut = |sql: &str| tokens(sql.as_bytes(), dialect(MYSQL, ""));
    assert_eq!(cut("1.5WHERE 1e3AND 2nd t.1e3 .5 0x1F 0x1G"), "1.5 WHERE 1e3 AND 2nd t . 1e3 .5 0x1F 0x1G");
    assert_eq!(cut("1--1 -- gone\n@`a b`:=@@session.x<=>\\N#gone"), "1 - - 1 @`a b` := @@session.x <=> \\N");
}

#[test]
fn quotes_follow_the_sql_mode() {
    let sql = br#"'a\' , "b\" , 'c'"#;
    assert_eq!(tokens(sql, dialect(MYSQL, "NO_BACKSLASH_ESCAPES")), r#"'a\' , "b\" , 'c'"#);
    assert!(!Statement::first(sql, dialect(MYSQL, "")).0.balanced);
    assert_eq!(Statement::first(br#""a""b""#, dialect(MYSQL, "ANSI_QUOTES")).0.name(0).unwrap(), "a\"b");
}

#[test]
fn the_second_byte_of_a_character_is_no_backslash() {
    let sql = b"SELECT '\x95\x5c'; DELETE FROM t -- '";
    let count = |charset| Statement::all(sql, Dialect::new(MYSQL, "", Charset::named(charset))).count();
    assert_eq!((count("sjis"), count("gbk"), count("latin1")), (2, 2, 1));
}

#[test]
fn executable_comments_run_on_the_servers_that_would_run_them() {
    let sql = b"/*!a*/ /*!50000 b */ /*!50700 c */ /*!90000 d /* e */ */ /*M!f*/ /*M!110000 g */";
    assert_eq!(tokens(sql, dialect(MYSQL, "")), "a b c");
    assert_eq!(tokens(sql, dialect(MARIADB, "")), "a b f");
}

#[test]
fn tags_are_found_at_either_end_and_never_in_strings() {
    let tag = |sql: &str| Statement::query_tag(sql.as_bytes(), dialect(MYSQL, ""));
    for sql in
        ["/*xid='a'*/ DO 1; DO 2", "DO 1; DO 2 /*app='b',xid='a'*/", "DO 1; /* xid = 'a' */;", "/*+ XID('a') */ DO 1"]
    {
        assert!(may_hold_tag(sql.as_bytes()));
        assert_eq!(tag(sql), Ok(Some(tag::Tag::Documented("a".parse().unwrap()))), "{sql}");
    }
    for sql in ["DO '/*xid=''a''*/'", "DO 1 /*taxid='a'*/", "DO 1 /* AND xid = 'a' */", "DO 1 /*xid='a'*/; DO 2"] {
        assert_eq!(tag(sql), Ok(None), "{sql}");
    }
    assert_eq!(tag("/*xid='a'*/ DO 1 /*xid='b'*/"), Err(TagError::Two));
    assert!(matches!(tag("/*xid=''*/ DO 1"), Err(TagError::Invalid(_))));
}

const ISSUED: &str = "1a3185c5000000ea600000002a9f86d081884c7d659a2feaa0";
const OTHER: &str = "1a3185c5001000ea600000002b60303ae22b998861bce3b28f";

/// The xid of each statement that is not empty, with issued xids in place of `$1` and `$2` on the way in and out.
fn xids(sql: &str) -> Result<String, TagError> {
    let sql = sql.replace("$1", ISSUED).replace("$2", OTHER);
    let dialect = dialect(MARIADB, "");
    let mut found = Vec::new();
    let of_query = Statement::query_tag(sql.as_bytes(), dialect)?;
    for statement in Statement::all(sql.as_bytes(), dialect).filter(|statement| !statement.is_empty()) {
        let xid = statement.tag(of_query.clone())?;
        assert!(xid.is_none() || may_hold_tag(sql.as_bytes()), "{sql}");
        found.push(xid.map_or("none".into(), |xid| xid.to_string()));
    }
    Ok(found.join(" ").replace(ISSUED, "$1").replace(OTHER, "$2"))
}

#[test]
fn an_issued_xid_is_a_tag_in_every_comment() {
    let upper = ISSUED.to_uppercase();
    for content in [
        "$1",
        " app=shop xid='$1' ",
        "rowback-xid='$1'",
        "xid:'$1'",
        "tx_id => `$1`",
        "xid$1",
        "trace$1_2",
        "0x$1",
        "事务$1",
        "%$1%",
        r#"{"app": "shop", "xid": "$1"}"#,
        r"tx=\u0027$1\u0027",
        r"tx=\x27$1\x27",
        "xid%3D%27$1%27",
        "baggage='rowback-xid%253D$1%252Cb'",
        "a $1 b $1",
        &upper,
    ] {
        for comment in ["/*C*/", "/*+ C */", "/*!999999 C */", "/*M!999999C*/", "/*! /*C*/ */", "-- C\n", "#C\n"] {
            let comment = comment.replace('C', content);
            for sql in [format!("{comment} DO 1"), format!("DO {comment} 1"), format!("DO 1; {comment}")] {
                assert_eq!(xids(&sql).unwrap(), "$1", "{sql}");
            }
        }
    }
}

#[test]
fn other_ids_are_no_tags() {
    for sql in [
        "DO 1 /*traceparent='00-1af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01'*/",
        "DO 1 /* request 123e4567-e89b-12d3-a456-426614174000 */",
        "DO 1 /* app=shop xid='10.0.0.1:8091:2612341' */",
        "DO 1 -- xid='a'",
        "DO 1 # a,xid='a'",
        "DO 1 /* sha256 11111111111111$1 */",
        "DO 1 /* sha224 $1111111 */",
        "DO 1 /* 0x11$1 */",
        &format!("DO 1 /* %27{}%27 */", &ISSUED[..48]),
        &format!("DO 1 /* f{} */", &ISSUED[1..]),
        "DO '-- $1', \"/* $1 */\", `# $1` /* c */",
        "DO 1 /*! + LENGTH('$1') */",
        "PREPARE s FROM '/*xid=''a''*/ DO ''$1'' '",
        "EXECUTE IMMEDIATE 'DO ?' USING '/* $1 */'",
    ] {
        assert_eq!(xids(sql).unwrap(), "none", "{sql}");
    }
}

#[test]
fn a_documented_tag_wins_over_xids_that_are_only_mentioned() {
    for sql in
        ["/*parent='$2',xid='$1'*/ DO 1", "/*xid='$1'*/ DO /* after $2 */ 1", "/* $1 $2 */ DO /*+ XID('$1') */ 1"]
    {
        assert_eq!(xids(sql).unwrap(), "$1", "{sql}");
    }
    assert_eq!(xids("-- $1\nDO 1 # $2"), Err(TagError::Two));
}

#[test]
fn a_mentioned_xid_covers_what_a_tag_would_or_is_an_error() {
    assert_eq!(xids("-- $1\nDO 1; DO 2").unwrap(), "$1 $1");
    assert_eq!(xids("DO 1; DO 2 # $1").unwrap(), "$1 $1");
    assert_eq!(xids("DO /* $1 */ 1; DO 2; DO /* $2 */ 3").unwrap(), "$1 none $2");
    assert_eq!(xids("DO 1; /* $1 */; DO 2"), Err(TagError::Detached));
    for sql in [r"PREPARE s FROM '/*xid=\'$1\'*/ DO 1'", "EXECUTE IMMEDIATE CONCAT('DO 1 -- ', '$1')"] {
        assert_eq!(xids(sql), Err(TagError::InDynamicSql), "{sql}");
    }
    let compound = format!("BEGIN NOT ATOMIC DO 1; /*xid='a'*/ DO /* {ISSUED} */ 2; END");
    assert_eq!(statement(&compound).through(compound.as_bytes()).tag(None), Ok(ISSUED.parse().ok()));
}

#[test]
fn conjuncts_are_cut_only_where_that_is_sure() {
    let cut = |sql: &str| {
        let statement = statement(sql);
        statement.conjuncts(statement.span()).into_iter().map(|part| text(&statement, part)).collect::<Vec<_>>()
    };
    assert_eq!(cut("(a BETWEEN 1 AND 2 AND (b && c))"), ["a BETWEEN 1 AND 2", "b", "c"]);
    assert_eq!(cut("a AND b OR c"), ["a AND b OR c"]);
    assert_eq!(cut("a AND CASE WHEN end AND b THEN 1 END"), ["a", "CASE WHEN end AND b THEN 1 END"]);
}

#[test]
fn a_join_gives_its_tables_and_aliases() {
    let sql =
        "UPDATE s.a x USE INDEX FOR JOIN (i) LEFT JOIN (b, (SELECT 1) d) ON x.k = b.k SET x.n = 1 WHERE b.k LIMIT 2";
    let statement = statement(sql);
    let Ok(Parsed::Change(change)) = parse(&statement, 9) else { panic!("not a change") };
    let names: Vec<_> =
        change.from.tables.iter().map(|t| (t.schema.as_deref(), &*t.table, t.alias.as_deref())).collect();
    assert_eq!(names, [(Some("s"), "a", Some("x")), (None, "b", None)]);
    assert_eq!(change.from.derived, 1);
    assert_eq!((text(&statement, change.filter), text(&statement, change.limit)), ("b . k".into(), "LIMIT 2".into()));
}

#[test]
fn a_row_alias_is_not_part_of_the_rows() {
    let sql = b"INSERT INTO t (a, b) VALUES ROW(1, 2), ROW(3, 4) AS new (x, y) ON DUPLICATE KEY UPDATE a = new.x + y";
    let statement = Statement::first(sql, dialect(MYSQL, "")).0;
    let Ok(Parsed::Insert(insert)) = parse(&statement, 9) else { panic!("not an insert") };
    assert_eq!(text(&statement, insert.body), "( a , b ) VALUES ROW ( 1 , 2 ) , ROW ( 3 , 4 )");
    assert!(matches!(insert.conflict, Conflict::Update(assignments) if assignments.len() == 1));
    assert_eq!(statement.foreign_calls(), Ok(Vec::new()));
}

#[test]
fn calls_that_are_not_built_in_are_listed() {
    let sql = "WITH c (i) AS (SELECT f(1)) SELECT s.abs(i), ABS (i), CAST(i AS DECIMAL(3)) FROM c WHERE i IN (`g`())";
    let names: Vec<_> = statement(sql).foreign_calls().unwrap().into_iter().map(|call| call.name).collect();
    assert_eq!(names, ["f", "abs", "g"]);
}

#[test]
fn every_spelling_of_autocommit_is_seen() {
    for (sql, value) in [
        ("SET autocommit=1", Some(true)),
        ("SET @a = 1, @@SESSION.`autocommit` := 'ON'", Some(true)),
        ("SET LOCAL AUTOCOMMIT = false", Some(false)),
        ("SET autocommit = @a", None),
    ] {
        assert_eq!(parse(&statement(sql), 9), Ok(Parsed::Control(Control::Autocommit(value))), "{sql}");
    }
    assert_eq!(parse(&statement("SET @autocommit = 1"), 9), Ok(Parsed::Read { locking: Vec::new() }));
}

/// Pieces of SQL that, strung together at random, reach deep into the parser.
const PIECES: &[&str] = &[
    "SELECT",
    "UPDATE",
    "DELETE",
    "INSERT",
    "REPLACE",
    "WITH",
    "SET",
    "FROM",
    "WHERE",
    "INTO",
    "VALUES",
    "USING",
    "JOIN",
    "ON DUPLICATE KEY UPDATE",
    "ORDER BY",
    "LIMIT",
    "RETURNING",
    "FOR UPDATE",
    "OF",
    "WAIT",
    "UNION",
    "AS",
    "AND",
    "OR",
    "IN",
    "BETWEEN",
    "global_join",
    "SHOW WARNINGS",
    "ROLLBACK TO",
    "(",
    ")",
    "(",
    ")",
    ",",
    ".",
    "=",
    ";",
    "?",
    "t",
    "`u`",
    "1",
    "'s'",
    "@v",
    "*",
    "/*!",
    "*/",
    "/*xid='a'*/",
    "/*",
    "--",
    "#",
    "\n",
    "PREPARE",
    ISSUED,
    "'",
    "\\",
];

fn soup() -> impl Strategy<Value = Vec<u8>> {
    let words =
        prop::collection::vec(prop::sample::select(PIECES), 0..14).prop_map(|words| words.join(" ").into_bytes());
    prop_oneof![9 => words, 1 => prop::collection::vec(any::<u8>(), 0..40)]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn tokens_cover_all_but_white_space_and_nothing_panics(sql in soup(), charset in prop::sample::select(&["utf8", "sjis"][..])) {
        let dialect = Dialect::new(MARIADB, "", Charset::named(charset));
        let mut covered = 0;
        for token in Lexer::new(&sql, dialect) {
            prop_assert!(token.start < token.end && token.end <= sql.len());
            prop_assert!(sql[covered..token.start].iter().all(|&byte| byte.is_ascii_whitespace() || byte == 0x0B));
            covered = token.end;
        }
        prop_assert!(may_hold_tag(&sql) || Statement::query_tag(&sql, dialect) == Ok(None));
        for statement in Statement::all(&sql, dialect) {
            prop_assert!(may_hold_tag(&sql) || statement.tag(None) == Ok(None));
            prop_assert!(Function::may_be_in(&sql) || statement.call().is_none());
            let _ = (statement.foreign_calls(), statement.diagnostics(), statement.unnamed_columns());
            if let Ok(Parsed::Change(change)) = parse(&statement, 64) {
                prop_assert!(change.filter.end <= change.order.start && change.limit.end <= statement.span().end);
                for part in statement.conjuncts(change.filter) {
                    let _ = (statement.equality(part.clone()), statement.disjuncts(part));
                }
            }
        }
    }

    #[test]
    fn an_issued_xid_is_found_at_any_offset_among_other_digits(before in "([0-9a-f]{0,49}[ =:]){0,4}", after in "( [0-9a-f]{0,49}){0,2}") {
        prop_assert_eq!(xids(&format!("DO 1 #{before}$1{after}")), Ok("$1".into()));
    }

    #[test]
    fn a_tag_inside_a_string_is_never_a_tag(before in "[a-z'\\\\ /*;]{0,8}", after in "[a-z'\\\\ /*;]{0,8}") {
        let escaped = format!("{before}/*xid='a'*/{after}").replace('\\', "\\\\").replace('\'', "''");
        let sql = format!("DO '{escaped}'");
        prop_assert_eq!(statement(&sql).tag(None), Ok(None));
        prop_assert_eq!(statement(&sql).string(1), Some(format!("{before}/*xid='a'*/{after}")));
    }
}
