//! Locking reads under an xid.

use mysql_async::prelude::Queryable;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

#[tokio::test]
async fn locking_reads_meet_the_rows_that_they_return_and_the_keys_that_they_name() {
    let stack =
        impatient(&format!("{STOCK}; CREATE TABLE shelf (id INT PRIMARY KEY); INSERT INTO shelf VALUES (1), (2)"))
            .await;
    let join = |id| format!("SELECT s.id FROM shelf s JOIN stock ON stock.shelf = s.id WHERE s.id = {id} FOR UPDATE");
    let named =
        ["SELECT * FROM stock WHERE id = 1 FOR UPDATE", "SELECT * FROM stock WHERE id IN (2, 1) LOCK IN SHARE MODE"];
    let found = ["SELECT SUM(n) FROM stock FOR UPDATE", "SELECT * FROM stock ORDER BY id LIMIT 1 FOR UPDATE", &join(1)];
    let others = ["SELECT * FROM stock", "SELECT * FROM stock WHERE shelf > 1 FOR UPDATE", &join(2)];
    assert_conflicts(&stack, TAKE, &[&named[..], &found].concat(), &others).await;
    assert_conflicts(&stack, "DELETE FROM stock WHERE id = 1", &named, &others).await;
    assert_conflicts(&stack, named[1], &[TAKE, named[0]], &["SELECT * FROM stock LOCK IN SHARE MODE"]).await;
}

#[tokio::test]
async fn a_read_that_waited_returns_the_restored_row() {
    let stack = patient(STOCK).await;
    for (held, sql) in [
        ("DELETE FROM stock WHERE id = 1", "BEGIN; SELECT n FROM stock WHERE id = 1 FOR UPDATE"),
        (TAKE, "BEGIN; SELECT n FROM stock WHERE shelf = 1 FOR UPDATE"),
        (TAKE, "SELECT n FROM stock WHERE shelf = ABS(1) LOCK IN SHARE MODE"),
        (TAKE, "SELECT a.n FROM stock a JOIN stock b ON b.shelf = a.id + 1 WHERE b.id = 2 FOR UPDATE"),
    ] {
        let (mut holder, held) = holding(&stack, held).await;
        let (app, xid) = joined(&stack, 1).await;
        let read = queue(&stack, app, sql).await;
        holder.roll_back(&held).await;
        let (rows, mut app) = read.finish().await;
        assert_eq!(rows.unwrap(), [["100"]], "{sql}");
        app.run("COMMIT").await;
        app.commit(&xid).await;
    }
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (mut app, xid) = joined(&stack, 1).await;
    let sql = "SELECT n FROM stock WHERE shelf = ? FOR UPDATE";
    let read = queued(&stack, sql, async move { app.exec::<i32, _, _>(sql, (1,)).await.unwrap() }).await;
    holder.roll_back(&held).await;
    assert_eq!(read.finish().await, [100]);
    holder.commit(&xid).await;
    stack.settle().await;
}

#[tokio::test]
async fn a_cursor_waits_when_it_is_opened() {
    let stack = patient(STOCK).await;
    for filter in ["id = 1", "shelf = ABS(1)"] {
        let (mut holder, held) = holding(&stack, TAKE).await;
        // The driver has no cursors, so the test takes over its line once the statement is prepared.
        let line = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut far = TcpStream::connect(stack.proxies[1].port.address()).await.unwrap();
        let prepare = async {
            let mut app = connect(stack.opts_at(line.local_addr().unwrap().port())).await;
            let sql = format!("SELECT CONCAT('<<', n, '>>') AS n FROM stock WHERE {filter} FOR UPDATE");
            (app.begin_and_join().await, app.prep(sql).await.unwrap().id().to_le_bytes())
        };
        let (xid, id) = tokio::select! {
            prepared = prepare => prepared,
            _ = async { tokio::io::copy_bidirectional(&mut line.accept().await?.0, &mut far).await } => panic!("cut off"),
        };
        let open = [&[10, 0, 0, 0, 0x17][..], &id, &[1, 1, 0, 0, 0]].concat();
        let fetch = [&[9, 0, 0, 0, 0x1c][..], &id, &[1, 0, 0, 0]].concat();
        let read = queued(&stack, filter, async move {
            far.write_all(&[open, fetch].concat()).await.unwrap();
            let mut reply = Vec::new();
            while !reply.ends_with(b">>") {
                reply.push(far.read_u8().await.unwrap());
            }
            reply
        })
        .await;
        holder.roll_back(&held).await;
        assert!(read.finish().await.ends_with(b"<<100>>"));
        holder.commit(&xid).await;
    }
    stack.settle().await;
}

