use crate::backend::Database;
use crate::backend::testing::*;
use crate::schema::*;
use crate::types::{CoordinatorId, Visibility};

fn reason(table: &Table) -> &str {
    let (Storage::Other(reason) | Storage::Denied { reason, .. }) = &table.storage else {
        panic!("{} is {:?}", table.name, table.storage)
    };
    reason
}

#[tokio::test]
async fn columns_and_keys_are_described() {
    let fixture = Fixture::new(
        r"CREATE TABLE `a'b\é` (
            n INT UNSIGNED NOT NULL AUTO_INCREMENT, s VARCHAR(9) CHARSET latin1 COLLATE latin1_bin NOT NULL,
            e ENUM('a''b','c\\d','é,'), g INT AS (LENGTH(CONCAT(s,'é''\\'))) VIRTUAL,
            at DATETIME(3) DEFAULT NOW(3) ON UPDATE NOW(3), UNIQUE a_null (e), UNIQUE b_prefix (s(3)), UNIQUE c (n, s));
          INSERT INTO `a'b\é` (s) VALUES ('x')",
    )
    .await;
    let table = fixture.table(r"a'b\é").await;
    assert_eq!((&table.storage, table.database), (&Storage::InnoDb, Some(fixture.database.id())));
    let [n, s, e, g, at] = &table.columns[..] else { panic!("{table:?}") };
    assert_eq!((&n.kind, n.auto_increment, n.nullable), (&Kind::Integer { bits: 32, unsigned: true }, true, false));
    let charset = "latin1".into();
    let collation = "latin1_bin".into();
    assert_eq!(s.kind, Kind::Text { charset, collation, length: 9, fixed: false, pads: true });
    assert_eq!(e.kind, Kind::Enum { labels: vec!["a'b".into(), r"c\d".into(), "é,".into()] });
    assert_eq!((&at.kind, at.auto_updated, &at.generated), (&Kind::DateTime { digits: 3 }, true, &None));
    let same = format!("SELECT g={} FROM {}", g.generated.as_ref().unwrap(), table.name.quoted());
    assert_eq!(fixture.value(&same).await, "1");

    let indexes: Vec<_> = table.unique_keys.iter().map(|key| key.index.as_deref().unwrap()).collect();
    assert_eq!(indexes, ["c", "b_prefix", "a_null"]);
    assert_eq!(table.unique_keys[1].parts, [KeyPart { column: Some(1), expression: None, prefix: Some(3) }]);
    for absent in ["absent", r"A'B\É", "🌍", ""] {
        assert_eq!(
            fixture.database.latest_instance().catalog().table(&fixture.name(absent)).await,
            Ok(None),
            "{absent}"
        );
    }
}

#[tokio::test]
async fn a_default_is_sql_for_the_value_that_the_server_stores() {
    let fixture = Fixture::new(
        r"CREATE TABLE t (id INT PRIMARY KEY, none INT DEFAULT NULL,
            a INT DEFAULT -5, b VARCHAR(9) DEFAULT 'it''s\\', c VARCHAR(9) DEFAULT 'NULL', d BIT(5) DEFAULT b'101',
            e BINARY(3) DEFAULT X'00FF27', f VARBINARY(3) DEFAULT '', g VARCHAR(3) DEFAULT '🌍', h CHAR(1) DEFAULT '',
            i ENUM('2','1') DEFAULT '1', j DECIMAL(5,2) DEFAULT 1.5, k DATE DEFAULT '2020-01-02', l INT DEFAULT (a+1),
            m TIMESTAMP(3) NULL DEFAULT '2020-01-02 03:04:05.678', n VARCHAR(20) DEFAULT (CONCAT('é''\\',b)),
            o DATETIME DEFAULT CURRENT_TIMESTAMP) CHARSET utf8mb4",
    )
    .await;
    let table = fixture.table("t").await;
    let mut conn = fixture.admin().await;
    assert_eq!((&table.columns[0].default, &table.columns[1].default), (&None, &None));
    conn.run("SET time_zone='+05:00', timestamp=1700000000; INSERT INTO t (id) VALUES (1)").await;
    for Column { name, default, .. } in &table.columns[2..] {
        let same = format!("SELECT {name}=({}) FROM t", default.as_ref().expect(name));
        assert_eq!(conn.value(&same).await, "1", "{same}");
    }
}

#[tokio::test]
async fn what_images_cannot_undo_is_named() {
    let fixture = Fixture::new("CREATE TABLE m (id INT PRIMARY KEY) ENGINE=MyISAM; CREATE VIEW v AS SELECT 1").await;
    assert_eq!(reason(&*fixture.table("m").await), "uses the MyISAM engine");
    assert_eq!(fixture.table("v").await.storage, Storage::View);
    if fixture.server.is_mariadb() {
        let tables = "CREATE TABLE h (id INT PRIMARY KEY) WITH SYSTEM VERSIONING; CREATE SEQUENCE s;
            CREATE TABLE y (id YEAR(2) PRIMARY KEY); CREATE TABLE u (t TEXT NOT NULL UNIQUE, i INT INVISIBLE)";
        fixture.setup(tables).await;
        assert_eq!(reason(&*fixture.table("h").await), "is system-versioned");
        assert_eq!(reason(&*fixture.table("s").await), "is a sequence");
        assert_mentions(reason(&*fixture.table("y").await), &["unknown type"]);
        let hashed = fixture.table("u").await;
        assert_eq!((&hashed.unique_keys[0].index, hashed.columns[1].invisible), (&None, true));
    } else {
        fixture.setup("CREATE TABLE u (id INT PRIMARY KEY, a INT, UNIQUE ((a+1)))").await;
        let part = KeyPart { column: None, expression: Some("(`a` + 1)".into()), prefix: None };
        assert_eq!(fixture.table("u").await.unique_keys[1].parts, [part]);
    }
}

