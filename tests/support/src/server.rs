//! The database server under test, and the means to leave nothing behind.
//!
//! `ROWBACK_TEST_SERVER` is `mariadb` (the default), `mysql`, or the `mysql://` URL of an administrator's account on a
//! running server. `ROWBACK_TEST_MYSQLD` names MySQL's `mysqld`, if it is not the one that `scripts/test` installs.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};
use std::{env, fmt, thread};

use mysql_async::{Conn, Opts, OptsBuilder};
use url::Url;

/// A database server. One that the tests started dies with this value, or with the test process.
pub struct Server {
    admin: Url,
    flavor: Flavor,
    local: Option<Local>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavor {
    MariaDb,
    MySql,
}

struct Local {
    command: Vec<String>,
    running: Mutex<Option<Guarded>>,
    port: Port,
    dir: Scratch,
}

impl Drop for Local {
    /// Shows a failing test the log of a server that ended by itself. After a crash, that names the statement.
    fn drop(&mut self) {
        if thread::panicking()
            && let Ok(Some(process)) = self.running.get_mut()
            && let Some(status) = process.exit_status()
        {
            let log = fs::read(self.dir.join("db.log")).unwrap_or_default();
            eprintln!("the database ended with {status}:\n{}", String::from_utf8_lossy(&log));
        }
    }
}

impl Server {
    /// The server that all tests of this run share.
    pub fn shared() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Server>> = LazyLock::new(|| {
            let choice = env::var("ROWBACK_TEST_SERVER").unwrap_or_default();
            Arc::new(match choice.as_str() {
                "" | "mariadb" => Server::launch(Flavor::MariaDb, &[]),
                "mysql" => Server::launch(Flavor::MySql, &[]),
                url if url.starts_with("mysql://") => Server::existing(url),
                _ => panic!("ROWBACK_TEST_SERVER must be mariadb, mysql or a mysql:// URL"),
            })
        });
        SHARED.clone()
    }

    /// A server for one test to kill, restart or reconfigure, started with extra `flags`. It is MySQL when
    /// `ROWBACK_TEST_SERVER` is `mysql`, and otherwise MariaDB.
    pub fn private(flags: &[&str]) -> Arc<Self> {
        let mysql = env::var("ROWBACK_TEST_SERVER").is_ok_and(|choice| choice == "mysql");
        Arc::new(Self::launch(if mysql { Flavor::MySql } else { Flavor::MariaDb }, flags))
    }

    /// For tests of what only MariaDB has.
    pub fn mariadb() -> Arc<Self> {
        let shared = Some(Self::shared()).filter(|shared| shared.local.is_some() && shared.is_mariadb());
        shared.unwrap_or_else(|| Arc::new(Self::launch(Flavor::MariaDb, &[])))
    }

    /// The shared server if the tests started it, and otherwise a private one: for tests of its [`Self::socket`] or
    /// [`Self::certificates`].
    pub fn local() -> Arc<Self> {
        Some(Self::shared()).filter(|shared| shared.local.is_some()).unwrap_or_else(|| Self::private(&[]))
    }

    pub fn is_mariadb(&self) -> bool {
        self.flavor == Flavor::MariaDb
    }

    pub fn host(&self) -> &str {
        self.admin.host_str().expect("the server's URL has a host")
    }

    pub fn port(&self) -> u16 {
        self.admin.port().unwrap_or(3306)
    }

    /// The administrator's URL for `schema`, as `--backend` takes it.
    pub fn url(&self, schema: &str) -> String {
        let mut url = self.admin.clone();
        url.set_path(schema);
        url.into()
    }

    /// The administrator's connection options for `schema`; `""` selects none.
    pub fn opts(&self, schema: &str) -> OptsBuilder {
        OptsBuilder::from_opts(Opts::from_url(&self.url(schema)).expect("the server's URL")).prefer_socket(false)
    }

    /// Connects as the administrator.
    pub async fn connect(&self, schema: &str) -> Conn {
        Conn::new(self.opts(schema)).await.expect("the administrator connects")
    }

    pub fn socket(&self) -> PathBuf {
        self.own().dir.join("db.sock")
    }

    /// The server's certificate and its authority.
    pub fn certificates(&self) -> Certificates {
        Certificates::at(&self.own().dir)
    }

    /// `kill -9`.
    pub fn kill(&self) {
        self.own().running.lock().unwrap().take();
    }

    /// Kills the server if it runs, starts it on the same data and port, and waits until it greets clients.
    pub fn restart(&self) {
        self.kill();
        let local = self.own();
        let log = local.dir.join("db.log");
        let mut process = Guarded::spawn(Command::new(&local.command[0]).args(&local.command[1..]), &log, &log);
        let deadline = Instant::now() + Duration::from_secs(120);
        while greeting("127.0.0.1", local.port.number()).is_none() {
            let alive = process.exit_status().is_none() && Instant::now() < deadline;
            assert!(alive, "the database did not start:\n{}", fs::read_to_string(&log).unwrap_or_default());
            thread::sleep(Duration::from_millis(50));
        }
        *local.running.lock().unwrap() = Some(process);
    }

