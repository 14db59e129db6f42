//! The foreign key checks that the server skips while rows are put back.
//!
//! They run once every table is restored, so rows may refer to each other in any order. Each counts child rows that have
//! no parent, and share-locks the parents that it finds, as InnoDB would. The counting is done in the select list, since
//! `READ COMMITTED` unlocks a row that fails the `WHERE` clause.

use std::collections::HashSet;

use super::compare::Step;
use super::layout::Layout;
use super::{Dangling, Image, UndoConflict, keyless, row_hash};
use crate::schema::{Cell, ForeignKey};
use crate::types::quote;

/// One query that checks a foreign key. `conflict` stands unless its answer `passes`.
pub struct Check<'a> {
    pub sql: String,
    pub conflict: UndoConflict,
    /// The children that may be without a parent.
    dangling: Option<&'a Dangling>,
}

impl<'a> Check<'a> {
    /// Counts the rows of `children`, which is called `c`, that meet `condition` and have no parent.
    fn new(key: &ForeignKey, children: &str, condition: &str, known: &'a [Dangling], conflict: &UndoConflict) -> Self {
        let count = format!("COUNT(*)-COUNT(p.{})", quote(&key.parent_columns[0]));
        let from = format!("{children} LEFT JOIN {} p ON {} WHERE {condition}", key.parent.quoted(), joined(key));
        let dangling = known.iter().find(|dangling| dangling.is_of(key));
        let query = match dangling {
            None => format!("SELECT {count} FROM {from}"),
            Some(dangling) => format!(
                "SELECT {},{count} AS `dangling children` FROM {from} GROUP BY 1 HAVING `dangling children`>0 LIMIT {}",
                dangling.hash_sql(),
                dangling.rows.len() + 1
            ),
        };
        Self { sql: format!("{query} LOCK IN SHARE MODE"), conflict: conflict.clone(), dangling }
    }

    /// Returns whether the answer shows no child without a parent, but those that had none before the branch.
    pub fn passes(&self, answer: &[Image]) -> bool {
        let Some(dangling) = self.dangling else { return answer == [[Some("0".into())]] };
        let is_known = |(hash, count)| dangling.rows.get(&hash).is_some_and(|&known| count <= known);
        answer.iter().all(|row| row_hash::counted(row).is_some_and(is_known))
    }
}

/// Returns the checks that one table's `steps` call for, of the foreign keys from the table and to it.
pub fn checks<'a>(layout: &Layout, steps: &[Step], known: &'a [Dangling]) -> Result<Vec<Check<'a>>, UndoConflict> {
    let mut checks = Vec::new();
    let names = |key: &ForeignKey| (key.child.clone(), key.parent.clone(), key.child_columns.join(", "));
    for key in &layout.table.parents {
        let places = places(layout, &key.child_columns);
        let restored = steps.iter().filter_map(|step| match &places {
            Some(places) => only_in(step.to.as_ref(), step.from.as_ref(), places),
            None => step.to.as_ref(),
        });
        let (child, parent, columns) = names(key);
        let conflict = UndoConflict::MissingParent { child, parent, columns };
        for (children, rows) in sources(layout, restored)? {
            checks.push(Check::new(key, &children, &format!("{rows}{}", is_complete(key)), known, &conflict));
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
        let (child, parent, columns) = names(key);
        let conflict = UndoConflict::DanglingChildren { child, parent, columns };
        for rows in layout.matching(&referring(key, &places), removed)? {
            checks.push(Check::new(key, &format!("{} c", key.child.quoted()), &rows, known, &conflict));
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

/// Returns the places of `columns` in the images, if they have all of them.
pub fn places(layout: &Layout, columns: &[String]) -> Option<Vec<usize>> {
    columns.iter().map(|column| layout.place(column)).collect()
}

/// Returns `image`, if it may have a value without `NULL` at `places` that `other` does not have.
pub fn only_in<'i>(image: Option<&'i Image>, other: Option<&Image>, places: &[usize]) -> Option<&'i Image> {
    image.filter(|image| {
        let has_null = places.iter().any(|&place| image.get(place) == Some(&None));
        !has_null && other.is_none_or(|other| places.iter().any(|&place| image.get(place) != other.get(place)))
    })
}

/// Pairs each column of a child `c`, as SQL, with the place of the column that it refers to in the parent's images.
pub fn referring(key: &ForeignKey, places: &[usize]) -> Vec<(String, usize)> {
    key.child_columns.iter().map(|column| format!("c.{}", quote(column))).zip(places.iter().copied()).collect()
}

/// Returns the terms, each after an `AND`, which say that a child `c` has no `NULL` in the foreign key.
pub fn is_complete(key: &ForeignKey) -> String {
    key.child_columns.iter().map(|column| format!(" AND c.{} IS NOT NULL", quote(column))).collect()
}

/// Returns the condition that `p` is the parent of `c`.
pub fn joined(key: &ForeignKey) -> String {
    let pairs = key.parent_columns.iter().zip(&key.child_columns);
    pairs.map(|(parent, child)| format!("p.{}=c.{}", quote(parent), quote(child))).collect::<Vec<_>>().join(" AND ")
}
