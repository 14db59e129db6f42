use super::*;

#[tokio::test]
async fn every_type_is_restored_as_a_value_and_as_a_key() {
    for (sql_type, values) in samples(Server::shared().is_mariadb()) {
        println!("{sql_type}");
        let rows: Vec<_> = values.iter().enumerate().map(|(id, value)| format!("({id},{value})")).collect();
        let fill = format!("INSERT INTO t VALUES {}", rows.join(","));
        let bench =
            Bench::new(&format!("CREATE TABLE t (id INT PRIMARY KEY, v {sql_type} NULL); {fill},(99,NULL)")).await;
        for write in ["UPDATE t SET v=NULL", &format!("UPDATE t SET v={}", values[1]), "DELETE FROM t"] {
            bench.assert_exact(&["t"], write).await;
        }
        if sql_type == "FLOAT" {
            bench.setup("INSERT INTO t VALUES (50,-1e-300)").await;
            bench.assert_exact(&["t"], "DELETE FROM t").await;
        }
        for key in ["v", "v, id"].into_iter().filter(|_| can_be_key(&sql_type)) {
            let create = format!("CREATE TABLE t (id INT, v {sql_type} NOT NULL, PRIMARY KEY ({key}))");
            bench.setup(&format!("{PERMISSIVE}; DROP TABLE t; {create}")).await;
            bench.assert_exact(&["t"], &fill).await;
            bench.setup(&format!("{PERMISSIVE}; {fill}")).await;
            bench.assert_exact(&["t"], "UPDATE t SET id=id+10").await;
            if key != "v" {
                // Enough rows to be looked up as a list.
                let more = |step| format!("INSERT INTO t SELECT id+{step}, v FROM t");
                bench.assert_exact(&["t"], &[100, 200, 400, 800].map(more).join(";")).await;
            }
        }
    }
}

#[tokio::test]
async fn what_the_server_computes_is_restored() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, low INT, high INT, CHECK (low < high),
           at TIMESTAMP(6) NULL ON UPDATE NOW(6), s INT AS (low*2) STORED UNIQUE, v INT AS (low+1) VIRTUAL);
         INSERT INTO t (id,low,high,at) VALUES (0,1,2,'2020-01-01'), (1,3,4,NULL)",
    )
    .await;
    for write in ["UPDATE t SET low=low+10, high=high+10", "UPDATE t SET high=9, at=at", "DELETE FROM t"] {
        bench.assert_exact(&["t"], write).await;
    }
}

#[tokio::test]
async fn unique_values_may_shift_swap_and_change_case() {
    let rows: Vec<_> = (1..=40).map(|n| format!("('k{n}',{n},'u{n}')")).collect();
    let bench = Bench::new(&format!(
        "CREATE TABLE t (k VARCHAR(9) PRIMARY KEY, pos INT UNIQUE, u VARCHAR(9) UNIQUE) COLLATE utf8mb4_general_ci;
         INSERT INTO t VALUES {},('a',-1,'é'),('b',-2,'ö')",
        rows.join(",")
    ))
    .await;
    for write in [
        "UPDATE t SET pos=pos+1 ORDER BY pos DESC",
        "UPDATE t SET pos=pos-1 ORDER BY pos",
        "UPDATE t SET pos=pos+100; UPDATE t SET pos=141-pos WHERE pos>100",
        "UPDATE t SET k=UPPER(k)",
        "UPDATE t SET k=CONCAT(k,' ')",
        "DELETE FROM t WHERE pos=1; UPDATE t SET pos=1 WHERE pos=2; INSERT INTO t VALUES ('new',2,'u1')",
        // Only the server knows that these are the same values, swapped.
        "UPDATE t SET u=NULL WHERE pos<0; UPDATE t SET u=IF(k='a','o','e') WHERE pos<0",
    ] {
        bench.assert_exact(&["t"], write).await;
    }
}

#[tokio::test]
async fn rows_may_refer_to_each_other() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES t (id) ON DELETE CASCADE);
         CREATE TABLE $other.c (id INT PRIMARY KEY, t INT,
           FOREIGN KEY (t) REFERENCES $main.t (id) ON DELETE SET NULL ON UPDATE CASCADE);
         INSERT INTO t VALUES (5,NULL),(2,5),(8,2),(9,NULL); INSERT INTO $other.c VALUES (1,8),(2,9)",
    )
    .await;
    for write in [
        "DELETE FROM t WHERE id=5",
        "UPDATE t SET id=10 WHERE id=9",
        "INSERT INTO t VALUES (20,NULL),(21,20); UPDATE t SET up=21 WHERE id=20",
    ] {
        bench.assert_exact(&["t", "other.c"], write).await;
    }
    bench.setup("SET foreign_key_checks=0; INSERT INTO t VALUES (30,404)").await;
    bench.assert_exact(&["t"], "SET foreign_key_checks=0; DELETE FROM t WHERE id=30").await;
}

