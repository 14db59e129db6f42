//! The query blocks in a statement, and those among them that lock rows.

use super::{From, SYNTAX, Span, Statement, TableRef, TokenKind, Unsupported};

/// One `SELECT` with `FOR UPDATE`, `FOR SHARE` or `LOCK IN SHARE MODE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LockingBlock {
    /// The statement's `WITH …`, if the block can see it; else nothing.
    pub with: Span,
    /// What stands between `SELECT` and `FROM` or `INTO`.
    pub list: Span,
    /// The tables that it reads.
    pub from: From,
    /// The predicate, without its `WHERE`. Where there is none, the span is empty and lies where one would go.
    pub filter: Span,
    /// `ORDER BY … LIMIT n`, where that picks among the table's own rows and skips none; else nothing.
    pub first_rows: Span,
    /// The locking clause, with its options.
    pub lock: Span,
    /// It takes shared locks, as `FOR SHARE` and `LOCK IN SHARE MODE` do.
    pub shared: bool,
    /// The tables after `OF`; none means all.
    pub of: Vec<String>,
    /// What it does about a row that another transaction has locked.
    pub on_locked: OnLocked,
}

/// What a locking read does about a row that another transaction has locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnLocked {
    /// Waits for as long as the session's timeout allows.
    Wait,
    /// Waits this long: MariaDB's `WAIT n`, or zero for `NOWAIT`.
    WaitSeconds(u64),
    /// Leaves the row out: `SKIP LOCKED`.
    Skip,
}

const SET_OPERATORS: &[&str] = &["UNION", "EXCEPT", "INTERSECT"];
const AFTER_FILTER: &[&str] = &["GROUP", "HAVING", "WINDOW", "ORDER", "LIMIT", "FETCH", "PROCEDURE", "INTO"];
const GROUPING: &[&str] = &["GROUP", "HAVING", "DISTINCT", "DISTINCTROW", "OVER", "OFFSET", "SQL_CALC_FOUND_ROWS"];
const AGGREGATES: &[&str] = &[
    "AVG",
    "BIT_AND",
    "BIT_OR",
    "BIT_XOR",
    "COUNT",
    "GROUP_CONCAT",
    "JSON_ARRAYAGG",
    "JSON_OBJECTAGG",
    "MAX",
    "MIN",
    "STD",
    "STDDEV",
    "STDDEV_POP",
    "STDDEV_SAMP",
    "SUM",
    "VARIANCE",
    "VAR_POP",
    "VAR_SAMP",
];

