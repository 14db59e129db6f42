//! The grants in `docs/reference/privileges.md` are enough, and the doctor misses none of them.

use mysql_async::Opts;
use serde_json::json;

use super::doctor;
use crate::support::{Schemas, Server, Sql, Stack, assert_mentions, connect, rowback};

const PAGE: &str = include_str!("../../../docs/reference/privileges.md");

const TABLES: &str = "
    CREATE TABLE stock (id INT PRIMARY KEY, n INT);
    CREATE TABLE purchase (id INT AUTO_INCREMENT PRIMARY KEY, code INT UNIQUE);
    CREATE TABLE purchase_line (id INT PRIMARY KEY, purchase INT,
        FOREIGN KEY (purchase) REFERENCES purchase (id) ON DELETE CASCADE);
    INSERT INTO stock VALUES (1, 10);
    INSERT INTO purchase VALUES (1, 1);
    INSERT INTO purchase_line VALUES (1, 1)";

const WRITES: [&str; 3] = [
    "UPDATE stock SET n = 9 WHERE id = 1",
    "INSERT INTO purchase (code) VALUES (2)",
    "DELETE FROM purchase WHERE id = 1",
];

/// An account with exactly the grants that the page gives to one name.
struct Account {
    user: String,
    url: String,
    /// Each privilege, and what it is on.
    grants: Vec<(&'static str, String)>,
}

impl Account {
    async fn create(schemas: &Schemas, name: &str) -> Self {
        let user = format!("{}_{name}", schemas.user);
        let ending = format!(" TO {name};");
        let Schemas { server, main, password, .. } = schemas;
        schemas.setup(&format!("CREATE USER {user} IDENTIFIED BY '{password}'")).await;
        let mut grants = Vec::new();
        let here = if server.is_mariadb() { " -- MariaDB only" } else { " -- MySQL only" };
        for line in
            PAGE.lines().filter_map(|line| line.trim_end_matches(here).strip_prefix("GRANT ")?.strip_suffix(&ending))
        {
            let (privileges, object) = line.split_once(" ON ").unwrap();
            let object = object.replace("orders.", &format!("{main}."));
            schemas.setup(&format!("GRANT {privileges} ON {object} TO {user}")).await;
            grants.extend(privileges.split(", ").map(|privilege| (privilege, object.clone())));
        }
        assert!(!grants.is_empty(), "the page grants nothing to {name}");
        Self { url: format!("mysql://{user}:{password}@{}:{}/{main}", server.host(), server.port()), user, grants }
    }
}

struct Accounts {
    installer: Account,
    proxy: Account,
    app: Account,
}

impl Accounts {
    async fn install(schemas: &Schemas) -> Self {
        schemas.setup(TABLES).await;
        let installer = Account::create(schemas, "installer").await;
        let init = rowback(&["init", "--backend", &installer.url]).await;
        assert!(init.status.success(), "{init:?}");
        let proxy = Account::create(schemas, "rowback").await;
        let app = Account::create(schemas, "app").await;
        let own = format!("GRANT UPDATE ON stock TO {0}; GRANT INSERT, DELETE ON purchase TO {0}", app.user);
        schemas.setup(&own).await;
        Self { installer, proxy, app }
    }

    async fn remove(self, schemas: &Schemas) {
        schemas.setup(&format!("DROP USER {}, {}, {}", self.installer.user, self.proxy.user, self.app.user)).await;
    }
}

#[tokio::test]
async fn the_documented_grants_commit_roll_back_and_repair() {
    let mut stack = Stack::plan().without_init().proxies(0).start().await;
    let accounts = Accounts::install(&stack).await;
    assert!(rowback(&["init", "--backend", &stack.server.url(&stack.other)]).await.status.success());
    stack.add_proxy(&accounts.proxy.url, &[]).await;
    stack.ready().await;
    let before = stack.dump().await;

    let mut app = connect(stack.opts(0).user(Opts::from_url(&accounts.app.url).unwrap().user())).await;
    let xid = app.begin_and_join().await;
    app.run(&WRITES.join(";")).await;
    assert_ne!(stack.dump().await, before);
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);

    let xid = app.begin_and_join().await;
    app.run(WRITES[0]).await;
    stack.setup("UPDATE stock SET n = 50").await;
    assert_eq!(app.error(&format!("SELECT global_rollback('{xid}')")).await.code, 1401);
    let path = format!("/v1/transactions/{xid}");
    let conflict = stack.api.get(&path).await.json["conflict"]["fingerprint"].take();
    let force = json!({"action": "force", "conflict": conflict, "reason": "a test"});
    assert_eq!(stack.api.post(&format!("{path}/resolve"), force).await.json["status"], "rolled_back");
    assert_eq!(stack.dump().await, before);
    app.run("SELECT global_leave()").await;

