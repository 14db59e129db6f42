//! Sorts a statement by what it does. What is not on a list of safe statements is `Unsupported`.

use super::{Change, Insert, LockingBlock, SYNTAX, Span, Statement, TokenKind, UNKNOWN, Unsupported};

/// What a statement does, as far as a global transaction is concerned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Parsed {
    /// Nothing but comments.
    Empty,
    /// Starts, ends or rewinds the local transaction.
    Control(Control),
    /// Writes no table, unless through a stored function. It may create or drop a temporary one.
    Read {
        /// Its query blocks that lock rows.
        locking: Vec<LockingBlock>,
    },
    /// An `INSERT` or a `REPLACE`.
    Insert(Insert),
    /// An `UPDATE` or a `DELETE`.
    Change(Change),
}

/// `SELECT global_…(…)` and its kin, which the proxy answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub function: Function,
    pub arguments: Vec<Span>,
    /// The result column's name, in the client's character set.
    pub label: Vec<u8>,
}

/// An SQL function that the proxy answers itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Begin,
    Join,
    Leave,
    Commit,
    Rollback,
    Status,
    Barrier,
    Outbox,
}

impl Function {
    const ALL: [Self; 8] =
        [Self::Begin, Self::Join, Self::Leave, Self::Commit, Self::Rollback, Self::Status, Self::Barrier, Self::Outbox];

    pub fn name(self) -> &'static str {
        match self {
            Self::Begin => "global_begin",
            Self::Join => "global_join",
            Self::Leave => "global_leave",
            Self::Commit => "global_commit",
            Self::Rollback => "global_rollback",
            Self::Status => "global_status",
            Self::Barrier => "branch_barrier",
            Self::Outbox => "outbox_send",
        }
    }

    /// A quick test, with no false negatives, that spares other queries the lexer.
    pub fn may_be_in(query: &[u8]) -> bool {
        let prefixed = |at: usize| {
            let begins =
                |name: &[u8]| query[at - 6..].get(..name.len()).is_some_and(|text| text.eq_ignore_ascii_case(name));
            at >= 6 && (begins(b"global") || begins(b"branch_bar") || begins(b"outbox_send"))
        };
        memchr::memchr_iter(b'_', query).any(prefixed)
    }
}

/// A statement that starts, ends or rewinds a local transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    Begin,
    Commit,
    Rollback,
    Savepoint(String),
    RollbackTo(String),
    Release(String),
    /// A `SET` of the session's `autocommit`; `None` if the value is not a plain constant.
    Autocommit(Option<bool>),
}

/// `SHOW WARNINGS` and its kin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostics {
    pub errors_only: bool,
    pub count_only: bool,
    pub skip: usize,
    pub take: usize,
}

const DDL: Unsupported = Unsupported("it changes the schema or the server, which no transaction can undo");

/// Sorts a statement by its verb, and parses it if it writes or locks rows.
///
/// Fails for a statement that is not safe under an xid, or whose parentheses go deeper than `max_nesting`. That limit
/// bounds the recursion of whatever walks its expressions later.
pub fn parse(statement: &Statement, max_nesting: usize) -> Result<Parsed, Unsupported> {
    if statement.is_compound() {
        return Err(Unsupported("a compound statement can write rows that rowback does not see"));
    }
    if !statement.balanced {
        return Err(SYNTAX);
    }
    if statement.nesting > max_nesting {
        return Err(Unsupported("its parentheses are nested deeper than --max-nesting allows"));
    }
    if statement.is_empty() {
        return Ok(Parsed::Empty);
    }
    let mut verb = 0;
    let defined = statement.with(&mut verb)?;
    let word = if statement.is_name(verb) || statement.is(verb, "(") { statement.token(verb) } else { b"" };
    let word = word.to_ascii_uppercase();
    if matches!(&word[..], b"INSERT" | b"REPLACE" | b"UPDATE" | b"DELETE") && statement.hints_change_the_session() {
        return Err(Unsupported("its SET_VAR hint changes a setting that images depend on"));
    }
    match &word[..] {
        b"UPDATE" | b"DELETE" => statement.change(verb, &defined).map(Parsed::Change),
        b"SELECT" | b"(" | b"VALUES" | b"TABLE" => statement.read(),
        _ if verb > 0 => Err(SYNTAX),
        b"INSERT" | b"REPLACE" => statement.insert().map(Parsed::Insert),
        b"BEGIN" | b"START" | b"COMMIT" | b"ROLLBACK" | b"SAVEPOINT" | b"RELEASE" => {
            statement.control().map(Parsed::Control)
        }
        b"SET" => statement.set(),
        b"EXPLAIN" | b"DESCRIBE" | b"DESC" if !statement.is(1, "ANALYZE") => Ok(Parsed::Read { locking: Vec::new() }),
        b"SHOW" | b"DO" | b"USE" | b"HELP" | b"GET" | b"KILL" | b"CHECKSUM" | b"SIGNAL" | b"PREPARE"
        | b"DEALLOCATE" => statement.read(),
        b"EXPLAIN" | b"DESCRIBE" | b"DESC" | b"ANALYZE" => statement.analyze(),
        b"DROP" if statement.is(1, "PREPARE") => statement.read(),
        b"CREATE" | b"DROP" if statement.is_temporary_ddl() => statement.temporary_ddl(),
        b"CALL" => Err(Unsupported("a procedure can write rows that rowback does not see")),
        b"EXECUTE" => Err(Unsupported("EXECUTE hides its statement from rowback; prepare it through the driver")),
        b"LOAD" => Err(Unsupported("LOAD writes rows that rowback does not see; use INSERT")),
        b"LOCK" | b"UNLOCK" => Err(Unsupported("table locks commit the local transaction behind rowback's back")),
        b"XA" => Err(Unsupported("a local transaction cannot be both a branch and the application's own XA")),
        b"CREATE" | b"ALTER" | b"DROP" | b"TRUNCATE" | b"RENAME" | b"GRANT" | b"REVOKE" | b"FLUSH" | b"OPTIMIZE" => {
            Err(DDL)
        }
        _ => Err(UNKNOWN),
    }
}

