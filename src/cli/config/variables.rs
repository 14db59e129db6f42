//! The names of the `ROWBACK_*` variables, and a warning of those that set nothing.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;

use clap::{Arg, Command};

use super::file::{add_subcommands_flags, nearest};

const PREFIX: &str = "ROWBACK_";

/// Returns this process's environment, less the variables whose names are not text.
pub fn all() -> HashMap<String, OsString> {
    std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value))).collect()
}

/// Returns the name of the variable that sets a flag.
pub fn name_for(flag: &str) -> String {
    format!("{PREFIX}{}", flag.to_uppercase().replace('-', "_"))
}

/// Returns a warning for each `ROWBACK_*` variable that no command reads. None quotes a value, as it may be a secret.
pub fn warnings(root: &Command, variables: &HashMap<String, OsString>) -> BTreeSet<String> {
    let mut flags = root.get_arguments().filter_map(Arg::get_long).collect();
    add_subcommands_flags(root, &mut flags);
    let known: BTreeSet<String> = flags.into_iter().map(name_for).collect();
    variables
        .iter()
        .filter(|(name, _)| name.to_ascii_uppercase().starts_with(PREFIX) && !known.contains(*name))
        .filter(|(name, value)| !is_for_tests(name) && !is_from_kubernetes(name, value))
        .map(|(name, _)| {
            let hint = nearest(name, known.iter().map(String::as_str));
            format!("the variable {} is unknown, and is ignored{hint}", name.escape_debug())
        })
        .collect()
}

fn is_for_tests(name: &str) -> bool {
    name.starts_with("ROWBACK_TEST_") || name == "ROWBACK_BINARY"
}

/// Whether this is one of the variables that Kubernetes gives every pod for a Service whose name starts with `rowback`.
fn is_from_kubernetes(name: &str, value: &OsString) -> bool {
    let words: Vec<&str> = name.split('_').collect();
    let names_service = words.windows(2).any(|pair| matches!(pair, ["SERVICE", "HOST" | "PORT"]));
    let names_port = words.windows(3).any(|three| matches!(three, ["PORT", _, "TCP" | "UDP" | "SCTP"]));
    let is_link = name.ends_with("_PORT") && value.to_string_lossy().contains("://");
    names_service || names_port || is_link
}
