//! `INSERT` and `REPLACE`.

use sqlparser::ast::{self, OnInsert, SetExpr, TableObject};

use super::change::set_keyword;
use super::grammar::{self, Write};
use super::{Assignment, SYNTAX, Span, Statement, TableRef, Unsupported};

/// An `INSERT` or a `REPLACE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Insert {
    /// The table that it writes, which has no alias.
    pub table: TableRef,
    /// What happens to a row whose key is taken.
    pub conflict: Conflict,
    /// The columns of its column list or its `SET`; `None` where it has neither.
    pub columns: Option<Vec<String>>,
    /// Where its rows come from.
    pub source: Source,
    /// The column list and the source together, without a row alias.
    pub body: Span,
    /// It ends in MariaDB's `RETURNING …`.
    pub returning: bool,
}

/// What happens to a row whose key is taken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// The statement fails, as a plain `INSERT` does.
    Fail,
    /// `INSERT IGNORE` skips the new row.
    Ignore,
    /// `REPLACE` deletes the old row.
    Replace,
    /// `ON DUPLICATE KEY UPDATE` makes these assignments to the old row, with or without `IGNORE`.
    Update(Vec<Assignment>),
}

/// Where the rows of an [`Insert`] come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// The rows of `VALUES`, or the one row of `SET`.
    Rows(Rows),
    /// A query, with its `WITH` and its parentheses.
    Query(Span),
}

/// The rows that an [`Insert`] spells out. There is at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rows {
    /// What the parentheses of each row of `VALUES` enclose. A bulk insert has too many values to keep a span for each.
    Listed(Vec<Span>),
    /// The values of `SET`.
    Assigned(Vec<Span>),
}

impl Rows {
    /// Counts the rows.
    pub fn count(&self) -> usize {
        if let Self::Listed(rows) = self { rows.len() } else { 1 }
    }

    /// Lists each row's expressions.
    pub fn iter<'s>(&'s self, statement: &'s Statement) -> impl Iterator<Item = Vec<Span>> + 's {
        (0..self.count()).map(move |row| match self {
            Self::Listed(rows) => statement.list(rows[row].clone()),
            Self::Assigned(values) => values.clone(),
        })
    }
}

impl Statement<'_> {
    /// Parses the statement as an `INSERT` or a `REPLACE`.
    pub(super) fn insert(&self) -> Result<Insert, Unsupported> {
        let Write { tree, returning, .. } = grammar::write(self, 0)?;
        let ast::Statement::Insert(insert) = &tree else { return Err(SYNTAX) };
        let TableObject::TableName(name) = &insert.table else { return Err(SYNTAX) };
        let table = self.table_ref(grammar::name_span(name)?, None)?;
        let mut start = table.qualifier.end;
        if self.are(start, &["PARTITION", "("]) {
            start = self.after(start + 1);
        }
        let (source, span) = self.source(insert)?;
        let columns = if insert.source.is_none() {
            Some(self.assignments(&insert.assignments)?.into_iter().map(|one| one.column.name).collect())
        } else if start < span.start {
            Some(self.listed_columns(insert)?)
        } else {
            None
        };
        Ok(Insert {
            table,
            conflict: self.conflict(insert)?,
            columns,
            source,
            body: start..span.end,
            returning: !returning.is_empty(),
        })
    }

    /// Gives the source, and its tokens from `VALUES`, `SET` or the start of the query on.
    fn source(&self, insert: &ast::Insert) -> Result<(Source, Span), Unsupported> {
        match insert.source.as_ref().map(|query| &*query.body) {
            // The parser was fed all rows as one value.
            Some(SetExpr::Values(values)) => {
                let all = values.rows.first().and_then(|row| row.content.first()).ok_or(SYNTAX)?;
                let rows = grammar::expression_span(all)?;
                Ok((Source::Rows(self.rows(rows.clone())?), rows.start - 1..rows.end))
            }
            // The parser was fed the query as the name in `TABLE name`.
            Some(SetExpr::Table(table)) => {
                let query = grammar::span_of(table.table_name.as_ref().ok_or(SYNTAX)?.span);
                Ok((Source::Query(query.clone()), query))
            }
            Some(_) => Err(SYNTAX),
            None => {
                let row: Vec<_> = self.assignments(&insert.assignments)?.into_iter().map(|one| one.value).collect();
                let span = set_keyword(&insert.assignments)?..row.last().ok_or(SYNTAX)?.end;
                Ok((Source::Rows(Rows::Assigned(row)), span))
            }
        }
    }

    /// Cuts what follows `VALUES` into rows.
    fn rows(&self, span: Span) -> Result<Rows, Unsupported> {
        let row = |mut row: Span| {
            self.eat(&mut row.start, &["ROW"]);
            let values = self.inside(row.start);
            let is_whole = self.is_group(&row) && !self.list(values.clone()).iter().any(Span::is_empty);
            if is_whole { Ok(values) } else { Err(SYNTAX) }
        };
        let rows: Vec<_> = self.list(span).into_iter().map(row).collect::<Result<_, _>>()?;
        if rows.is_empty() { Err(SYNTAX) } else { Ok(Rows::Listed(rows)) }
    }

    fn listed_columns(&self, insert: &ast::Insert) -> Result<Vec<String>, Unsupported> {
        let decode = |name| Ok(self.column(grammar::name_span(name)?).ok_or(SYNTAX)?.name);
        insert.columns.iter().map(decode).collect()
    }

    fn conflict(&self, insert: &ast::Insert) -> Result<Conflict, Unsupported> {
        match &insert.on {
            Some(OnInsert::DuplicateKeyUpdate(assignments)) => self.assignments(assignments).map(Conflict::Update),
            Some(_) => Err(SYNTAX),
            None if insert.replace_into => Ok(Conflict::Replace),
            None if insert.ignore => Ok(Conflict::Ignore),
            None => Ok(Conflict::Fail),
        }
    }
}