impl Statement<'_> {
    /// MariaDB runs a stored program's blocks and loops outside stored programs too.
    pub fn is_compound(&self) -> bool {
        self.is_any(0, &["IF", "CASE", "LOOP", "WHILE", "REPEAT", "FOR", "DECLARE"])
            || (self.is(0, "BEGIN") && self.span().len() > 1 && !self.is(1, "WORK"))
    }

    pub fn defines_a_program(&self) -> bool {
        let programs = ["PROCEDURE", "FUNCTION", "TRIGGER", "EVENT", "PACKAGE"];
        self.is_any(0, &["CREATE", "ALTER"]) && self.top(self.span()).take(12).any(|at| self.is_any(at, &programs))
    }

    /// `SET STATEMENT … FOR UPDATE …` and `ANALYZE DELETE …`.
    pub fn wraps_a_write(&self) -> bool {
        let writes = |at| self.is_any(at, &["INSERT", "REPLACE", "UPDATE", "DELETE", "CALL"]);
        self.is_any(0, &["SET", "ANALYZE", "EXPLAIN"]) && self.top(self.span()).any(writes)
    }

    pub(super) fn read(&self) -> Result<Parsed, Unsupported> {
        if self.writes_a_file() {
            return Err(Unsupported("it writes a file"));
        }
        Ok(Parsed::Read { locking: self.locking_blocks()? })
    }

    /// `ANALYZE` and `EXPLAIN ANALYZE` run their statement.
    fn analyze(&self) -> Result<Parsed, Unsupported> {
        let verb = self.clause(self.span(), &["SELECT", "UPDATE", "DELETE", "INSERT", "REPLACE", "TABLE", "TABLES"]);
        // A query may be all in parentheses.
        if self.is(verb, "SELECT") || (verb == self.span().end && self.span().any(|at| self.is(at, "SELECT"))) {
            self.read()
        } else {
            Err(Unsupported("ANALYZE runs a write that rowback does not see"))
        }
    }

    pub fn call(&self) -> Option<Call> {
        let function = Function::ALL.into_iter().find(|function| self.are(0, &["SELECT", function.name(), "("]))?;
        let (mut at, end) = (self.after(2), self.span().end);
        let mut label = self.text[self.offsets(&(1..at))].to_vec();
        self.eat(&mut at, &["AS"]);
        if at < end && !self.is_any(at, &["FROM", "LIMIT"]) {
            let alias = self.string(at).or_else(|| self.name(at).ok().map(Into::into))?;
            label = self.dialect.charset.encode(&alias)?.into_owned();
            at += 1;
        }
        // Query builders add these.
        self.eat(&mut at, &["FROM", "DUAL"]);
        if self.is(at, "LIMIT") && self.token(at + 1) == b"1" {
            at += 2;
        }
        (at == end && self.balanced).then(|| Call { function, arguments: self.list(self.inside(2)), label })
    }

    fn control(&self) -> Result<Control, Unsupported> {
        let (mut at, end) = (1, self.span().end);
        let last_name = |at: usize| if at + 1 == end { self.name(at).map(String::from) } else { Err(SYNTAX) };
        if self.is(0, "SAVEPOINT") {
            return last_name(1).map(Control::Savepoint);
        }
        if self.are(0, &["RELEASE", "SAVEPOINT"]) {
            return last_name(2).map(Control::Release);
        }
        if self.are(0, &["START", "TRANSACTION"]) {
            const OPTIONS: &[&str] = &["READ", "ONLY", "WRITE", "WITH", "CONSISTENT", "SNAPSHOT", ","];
            return if (2..end).all(|at| self.is_any(at, OPTIONS)) { Ok(Control::Begin) } else { Err(SYNTAX) };
        }
        self.eat(&mut at, &["WORK"]);
        if self.is(0, "BEGIN") {
            return if at == end { Ok(Control::Begin) } else { Err(SYNTAX) };
        }
        if self.is(0, "ROLLBACK") && self.eat(&mut at, &["TO"]) {
            return last_name(at + usize::from(at + 1 < end && self.is(at, "SAVEPOINT"))).map(Control::RollbackTo);
        }
        let _ = self.eat(&mut at, &["AND", "CHAIN"]) || self.eat(&mut at, &["AND", "NO", "CHAIN"]);
        let _ = self.eat(&mut at, &["RELEASE"]) || self.eat(&mut at, &["NO", "RELEASE"]);
        match at == end {
            true if self.is(0, "COMMIT") => Ok(Control::Commit),
            true if self.is(0, "ROLLBACK") => Ok(Control::Rollback),
            _ => Err(UNKNOWN),
        }
    }

    pub(super) fn set(&self) -> Result<Parsed, Unsupported> {
        if self.is(1, "STATEMENT") && !self.is(2, "=") {
            return Err(Unsupported("its SET STATEMENT gives more than plain timeouts and limits; use SET"));
        }
        let mut autocommit = None;
        for item in self.list(1..self.span().end) {
            if self.is_any(item.start, &["PASSWORD", "DEFAULT", "RESOURCE"]) {
                return Err(DDL);
            }
            let equals = self.top(item.clone()).find(|&at| self.is_any(at, &["=", ":="])).unwrap_or(item.start);
            let target: Vec<u8> = (item.start..equals).flat_map(|at| self.token(at).to_ascii_lowercase()).collect();
            let target = target.split(|byte| b"`\"[]".contains(byte)).collect::<Vec<_>>().concat();
            let scope = target.strip_prefix(b"@@").unwrap_or(&target);
            if scope.starts_with(b"global") || scope.starts_with(b"persist") {
                return Err(DDL);
            }
            if scope.ends_with(b"autocommit") && !scope.starts_with(b"@") {
                let value = self.switch(equals + 1..item.end);
                autocommit = Some(if autocommit.is_some() { None } else { value });
            }
        }
        autocommit.map_or_else(|| self.read(), |value| Ok(Parsed::Control(Control::Autocommit(value))))
    }

    fn switch(&self, value: Span) -> Option<bool> {
        let text = match self.kind(value.start).filter(|_| value.len() == 1)? {
            TokenKind::String => self.string(value.start)?.into_bytes(),
            _ => self.token(value.start).to_vec(),
        };
        match &text.to_ascii_uppercase()[..] {
            b"1" | b"ON" | b"TRUE" => Some(true),
            b"0" | b"OFF" | b"FALSE" => Some(false),
            _ => None,
        }
    }

    pub fn diagnostics(&self) -> Option<Diagnostics> {
        let mut at = 0;
        self.eat(&mut at, &["SHOW"]).then_some(())?;
        let count_only = self.eat(&mut at, &["COUNT", "(", "*", ")"]);
        let errors_only = self.eat(&mut at, &["ERRORS"]);
        (errors_only || self.eat(&mut at, &["WARNINGS"])).then_some(())?;
        let number = |at| std::str::from_utf8(self.token(at)).ok()?.parse::<usize>().ok();
        let (skip, take) = match self.span().end - at {
            0 => (0, usize::MAX),
            2 if self.is(at, "LIMIT") => (0, number(at + 1)?),
            4 if self.is(at, "LIMIT") && self.is(at + 2, ",") => (number(at + 1)?, number(at + 3)?),
            4 if self.is(at, "LIMIT") && self.is(at + 2, "OFFSET") => (number(at + 3)?, number(at + 1)?),
            _ => return None,
        };
        Some(Diagnostics { errors_only, count_only, skip, take })
    }
}
