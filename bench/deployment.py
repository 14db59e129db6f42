"""The servers. Each starts when a row first needs it, in a network namespace that has only loopback."""

import itertools
import json
import os
import subprocess
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from processes import Failure, Process, note, output, wait_until

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / ".cache/bench"
ACCOUNTS = 100_000
DATABASE_PORT = 3306
SEATA_PORT = 8091
# A fixed heap and the throughput collector, for the load generator and for Seata's coordinator.
JAVA = ["java", "-Xms2g", "-Xmx2g", "-XX:+UseParallelGC", "-Djava.net.preferIPv4Stack=true"]


@dataclass
class Options:
    pattern: str
    against: str
    seconds: float
    rounds: int
    warm_up: float
    flush: int
    seata_flush: str
    binary: Path | None
    keep: bool


def build(name: str) -> Path:
    note(f"Building {name} in release mode")
    command = ["cargo", "build", "--release", "--frozen", "--features=bench", f"--bin={name}"]
    if subprocess.run(command, cwd=ROOT, check=False).returncode != 0:
        raise Failure(f"cannot build {name}")
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / name


class Deployment:
    def __init__(self, options: Options, directory: Path) -> None:
        self.options, self.directory = options, directory
        self.processes: list[Process] = []
        self._ports = itertools.count(10_000)
        self._schemas: set[str] = set()

    def start(self, name: str, port: int, *command: str | Path) -> Process:
        process = Process(name, self.directory, port, list(command))
        self.processes.append(process)
        note(f"  started {name}, pid {process.child.pid}")
        if port:
            wait_until(f"{name} to listen", process.listens)
        return process

    def stop(self, *processes: Process) -> None:
        for process in processes:
            process.stop()
            self.processes.remove(process)

    @cached_property
    def rowback(self) -> Path:
        return self.options.binary or build("rowback")

    @cached_property
    def internals(self) -> Path:
        return build("rowback-bench")

    @cached_property
    def database(self) -> Process:
        flags = ["--no-defaults", f"--datadir={self.directory}/database", "--user=root", "--innodb-log-file-size=512M"]
        output("mariadb-install-db", *flags, "--auth-root-authentication-method=normal", "--skip-test-db")
        flags += ["--bind-address=127.0.0.1", f"--port={DATABASE_PORT}", "--socket=mariadb.sock"]
        flags += ["--character-set-server=utf8mb4", "--innodb-buffer-pool-size=1G", "--max-connections=4000"]
        flags += ["--max-prepared-stmt-count=1000000", f"--innodb-flush-log-at-trx-commit={self.options.flush}"]
        # With TLS on offer, some clients would take it and others not, and a proxy would pay for two legs of it.
        flags.append("--skip-ssl")
        process = self.start("database", DATABASE_PORT, "mariadbd", *flags)
        output(*self._shell(process), "--execute=CREATE USER app@'127.0.0.1'; GRANT ALL ON *.* TO app@'127.0.0.1'")
        return process

    def _shell(self, server: Process) -> list[str]:
        return ["mariadb", "--no-defaults", "--host=127.0.0.1", f"--port={server.port}", "--skip-ssl", "--user=root"]

    def sql(self, text: str, through: Process | None = None) -> str:
        return output(*self._shell(through or self.database), "--skip-column-names", f"--execute={text}").strip()

    def schema(self, name: str) -> str:
        """Fills the schema at its first use, and returns its URL."""
        url = f"mysql://root@127.0.0.1:{DATABASE_PORT}/{name}"
        if name not in self._schemas:
            self._schemas.add(name)
            self.sql(f"""
                CREATE DATABASE {name}; USE {name};
                CREATE TABLE account (id INT PRIMARY KEY, owner VARCHAR(64) NOT NULL, balance BIGINT NOT NULL);
                INSERT INTO account SELECT seq, MD5(seq), 0 FROM seq_1_to_{ACCOUNTS}; ANALYZE TABLE account""")
            output(self.rowback, "init", "--backend", url)
            self.sql(f"CREATE TABLE {name}.statements_log LIKE {name}.undo_log")
        return url

    def start_coordinator(self, name: str, *store: str) -> Process:
        port = next(self._ports)
        store = store or (f"--data-dir={self.directory}/{name}",)
        return self.start(name, port, self.rowback, "coordinator", f"--listen=127.0.0.1:{port}", *store)

    @cached_property
    def coordinator(self) -> Process:
        return self.start_coordinator("coordinator")

    def start_proxy(self, schema: str, mode: str = "at") -> Process:
        port, name = next(self._ports), f"proxy-{schema}-{mode}"
        flags = [f"--listen=127.0.0.1:{port}", f"--coordinator=http://127.0.0.1:{self.coordinator.port}"]
        flags.append(f"--mode={mode}")
        proxy = self.start(name, port, self.rowback, "proxy", *flags, f"--backend={self.schema(schema)}")
        self.sql("SELECT global_status('none')", through=proxy)
        return proxy

    def start_etcd(self) -> Process:
        port, peer = next(self._ports), f"http://127.0.0.1:{next(self._ports)}"
        flags = [f"--{flag}-client-urls=http://127.0.0.1:{port}" for flag in ("listen", "advertise")]
        flags += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
        return self.start("etcd", port, "etcd", "--data-dir=etcd", f"--initial-cluster=default={peer}", *flags)

    def start_haproxy(self) -> Process:
        port, configuration = next(self._ports), self.directory / "haproxy.cfg"
        configuration.write_text(f"""
            global
              maxconn 256
            listen database
              mode tcp
              bind 127.0.0.1:{port}
              timeout connect 10s
              timeout client 1h
              timeout server 1h
              server database 127.0.0.1:{self.database.port}\n""")
        return self.start("haproxy", port, "haproxy", "-db", "-f", configuration)

    def start_seata(self) -> Process:
        settings = {
            "server.address": "127.0.0.1",
            "server.port": SEATA_PORT - 1000,
            "logging.config": ROOT / "bench/seata-server/logback.xml",
            "logging.file.path": self.directory,
            "seata.store.file.dir": self.directory / "seata",
            "seata.store.file.flush-disk-mode": self.options.seata_flush,
            # The default of 16 KiB refuses the lock keys of 10,000 rows.
            "seata.store.file.max-branch-session-size": 1 << 17,
        }
        flags = [f"-D{key}={value}" for key, value in settings.items()]
        return self.start(
            "seata", SEATA_PORT, *JAVA, *flags, "-cp", CACHE / "seata/*", "io.seata.server.ServerApplication"
        )

    @cached_property
    def _load(self) -> Process:
        quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
        path = f"{CACHE}/classes:{ROOT}/bench/java:{CACHE}/jars/*"
        return self.start("load", 0, *JAVA, quiet, "-cp", path, "Load", str(self.database.port))

    def load(self, *words: str | int) -> dict[str, float]:
        """Gives the load generator a command; `java/Load.java` lists them."""
        figures: dict[str, float] = json.loads(self._load.ask(" ".join(map(str, words))))
        return figures
