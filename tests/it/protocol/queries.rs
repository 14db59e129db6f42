//! Text queries and the small commands.

use super::*;

#[tokio::test]
async fn results_counts_warnings_and_errors() {
    same(0, async |client| {
        assert_eq!(client.query("SELECT * FROM t").await.rows.len(), 3);
        assert_eq!(client.query("SELECT '', NULL FROM t WHERE id > 1").await.rows, [[0, 0xfb]; 2]);
        assert!(client.query("SELECT * FROM t WHERE id = 0").await.rows.is_empty());
        let unchanged = client.query("UPDATE t SET n = 10 WHERE id = 1").await.end;
        assert_eq!(unchanged[1], u8::from(client.has(FOUND_ROWS)));
        assert_eq!(client.query("INSERT INTO t (n) VALUES (1), (2)").await.end[..3], [0, 2, 4]);
        client.query("SELECT 1 / 0").await;
        assert_eq!(client.query("SHOW WARNINGS").await.rows.len(), 1);
        assert_error(&client.query("INSERT INTO t (id) VALUES (1)").await.end, 1062);
        assert_error(&client.query("").await.end, 1065);
    })
    .await;
}

#[tokio::test]
async fn an_error_among_the_rows_ends_the_reply() {
    same(0, async |client| {
        let results = client.query("SELECT (SELECT 1 FROM t AS u WHERE u.id <= t.id) FROM t").await;
        assert_eq!(results.rows.len(), 1);
        assert_error(&results.end, 1242);
        assert_eq!(client.value("SELECT 7").await, "7");
    })
    .await;
}

#[tokio::test]
async fn transaction_flags_and_session_tracking() {
    same(0, async |client| {
        for (sql, open) in [("BEGIN", 1), ("DELETE FROM t WHERE id = 3", 1), ("COMMIT", 0), ("SET autocommit = 0", 0)] {
            let end = client.query(sql).await.end;
            assert_eq!(client.status(&end) & 1, open, "{sql}");
        }
        let end = client.query("SET time_zone = '+03:00'").await.end;
        assert_eq!(end.ends_with(b"+03:00"), client.has(SESSION_TRACK));
    })
    .await;
}

#[tokio::test]
async fn query_attributes_reach_the_statement_where_the_database_has_them() {
    let stack = start(Stack::plan().server(Server::private(&[]))).await;
    let offered = greeted(&stack).await.has(QUERY_ATTRIBUTES);
    assert_eq!(offered, !stack.server.is_mariadb());
    if offered {
        stack.setup("INSTALL COMPONENT 'file://component_query_attributes'").await;
        // One attribute, a string: who = me.
        let with_attribute = |sql: &str| [b"\x03\x01\x01\0\x01\xfe\0\x03who\x02me", sql.as_bytes()].concat();
        compare(&stack, EVERY_ROUTE, &[QUERY_ATTRIBUTES], async |client| {
            assert_eq!(client.ask(&with_attribute("UPDATE t SET n = 0 WHERE id < 3")).await[..2], [0, 2]);
        })
        .await;
        compare(&stack, &[Route::Plain], &[QUERY_ATTRIBUTES], async |client| {
            client.send(&with_attribute("SELECT mysql_query_attribute_string('who')")).await;
            assert_eq!(client.results().await.rows, [b"\x02me"]);
        })
        .await;
    }
}

#[tokio::test]
async fn multi_statements_stop_at_an_error() {
    same(MULTI_STATEMENTS, async |client| {
        let results = client.query("SELECT 1; UPDATE t SET n = 0; SELECT n FROM t; DO 1").await;
        assert_eq!((results.count, results.rows.len()), (4, 4));
        let results = client.query("UPDATE t SET n = 1; SELECT nothing; UPDATE t SET n = 2").await;
        assert_error(&results.end, 1054);
        assert_eq!(client.value("SELECT MAX(n) FROM t").await, "1");
    })
    .await;
}

#[tokio::test]
async fn multi_statements_follow_the_clients_setting() {
    same(0, async |client| {
        let two = "UPDATE t SET n = n + 1; UPDATE t SET n = n + 1";
        assert_error(&client.query(two).await.end, 1064);
        assert_ok(&client.ask(b"\x1b\0\0").await);
        assert_eq!(client.query(two).await.count, 2);
        assert_ok(&client.ask(b"\x1b\x01\0").await);
        assert_error(&client.query(two).await.end, 1064);
    })
    .await;
}

#[tokio::test]
async fn a_procedure_gives_several_results() {
    let stack = start(Stack::plan()).await;
    stack.setup("CREATE PROCEDURE p(OUT x INT) BEGIN SELECT 1; SELECT n, b FROM t; SET x = 4; END").await;
    compare(&stack, &[Route::Plain], &STYLES, async |client| {
        assert_eq!(client.query("CALL p(@x)").await.count, 3);
        let id = client.prepare("CALL p(?)").await;
        for _ in 0..2 {
            assert_eq!(client.execute(id, &[Param::Int(0)], true).await.count, 4);
        }
    })
    .await;
}

#[tokio::test]
async fn a_query_need_not_be_utf8() {
    same(0, async |client| {
        client.query("SET NAMES latin1").await;
        assert_ok(&client.query(b"UPDATE t SET b = '\xe9\xff\xfe' WHERE id = 1").await.end);
        assert_eq!(client.query("SELECT b FROM t WHERE id = 1").await.rows, [b"\x03\xe9\xff\xfe"]);
    })
    .await;
}

