//! A throwaway etcd cluster on loopback.

use std::process::Command;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};

use super::server::{Certificates, Guarded, Port, Scratch};

/// Its members die with this value, or with the test process.
pub struct Etcd {
    pub members: Vec<Member>,
    /// Set if clients must use TLS. The members' certificate also serves as a client's.
    pub certificates: Option<Certificates>,
    dir: Scratch,
}

pub struct Member {
    args: Vec<String>,
    running: Mutex<Option<Guarded>>,
    /// For clients.
    pub url: String,
    ports: [Port; 2],
    log: std::path::PathBuf,
}

impl Etcd {
    /// Three members that all tests of this run share, each under its own [`Self::fresh_prefix`].
    pub fn shared() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Etcd>> = LazyLock::new(|| Arc::new(Etcd::start(3, &[])));
        SHARED.clone()
    }

    /// A cluster for one test to kill, pause or reconfigure, started with extra `flags`.
    pub fn start(members: usize, flags: &[&str]) -> Self {
        Self::launch(members, flags, false)
    }

    pub fn with_tls(members: usize, flags: &[&str]) -> Self {
        Self::launch(members, flags, true)
    }

    fn launch(count: usize, flags: &[&str], tls: bool) -> Self {
        let dir = Scratch::new();
        let certificates = tls.then(|| Certificates::generate(&dir));
        let ports: Vec<_> = (0..count).map(|_| [Port::free(), Port::free()]).collect();
        let peers = ports.iter().enumerate().map(|(number, [_, peer])| format!("m{number}=http://{}", peer.address()));
        let peers = peers.collect::<Vec<_>>().join(",");
        let member = |(number, ports): (usize, [Port; 2])| {
            let url = format!("{}://{}", if tls { "https" } else { "http" }, ports[0].address());
            let mut args = vec![
                format!("--name=m{number}"),
                format!("--data-dir={}/m{number}", dir.display()),
                format!("--listen-client-urls={url}"),
                format!("--advertise-client-urls={url}"),
                format!("--listen-peer-urls=http://{}", ports[1].address()),
                format!("--initial-advertise-peer-urls=http://{}", ports[1].address()),
                format!("--initial-cluster={peers}"),
            ];
            if let Some(Certificates { certificate, key, .. }) = &certificates {
                args.extend([
                    format!("--cert-file={}", certificate.display()),
                    format!("--key-file={}", key.display()),
                ]);
            }
            if let Some(files) = certificates.as_ref().filter(|_| flags.contains(&"--client-cert-auth")) {
                args.push(format!("--trusted-ca-file={}", files.authority.display()));
            }
            args.extend(flags.iter().map(|flag| flag.to_string()));
            Member { args, running: Mutex::new(None), url, ports, log: dir.join(format!("m{number}.log")) }
        };
        let members = ports.into_iter().enumerate().map(member).collect();
        let etcd = Self { members, certificates, dir };
        etcd.members.iter().for_each(Member::restart);
        etcd.wait_until_healthy();
        etcd
    }

    /// As `--etcd` takes them.
    pub fn urls(&self) -> String {
        self.members.iter().map(|member| &*member.url).collect::<Vec<_>>().join(",")
    }

    pub fn fresh_prefix() -> String {
        format!("/test-{:016x}", rand::random::<u64>())
    }

    /// Runs `etcdctl` against all members, and returns what it printed or its complaint.
    pub fn ctl(&self, args: &[&str]) -> Result<String, String> {
        let mut command = Command::new("etcdctl");
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default()).current_dir(&*self.dir);
        if let Some(Certificates { authority, certificate, key }) = &self.certificates {
            command.arg("--cacert").arg(authority).arg("--cert").arg(certificate).arg("--key").arg(key);
        }
        let output = command.args(["--endpoints", &self.urls()]).args(args).output();
        let output = output.expect("etcdctl is missing; scripts/test installs it");
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// Every member must be running.
    pub fn wait_until_healthy(&self) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while let Err(complaint) = self.ctl(&["endpoint", "health"]) {
            let log = || fs::read_to_string(&self.members[0].log).unwrap_or_default();
            assert!(
                Instant::now() < deadline,
                "etcd on port {} is not healthy: {complaint}\n{}",
                self.members[0].ports[0],
                log()
            );
            thread::sleep(Duration::from_millis(100));
        }
    }
}

impl Member {
    /// `kill -9`.
    pub fn kill(&self) {
        self.running.lock().unwrap().take();
    }

    /// Kills the member if it runs, and starts it on the same data and ports. It does not wait.
    pub fn restart(&self) {
        self.kill();
        let mut command = Command::new("etcd");
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default()).args(&self.args);
        *self.running.lock().unwrap() = Some(Guarded::spawn(&mut command, &self.log, &self.log));
    }

    /// Sends a signal by name: `STOP` pauses the member and `CONT` resumes it.
    pub fn signal(&self, name: &str) {
        let id = self.running.lock().unwrap().as_ref().expect("the member runs").id();
        let sent = Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status();
        assert!(sent.unwrap().success(), "SIG{name} was not sent");
    }
}