#[tokio::test]
async fn nowait_and_wait_n_fail_with_the_servers_own_code() {
    let stack = patient(STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (mut app, xid) = joined(&stack, 1).await;
    let (options, code) =
        if stack.server.is_mariadb() { (&["NOWAIT", "WAIT 1"][..], 1205) } else { (&["NOWAIT"][..], 3572) };
    for start in ["DO 0", "BEGIN"] {
        app.run(start).await;
        for option in options {
            for filter in ["id = 1", "shelf = 1"] {
                assert_eq!(
                    app.error(&format!("SELECT n FROM stock WHERE {filter} FOR UPDATE {option}")).await.code,
                    code
                );
            }
            assert_eq!(app.value(&format!("SELECT n FROM stock WHERE id = 2 FOR UPDATE {option}")).await, "100");
        }
    }
    holder.roll_back(&held).await;
    app.run("COMMIT").await;
    app.commit(&xid).await;
    stack.settle().await;
}

#[tokio::test]
async fn skip_locked_passes_over_undecided_rows() {
    let stack = patient(STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (mut app, xid) = joined(&stack, 1).await;
    for start in ["DO 0", "BEGIN"] {
        app.run(start).await;
        assert_eq!(app.column("SELECT id FROM stock ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED").await, ["2"]);
        assert_eq!(app.column("SELECT id FROM stock ORDER BY id FOR UPDATE SKIP LOCKED").await, ["2", "3"]);
        assert!(app.column("SELECT id FROM stock WHERE id = 1 FOR UPDATE SKIP LOCKED").await.is_empty());
    }
    app.run("COMMIT").await;
    app.commit(&xid).await;
    holder.roll_back(&held).await;
    stack.settle().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn skip_locked_makes_a_job_queue() {
    let jobs: Vec<_> = (1..=40).map(|id| format!("({id}, 0)")).collect();
    let stack =
        patient(&format!("CREATE TABLE job (id INT PRIMARY KEY, runs INT); INSERT INTO job VALUES {}", jobs.join(",")))
            .await;
    let mut workers = tokio::task::JoinSet::new();
    for worker in 0..6 {
        let mut app = stack.connect(worker % 2).await;
        workers.spawn(async move {
            let mut done = Vec::new();
            for turn in worker.. {
                let xid = app.begin_and_join().await;
                let next = "BEGIN; SELECT id FROM job WHERE runs = 0 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED";
                let job = app.column(next).await.pop();
                if let Some(id) = &job {
                    app.run(&format!("UPDATE job SET runs = runs + 1 WHERE id = {id}")).await;
                }
                app.run("COMMIT").await;
                if turn % 4 == 0 && job.is_some() {
                    app.roll_back(&xid).await;
                    continue;
                }
                app.commit(&xid).await;
                if job.is_none() && app.value("SELECT MIN(runs) FROM job").await == "1" {
                    break;
                }
                done.extend(job);
            }
            done
        });
    }
    assert_eq!(workers.join_all().await.concat().len(), 40);
    assert_eq!(stack.value("SELECT COUNT(*) FROM job WHERE runs = 1").await, "40");
    stack.settle().await;
}

#[tokio::test]
async fn a_read_by_a_unique_value_locks_the_row_that_has_it_after_the_wait() {
    let stack =
        patient("CREATE TABLE u (id INT PRIMARY KEY, mail CHAR(9) UNIQUE); INSERT INTO u VALUES (1, 'a')").await;
    let (mut holder, held) = holding(&stack, "DELETE FROM u").await;
    let (app, _) = joined(&stack, 1).await;
    let read = queue(&stack, app, "SELECT id FROM u WHERE mail = 'a' FOR UPDATE").await;
    holder.roll_back(&held).await;
    assert_eq!(read.finish().await.0.unwrap(), [["1"]]);
    assert!(stack.api.locks().await.iter().any(|lock| lock["key"] == "id=1"));
}

#[tokio::test]
async fn the_locks_of_reads_outlive_the_coordinator() {
    let stack = impatient(STOCK).await;
    let (_reader, _) = holding(&stack, "SELECT n FROM stock WHERE id = 1 FOR UPDATE").await;
    let (_other, _) = holding(&stack, "BEGIN; SELECT n FROM stock WHERE id = 2 FOR UPDATE; COMMIT").await;
    stack.coordinator.restart().await;
    stack.ready().await;
    let (mut app, _) = joined(&stack, 1).await;
    assert_eq!(app.error(TAKE).await.code, 1205);
    assert_eq!(app.error("DELETE FROM stock WHERE id = 2").await.code, 1205);
}

#[tokio::test]
async fn skip_locked_skips_in_any_query_block() {
    let stack = impatient(STOCK).await;
    let (_holder, _) = holding(&stack, TAKE).await;
    let (mut app, _) = joined(&stack, 1).await;
    let next = "(SELECT id FROM stock WHERE n > 0 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)";
    for sql in [format!("SELECT * FROM {next} d"), format!("SELECT {next} AS id"), format!("{next} UNION {next}")] {
        assert_eq!(app.rows(&sql).await, [["2"]], "{sql}");
    }
}
