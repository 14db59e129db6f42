//! Holds `src/` to its layers: imports point down, the pure layers do no I/O, and every module is where its name says.

use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The top-level modules, lowest first. A module may import only from earlier rows, so not from its own.
const LAYERS: &[&[&str]] = &[
    &["types"],
    &["sql", "wire"],
    &["schema"],
    &["undo"],
    &["plan"],
    &["executor"],
    &["files"],
    &["net"],
    &["backend", "rpc"],
    &["proxy", "coordinator", "gateway"],
    &["cli"],
    &["bench", "fuzz"],
    &["lib", "main"],
];

/// The modules that do no I/O, with all that is in them but their tests.
const PURE: &[&str] = &[
    "types",
    "sql",
    "wire",
    "schema",
    "undo",
    "plan",
    "executor",
    "coordinator::machine",
    "coordinator::locks",
    "coordinator::flows::flow",
];

/// What a pure module may not name.
const IO: &[&str] = &[
    "std::fs",
    "std::net",
    "std::os",
    "std::process",
    "axum",
    "hyper",
    "hyper_util",
    "mysql_async",
    "redb",
    "reqwest",
    "socket2",
    "tokio",
    "tokio_rustls",
    "tokio_util",
];

fn layer(module: &str) -> Option<usize> {
    LAYERS.iter().position(|modules| modules.contains(&module))
}

/// Returns whether `path` is one of `modules`, or is inside one.
fn is_within(path: &[String], modules: &[&str]) -> bool {
    (1..=path.len()).any(|length| modules.contains(&path[..length].join("::").as_str()))
}

fn is_punct(token: Option<&TokenTree>, wanted: char) -> bool {
    matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == wanted)
}

/// Returns the paths that `tokens` start with: one for `a::b`, two for `a::{b, c::d}`.
fn leading_paths(tokens: &[TokenTree]) -> Vec<Vec<String>> {
    match tokens {
        [TokenTree::Ident(name), _, _, rest @ ..] if is_punct(tokens.get(1), ':') && is_punct(tokens.get(2), ':') => {
            leading_paths(rest).into_iter().map(|tail| [vec![name.to_string()], tail].concat()).collect()
        }
        [TokenTree::Group(list), ..] => {
            let items = Vec::from_iter(list.stream());
            let items = items.split(|token| is_punct(Some(token), ','));
            items.filter(|item| !item.is_empty()).flat_map(leading_paths).collect()
        }
        [last, ..] => vec![vec![last.to_string()]],
        [] => Vec::new(),
    }
}

/// Checks one path that is written in `module`, and returns the rule that it breaks.
fn check_path(module: &[String], path: &[String]) -> Option<String> {
    let is_test = module.iter().any(|name| name == "tests");
    if is_within(module, PURE) && !is_test && is_within(path, IO) {
        return Some(format!("is pure, and uses {}", path.join("::")));
    }
    let path = path.strip_prefix(&["self".to_owned()]).unwrap_or(path);
    let steps_up = path.iter().take_while(|name| *name == "super").count();
    let imported = match path.first()?.as_str() {
        "crate" => path.get(1)?,
        "super" if steps_up == module.len() => path.get(steps_up)?,
        _ => return None,
    };
    let points_down = layer(imported).is_some_and(|imported| Some(imported) < layer(&module[0]));
    (*imported != module[0] && !points_down).then(|| format!("imports {imported}, which is not below it"))
}

/// Returns whether the inside of an attribute sets a module's file, as `path = ".."` does, also under `cfg_attr`.
fn sets_path(attribute: TokenStream) -> bool {
    match &Vec::from_iter(attribute)[..] {
        [TokenTree::Ident(name), TokenTree::Group(list)] if name == "cfg_attr" => {
            let items = Vec::from_iter(list.stream());
            items.split(|token| is_punct(Some(token), ',')).any(|item| sets_path(item.iter().cloned().collect()))
        }
        [TokenTree::Ident(name), ..] => name == "path",
        _ => false,
    }
}

