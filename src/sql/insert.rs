//! `INSERT` and `REPLACE`.

use sqlparser::ast::{self, InsertAliases, OnInsert, SetExpr, TableObject};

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
    /// MySQL's name for the new row, and then its names for that row's columns: `AS new (a, b)`.
    pub row_alias: Vec<String>,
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
    /// The rows of `VALUES`, or the one row of `SET`, each as its expressions.
    Rows(Vec<Vec<Span>>),
    /// A query, with its `WITH` and its parentheses.
    Query(Span),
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
            row_alias: insert.insert_alias.as_ref().map_or(Ok(Vec::new()), |alias| self.row_alias(alias))?,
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
                Ok((Source::Rows(vec![row]), span))
            }
        }
    }

    /// Cuts what follows `VALUES` into rows, and those into expressions.
    fn rows(&self, span: Span) -> Result<Vec<Vec<Span>>, Unsupported> {
        let row = |mut row: Span| {
            self.eat(&mut row.start, &["ROW"]);
            let values = self.list(self.inside(row.start));
            if self.is_group(&row) && !values.iter().any(Span::is_empty) { Ok(values) } else { Err(SYNTAX) }
        };
        if span.is_empty() { Err(SYNTAX) } else { self.list(span).into_iter().map(row).collect() }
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

    fn row_alias(&self, alias: &InsertAliases) -> Result<Vec<String>, Unsupported> {
        let mut names = self.whole_path(grammar::name_span(&alias.row_alias)?)?;
        for column in alias.col_aliases.iter().flatten() {
            names.push(self.name(grammar::span_of(column.span).start)?.into_owned());
        }
        Ok(names)
    }
}
