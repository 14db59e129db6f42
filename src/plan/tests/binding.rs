//! The choices that are made when a plan meets its values.

use crate::plan::bind::{Bound, BoundInsert, PointKeys, PreScan};
use crate::plan::fixtures::{Session, row};
use crate::plan::{Argument, Packed, Plan, Sql, Target};
use crate::sql::Span;

fn text(sql: &Sql) -> String {
    String::from_utf8_lossy(sql.finish().unwrap()).split_whitespace().collect::<Vec<_>>().join(" ")
}

fn number(digits: &str) -> Argument {
    Argument::Number(digits.into())
}

/// Calls `test` with the first target and the predicate of an `UPDATE` or a `DELETE`.
fn with_target<T>(sql: &str, arguments: &[Argument], test: impl FnOnce(&Bound, &Target, Span) -> T) -> T {
    Session::default().with(sql, |input, tables| {
        let Ok(Plan::Change(plan)) = Plan::of_write(input, tables) else { panic!("{sql}") };
        test(&Bound::new(input, arguments), &plan.targets[0], plan.change.filter.clone())
    })
}

/// Calls `test` with a bound insert.
fn with_insert<T>(session: &Session, sql: &str, arguments: &[Argument], test: impl FnOnce(BoundInsert) -> T) -> T {
    session.with(sql, |input, tables| {
        let Ok(Plan::Insert(plan)) = Plan::of_write(input, tables) else { panic!("{sql}") };
        test(BoundInsert::new(&Bound::new(input, arguments), &plan))
    })
}

/// Returns the condition by which the statement's rows are read, if it goes by key.
fn key_condition(sql: &str, arguments: &[Argument]) -> Option<String> {
    with_target(sql, arguments, |bound, target, _| {
        let keys = PointKeys::new(bound, &target.layout, &target.predicate);
        keys.row_key_condition(bound, &target.layout).as_ref().map(text)
    })
}

#[test]
fn a_parameter_names_a_key_only_if_its_value_finds_one_row() {
    let by_integer = "DELETE FROM stock WHERE id = ?";
    assert_eq!(key_condition(by_integer, &[number("7")]).unwrap(), "`id`= 7");
    assert_eq!(key_condition(by_integer, &[number("7.5")]), None);
    let by_string = "DELETE FROM visit WHERE token = ?";
    assert_eq!(key_condition(by_string, &[Argument::Text("it's".into())]).unwrap(), "`token`= 'it''s'");
    assert_eq!(key_condition(by_string, &[number("7")]), None);
}

#[test]
fn conjuncts_combine_into_whole_keys() {
    let condition = key_condition("DELETE FROM line WHERE item IN (2, 3) AND count > 0 AND cart = 1", &[]);
    assert_eq!(condition.unwrap().replace(' ', ""), "`cart`=1AND`item`=2OR`cart`=1AND`item`=3");
}

#[test]
fn more_than_a_thousand_keys_are_a_range() {
    let delete = |count: usize| format!("DELETE FROM stock WHERE id IN ({})", vec!["1"; count].join(","));
    assert!(key_condition(&delete(1000), &[]).is_some());
    assert!(key_condition(&delete(1001), &[]).is_none());
}

#[test]
fn a_pre_scan_only_compares_columns_and_constants() {
    let pre_scan = |sql| {
        with_target(sql, &[], |bound, target, predicate| {
            let pre_scan = PreScan::new(bound, &target.layout, target.reference, predicate, &target.assignments);
            pre_scan.map(|pre_scan| text(&pre_scan.query).split_once(" WHERE ").unwrap().1.to_owned())
        })
    };
    assert_eq!(pre_scan("DELETE FROM account WHERE mail LIKE 'a%'").unwrap(), "`mail` LIKE _utf8mb4 X'6125' LIMIT 101");
    assert_eq!(pre_scan("DELETE FROM account WHERE LENGTH(mail) > 3"), None);
    assert_eq!(pre_scan("DELETE FROM account WHERE cents > @floor"), None);
    assert_eq!(pre_scan("UPDATE account SET cents = 0 WHERE cents > 0"), None);
}

