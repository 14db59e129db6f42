//! The findings, their verdict, and how they are printed.

use std::fmt;

use serde::Serialize;
use serde_json::{Value, json};

use crate::backend::Error;
use crate::cli::print::plain;

/// The subject of a finding.
#[derive(Clone, Copy)]
pub enum Check {
    Connection,
    Server,
    Durability,
    PacketSize,
    Privileges,
    UndoTable,
    Tables,
    Functions,
}

impl Check {
    fn name(self) -> &'static str {
        match self {
            Self::Connection => "connection",
            Self::Server => "server",
            Self::Durability => "durability",
            Self::PacketSize => "packet_size",
            Self::Privileges => "privileges",
            Self::UndoTable => "undo_table",
            Self::Tables => "tables",
            Self::Functions => "functions",
        }
    }
}

/// How serious a finding is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Ok,
    /// rowback runs, but a promise is weaker or a rare statement is refused.
    Warning,
    /// Some or all writes to a table are refused.
    Refused,
    /// The account cannot do its job.
    Failure,
}

impl Level {
    fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Refused => "refused",
            Self::Failure => "failure",
        }
    }
}

/// The result of the whole examination. Each value is its exit code.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ready = 0,
    NotReady = 1,
    Unreachable = 3,
    TablesRefused = 4,
}

/// One thing that the doctor found.
pub struct Finding {
    check: Check,
    level: Level,
    /// `schema.table`, if it is about one.
    pub table: Option<String>,
    message: String,
    remedy: Option<String>,
}

/// The findings so far.
#[derive(Default)]
pub struct Report {
    findings: Vec<Finding>,
    unreachable: bool,
}

impl Report {
    /// Records something that is in order.
    pub fn ok(&mut self, check: Check, message: impl Into<String>) -> &mut Finding {
        let place = self.findings.len();
        self.findings.push(Finding { check, level: Level::Ok, table: None, message: message.into(), remedy: None });
        &mut self.findings[place]
    }

    /// Records a finding.
    pub fn add(
        &mut self,
        check: Check,
        level: Level,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> &mut Finding {
        let place = self.findings.len();
        self.findings.push(Finding { check, level, table: None, message: message.into(), remedy: Some(remedy.into()) });
        &mut self.findings[place]
    }

    /// Records an error that would stop a proxy. Its text ends in the remedy, if it has one.
    pub fn fail(&mut self, check: Check, error: &Error) {
        let text = error.to_string();
        let parts = text.rsplit_once("; ").filter(|_| error.code().is_none());
        let (message, remedy) = parts.map_or((&*text, None), |(message, remedy)| (message, Some(remedy.into())));
        self.findings.push(Finding { check, level: Level::Failure, table: None, message: message.into(), remedy });
    }

    /// Records the error that ended the examination.
    pub fn cut_short(&mut self, error: &Error) {
        self.unreachable = !matches!(error, Error::Setup(_) | Error::Server { .. } | Error::UnknownSchema { .. });
        self.fail(Check::Connection, error);
    }

    /// Runs `examine`, and says `fine` if that finds nothing.
    pub fn section(&mut self, check: Check, fine: &str, examine: impl FnOnce(&mut Self)) {
        let known = self.findings.len();
        examine(self);
        if self.findings.len() == known {
            self.ok(check, fine);
        }
    }

    /// Judges the findings together.
    pub fn verdict(&self) -> Verdict {
        match self.findings.iter().map(|finding| finding.level).max() {
            _ if self.unreachable => Verdict::Unreachable,
            Some(Level::Failure) => Verdict::NotReady,
            Some(Level::Refused) => Verdict::TablesRefused,
            _ => Verdict::Ready,
        }
    }

    /// Returns the report as `--json` prints it.
    pub fn json(&self) -> Value {
        let findings = self.findings.iter().map(|Finding { check, level, table, message, remedy }| {
            json!({"check": check.name(), "level": level.name(), "table": table, "message": message, "remedy": remedy})
        });
        json!({"verdict": self.verdict(), "findings": findings.collect::<Value>()})
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { check, level, message, remedy, .. } in &self.findings {
            let level = if *level == Level::Ok { level.name().into() } else { level.name().to_uppercase() };
            writeln!(f, "{level:9}{:13}{}", check.name().replace('_', " "), plain(message))?;
            if let Some(remedy) = remedy {
                writeln!(f, "{:22}-> {}", "", plain(remedy))?;
            }
        }
        let warned = self.findings.iter().any(|finding| finding.level == Level::Warning);
        f.write_str(match self.verdict() {
            Verdict::Ready if warned => "\nReady, with warnings.",
            Verdict::Ready => "\nReady.",
            Verdict::TablesRefused => "\nReady, except for the writes marked REFUSED, which would get error 1235.",
            Verdict::NotReady => "\nNot ready: fix what is marked FAILURE.",
            Verdict::Unreachable => "\nThe database could not be checked.",
        })
    }
}