/// Checks the code of `module`, inline modules included, and returns the rules that it breaks.
fn check_tokens(module: &[String], stream: TokenStream) -> Vec<String> {
    let tokens = Vec::from_iter(stream);
    let mut violations = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        let before = &tokens[..at];
        match (before, token) {
            // The middle of a path, which was checked from its start.
            ([.., TokenTree::Ident(_), first, second], _) if [first, second].iter().all(|t| is_punct(Some(t), ':')) => {
                let starts_at_root = matches!(&before[at - 3], TokenTree::Ident(word) if word == "use");
                if starts_at_root {
                    violations.extend(leading_paths(&tokens[at..]).iter().filter_map(|path| check_path(module, path)));
                }
            }
            (_, TokenTree::Ident(_)) if is_punct(tokens.get(at + 1), ':') && is_punct(tokens.get(at + 2), ':') => {
                violations.extend(leading_paths(&tokens[at..]).iter().filter_map(|path| check_path(module, path)));
            }
            ([.., TokenTree::Ident(keyword), TokenTree::Ident(name)], TokenTree::Group(body)) if keyword == "mod" => {
                violations.extend(check_tokens(&[module, &[name.to_string()]].concat(), body.stream()));
            }
            (_, TokenTree::Group(group)) => {
                let is_attribute = is_punct(before.last(), '#') && group.delimiter() == Delimiter::Bracket;
                if is_attribute && sets_path(group.stream()) {
                    violations.push("has a #[path] attribute".to_owned());
                }
                violations.extend(check_tokens(module, group.stream()));
            }
            _ => {}
        }
    }
    violations
}

/// Checks the `source` of a `file` below `src/`, and returns the rules that it breaks.
fn check_file(file: &Path, source: &str) -> Vec<String> {
    let names = file.with_extension("");
    let names = names.iter().map(|name| name.to_string_lossy().into_owned());
    let module = Vec::from_iter(names.filter(|name| name != "mod"));
    if layer(&module[0]).is_none() {
        return vec!["is in no layer".to_owned()];
    }
    let mut violations = check_tokens(&module, source.parse().expect("the source is Rust"));
    violations.dedup();
    violations
}

fn rust_files(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

#[test]
fn the_source_keeps_to_its_layers() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = rust_files(&root);
    assert!(files.contains(&root.join("types/mod.rs")), "the search missed the source");
    let mut violations = Vec::new();
    for path in &files {
        let file = path.strip_prefix(&root).unwrap();
        let broken = check_file(file, &fs::read_to_string(path).unwrap());
        violations.extend(broken.iter().map(|rule| format!("src/{} {rule}", file.display())));
    }
    assert!(violations.is_empty(), "\n{}", violations.join("\n"));
}

#[test]
fn each_kind_of_violation_is_found() {
    for (file, source, wanted) in [
        ("undo/plan.rs", "use crate::backend::Pool;", "imports backend"),
        ("undo/plan.rs", "use crate::{types::Xid, rpc::{self, Client}};", "imports rpc"),
        ("undo/plan.rs", "use super::super::proxy;", "imports proxy"),
        ("undo/mod.rs", "mod tests { use super::super::cli::run; }", "imports cli"),
        ("undo/mod.rs", "use crate::*;", "imports *"),
        ("proxy/mod.rs", "fn f() { crate::coordinator::start(); }", "imports coordinator"),
        ("gateway/route.rs", "struct S { field: Vec<crate::proxy::Limits> }", "imports proxy"),
        ("coordinator/peer.rs", "fn f() { dbg!(crate::gateway::X); }", "imports gateway"),
        ("plan/mod.rs", "use crate::executor::Run;", "imports executor"),
        ("executor/mod.rs", "async fn f() { tokio::join!(a, b); }", "uses tokio::join"),
        ("sql/lexer.rs", "use std::{fmt, fs::File};", "uses std::fs::File"),
        ("wire/mod.rs", "use ::std::net::TcpStream;", "uses std::net::TcpStream"),
        ("coordinator/machine/mod.rs", "use tokio::time;", "uses tokio::time"),
        ("proxy/mod.rs", r#"#[path = "../x.rs"] mod x;"#, "#[path]"),
        ("proxy/mod.rs", r#"#[cfg_attr(test, path = "../x.rs")] mod x;"#, "#[path]"),
        ("helpers.rs", "", "in no layer"),
    ] {
        let found = check_file(Path::new(file), source);
        assert!(matches!(&found[..], [rule] if rule.contains(wanted)), "{file}: {source}: {found:?}");
    }
}

#[test]
fn what_keeps_to_the_layers_passes() {
    for (file, source) in [
        ("proxy/mod.rs", "use crate::{backend::Pool, proxy::leg}; use tokio::net; pub(crate) struct S;"),
        ("undo/mod.rs", "mod tests { use super::plan; use std::fs; }"),
        ("undo/plan.rs", "use super::proxy; // use crate::proxy;\nconst TEXT: &str = \"tokio::spawn\";"),
        ("coordinator/flows/drive.rs", "use tokio::time;"),
    ] {
        assert_eq!(check_file(Path::new(file), source), [""; 0], "{file}: {source}");
    }
}
