//! `UPDATE` and `DELETE`.

use sqlparser::ast::{self, AssignmentTarget, Expr, FromTable, OrderByExpr, TableWithJoins};

use super::grammar::{self, Write};
use super::tables::Factor;
use super::{ColumnRef, From, SYNTAX, Span, Statement, TableRef, Unsupported};

/// An `UPDATE` or a `DELETE`, of one table or of a join.
///
/// The span of a clause that the statement lacks is empty, and lies where the clause would go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// The leading `WITH …`.
    pub with: Span,
    /// The tables that it reads. [`Change::targets`] gives those that it may write.
    pub from: From,
    /// What it does to the rows that it finds.
    pub action: ChangeAction,
    /// It has the `IGNORE` modifier.
    pub ignore: bool,
    /// The predicate, without its `WHERE`.
    pub filter: Span,
    /// `ORDER BY …`, with those keywords.
    pub order: Span,
    /// `LIMIT …`, with that keyword.
    pub limit: Span,
    /// It ends in MariaDB's `RETURNING …`.
    pub returning: bool,
}

/// What a [`Change`] does to its rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ChangeAction {
    /// Makes the assignments of its `SET`, in this order.
    Update(Vec<Assignment>),
    /// Deletes from these tables or aliases, each given as the parts of its name. The single-table form lists none.
    Delete(Vec<Vec<String>>),
}

/// One `column = value` of a `SET` or of `ON DUPLICATE KEY UPDATE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    /// The column that is assigned.
    pub column: ColumnRef,
    /// The expression after the `=`.
    pub value: Span,
}

/// The clauses that choose the rows of an `UPDATE` or a `DELETE`, as in [`Change`].
struct RowChoice {
    /// Where the first of them starts, or would start.
    start: usize,
    filter: Span,
    order: Span,
    limit: Span,
}

impl RowChoice {
    /// Finds the bounds of the clauses from their expressions, back from `end`.
    fn new(
        filter: Option<&Expr>,
        order: &[OrderByExpr],
        limit: Option<&Expr>,
        end: usize,
    ) -> Result<Self, Unsupported> {
        let clause = |expression: Option<&Expr>, keywords: usize, end: usize| match expression {
            Some(expression) => grammar::expression_span(expression).map(|span| span.start - keywords..end),
            None => Ok(end..end),
        };
        let limit = clause(limit, 1, end)?;
        let order = clause(order.first().map(|first| &first.expr), 2, limit.start)?;
        let start = clause(filter, 1, order.start)?.start;
        let filter = clause(filter, 0, order.start)?;
        Ok(Self { start, filter, order, limit })
    }
}