    let xid = app.begin_and_join().await;
    app.run(&format!("BEGIN; {}; COMMIT", WRITES.join(";"))).await;
    app.commit(&xid).await;
    stack.settle().await;
    let rows = "SELECT n FROM stock; SELECT code FROM purchase; SELECT id FROM purchase_line";
    assert_eq!(stack.admin().await.column(rows).await, ["9", "2"]);
    assert_eq!(app.error("SELECT xid FROM undo_log").await.code, 1142);

    stack.setup(&format!("REVOKE SELECT ON purchase_line FROM {}", accounts.app.user)).await;
    app.begin_and_join().await;
    assert_mentions(&app.error("DELETE FROM purchase").await.message, &["purchase_line", "SELECT"]);
    accounts.remove(&stack).await;
}

#[tokio::test]
async fn the_doctor_names_each_missing_grant() {
    let schemas = Schemas::create(Server::shared()).await;
    let accounts = Accounts::install(&schemas).await;
    let Accounts { installer, proxy, app } = &accounts;
    for (account, role) in [(installer, "installer"), (proxy, "proxy"), (app, "application")] {
        let whole = doctor(&account.url, &["--role", role]).await;
        assert_eq!((whole.exit, whole.problems("check", "privileges")), (0, String::new()), "{whole:?}");

        for (privilege, object) in &account.grants {
            // The page says of these that one is not needed, and that the proxy names the other.
            let needless = *privilege == "TRIGGER" && schemas.server.is_mariadb();
            if needless || (role == "application" && object.ends_with(".purchase_line")) {
                continue;
            }
            schemas.setup(&format!("REVOKE {privilege} ON {object} FROM {}", account.user)).await;
            let diagnosis = doctor(&account.url, &["--role", role]).await;
            let wanted = format!("GRANT {privilege} ON {object} TO {}@%", account.user);
            let remedy = diagnosis.remedies().find(|remedy| remedy.replace('`', "") == wanted);
            schemas.setup(remedy.unwrap_or_else(|| panic!("no {wanted} in {diagnosis:#?}"))).await;
            assert_eq!(diagnosis.exit == 0, ["PROCESS", "LOCK TABLES"].contains(privilege), "{wanted}: {diagnosis:#?}");
        }
    }
    accounts.remove(&schemas).await;
}

#[tokio::test]
async fn the_doctor_names_what_is_out_of_reach_and_what_is_too_much() {
    let schemas = Schemas::create(Server::shared()).await;
    let accounts = Accounts::install(&schemas).await;
    let Schemas { main, other, .. } = &schemas;
    let outside =
        format!("CREATE TABLE {other}.hold (id INT PRIMARY KEY, FOREIGN KEY (id) REFERENCES {main}.stock (id))");
    schemas.setup(&format!("{outside}; GRANT ALL ON {main}.* TO {}", accounts.app.user)).await;

    let stock = doctor(&accounts.proxy.url, &[]).await.problems("table", &format!("{main}.stock"));
    assert_mentions(&stock, &["refused", &format!("referred to by {other}.hold"), "grant it those privileges"]);
    let app = doctor(&accounts.app.url, &["--role", "application"]).await.problems("check", "privileges");
    assert_mentions(&app, &["may read undo_log", "may change rowback's tables"]);
    accounts.remove(&schemas).await;
}

/// Were its foreign keys taken for absent, a rollback could restore a row whose parent is gone.
#[tokio::test]
async fn a_table_whose_foreign_keys_cannot_be_read_is_refused() {
    let schemas = Schemas::create(Server::shared()).await;
    let accounts = Accounts::install(&schemas).await;
    let mariadb = schemas.server.is_mariadb();
    if mariadb {
        schemas.setup(&format!("REVOKE REFERENCES ON {}.* FROM {}", schemas.main, accounts.proxy.user)).await;
    }
    let diagnosis = doctor(&accounts.proxy.url, &[]).await;
    for table in ["purchase", "purchase_line"] {
        let problems = diagnosis.problems("table", &format!("{}.{table}", schemas.main));
        assert_eq!(problems.contains("GRANT REFERENCES"), mariadb, "{diagnosis:#?}");
    }
    accounts.remove(&schemas).await;
}