#[tokio::test]
async fn no_trigger_fires_where_another_kind_of_write_will_do() {
    let bench = Bench::new(
        "CREATE TABLE audit (n INT);
         CREATE TABLE t (id INT PRIMARY KEY, pos INT UNIQUE); CREATE TABLE u LIKE t;
         INSERT INTO t VALUES (1,3),(2,1),(10,2); INSERT INTO u VALUES (1,1);
         CREATE TRIGGER ti AFTER INSERT ON t FOR EACH ROW INSERT INTO audit VALUES (1);
         CREATE TRIGGER td AFTER DELETE ON t FOR EACH ROW INSERT INTO audit VALUES (2);
         CREATE TRIGGER uu AFTER UPDATE ON u FOR EACH ROW INSERT INTO audit VALUES (3)",
    )
    .await;
    bench.assert_exact(&["t"], "UPDATE t SET pos=pos+1 ORDER BY pos DESC").await;
    bench.assert_exact(&["t"], "UPDATE t SET id=100-id").await;
    bench.assert_exact(&["t"], "UPDATE t SET id=id+1 ORDER BY id DESC").await;
    bench.assert_exact(&["u"], "DELETE FROM u; INSERT INTO u VALUES (1,2)").await;
}

#[tokio::test]
async fn an_allowed_trigger_fires_and_may_set_columns() {
    let mut bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, version INT); INSERT INTO t VALUES (1,100,0);
         CREATE TRIGGER tr BEFORE UPDATE ON t FOR EACH ROW SET NEW.version=OLD.version+1",
    )
    .await;
    bench.triggers_allowed = true;
    bench.assert_undone(&bench.branch(&["t"], "UPDATE t SET n=0").await).await;
    assert_eq!(bench.value("SELECT CONCAT(n,' ',version) FROM t").await, "100 2");
}

#[tokio::test]
async fn a_row_may_be_larger_than_a_packet() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, b LONGBLOB, s LONGTEXT CHARSET utf8mb4);
         INSERT INTO t VALUES (1, REPEAT(X'00FF275C',10000000), REPEAT('é🌍a',5700000)), (2,'b','s')",
    )
    .await;
    let sum = "SELECT GROUP_CONCAT(id, ' ', CRC32(b), ' ', CRC32(s) ORDER BY id) FROM t";
    let before = bench.value(sum).await;
    for write in ["UPDATE t SET b='', s=NULL", "DELETE FROM t"] {
        bench.assert_undone(&bench.branch(&["t"], write).await).await;
        assert_eq!(bench.value(sum).await, before);
    }
}

#[tokio::test]
async fn a_hundred_thousand_rows_take_few_statements() {
    let doublings = (0..17).map(|bit| format!("INSERT INTO t SELECT id+{0}, n+{0} FROM t", 1 << bit));
    let setup = format!(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (0,0); {}; DELETE FROM t WHERE id>=100000",
        doublings.collect::<Vec<_>>().join(";")
    );
    let bench = Bench::new(&setup).await;
    let branch = bench.branch(&["t"], "UPDATE t SET n=n+1").await;
    assert!(branch.record.parts > 1);
    bench.assert_undone(&branch).await;
    assert_eq!(bench.value("SELECT SUM(n=id) FROM t").await, "100000");
    // The pool gives back the connection that did the work.
    let sent = bench.database.writer().await.unwrap().rows("SHOW SESSION STATUS LIKE 'Questions'").await.unwrap();
    assert!((1000..2000).contains(&crate::backend::Fields::parsed(&sent[0][..], 1).unwrap()), "{sent:?}");
}

#[tokio::test]
async fn harmless_ddl_between_the_phases_is_no_conflict() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, pos INT UNIQUE, s VARCHAR(3), e ENUM('a'));
         INSERT INTO t VALUES (1,1,'a','a'),(2,2,'b','a'),(3,3,'c','a')",
    )
    .await;
    // The worker now remembers the old metadata.
    bench.assert_exact(&["t"], "UPDATE t SET s='x'").await;
    let write =
        "DELETE FROM t WHERE id=3; UPDATE t SET pos=pos+10; UPDATE t SET pos=13-pos; INSERT INTO t (id) VALUES (4)";
    let branch = bench.branch(&["t"], write).await;
    let ddl = "ALTER TABLE t ADD c INT NOT NULL DEFAULT 7 FIRST, ADD d INT NOT NULL, MODIFY pos BIGINT,
        MODIFY s VARCHAR(9), MODIFY e ENUM('a','b'), DROP PRIMARY KEY, ADD UNIQUE renamed (id)";
    bench.setup(&format!("{ddl}; UPDATE t SET c=8 WHERE id=1")).await;
    bench.assert_undone(&branch).await;
    let rows = bench.admin().await.column("SELECT CONCAT_WS(' ',c,id,pos,s,e,d) FROM t ORDER BY id").await;
    assert_eq!(rows, ["8 1 1 a a 0", "7 2 2 b a 0", "7 3 3 c a 0"]);
}