impl Statement<'_> {
    /// Parses the `UPDATE` or `DELETE` at `verb`. `defined` names the common table expressions before it.
    pub(super) fn change(&self, verb: usize, defined: &[String]) -> Result<Change, Unsupported> {
        let Write { tree, verb, returning } = grammar::write(self, verb)?;
        let (action, from, choice) = match &tree {
            ast::Statement::Update(update) => self.update(update, returning.start, defined)?,
            ast::Statement::Delete(delete) => self.delete(delete, returning.start, defined)?,
            _ => return Err(SYNTAX),
        };
        Ok(Change {
            with: 0..verb.start,
            from,
            action,
            ignore: verb.into_iter().any(|at| self.is(at, "IGNORE")),
            filter: choice.filter,
            order: choice.order,
            limit: choice.limit,
            returning: !returning.is_empty(),
        })
    }

    fn update(
        &self,
        update: &ast::Update,
        end: usize,
        defined: &[String],
    ) -> Result<(ChangeAction, From, RowChoice), Unsupported> {
        let choice = RowChoice::new(update.selection.as_ref(), &update.order_by, update.limit.as_ref(), end)?;
        let assignments = self.assignments(&update.assignments)?;
        let from = self.references(std::slice::from_ref(&update.table), set_keyword(&update.assignments)?, defined)?;
        Ok((ChangeAction::Update(assignments), from, choice))
    }

    fn delete(
        &self,
        delete: &ast::Delete,
        end: usize,
        defined: &[String],
    ) -> Result<(ChangeAction, From, RowChoice), Unsupported> {
        let choice = RowChoice::new(delete.selection.as_ref(), &delete.order_by, delete.limit.as_ref(), end)?;
        let FromTable::WithFromKeyword(after_from) = &delete.from else { return Err(SYNTAX) };
        let targets = if delete.using.is_some() {
            // `DELETE FROM a, b USING …`
            let listed = self.references(after_from, choice.start, &[])?;
            if listed.derived > 0 || listed.tables.iter().any(|table| table.alias.is_some()) {
                return Err(SYNTAX);
            }
            listed.tables.into_iter().map(|table| table.schema.into_iter().chain([table.table]).collect()).collect()
        } else {
            // `DELETE a, b FROM …` and `DELETE FROM t`
            delete.tables.iter().map(|name| self.whole_path(grammar::name_span(name)?)).collect::<Result<_, _>>()?
        };
        let mut from = self.references(delete.using.as_ref().unwrap_or(after_from), choice.start, defined)?;
        // MySQL's `DELETE FROM t AS a PARTITION (p)` has an order that no query takes. A query of all partitions finds
        // its rows among others, which is enough unless the others would use up a `LIMIT` or have effects.
        if let [TableRef { alias: Some(_), qualifier, .. }] = &from.tables[..]
            && self.are(qualifier.end, &["PARTITION", "("])
            && choice.limit.is_empty()
            && !self.has_effects(&(choice.start..end))
        {
            from.span.end = qualifier.end;
        }
        Ok((ChangeAction::Delete(targets), from, choice))
    }

    /// Reads a write's table references, which reach up to `end`.
    fn references(&self, tree: &[TableWithJoins], end: usize, defined: &[String]) -> Result<From, Unsupported> {
        let factors = Factor::all(tree)?;
        let mut start = factors.first().ok_or(SYNTAX)?.name.start;
        while start >= 2 && self.are(start - 2, &["{", "OJ"]) {
            start -= 2;
        }
        self.resolve(factors, start..end, defined)
    }

    /// Decodes the assignments of a `SET` or of `ON DUPLICATE KEY UPDATE`.
    pub(super) fn assignments(&self, tree: &[ast::Assignment]) -> Result<Vec<Assignment>, Unsupported> {
        let decode = |assignment: &ast::Assignment| {
            let column = self.column(assigned_column(assignment)?).ok_or(SYNTAX)?;
            Ok(Assignment { column, value: grammar::expression_span(&assignment.value)? })
        };
        let mut all: Vec<_> = tree.iter().map(decode).collect::<Result<_, _>>()?;
        // The parser gets a long list piece by piece, with the rest of it at the end of the piece's last value.
        while let Some(last) = all.last_mut()
            && let Some(comma) = self.top(last.value.clone()).find(|&at| self.is(at, ","))
        {
            let rest = comma + 1..std::mem::replace(&mut last.value.end, comma);
            if last.value.is_empty() {
                return Err(SYNTAX);
            }
            for assignment in &grammar::assignments(self, rest)? {
                all.push(decode(assignment)?);
            }
        }
        Ok(all)
    }
}

/// The place of the `SET` before these assignments.
pub(super) fn set_keyword(assignments: &[ast::Assignment]) -> Result<usize, Unsupported> {
    Ok(assigned_column(assignments.first().ok_or(SYNTAX)?)?.start - 1)
}

fn assigned_column(assignment: &ast::Assignment) -> Result<Span, Unsupported> {
    match &assignment.target {
        AssignmentTarget::ColumnName(name) => grammar::name_span(name),
        AssignmentTarget::Tuple(_) => Err(SYNTAX),
    }
}