    fn own(&self) -> &Local {
        self.local.as_ref().expect("this needs Server::local() or Server::private()")
    }

    fn existing(url: &str) -> Self {
        let admin = Url::parse(url).expect("ROWBACK_TEST_SERVER is a URL");
        let mut server = Self { admin, flavor: Flavor::MySql, local: None };
        let greeting = greeting(server.host(), server.port()).expect("the server in ROWBACK_TEST_SERVER answers");
        if greeting.contains("MariaDB") {
            server.flavor = Flavor::MariaDb;
        }
        server
    }

    fn launch(flavor: Flavor, flags: &[&str]) -> Self {
        let dir = Scratch::new();
        let port = Port::free();
        let tls = Certificates::generate(&dir);
        let copied = Command::new("cp").arg("-R").arg(template(flavor).join("data")).arg(&*dir).output();
        let copied = copied.expect("cp runs");
        assert!(copied.status.success(), "no data directory: {}", String::from_utf8_lossy(&copied.stderr));
        let (program, own_flags): (_, &[&str]) = match flavor {
            Flavor::MariaDb => (find_program("mariadbd"), &[]),
            Flavor::MySql => (mysqld(), &["--mysqlx=0", "--skip-log-bin", "--loose-mysql-native-password=ON"]),
        };

        let mut command = vec![program.display().to_string()];
        command.extend(data_flags(&dir));
        command.extend([
            format!("--port={port}"),
            format!("--socket={}/db.sock", dir.display()),
            format!("--ssl-ca={}", tls.authority.display()),
            format!("--ssl-cert={}", tls.certificate.display()),
            format!("--ssl-key={}", tls.key.display()),
        ]);
        let fixed = [
            "--bind-address=127.0.0.1",
            "--character-set-server=utf8mb4",
            "--local-infile=1",
            "--max-allowed-packet=64M",
            "--max-connections=1000",
            "--max-connect-errors=1000000",
            "--performance-schema=0",
            // Connections then share their handles of a table, which the differential test relies on.
            "--table-open-cache-instances=1",
        ];
        command.extend(fixed.iter().chain(own_flags).chain(flags).map(|flag| flag.to_string()));

        let admin = Url::parse(&format!("mysql://root@127.0.0.1:{port}")).unwrap();
        let server = Self { admin, flavor, local: Some(Local { command, running: Mutex::new(None), port, dir }) };
        server.restart();
        server
    }
}

/// Returns a directory whose `data` is a fresh data directory. It is made once and copied, as MySQL is slow to make one.
fn template(flavor: Flavor) -> &'static Path {
    static MARIADB: LazyLock<Scratch> = LazyLock::new(|| {
        install(find_program("mariadb-install-db"), &["--auth-root-authentication-method=normal", "--skip-test-db"])
    });
    static MYSQL: LazyLock<Scratch> = LazyLock::new(|| {
        let dir = install(mysqld(), &["--initialize-insecure"]);
        // Each copy then makes a `server_uuid` of its own.
        fs::remove_file(dir.join("data/auto.cnf")).expect("MySQL writes auto.cnf");
        dir
    });
    match flavor {
        Flavor::MariaDb => &MARIADB,
        Flavor::MySql => &MYSQL,
    }
}

fn install(installer: PathBuf, flags: &[&str]) -> Scratch {
    let dir = Scratch::new();
    let installed = Command::new(installer).args(data_flags(&dir)).args(flags).output().expect("the installer runs");
    assert!(installed.status.success(), "no data directory: {}", String::from_utf8_lossy(&installed.stderr));
    dir
}

/// Returns the flags that the installer and the server share, for the data in `dir`.
fn data_flags(dir: &Path) -> Vec<String> {
    let mut flags = vec![
        "--no-defaults".to_owned(),
        format!("--datadir={}/data", dir.display()),
        format!("--tmpdir={}", dir.display()),
        "--innodb-log-file-size=64M".to_owned(),
        "--innodb-use-native-aio=0".to_owned(),
    ];
    if Command::new("id").arg("-u").output().is_ok_and(|id| id.stdout == b"0\n") {
        flags.push("--user=root".to_owned());
    }
    flags
}

/// The start of a server's handshake, which holds its version.
fn greeting(host: &str, port: u16) -> Option<String> {
    let mut stream = TcpStream::connect(format!("{host}:{port}")).ok()?;
    stream.set_read_timeout(Some(Duration::from_secs(30))).ok()?;
    let mut start = [0; 48];
    stream.read_exact(&mut start).ok()?;
    Some(String::from_utf8_lossy(&start).into_owned())
}

fn find_program(name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/libexec".into()]).map(|at| at.join(name));
    places.find(|place| place.is_file()).unwrap_or_else(|| panic!("{name} is missing; scripts/test installs it"))
}

fn mysqld() -> PathBuf {
    let installed = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../.cache/mysql/bin/mysqld");
    let path = env::var_os("ROWBACK_TEST_MYSQLD").map_or_else(installed, PathBuf::from);
    assert!(path.is_file(), "{} is missing; run scripts/test, or set ROWBACK_TEST_MYSQLD", path.display());
    path
}