const FAMILY: &str = "CREATE TABLE `p-é` (a INT, b INT, PRIMARY KEY (a, b)); CREATE TABLE lone (id INT PRIMARY KEY);
    CREATE TRIGGER tr AFTER DELETE ON lone FOR EACH ROW SET @x=1;
    CREATE TABLE $other.`c-é` (id INT PRIMARY KEY, y INT, x INT,
      FOREIGN KEY (x, y) REFERENCES $main.`p-é` (a, b) ON DELETE CASCADE ON UPDATE SET NULL)";

#[tokio::test]
async fn foreign_keys_are_found_from_any_schema_with_or_without_process() {
    let fixture = Fixture::new(FAMILY).await;
    let key = [ForeignKey {
        child: fixture.name("other.c-é"),
        child_columns: vec!["x".into(), "y".into()],
        parent: fixture.name("p-é"),
        parent_columns: vec!["a".into(), "b".into()],
        parent_database: Some(fixture.database.id()),
        on_delete: Action::Cascade,
        on_update: Action::SetNull,
    }];
    for database in [&fixture.database, &Database::open(user_backend(&fixture)).await.unwrap()] {
        let load = async |name| database.latest_instance().catalog().table(&fixture.name(name)).await.unwrap().unwrap();
        let parent = load("p-é").await;
        let child = load("other.c-é").await;
        assert_eq!((&parent.children[..], &child.parents[..]), (&key[..], &key[..]));
        assert_eq!((&parent.storage, parent.parents.len(), child.database), (&Storage::InnoDb, 0, None));
    }
}

#[tokio::test]
async fn what_the_account_cannot_see_or_restore_is_said() {
    let fixture = Fixture::new(FAMILY).await;
    let database = fixture.open_with("SELECT, INSERT, UPDATE, DELETE").await;
    let load = async |change: &str, name| {
        fixture.setup(&change.replace("$main", &fixture.main).replace("$user", &fixture.user)).await;
        database.latest_instance().catalog().refresh().await.unwrap();
        database.latest_instance().catalog().table(&fixture.name(name)).await.unwrap().unwrap()
    };
    let triggers = load("DO 0", "lone").await.triggers;
    assert_ne!(triggers.delete, triggers.hidden, "a trigger is either seen or known to be hidden");
    let granted = load("GRANT TRIGGER ON $main.* TO $user", "lone").await;
    assert_eq!(granted.triggers, Triggers { delete: true, ..Triggers::default() });
    assert_mentions(reason(&*load("GRANT PROCESS ON *.* TO $user", "p-é").await), &["referred to by", "c-é"]);
    assert_mentions(reason(&*load("REVOKE INSERT ON $main.* FROM $user", "lone").await), &["lacks INSERT"]);
}

#[tokio::test]
async fn a_schema_of_another_coordinator_is_ruled_out() {
    let fixture = Fixture::new("CREATE TABLE $other.t (id INT PRIMARY KEY)").await;
    let other = Database::open(admin_backend(&fixture, &fixture.other)).await.unwrap();
    for database in [&fixture.database, &other] {
        database.claim(CoordinatorId::random()).await.unwrap();
    }
    assert_mentions(reason(&*fixture.table("other.t").await), &["another coordinator"]);
}

#[tokio::test]
async fn names_follow_lower_case_table_names() {
    let fixture = Fixture::new("CREATE TABLE t (small INT); CREATE TABLE T (large INT)").await;
    for (name, column) in [("t", "small"), ("T", "large")] {
        let names: Vec<_> = fixture.table(name).await.columns.iter().map(|column| column.name.clone()).collect();
        assert_eq!(names, [column]);
    }
    // MySQL fixes the setting when its data directory is made.
    if fixture.server.is_mariadb() {
        let family =
            "CREATE TABLE Up (id INT PRIMARY KEY); CREATE TABLE Down (id INT, FOREIGN KEY (id) REFERENCES UP (id))";
        let folding = Fixture::on(Server::private(&["--lower-case-table-names=1"]), family).await;
        let table = folding.table("uP").await;
        assert_eq!((&table.name, &table.children[0].child), (&folding.name("up"), &folding.name("down")));
    }
}

#[tokio::test]
async fn a_function_s_body_keeps_its_escapes() {
    const BODY: &str = r"RETURN CONCAT('it''s', 'a\'b\\')";
    let setup = format!("CREATE FUNCTION f() RETURNS TEXT DETERMINISTIC {BODY}");
    let fixture = Fixture::new(&setup).await;
    fixture.setup("CREATE VIEW v AS SELECT f()").await;
    let programs = fixture.database.latest_instance().catalog().programs().await.unwrap();
    let own = |list: &[Program]| list.iter().find(|program| program.schema == fixture.main).unwrap().clone();
    assert_eq!(own(&programs.functions).body.as_deref(), Some(BODY));
    assert_mentions(&own(&programs.views).body.unwrap(), &["`f`()"]);
    assert!(programs.functions.iter().chain(&programs.views).all(|program| program.schema != "sys"));

    let limited = fixture.open_with("SELECT, INSERT, UPDATE, DELETE, EXECUTE").await;
    limited.side_read(Visibility::Committed, "SELECT f()").await.unwrap();
    assert_eq!(own(&limited.latest_instance().catalog().programs().await.unwrap().functions).body, None);
}
