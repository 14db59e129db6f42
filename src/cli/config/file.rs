//! The `--config` file. A key at the top is for every command that has that flag; one in a table such as `[proxy]` or
//! `[tx.list]` is for that command alone, and wins. No message quotes a value, as it may be a secret.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Arg, Command};
use toml::{Table, Value};

use crate::files::text;

/// What comes along when a line is copied from a web page or a word processor.
const LOOKALIKES: [char; 7] = ['\u{a0}', '\u{200b}', '\u{feff}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'];

/// The settings in a `--config` file.
pub struct File {
    path: PathBuf,
    /// By dotted key, such as `proxy.listen`.
    values: HashMap<String, Vec<String>>,
}

impl File {
    /// Reads the file, and checks its keys against the flags of `root`.
    pub fn read(path: &Path, root: &Command) -> anyhow::Result<Self> {
        let text = text::read(path).context("--config")?;
        let table: Table = text.parse().map_err(|error: toml::de::Error| {
            let line = text::line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
            let remedy = match text.lines().nth(line - 1).is_some_and(|line| line.contains(LOOKALIKES)) {
                true => "it has a non-breaking space, an invisible character or a curly quote, so type it again",
                false => "write TOML, as in key = \"value\"",
            };
            anyhow!("{}, line {line}: {}; {remedy}", path.display(), error.message().trim())
        })?;
        let mut file = Self { path: path.into(), values: HashMap::new() };
        file.add(&table, "", root, &BTreeSet::new()).with_context(|| path.display().to_string())?;
        Ok(file)
    }

    /// The values of a flag of the given command and subcommands, and where they stand.
    pub fn find(&self, commands: &[&str], flag: &str) -> Option<(String, &[String])> {
        (0..=commands.len()).rev().find_map(|depth| {
            let key = [&commands[..depth], &[flag]].concat().join(".");
            self.values.get(&key).map(|values| (format!("{key} in {}", self.path.display()), &values[..]))
        })
    }

    fn add(&mut self, table: &Table, prefix: &str, command: &Command, outer: &BTreeSet<&str>) -> anyhow::Result<()> {
        let mut inherited = outer.clone();
        inherited.extend(command.get_arguments().filter_map(Arg::get_long).filter(|&name| name != "config"));
        let mut known = inherited.clone();
        add_subcommands_flags(command, &mut known);
        for (written, value) in table {
            let name = written.replace('_', "-");
            let key = format!("{prefix}{name}");
            if let Value::Table(inner) = value {
                let Some(subcommand) = command.find_subcommand(&name) else {
                    let names = command.get_subcommands().map(Command::get_name);
                    bail!("unknown table [{prefix}{written}]{}", nearest(&name, names));
                };
                self.add(inner, &format!("{key}."), subcommand, &inherited)?;
                continue;
            }
            ensure!(known.contains(&*name), "unknown key {prefix}{written}{}", nearest(&name, known.iter().copied()));
            let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            let values = items.iter().map(scalar).collect::<Option<_>>();
            let values =
                values.with_context(|| format!("{key} must be a string, number or boolean, or a list of them"))?;
            ensure!(self.values.insert(key.clone(), values).is_none(), "{key} is set twice; keep one");
        }
        Ok(())
    }
}

/// Adds the long flags of all commands below `command`.
pub fn add_subcommands_flags<'a>(command: &'a Command, names: &mut BTreeSet<&'a str>) {
    for subcommand in command.get_subcommands() {
        names.extend(subcommand.get_arguments().filter_map(Arg::get_long));
        add_subcommands_flags(subcommand, names);
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Array(_) | Value::Table(_) => None,
        other => Some(other.to_string()),
    }
}

/// Returns the end of a message that suggests the known name most like `name`.
pub fn nearest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let nearest = known.min_by_key(|known| strsim::damerau_levenshtein(&name.to_lowercase(), &known.to_lowercase()));
    nearest.map(|nearest| format!("; the nearest known one is {nearest}")).unwrap_or_default()
}