/// PEM files: a certificate for `localhost`, `127.0.0.1` and `::1`, its key, and the authority that signed it.
pub struct Certificates {
    pub authority: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Certificates {
    pub fn generate(dir: &Path) -> Self {
        let mut authority = rcgen::CertificateParams::default();
        authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, "rowback test authority");
        let authority = rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap()).unwrap();

        let mut leaf = rcgen::CertificateParams::new(["localhost", "127.0.0.1", "::1"].map(String::from)).unwrap();
        leaf.distinguished_name.push(rcgen::DnType::CommonName, "localhost");
        let key = rcgen::KeyPair::generate().unwrap();

        let files = Self::at(dir);
        fs::write(&files.authority, authority.pem()).unwrap();
        fs::write(&files.certificate, leaf.signed_by(&key, &authority).unwrap().pem()).unwrap();
        fs::write(&files.key, key.serialize_pem()).unwrap();
        files
    }

    fn at(dir: &Path) -> Self {
        Self { authority: dir.join("ca.pem"), certificate: dir.join("cert.pem"), key: dir.join("key.pem") }
    }
}

/// A loopback TCP port that no other test, in any process, takes while this value lives.
///
/// It lies below the range that outgoing connections use, and holding the UDP port of the same number is the claim. So
/// it also stays free while its listener restarts.
pub struct Port(UdpSocket);

impl Port {
    pub fn free() -> Self {
        let claim = |_| {
            let address = ("127.0.0.1", rand::random_range(15_000..32_000));
            let claim = UdpSocket::bind(address).ok()?;
            // It must not listen: a child that is being started holds a copy of it for a moment.
            let probe = tokio::net::TcpSocket::new_v4().ok()?;
            probe.set_reuseaddr(true).and(probe.bind(claim.local_addr().ok()?)).ok().map(|()| Self(claim))
        };
        (0..1000).find_map(claim).expect("a free port")
    }

    pub fn number(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }

    /// `127.0.0.1:port`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{self}")
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}

/// A directory, in memory if `/dev/shm` has 4 GiB free, that goes with this value or with the test process.
pub struct Scratch {
    dir: tempfile::TempDir,
    _watchdog: Watchdog,
}

impl Scratch {
    #[expect(clippy::new_without_default, reason = "it makes a directory and a process")]
    pub fn new() -> Self {
        static IN_MEMORY: LazyLock<bool> = LazyLock::new(|| free_kib("/dev/shm").is_some_and(|free| free >= 4 << 20));
        let parent = if *IN_MEMORY { PathBuf::from("/dev/shm") } else { env::temp_dir() };
        let dir = tempfile::Builder::new().prefix("rowback-test-").tempdir_in(parent).expect("a scratch directory");
        // The pause lets other watchdogs kill the processes that write here.
        let _watchdog = Watchdog::new(r#"sleep 1; rm -rf "$1""#, dir.path());
        Self { dir, _watchdog }
    }
}

/// Returns the room that is left in a file system. A container's `/dev/shm` is often too small for one database.
fn free_kib(path: &str) -> Option<u64> {
    let report = Command::new("df").args(["-Pk", path]).output().ok()?.stdout;
    String::from_utf8_lossy(&report).lines().nth(1)?.split_whitespace().nth(3)?.parse().ok()
}

impl std::ops::Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.dir.path()
    }
}

/// A child process that is killed with this value, or with the test process.
pub struct Guarded {
    child: Child,
    watchdog: Option<Watchdog>,
}

impl Guarded {
    /// Starts `command`, appending its output to the given files.
    pub fn spawn(command: &mut Command, stdout: &Path, stderr: &Path) -> Self {
        let open = |path| File::options().create(true).append(true).open(path).expect("a log file");
        let child = command.stdin(Stdio::null()).stdout(open(stdout)).stderr(open(stderr)).spawn();
        let child = child.unwrap_or_else(|error| panic!("{command:?} did not start: {error}"));
        let watchdog = Some(Watchdog::new(r#"kill -9 "$1""#, child.id().to_string()));
        Self { child, watchdog }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// How the process ended, if it has.
    pub fn exit_status(&mut self) -> Option<std::process::ExitStatus> {
        // Once reaped, its id may pass to another process.
        self.child.try_wait().unwrap().inspect(|_| self.watchdog = None)
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.watchdog = None;
        let _ = self.child.wait();
    }
}

/// A shell that runs a script if the test process ends, however it ends, before this value is dropped.
struct Watchdog(Child);

impl Watchdog {
    fn new(script: &str, argument: impl AsRef<OsStr>) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("read -r _ || {{ {script}; }}"), "watchdog"]).arg(argument);
        // Its own process group keeps Ctrl-C from it.
        shell.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Self(shell.spawn().expect("sh runs"))
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        if let Some(mut pipe) = self.0.stdin.take() {
            let _ = pipe.write_all(b"\n");
        }
        let _ = self.0.wait();
    }
}
