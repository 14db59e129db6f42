//! The choices that are made when a plan meets its values.

use crate::plan::bind::{Bound, BoundInsert, InsertRows, Materialization, PointKeys, PreScan};
use crate::plan::fixtures::{Session, row};
use crate::plan::{Argument, Plan, Sql, Target};
use crate::sql::{Source, Span};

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

/// Calls `test` with an `INSERT … VALUES` and its rows.
fn with_insert<T>(
    session: &Session,
    sql: &str,
    arguments: &[Argument],
    test: impl FnOnce(&BoundInsert, InsertRows) -> T,
) -> T {
    session.with(sql, |input, tables| {
        let Ok(Plan::Insert(plan)) = Plan::of_write(input, tables) else { panic!("{sql}") };
        let Source::Rows(rows) = &plan.insert.source else { panic!("{sql}") };
        test(&BoundInsert::new(&Bound::new(input, arguments), &plan), InsertRows::as_written(&plan, rows))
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
        with_insert(session, "INSERT INTO account (id) VALUES (?), (?)", arguments, |insert, _| insert.generates_keys)
    };
    let mut session = Session::default();
    assert!(generates(&session, &[Argument::Null, number("0")]));
    assert!(!generates(&session, &[Argument::Null, number("5")]));
    session.variables.zero_generates = false;
    assert!(!generates(&session, &[Argument::Null, number("0")]));
}

#[test]
fn a_key_that_varies_is_materialized_and_other_values_are_not() {
    let session = Session::default();
    let rewritten = with_insert(&session, "INSERT INTO visit (hits) VALUES (RAND())", &[], |insert, mut rows| {
        let values = Materialization::new(insert, &mut rows).unwrap();
        let queries: Vec<_> = values.queries(&rows).iter().map(text).collect();
        assert_eq!(queries, ["SELECT CAST(CONVERT(uuid() USING utf8mb4) AS BINARY) LIMIT 1"]);
        values.apply(&mut rows, &[vec![row(&["ab"])]]);
        text(&insert.rewritten(&rows).unwrap())
    });
    assert_eq!(rewritten, "INSERT INTO visit (`hits`,`token`) VALUES (RAND() ,_utf8mb4 X'6162')");
    with_insert(&session, "INSERT INTO visit VALUES ('a', RAND())", &[], |insert, mut rows| {
        assert!(Materialization::new(insert, &mut rows).is_none());
    });
}
