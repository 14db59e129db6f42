//! The foreign key checks that the server skips while rows are put back.
//!
//! They run once every table is restored, so rows may refer to each other in any order. Each counts child rows that have
//! no parent, and share-locks the parents that it finds, as InnoDB would. The counting is done in the select list, since
//! `READ COMMITTED` unlocks a row that fails the `WHERE` clause.

use std::collections::HashSet;

use super::compare::Step;
use super::layout::Layout;
use super::{Image, UndoConflict, keyless};
use crate::schema::{Cell, ForeignKey};
use crate::types::quote;

/// One query that checks a foreign key. `conflict` stands unless `sql` gives 0.
pub struct Check {
    pub sql: String,
    pub conflict: UndoConflict,
}

/// Returns the checks that one table's `steps` call for, of the foreign keys from the table and to it.
pub fn checks(layout: &Layout, steps: &[Step]) -> Result<Vec<Check>, UndoConflict> {
    let mut checks = Vec::new();
    let names = |key: &ForeignKey| (key.child.clone(), key.parent.clone(), key.child_columns.join(", "));
    for key in &layout.table.parents {
        let places = places(layout, &key.child_columns);
        let restored = steps.iter().filter_map(|step| match &places {
            Some(places) => only_in(step.to.as_ref(), step.from.as_ref(), places),
            None => step.to.as_ref(),
        });
        let complete: String = key.child_columns.iter().map(|c| format!(" AND c.{} IS NOT NULL", quote(c))).collect();
        let (child, parent, columns) = names(key);
        let conflict = UndoConflict::MissingParent { child, parent, columns };
        for (children, rows) in sources(layout, restored)? {
            let sql = count_dangling_children(key, &children, &format!("{rows}{complete}"));
            checks.push(Check { sql, conflict: conflict.clone() });
        }
    }
    for key in &layout.table.children {
        let Some(places) = places(layout, &key.parent_columns) else {
            let change = format!("has a generated column that {} now refers to", key.child);
            return Err(UndoConflict::TableAltered { table: layout.table.name.clone(), change });
        };
        let mut seen: HashSet<Vec<&Cell>> = HashSet::new();
        let removed = steps.iter().filter_map(|step| only_in(step.from.as_ref(), step.to.as_ref(), &places));
        let removed = removed.filter(|image| seen.insert(places.iter().map(|&place| &image[place]).collect()));
        let referring: Vec<_> =
            key.child_columns.iter().map(|c| format!("c.{}", quote(c))).zip(places.clone()).collect();
        let (child, parent, columns) = names(key);
        let conflict = UndoConflict::DanglingChildren { child, parent, columns };
        for rows in layout.matching(&referring, removed)? {
            let sql = count_dangling_children(key, &format!("{} c", key.child.quoted()), &rows);
            checks.push(Check { sql, conflict: conflict.clone() });
        }
    }
    Ok(checks)
}

/// Returns pairs of a table called `c` and a condition, which between them give the rows of `images`.
fn sources<'i>(
    layout: &Layout,
    images: impl Iterator<Item = &'i Image>,
) -> Result<Vec<(String, String)>, UndoConflict> {
    if !layout.changes.is_keyless() {
        return Ok(layout.by_key("c.", images)?.into_iter().map(|rows| (layout.source("c"), rows)).collect());
    }
    // A derived table that cannot be merged is read without locks, so its scan waits for nobody.
    let names: Vec<_> = layout.table.columns.iter().map(|column| quote(&column.name)).collect();
    let select = format!("SELECT {} FROM {}", names.join(","), layout.source(""));
    let derived = |rows| (format!("({select} WHERE {rows} LIMIT {}) c", i64::MAX), "TRUE".into());
    Ok(keyless::by_value(layout, images).into_iter().map(derived).collect())
}

fn places(layout: &Layout, columns: &[String]) -> Option<Vec<usize>> {
    columns.iter().map(|column| layout.place(column)).collect()
}

/// `image`, if it may have a value without `NULL` at `places` that `other` does not have.
fn only_in<'i>(image: Option<&'i Image>, other: Option<&Image>, places: &[usize]) -> Option<&'i Image> {
    image.filter(|image| {
        let has_null = places.iter().any(|&place| image.get(place) == Some(&None));
        !has_null && other.is_none_or(|other| places.iter().any(|&place| image.get(place) != other.get(place)))
    })
}

fn count_dangling_children(key: &ForeignKey, children: &str, condition: &str) -> String {
    let pairs = key.parent_columns.iter().zip(&key.child_columns);
    let joined: Vec<_> = pairs.map(|(parent, child)| format!("p.{}=c.{}", quote(parent), quote(child))).collect();
    format!(
        "SELECT COUNT(*)-COUNT(p.{}) FROM {children} LEFT JOIN {} p ON {} WHERE {condition} LOCK IN SHARE MODE",
        quote(&key.parent_columns[0]),
        key.parent.quoted(),
        joined.join(" AND "),
    )
}