impl Statement<'_> {
    /// Steps over `WITH …`, and gives the names of the common table expressions that it defines.
    pub(super) fn with(&self, at: &mut usize) -> Result<Vec<String>, Unsupported> {
        let mut names = Vec::new();
        if !self.eat(at, &["WITH"]) {
            return Ok(names);
        }
        self.eat(at, &["RECURSIVE"]);
        loop {
            names.push(self.name(*at)?.into_owned());
            *at += 1;
            if self.is(*at, "(") {
                *at = self.after(*at);
            }
            if !self.are(*at, &["AS", "("]) {
                return Err(SYNTAX);
            }
            *at = self.after(*at + 1);
            if self.is(*at, "CYCLE") {
                *at = self.clause(*at..self.span().end, &["RESTRICT"]) + 1;
            }
            if !self.eat(at, &[","]) {
                return Ok(names);
            }
        }
    }

    /// The query block that starts with the `SELECT` at this place and ends within `limit`.
    pub fn block(&self, select: usize, limit: usize) -> Span {
        let ends = |&at: &usize| self.is(at, ")") || self.is_any(at, SET_OPERATORS);
        select..self.top(select..limit).find(ends).unwrap_or(limit)
    }

    /// The words between the `SELECT` at this place and its list.
    pub fn modifiers(&self, select: usize) -> Span {
        let modifies = |&at: &usize| self.is_outer_hint(at) || self.is_any(at, &["ALL", "DISTINCT", "STRAIGHT_JOIN"]);
        select + 1..select + 1 + (select + 1..).take_while(modifies).count()
    }

    /// Whether the token is a modifier that only a statement's outermost query may have.
    pub fn is_outer_hint(&self, at: usize) -> bool {
        self.is_any(at, &["HIGH_PRIORITY", "SQL_BUFFER_RESULT", "SQL_CACHE", "SQL_CALC_FOUND_ROWS", "SQL_NO_CACHE"])
    }

    /// The items of a leading `SELECT` that have no alias.
    pub fn unnamed_columns(&self) -> Vec<Span> {
        let ends = ["FROM", "INTO", "WHERE", "ORDER", "LIMIT", "UNION", "FOR"];
        let list = if self.is(0, "SELECT") { 1..self.clause(self.span(), &ends) } else { 0..0 };
        let named = |item: &Span| {
            let last = item.end - 1;
            item.len() > 1
                && (self.is_name(last) || self.kind(last) == Some(TokenKind::String))
                && !self.is_any(last, &["NULL", "TRUE", "FALSE", "END"])
                && (self.kind(last - 1) != Some(TokenKind::Symbol) || self.follows(last, ")"))
        };
        self.list(list).into_iter().filter(|item| !item.is_empty() && !named(item)).collect()
    }

    /// The tables and views in the `FROM` of every `SELECT`, and the names of common table expressions there.
    pub fn queried_tables(&self) -> Vec<TableRef> {
        let selects = self.span().filter(|&at| self.is(at, "SELECT"));
        selects.filter_map(|select| self.references_of(select)).flat_map(|from| from.tables).collect()
    }

    /// The table references of the `SELECT` at this place, if it has any and they are understood.
    pub fn references_of(&self, select: usize) -> Option<From> {
        let block = self.block(select, self.span().end);
        let from = self.clause(block.clone(), &["FROM"]);
        let upsert = self.top(from..block.end).find(|&at| self.are(at, &["ON", "DUPLICATE"]));
        let end = self.lock_clause(&(from..upsert.unwrap_or(block.end)));
        let end = self.clause(from..self.clause(from..end, AFTER_FILTER), &["WHERE", "RETURNING"]);
        (from < end).then(|| self.from(from + 1..end, &[]).ok())?
    }

    /// Whether the token is `UNION`, `EXCEPT` or `INTERSECT`.
    pub fn is_set_operator(&self, at: usize) -> bool {
        self.is_any(at, SET_OPERATORS)
    }

    /// Where the block's locking clause starts, or its end.
    pub fn lock_clause(&self, block: &Span) -> usize {
        let locks = |&at: &usize| {
            (self.is(at, "FOR") && self.is_any(at + 1, &["UPDATE", "SHARE"])) || self.are(at, &["LOCK", "IN"])
        };
        self.top(block.clone()).find(locks).unwrap_or(block.end)
    }

    /// Finds every query block that locks rows, at any depth.
    pub(super) fn locking_blocks(&self) -> Result<Vec<LockingBlock>, Unsupported> {
        let end = self.span().end;
        let mut body = 0;
        let defined = self.with(&mut body)?;
        let mut blocks = Vec::new();
        for select in self.span().filter(|&at| self.is(at, "SELECT")) {
            let block = self.block(select, end);
            let mut lock = self.lock_clause(&block)..block.end;
            // `(SELECT …) FOR UPDATE`
            if lock.is_empty() && select == body + 1 && self.is(body, "(") {
                lock = self.lock_clause(&(block.end + 1..end))..end;
            }
            if !lock.is_empty() {
                let with = if select < body { 0..0 } else { 0..body };
                blocks.extend(self.locking_block(select..lock.start.min(block.end), lock, with, &defined)?);
            }
        }
        Ok(blocks)
    }

    fn locking_block(
        &self,
        block: Span,
        lock: Span,
        with: Span,
        defined: &[String],
    ) -> Result<Option<LockingBlock>, Unsupported> {
        let from = self.clause(block.clone(), &["FROM"]);
        if from == block.end {
            return Ok(None);
        }
        let list = block.start + 1..self.clause(block.start..from, &["INTO"]);
        let tail = self.clause(from..block.end, AFTER_FILTER);
        let filter = self.clause(from..tail, &["WHERE"]);
        let limit = self.clause(tail..block.end, &["LIMIT"]);
        let grouped =
            block.clone().any(|at| self.is_any(at, GROUPING) || (self.is_any(at, AGGREGATES) && self.is(at + 1, "(")));
        let picks = limit + 1 < block.end && !self.is(limit + 2, ",") && !grouped;
        let lock = lock.start..self.clause(lock.clone(), &["INTO"]);
        let option = self.clause(lock.clone(), &["NOWAIT", "SKIP", "WAIT"]);
        let on_locked = match option {
            _ if option == lock.end => OnLocked::Wait,
            _ if self.is(option, "SKIP") => OnLocked::Skip,
            _ if self.is(option, "NOWAIT") => OnLocked::WaitSeconds(0),
            _ => {
                let seconds = std::str::from_utf8(self.token(option + 1)).ok().and_then(|text| text.parse().ok());
                OnLocked::WaitSeconds(seconds.ok_or(SYNTAX)?)
            }
        };
        let clauses = lock.clone().filter(|&at| self.is(at, "FOR")).count();
        let of = self.clause(lock.start..option, &["OF"]);
        let names = (of + 1..option).filter(|&at| clauses == 1 && self.is_name(at));
        Ok(Some(LockingBlock {
            with,
            list,
            from: self.from(from + 1..filter, defined)?,
            filter: (filter + 1).min(tail)..tail,
            first_rows: if picks { tail..limit + 2 } else { tail..tail },
            shared: !lock.clone().any(|at| self.is(at, "UPDATE")),
            of: names.map(|at| self.name(at).map(Into::into)).collect::<Result<_, _>>()?,
            lock,
            on_locked,
        }))
    }
}
