//! Runs the `rowback` binary.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::Mutex;
use std::{env, fs};

use tokio::net::TcpStream;

use super::{Guarded, Port, Scratch, eventually};

/// Which `rowback` binary to run.
#[derive(Clone, Copy, Debug, Default)]
pub enum Build {
    /// The one that cargo built with the tests, or the one in `ROWBACK_BINARY`.
    #[default]
    Current,
    /// The last release as `scripts/build-released` built it, or the one in `ROWBACK_RELEASED_BINARY`.
    Released,
}

impl Build {
    /// Returns a command for the binary, free of the `ROWBACK_*` variables of whoever runs the tests.
    pub fn command(self) -> Command {
        let mut command = Command::new(self.binary());
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ROWBACK_")) {
            command.env_remove(name);
        }
        command
    }

    fn binary(self) -> OsString {
        match self {
            Self::Current => env::var_os("ROWBACK_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_rowback").into()),
            Self::Released => env::var_os("ROWBACK_RELEASED_BINARY").unwrap_or_else(|| {
                let built = concat!(env!("CARGO_MANIFEST_DIR"), "/.cache/released/rowback");
                assert!(Path::new(built).is_file(), "{built} is missing; run scripts/build-released");
                built.into()
            }),
        }
    }
}

/// Returns a command for the current build.
pub fn rowback_command() -> Command {
    Build::Current.command()
}

/// How a command ended.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// Runs `rowback` to its end, in an empty directory.
pub async fn rowback(args: &[&str]) -> Finished {
    finish(rowback_command().args(args)).await
}

/// Runs `command` to its end, in an empty directory.
pub async fn finish(command: &mut Command) -> Finished {
    let dir = Scratch::new();
    let stdout = dir.join("stdout");
    let stderr = dir.join("stderr");
    let mut process = Guarded::spawn(command.current_dir(&*dir), &stdout, &stderr);
    eventually(&format!("{command:?} exits"), async || process.exit_status().is_some()).await;
    let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned();
    Finished { status: process.exit_status().unwrap(), stdout: read(stdout), stderr: read(stderr) }
}

/// A `rowback` process that listens on a port, in a directory of its own. Its log is printed if the test fails.
pub struct Process {
    args: Vec<String>,
    build: Mutex<Build>,
    running: Mutex<Option<Guarded>>,
    pub port: Port,
    pub dir: Scratch,
}

impl Process {
    /// Describes `rowback ARGS --listen ADDRESS` on a free port. [`Self::restart`] starts it.
    pub fn new(args: &[&str]) -> Self {
        let port = Port::free();
        let args = args.iter().map(|arg| arg.to_string()).chain(["--listen".to_owned(), port.address()]).collect();
        Self { args, build: Mutex::default(), running: Mutex::new(None), port, dir: Scratch::new() }
    }

    /// Starts `rowback ARGS --listen ADDRESS` on a free port, and waits until it listens.
    pub async fn start(args: &[&str]) -> Self {
        let process = Self::new(args);
        process.restart().await;
        process
    }

    /// Kills the process if it runs, and starts it with the same port and directory.
    pub fn spawn(&self) {
        self.kill();
        let log = self.dir.join("log");
        let mut command = self.build.lock().unwrap().command();
        let process = Guarded::spawn(command.args(&self.args).current_dir(&*self.dir), &log, &log);
        *self.running.lock().unwrap() = Some(process);
    }

    /// [`Self::spawn`]s the process and waits until it listens.
    pub async fn restart(&self) {
        self.spawn();
        eventually("the process listens", async || {
            assert_eq!(self.exit_status(), None, "rowback {} exited", self.args[0]);
            TcpStream::connect(self.port.address()).await.is_ok()
        })
        .await;
    }

    /// [`Self::restart`]s the process as `build`, which it then stays.
    pub async fn restart_as(&self, build: Build) {
        *self.build.lock().unwrap() = build;
        self.restart().await;
    }

    /// `kill -9`.
    pub fn kill(&self) {
        self.running.lock().unwrap().take();
    }

    pub fn id(&self) -> u32 {
        self.running.lock().unwrap().as_ref().expect("the process runs").id()
    }

    /// Sends a signal by name: `STOP` pauses the process, `CONT` resumes it, `TERM` asks it to end.
    pub fn signal(&self, name: &str) {
        let id = self.id();
        let sent = Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status();
        assert!(sent.unwrap().success(), "SIG{name} was not sent");
    }

    /// Sends `STOP` and waits for it to take hold, which it need not have when the signal has been sent.
    pub async fn pause(&self) {
        self.signal("STOP");
        let stat = format!("/proc/{}/stat", self.id());
        eventually("the process stops", async || {
            fs::read_to_string(&stat).ok().is_none_or(|stat| stat.contains(") T "))
        })
        .await;
    }

    /// How the process ended, if it has ended other than by [`Self::kill`].
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.running.lock().unwrap().as_mut()?.exit_status()
    }

    /// All that it has printed, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.join("log")).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("---- rowback {} on port {} ----\n{tail}", self.args[0], self.port);
        } else {
            assert!(!log.contains("panicked at"), "rowback {} panicked:\n{log}", self.args[0]);
        }
    }
}