#[tokio::test]
async fn payloads_on_either_side_of_a_full_packet() {
    let stack = start(Stack::plan()).await;
    compare(&stack, EVERY_ROUTE, &STYLES[..2], async |client| {
        for size in [FULL - 1, FULL, FULL + 1] {
            let filler = size - client.query_command("SELECT LENGTH('') AS n").len();
            assert_eq!(
                client.value(&format!("SELECT LENGTH('{}') AS n", "x".repeat(filler))).await,
                filler.to_string()
            );
            // The row's second packet starts with a byte that would otherwise mark an error.
            let row = client.query(format!("SELECT REPEAT(x'ff', {}) AS v", size - 4)).await.rows.remove(0);
            assert_eq!(row.len(), size);
        }
        // A value this long starts with the byte that otherwise marks the end of the rows.
        let rows = client.query(format!("SELECT REPEAT(x'fe', {}) AS v", FULL + 1)).await.rows;
        assert_eq!((rows.len(), rows[0][0], rows[0].len()), (1, 0xfe, FULL + 10));
    })
    .await;
}

#[tokio::test]
async fn pipelined_commands_are_answered_in_order() {
    same(0, async |client| {
        let sql = |n| if n == 100 { "SELECT nothing".into() } else { format!("SELECT {n}") };
        let flight: Vec<u8> = (0..400).flat_map(|n| frame(&client.query_command(sql(n)), 0)).collect();
        client.write_bytes(&flight).await;
        // The replies are owed even to a client that has closed its half.
        client.shut_down().await;
        for n in 0..400 {
            match client.results().await {
                results if n == 100 => assert_error(&results.end, 1054),
                results => assert_eq!(&results.rows[0][1..], n.to_string().as_bytes()),
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_command_may_arrive_byte_by_byte() {
    same(0, async |client| {
        for byte in frame(&client.query_command("SELECT 42"), 0) {
            client.write_bytes(&[byte]).await;
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
        assert_eq!(client.results().await.rows, [b"\x0242"]);
    })
    .await;
}

#[tokio::test]
async fn load_data_local() {
    let stack = start(Stack::plan().server(Server::local())).await;
    compare(&stack, &[Route::Plain], &STYLES.map(|style| style | LOCAL_FILES | MULTI_STATEMENTS), async |client| {
        // More than 256 packets, so that their numbers wrap.
        for lines in [0, 300] {
            let load = client.query_command("LOAD DATA LOCAL INFILE 'rows' INTO TABLE t (n); SELECT COUNT(*) FROM t");
            assert_eq!(client.ask(&load).await, b"\xfbrows");
            for line in 0..lines {
                client.write(format!("{line}\n").as_bytes()).await;
            }
            client.write(&[]).await;
            assert_eq!(&client.results().await.rows[0][1..], (3 + lines).to_string().as_bytes());
        }
    })
    .await;
}

#[tokio::test]
async fn the_small_commands() {
    let stack = start(Stack::plan()).await;
    compare(&stack, EVERY_ROUTE, &STYLES, async |client| {
        assert_ok(&client.ask(b"\x0e").await);
        client.send(b"\x04t\0").await;
        assert_eq!(client.rows().await.0.len(), 3);
        assert!(client.ask(b"\x09").await.starts_with(b"Uptime"));
        client.transcript.pop();
        assert_error(&client.ask(b"\x02mysql").await, 1044);
        assert_ok(&client.ask(&[b"\x02", stack.other.as_bytes()].concat()).await);
        assert_eq!(client.value("SELECT DATABASE()").await, stack.other);
        assert_error(&client.ask(b"\x63").await, 1047);
    })
    .await;
}

#[tokio::test]
async fn reset_and_change_user_clear_the_session() {
    let stack = start(Stack::plan()).await;
    compare(&stack, EVERY_ROUTE, &STYLES, async |client| {
        for change_user in [false, true] {
            let id = client.prepare("SELECT 1").await;
            for sql in ["SET @x = 1", "BEGIN", "DELETE FROM t"] {
                assert_ok(&client.query(sql).await.end);
            }
            assert_ok(&if change_user {
                client.change_user(&stack.user, &stack.main).await
            } else {
                client.ask(b"\x1f").await
            });
            assert_eq!(client.value("SELECT CONCAT(@x IS NULL, COUNT(*)) FROM t").await, "13");
            assert_error(&client.execute(id, &[], false).await.end, 1243);
            client.transcript.pop();
        }
    })
    .await;
}

#[tokio::test]
async fn connection_ids_pass_through_so_kill_works() {
    let stack = start(Stack::plan()).await;
    let mut victim = client(&stack, 0).await;
    let mut killer = client(&stack, 0).await;
    let id = victim.connection_id;
    assert_eq!(victim.value("SELECT CONNECTION_ID()").await, id.to_string());
    victim.send(b"\x03SELECT SLEEP(600) FROM t").await;
    let sleeping =
        format!("SELECT COUNT(*) FROM information_schema.processlist WHERE id = {id} AND state = 'User sleep'");
    eventually("the victim sleeps", async || killer.value(&sleeping).await == "1").await;
    assert_ok(&killer.query(format!("KILL QUERY {id}")).await.end);
    assert_error(&victim.results().await.end, 1317);
    assert_eq!(victim.value("SELECT 1").await, "1");

    assert_ok(&killer.query(format!("KILL {id}")).await.end);
    while let Some(last_words) = victim.try_read().await {
        assert_eq!(last_words[0], 0xff);
    }
}