#[test]
fn keys_are_generated_only_if_every_row_asks_for_that() {
    let generates = |session: &Session, arguments: &[Argument]| {
        with_insert(session, "INSERT INTO account (id) VALUES (?), (?)", arguments, |insert| insert.generates_ids)
    };
    let mut session = Session::default();
    assert!(generates(&session, &[Argument::Null, number("0")]));
    assert!(!generates(&session, &[Argument::Null, number("5")]));
    session.variables.zero_generates = false;
    assert!(!generates(&session, &[Argument::Null, number("0")]));
}

#[test]
fn a_random_key_is_drawn_only_if_it_stands_alone_and_is_a_string() {
    let session = Session::default();
    let rewritten = with_insert(&session, "INSERT INTO visit (hits) VALUES (RAND())", &[], |mut insert| {
        let draw = insert.draw().unwrap();
        let queries: Vec<_> = draw.queries.iter().map(text).collect();
        assert_eq!(queries, ["SELECT CAST(CONVERT(uuid() USING utf8mb4) AS BINARY) LIMIT 1"]);
        insert.set_drawn(draw, &[Packed::new(&row(&["ab"]))]);
        text(&insert.rewritten(None).unwrap().sql)
    });
    assert_eq!(rewritten, "INSERT INTO visit (`hits`,`token`) VALUES (RAND() ,_utf8mb4 X'6162')");
    for key in ["'a'", "RAND()", "CONCAT(UUID(), @v)", "CONCAT(UUID(), NOW())", "MD5(RAND(1))", "HEX(1) + RAND()"] {
        let sql = format!("INSERT INTO visit VALUES ({key}, RAND())");
        assert!(with_insert(&session, &sql, &[], |insert| insert.draw().is_none()), "{key}");
    }
}

#[test]
fn a_key_is_a_literal_only_if_nothing_converts_it() {
    let session = Session::default();
    let is_literal = |table: &str, key: &str| {
        with_insert(&session, &format!("REPLACE {table} VALUES ({key}, 1.5)"), &[], |insert| insert.has_literal_keys())
    };
    for (table, key) in [("stock", "7"), ("stock", "'-7'"), ("visit", "('a')"), ("visit", "LOWER(x'41')")] {
        assert!(is_literal(table, key), "{key}");
    }
    for key in ["7e0", "7.0", "0x07", "3 + 4", "NULL", "DEFAULT", "@v"] {
        assert!(!is_literal("stock", key), "{key}");
    }
    for key in ["7", "(0.5e0)", "-'1'", "DATE '2020-01-01'", "INET_ATON('1.1.1.1')", "NOW()", "TRUE"] {
        assert!(!is_literal("visit", key), "{key}");
    }
}

#[test]
fn an_upsert_gets_a_witness_unless_it_spells_out_its_keys_and_keeps_them() {
    let session = Session::default();
    let witnessed = |sql: &str| {
        with_insert(&session, sql, &[], |insert| {
            let witness = insert.witness(true, &[], [].iter(), None)?;
            Some(text(&insert.rewritten(Some(&witness))?.sql))
        })
    };
    assert_eq!(witnessed("INSERT stock VALUES (1, 1), (2, 1) ON DUPLICATE KEY UPDATE count = 2"), None);
    let computed = witnessed("INSERT stock VALUES (1 + 1, 1) ON DUPLICATE KEY UPDATE count = 2").unwrap();
    assert!(computed.ends_with("stock.`count`,stock.`count`), count = 2"), "{computed}");
    let moving = witnessed("INSERT stock VALUES (1, 1) ON DUPLICATE KEY UPDATE id = 2").unwrap();
    assert_eq!(moving.matches("stock.`id`=IF(").count(), 2, "{moving}");
}
