//! Table references: what follows `FROM`, `UPDATE` or `USING`.

use sqlparser::ast::{TableFactor, TableWithJoins};

use super::{SYNTAX, Span, Statement, Unsupported, grammar};

/// A table or view that a statement names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableRef {
    /// The schema that qualifies the name, if one does.
    pub schema: Option<String>,
    /// The table's name, unquoted.
    pub table: String,
    /// The name that the statement gives to the table, if it gives one.
    pub alias: Option<String>,
    /// The tokens that qualify its columns: the alias, or else the name as it was written.
    pub qualifier: Span,
}

/// The table references of a write or of a query block.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct From {
    /// All their tokens, with join conditions and index hints, and without the keyword before them.
    pub span: Span,
    /// The named tables and views in the order of the text, without common table expressions.
    pub tables: Vec<TableRef>,
    /// How many derived tables, table functions and common table expressions stand beside them.
    pub derived: usize,
}

impl From {
    /// Whether there is one named table and nothing else.
    pub fn is_single(&self) -> bool {
        self.tables.len() == 1 && self.derived == 0
    }
}

/// One operand of a join, as `sqlparser` has read it.
pub(super) struct Factor {
    /// A table's name, or tokens that were fed as one name: a pair of parentheses, or the rest of a very long join.
    pub name: Span,
    /// The place of its alias.
    alias: Option<usize>,
    /// The name has a qualifier.
    is_qualified: bool,
}

impl Factor {
    /// Lists the operands of these joins in the order of the text.
    pub fn all(references: &[TableWithJoins]) -> Result<Vec<Self>, Unsupported> {
        let mut factors = Vec::new();
        for reference in references {
            factors.push(Self::new(&reference.relation)?);
            for join in &reference.joins {
                factors.push(Self::new(&join.relation)?);
            }
        }
        Ok(factors)
    }

    fn new(factor: &TableFactor) -> Result<Self, Unsupported> {
        let TableFactor::Table { name, alias, .. } = factor else { return Err(SYNTAX) };
        Ok(Self {
            name: grammar::name_span(name)?,
            alias: alias.as_ref().map(|alias| grammar::span_of(alias.name.span).start),
            is_qualified: name.0.len() > 1,
        })
    }
}

impl Statement<'_> {
    /// Parses the table references of a query block. `defined` names the common table expressions that it sees.
    pub(super) fn from(&self, span: Span, defined: &[String]) -> Result<From, Unsupported> {
        self.resolve(self.factors(span.clone())?, span, defined)
    }

    /// Sorts the operands of a join into named and derived tables, and parses the joins that are nested in it.
    pub(super) fn resolve(&self, factors: Vec<Factor>, span: Span, defined: &[String]) -> Result<From, Unsupported> {
        let mut from = From { span, ..From::default() };
        // A stack takes the place of recursion, so depth costs nothing. Its top is the next operand in the text.
        let mut pending = factors;
        pending.reverse();
        while let Some(factor) = pending.pop() {
            let start = factor.name.start;
            let is_group = self.is_group(&factor.name);
            if is_group && !self.is_derived(start) {
                pending.extend(self.factors(self.inside(start))?.into_iter().rev());
            } else if is_group || (factor.name.len() == 1 && self.is_table_function(start)) {
                from.derived += 1;
            } else if factor.name.len() > 1 && !factor.is_qualified {
                pending.extend(self.factors(factor.name)?.into_iter().rev());
            } else if !self.is(start, "DUAL") {
                let table = self.table_ref(factor.name, factor.alias)?;
                if table.schema.is_none() && defined.iter().any(|name| name.eq_ignore_ascii_case(&table.table)) {
                    from.derived += 1;
                } else {
                    from.tables.push(table);
                }
            }
        }
        Ok(from)
    }

    /// Decodes a table's name and its alias.
    pub(super) fn table_ref(&self, name: Span, alias: Option<usize>) -> Result<TableRef, Unsupported> {
        let mut path = self.whole_path(name.clone())?;
        let table = path.pop().ok_or(SYNTAX)?;
        let schema = path.pop();
        if !path.is_empty() {
            return Err(SYNTAX);
        }
        Ok(TableRef {
            schema,
            table,
            alias: alias.map(|at| self.name(at)).transpose()?.map(Into::into),
            qualifier: alias.map_or(name, |at| at..at + 1),
        })
    }

    fn factors(&self, span: Span) -> Result<Vec<Factor>, Unsupported> {
        Factor::all(&grammar::references(self, span)?)
    }

    fn is_table_function(&self, at: usize) -> bool {
        self.is_any(at, &["LATERAL", "JSON_TABLE"]) && self.is(at + 1, "(")
    }

    /// Whether the `(` at this place opens a query. `((SELECT …) UNION …)` does; `((SELECT …) AS d JOIN t)` is a join.
    fn is_derived(&self, open: usize) -> bool {
        let continues_query = |at| self.is_any(at, &[")", "UNION", "EXCEPT", "INTERSECT", "ORDER", "LIMIT"]);
        let mut first = open + 1;
        while self.is(first, "(") && continues_query(self.after(first)) {
            first += 1;
        }
        self.is_query(first) || self.is(first, "VALUES")
    }
}
