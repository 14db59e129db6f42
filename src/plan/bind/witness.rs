//! Has an upsert say which rows it meets.
//!
//! Affected rows cannot tell a row that is met twice from two rows, nor, for a client that asks for found rows, one
//! that is left as it is from a new one. So the proxy adds an assignment of a column to itself, which counts the
//! meetings in one user variable, and lists in another the keys that were not expected.

use std::collections::{BTreeSet, HashSet};

use super::insert::BoundInsert;
use super::text::Text;
use crate::plan::builder::Sql;
use crate::plan::row::{Key, Packed};
use crate::schema::Cell;
use crate::sql::{Conflict, Span};
use crate::types::quote;

const MEETINGS: &str = "@`rowback meetings`";
const KEYS: &str = "@`rowback keys`";

/// What the proxy adds to `ON DUPLICATE KEY UPDATE`.
pub struct Witness {
    /// The tokens of the client's assignments.
    assignments: Span,
    /// Goes before those, and sees the row as it is met.
    first: Sql,
    /// Goes after those if they may change the row's key, and sees the new one.
    last: Option<Sql>,
}

/// What a witness has seen.
pub struct Testimony {
    /// How many of the offered rows met another.
    pub meetings: u64,
    /// The unexpected keys at which rows were met, or to which they were moved.
    pub keys: Vec<Key>,
}

impl BoundInsert<'_> {
    /// Makes the witness of an upsert that may need one, and can have one. The keys that it expects are those of the
    /// `predicted` and the `imaged` rows, and those that lie `above` a value of a column.
    pub fn witness<'k>(
        &self,
        counts_found_rows: bool,
        predicted: &[Packed],
        imaged: impl Iterator<Item = &'k Key>,
        above: Option<&(usize, Cell)>,
    ) -> Option<Witness> {
        let layout = self.layout();
        let text = self.bound.text;
        let insert = self.plan.insert;
        let Conflict::Update(assignments) = &insert.conflict else { return None };
        let carrier = self.plan.carrier.filter(|_| self.bound.input.needs_proof())?;
        let moves_keys = self.plan.overwrite.as_ref()?.moves_keys(layout);
        let mut values = HashSet::new();
        let repeats = predicted
            .iter()
            .map(Packed::unpack)
            .any(|row| layout.unique_keys().iter().filter_map(|key| key.key(&row)).any(|value| !values.insert(value)));
        let mut imaged = imaged.peekable();
        let counts_may_fail = (counts_found_rows && imaged.peek().is_some()) || repeats || insert.returning;
        if !moves_keys && !counts_may_fail && self.has_literal_keys() {
            return None;
        }

        let qualifier = text.qualifier(&insert.table);
        let column = |name: &str| qualifier.clone().push(&quote(name)).clone();
        let whole_keys = predicted.iter().map(|row| layout.key_of(&row.unpack())).filter(|key| !key.contains(&None));
        let expected: BTreeSet<_> = imaged.cloned().chain(whole_keys).collect();
        let mut note = text.sql();
        layout.pin(note.push(&format!("LENGTH({KEYS}:=CONCAT({KEYS},IF(")), &qualifier, &expected);
        if let Some((place, highest)) = above {
            let ascending = layout.column(*place);
            note.push(" OR ").append(&column(&ascending.name)).push(">").literal(&ascending.kind, highest);
        }
        note.push(",X'',CONCAT(").join(&layout.key, ",", |sql, &place| {
            let cell = layout.column(place).kind.read("\0");
            sql.wrap(
                &format!("CAST(CONVERT(HEX({cell}) USING ascii) AS BINARY),X'2C'"),
                &column(&layout.column(place).name),
            );
        });
        note.push("))))");
        let carrier = column(&self.column(carrier).name);
        let carrying = |work: &Sql| text.sql().wrap("\0=IF(", &carrier).append(work).wrap(",\0,\0)", &carrier).clone();
        let last = moves_keys.then(|| carrying(&note));
        let first = carrying(note.push(&format!("+({MEETINGS}:={MEETINGS}+1)")));
        let keywords = text.statement.top(insert.body.end..text.statement.span().end);
        let start = keywords.into_iter().find(|&at| text.statement.are(at, &["KEY", "UPDATE"]))? + 2;
        Some(Witness { assignments: start..assignments.last()?.value.end, first, last })
    }
}

impl Witness {
    /// Makes the statement that clears the variables before the write.
    pub fn start(&self) -> Sql {
        self.first.emptied().push(&format!("SET {MEETINGS}=0,{KEYS}=CAST(X'20' AS BINARY)")).clone()
    }

    /// Makes the query for the testimony, after the write.
    pub fn query(&self) -> Sql {
        self.first.emptied().push(&format!("SELECT CAST({MEETINGS} AS BINARY),CAST({KEYS} AS BINARY) LIMIT 1")).clone()
    }

    /// Counts its assignments to user variables.
    pub(super) fn assignments(&self) -> usize {
        2 + usize::from(self.last.is_some())
    }

    /// Copies a span of the statement that holds the client's assignments, and adds its own.
    pub(super) fn inserted_in(&self, text: Text, span: Span) -> Sql {
        let mut sql = text.copy(span.start..self.assignments.start);
        sql.append(&self.first).push(",").append(&text.copy(self.assignments.clone()));
        if let Some(last) = &self.last {
            sql.push(",").append(last);
        }
        sql.append(&text.copy(self.assignments.end..span.end));
        sql
    }
}

impl Testimony {
    /// Reads the result of `Witness::query`, for keys of `width` cells. Returns `None` if the list was too long.
    pub fn read(result: &[Packed], width: usize) -> Option<Self> {
        let [Some(meetings), Some(list)] = &result.first()?.unpack()[..] else { return None };
        let cell = |digits: &str| Some(Some(hex::decode(digits.trim()).ok()?.into()));
        let cells: Vec<Cell> =
            str::from_utf8(list).ok()?.trim_end().split_terminator(',').map(cell).collect::<Option<_>>()?;
        let keys = cells.chunks_exact(width).map(<[Cell]>::to_vec).collect();
        Some(Self { meetings: str::from_utf8(meetings).ok()?.parse().ok()?, keys })
    }
}
