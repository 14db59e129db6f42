//! Settings from flags, variables and files.
//!
//! Commands declare flags and nothing else. Before clap reads the command line, this module adds to it each flag that
//! is absent there but has a `ROWBACK_*` variable or a key in the `--config` file. So all three get the same checks.

mod file;
mod logging;
mod variables;

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use clap::builder::Resettable::{Reset, Value};
use clap::{Arg, Command};
use file::File;
pub use logging::Logging;

use crate::files::text;

const SOURCES_HELP: &str = "Each flag is also a variable (--log-level is ROWBACK_LOG_LEVEL) and a key in the --config \
                            file (log-level). A flag wins over a variable, and a variable over the file.";

/// Reads this process's settings. On bad ones, and for `--help`, it prints a message and exits.
pub fn parse<T: clap::Parser>() -> T {
    let command = extend(T::command());
    let line = complete(&command, std::env::args_os().collect(), &variables::all()).unwrap_or_else(|error| {
        eprintln!("rowback: {error:#}");
        std::process::exit(2)
    });
    command.try_get_matches_from(line.words).and_then(|matches| T::from_arg_matches(&matches)).unwrap_or_else(|error| {
        error.print().ok();
        let message = error.to_string();
        let first_paragraph = message.split("\n\n").next().unwrap_or_default();
        for (flag, source) in line.added.iter().filter(|(flag, _)| first_paragraph.contains(&format!("--{flag}"))) {
            eprintln!("note: --{flag} was set by {source}");
        }
        std::process::exit(error.exit_code())
    })
}

/// Logs a warning for each `ROWBACK_*` variable that sets nothing, since a misspelt one may leave a guard off.
pub fn warn_of_unknown_variables<T: clap::Parser>() {
    for warning in variables::warnings(&extend(T::command()), &variables::all()) {
        tracing::warn!("{warning}");
    }
}

/// Whether a flag holds a secret. A command marks one with `hide_env_values`; the URL of a database always is one.
fn is_secret(flag: &Arg) -> bool {
    flag.is_hide_env_values_set() || flag.get_long() == Some("backend")
}

/// Starts the id of a `--NAME-file` that this module adds, and reads.
const ADDED: &str = "added ";

fn long_flag<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|flag| flag.get_long() == Some(name))
}

/// Adds `--config`, and a `--NAME-file` for each secret. A command that follows that file's changes declares it itself.
fn extend(root: Command) -> Command {
    fn add_secret_files(command: Command) -> Command {
        let secrets = command.get_arguments().filter(|flag| is_secret(flag));
        let is_new = |file: &Arg| file.get_long().is_some_and(|name| long_flag(&command, name).is_none());
        let files: Vec<Arg> = secrets.filter_map(secret_file_flag).filter(is_new).collect();
        let after = command.get_after_help().map_or(SOURCES_HELP.into(), |own| format!("{own}\n\n{SOURCES_HELP}"));
        command.mut_args(|flag| flag.env(None)).args(files).after_help(after).mut_subcommands(add_secret_files)
    }
    fn secret_file_flag(secret: &Arg) -> Option<Arg> {
        let name = secret.get_long()?;
        let flag = Arg::new(format!("{ADDED}{name}")).long(format!("{name}-file")).global(secret.is_global_set());
        let flag = flag.display_order(secret.get_display_order()).value_name("FILE");
        let flag = flag.help_heading(secret.get_help_heading().map(String::from).map_or(Reset, |it| Value(it.into())));
        Some(flag.help(format!("Read --{name} from a file")))
    }
    let config = Arg::new("config").long("config").value_name("FILE").help("Read settings from a TOML file");
    add_secret_files(root.arg(config.global(true).help_heading("Options of every command")))
}

struct CommandLine {
    words: Vec<OsString>,
    /// The flags that were added, and where each came from.
    added: Vec<(String, String)>,
}

/// What the user typed.
struct Typed<'a> {
    /// The command and its subcommands, each with the index of the word that follows its name.
    path: Vec<(&'a Command, usize)>,
    flags: HashMap<String, OsString>,
}

impl<'a> Typed<'a> {
    fn read(root: &'a Command, words: &[OsString]) -> Self {
        let mut typed = Self { path: vec![(root, 1)], flags: HashMap::new() };
        let mut words = words.iter().enumerate().skip(1).take_while(|(_, word)| *word != "--");
        while let Some((index, word)) = words.next() {
            let word = word.to_string_lossy();
            if let Some(name) = word.strip_prefix("--") {
                let (name, value) = match name.split_once('=') {
                    Some((name, value)) => (name, Some(value.into())),
                    None if typed.takes_value(name) => (name, words.next().map(|(_, value)| value.clone())),
                    None => (name, None),
                };
                typed.flags.insert(name.to_owned(), value.unwrap_or_default());
            } else if let Some(command) = typed.path.last().and_then(|(command, _)| command.find_subcommand(&*word)) {
                typed.path.push((command, index + 1));
            }
        }
        typed
    }

