//! The tokens that let callers in.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use crate::files::{self, Live, text};

const TOKEN_CHARS: std::ops::RangeInclusive<usize> = 16..=512;
const MAX_NAME_CHARS: usize = 64;
const MAX_TOKENS: usize = 1000;

#[derive(clap::Args)]
#[group(id = "tokens")]
pub struct Settings {
    /// The tokens of applications, which may begin transactions, and decide or ask for those that they know
    #[arg(long, value_name = "TOKEN,...", hide_env_values = true, allow_hyphen_values = true)]
    app_tokens: Vec<String>,
    /// Read --app-tokens from a file, one a line, and again when it changes
    #[arg(long, value_name = "FILE")]
    app_tokens_file: Option<PathBuf>,
    /// The tokens with which proxies link
    #[arg(long, value_name = "TOKEN,...", hide_env_values = true, allow_hyphen_values = true)]
    proxy_tokens: Vec<String>,
    /// Read --proxy-tokens from a file, one a line, and again when it changes
    #[arg(long, value_name = "FILE")]
    proxy_tokens_file: Option<PathBuf>,
    /// The tokens of operators, who may see and repair everything; a NAME goes into the log and the audit
    #[arg(long, value_name = "[NAME:]TOKEN,...", hide_env_values = true, allow_hyphen_values = true)]
    operator_tokens: Vec<String>,
    /// Read --operator-tokens from a file, one a line, and again when it changes
    #[arg(long, value_name = "FILE")]
    operator_tokens_file: Option<PathBuf>,
}

/// The kind of caller that a token is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Application,
    Proxy,
    Operator,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Application => "an application",
            Self::Proxy => "a proxy",
            Self::Operator => "an operator",
        })
    }
}

struct Token {
    name: Option<String>,
    /// The token's hash. Hashes compare in constant time, whatever the tokens' lengths.
    hash: blake3::Hash,
}

/// The tokens of each kind that is configured, the least powerful kind first.
#[derive(Default)]
pub struct Tokens(Vec<(Kind, Live<Vec<Token>>)>);

/// A caller that has shown a valid token.
#[derive(Clone)]
pub struct Principal {
    pub kind: Kind,
    pub name: Option<String>,
    hash: blake3::Hash,
    among: Live<Vec<Token>>,
}

impl Tokens {
    /// Loads the tokens. Fails if one is malformed, or is that of two kinds.
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let Settings { app_tokens: app, proxy_tokens: proxy, operator_tokens: operator, .. } = settings;
        let mut tokens = Self(Vec::new());
        for (kind, flags, listed, file) in [
            (Kind::Application, ["--app-tokens", "--app-tokens-file"], app, &settings.app_tokens_file),
            (Kind::Proxy, ["--proxy-tokens", "--proxy-tokens-file"], proxy, &settings.proxy_tokens_file),
            (Kind::Operator, ["--operator-tokens", "--operator-tokens-file"], operator, &settings.operator_tokens_file),
        ] {
            let live = match file {
                Some(path) => follow(flags[1], path)?,
                None if listed.is_empty() => continue,
                None => files::fixed(parse(&listed.join("\n")).context(flags[0])?),
            };
            if let Some(other) = live.borrow().iter().find_map(|token| tokens.find(token.hash)) {
                bail!("{} and {} have the same token; give each kind its own", other.kind, kind);
            }
            tokens.0.push((kind, live));
        }
        Ok(tokens)
    }

    /// Whether callers need a token. This stays as it was at the start, whatever becomes of the files.
    pub fn are_required(&self) -> bool {
        !self.0.is_empty()
    }

    /// Whether a caller of `kind` can get in at all.
    pub fn admit(&self, kind: Kind) -> bool {
        !self.are_required() || self.0.iter().any(|(configured, _)| *configured == kind)
    }

    /// Returns who has `token`, if it is valid.
    pub fn check(&self, token: &str) -> Option<Principal> {
        self.find(blake3::hash(token.as_bytes()))
    }

    fn find(&self, hash: blake3::Hash) -> Option<Principal> {
        self.0.iter().find_map(|(kind, live)| {
            let mut among = live.clone();
            let name = among.borrow_and_update().iter().find(|token| token.hash == hash)?.name.clone();
            Some(Principal { kind: *kind, name, hash, among })
        })
    }
}

impl Principal {
    /// Whether the token has left its file. This is cheap while the file stays as it is.
    pub fn is_withdrawn(&mut self) -> bool {
        if !self.among.has_changed().unwrap_or(false) {
            return false;
        }
        let withdrawn = !self.among.borrow_and_update().iter().any(|token| token.hash == self.hash);
        if withdrawn {
            self.among.mark_changed();
        }
        withdrawn
    }
}

fn follow(flag: &'static str, file: &Path) -> anyhow::Result<Live<Vec<Token>>> {
    let path = file.to_owned();
    files::watch(flag, &[file], move || {
        parse(&text::read(&path).context(flag)?).with_context(|| format!("{flag} {}", path.display()))
    })
}

/// Reads a list of tokens. No error quotes the text.
fn parse(text: &str) -> anyhow::Result<Vec<Token>> {
    ensure!(!text.trim().is_empty(), "it is empty; to admit nobody, write a line that starts with #");
    let mut tokens = Vec::new();
    for (line, entry) in entries(text) {
        let (name, token) = split(entry).with_context(|| format!("line {line}"))?;
        tokens.push(Token { name: name.map(Into::into), hash: blake3::hash(token.as_bytes()) });
    }
    ensure!(tokens.len() <= MAX_TOKENS, "it has more than {MAX_TOKENS} tokens");
    Ok(tokens)
}

/// The entries of a list, each with its line's number. Commas and line ends part them, and `#` starts a comment line.
pub fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim_start().starts_with('#'));
    let entries = lines.flat_map(|(number, line)| line.split(',').map(move |entry| (number, entry.trim())));
    entries.filter(|(_, entry)| !entry.is_empty())
}

/// Reads `TOKEN` or `NAME:TOKEN`.
pub fn split(entry: &str) -> anyhow::Result<(Option<&str>, &str)> {
    let (name, token) = entry.split_once(':').map_or((None, entry), |(name, token)| (Some(name.trim()), token.trim()));
    let is_name = |name: &str| {
        (1..=MAX_NAME_CHARS).contains(&name.chars().count())
            && name.chars().all(|c| c.is_alphanumeric() || "-._@".contains(c))
    };
    ensure!(name.is_none_or(is_name), "a name is 1 to {MAX_NAME_CHARS} letters, digits and - . _ @");
    ensure!(
        TOKEN_CHARS.contains(&token.len()) && token.chars().all(|c| c.is_ascii_alphanumeric() || "-._~+/=".contains(c)),
        "a token is {} to {} characters of A-Z, a-z, 0-9 and - . _ ~ + / =; make one with `openssl rand -hex 24`",
        TOKEN_CHARS.start(),
        TOKEN_CHARS.end()
    );
    Ok((name, token))
}
