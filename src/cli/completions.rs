//! `rowback completions`.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::CommandFactory;
use clap_complete::Shell;

/// Print completions for a shell
///
/// Examples:
///   source <(rowback completions bash)
///   rowback completions zsh > ~/.zfunc/_rowback
///   rowback completions fish > ~/.config/fish/completions/rowback.fish
#[derive(clap::Args)]
#[command(verbatim_doc_comment)]
pub struct Args {
    shell: Shell,
}

/// Runs `rowback completions`.
pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut super::Cli::command(), "rowback", &mut script);
    match std::io::stdout().write_all(&script) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