    fn takes_value(&self, name: &str) -> bool {
        let mut flags = self.path.iter().flat_map(|(command, _)| command.get_arguments());
        flags.any(|flag| flag.get_long() == Some(name) && flag.get_action().takes_values())
    }
}

/// The places that a setting can come from, the strongest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Flag,
    Variable,
    File,
}

struct Setting {
    rank: Rank,
    source: String,
    values: Vec<OsString>,
}

struct Sources<'a> {
    typed: Typed<'a>,
    variables: &'a HashMap<String, OsString>,
    file: Option<File>,
}

impl Sources<'_> {
    fn find(&self, name: &str) -> Option<Setting> {
        if let Some(value) = self.typed.flags.get(name) {
            return Some(Setting { rank: Rank::Flag, source: format!("--{name}"), values: vec![value.clone()] });
        }
        let variable = variables::name_for(name);
        if let Some(value) = self.variables.get(&variable).filter(|value| !value.is_empty()) {
            return Some(Setting { rank: Rank::Variable, source: variable, values: vec![value.clone()] });
        }
        let commands: Vec<&str> = self.typed.path[1..].iter().map(|(command, _)| command.get_name()).collect();
        let (source, values) = self.file.as_ref()?.find(&commands, name)?;
        Some(Setting { rank: Rank::File, source, values: values.iter().map(Into::into).collect() })
    }

    /// The setting of a secret or that of its file, whichever is stronger.
    fn secret(&self, name: &str) -> anyhow::Result<(Option<Setting>, Option<Setting>)> {
        Ok(match (self.find(name), self.find(&format!("{name}-file"))) {
            (Some(direct), Some(file)) if direct.rank == file.rank => {
                bail!("{} and {} are both set; keep one", direct.source, file.source)
            }
            (Some(direct), Some(file)) if direct.rank < file.rank => (Some(direct), None),
            (_, Some(file)) => (None, Some(file)),
            (direct, None) => (direct, None),
        })
    }

    /// What has to be added to the command line for `flag`.
    fn missing(&self, command: &Command, flag: &Arg, name: &str) -> anyhow::Result<Option<Setting>> {
        let file_of = name.strip_suffix("-file").filter(|secret| long_flag(command, secret).is_some_and(is_secret));
        let setting = if let Some(secret) = file_of {
            self.secret(secret)?.1
        } else if is_secret(flag) {
            let is_ours = long_flag(command, &format!("{name}-file")).map(|file| file.get_id().as_str());
            match self.secret(name)? {
                (_, Some(file)) if is_ours.is_some_and(|id| id.starts_with(ADDED)) => {
                    return read_secret(file).map(Some);
                }
                (direct, _) => direct,
            }
        } else {
            self.find(name)
        };
        Ok(setting.filter(|setting| setting.rank != Rank::Flag))
    }
}

fn read_secret(file: Setting) -> anyhow::Result<Setting> {
    let [path] = &file.values[..] else { bail!("{} takes one file", file.source) };
    let secret = text::read(Path::new(path)).with_context(|| file.source.clone())?;
    let secret = secret.trim_end_matches('\n');
    ensure!(!secret.is_empty(), "{}: {} is empty", file.source, path.display());
    Ok(Setting { values: vec![secret.into()], ..file })
}

fn complete(
    root: &Command,
    mut words: Vec<OsString>,
    variables: &HashMap<String, OsString>,
) -> anyhow::Result<CommandLine> {
    let mut sources = Sources { typed: Typed::read(root, &words), variables, file: None };
    let mut added = Vec::new();
    if words.len() < 2 || words.iter().any(|word| word == "--help" || word == "-h") {
        return Ok(CommandLine { words, added });
    }
    if let Some(config) = sources.find("config").filter(|config| !config.values[0].is_empty()) {
        sources.file = Some(File::read(Path::new(&config.values[0]), root)?);
    }
    // From the back, so that the earlier indexes stay true.
    for &(command, index) in sources.typed.path.iter().rev() {
        for (flag, name) in command.get_arguments().filter_map(|flag| Some((flag, flag.get_long()?))) {
            // Such a flag counts only when it is typed, as another command's setting has the same name.
            if flag.is_hide_env_set() {
                continue;
            }
            let Some(setting) = sources.missing(command, flag, name)? else { continue };
            words.splice(index..index, spell(flag, name, &setting)?);
            added.push((name.to_owned(), setting.source));
        }
    }
    Ok(CommandLine { words, added })
}

/// The words that would give `flag` this setting on the command line.
fn spell(flag: &Arg, name: &str, setting: &Setting) -> anyhow::Result<Vec<OsString>> {
    if flag.get_action().takes_values() {
        let word = |value: &OsString| [format!("--{name}=").into(), value.clone()].into_iter().collect();
        return Ok(setting.values.iter().map(word).collect());
    }
    let value = setting.values.join(" ".as_ref()).to_ascii_lowercase();
    match value.to_str() {
        Some("true" | "1" | "yes" | "on") => Ok(vec![format!("--{name}").into()]),
        Some("false" | "0" | "no" | "off") => Ok(Vec::new()),
        _ => bail!("{} must be true or false", setting.source),
    }
}

#[cfg(test)]
mod tests;
