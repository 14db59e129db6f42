//! Prepared statements.

use test_support::raw::Param::{Blob, Int, SentAhead};

use super::*;

#[tokio::test]
async fn a_later_execution_may_leave_out_the_types() {
    same(0, async |client| {
        let update = client.prepare("UPDATE t SET n = ?, b = ? WHERE id = ?").await;
        let select = client.prepare("SELECT n, b FROM t WHERE id = ?").await;
        for (id, with_types) in [(1, true), (2, false), (3, false)] {
            assert_eq!(
                client.execute(update, &[Int(-id), Blob(b"\0\xff"), Int(id)], with_types).await.end[..2],
                [0, 1]
            );
            let row = [&[0, 0][..], &(-id).to_le_bytes(), b"\x02\0\xff"].concat();
            assert_eq!(client.execute(select, &[Int(id)], with_types).await.rows, [row]);
        }
    })
    .await;
}

#[tokio::test]
async fn cached_metadata_follows_a_change_of_the_table() {
    let stack = start(Stack::plan()).await;
    compare(&stack, EVERY_ROUTE, &STYLES, async |client| {
        let id = client.prepare("SELECT n FROM t WHERE id = 1").await;
        for (change, row_bytes) in [("DO 0", 6), ("ALTER TABLE t MODIFY n BIGINT", 10), ("DO 0", 10)] {
            stack.setup(change).await;
            assert_eq!(client.execute(id, &[], false).await.rows[0].len(), row_bytes);
        }
    })
    .await;
}

#[tokio::test]
async fn long_data_is_joined_used_once_and_dropped_by_a_reset() {
    same(0, async |client| {
        let id = client.prepare("UPDATE t SET b = ? WHERE id = ?").await;
        let piece = |data: &[u8]| on(0x18, id, &[&[0, 0], data].concat());
        client.send(&piece(b"dropped")).await;
        assert_ok(&client.ask(&on(0x1a, id, &[])).await);
        for data in [&b"ab"[..], b"", &[b'c'; 300_000]] {
            client.send(&piece(data)).await;
        }
        assert_ok(&client.execute(id, &[SentAhead, Int(1)], true).await.end);
        assert_ok(&client.execute(id, &[Blob(b"inline"), Int(2)], false).await.end);
        let summary = "SELECT GROUP_CONCAT(LEFT(b, 3), LENGTH(b) ORDER BY id) FROM t";
        assert_eq!(client.value(summary).await, "abc300002,inl6,0");
    })
    .await;
}

#[tokio::test]
async fn a_parameter_and_a_row_larger_than_a_packet() {
    compare(&start(Stack::plan()).await, EVERY_ROUTE, &STYLES[1..2], async |client| {
        let data: Vec<u8> = b"\xfe\xff\0seven".repeat(FULL / 8 + 100);
        let id = client.prepare("SELECT ?").await;
        assert!(client.execute(id, &[Blob(&data)], true).await.rows[0].ends_with(&data));
    })
    .await;
}

#[tokio::test]
async fn a_cursor_is_fetched_in_steps() {
    same(0, async |client| {
        let id = client.prepare("SELECT id FROM t WHERE id > ? ORDER BY id").await;
        let mut open = client.execute_command(id, &[Int(0)], true);
        open[5] = 1;
        for _ in 0..2 {
            client.send(&open).await;
            assert!(client.results().await.rows.is_empty());
            assert_eq!(client.value("SELECT 'in between'").await, "in between");
            for (count, flag) in [(2, 0x40), (1, 0x80)] {
                client.send(&on(0x1c, id, &2u32.to_le_bytes())).await;
                let (rows, end) = client.rows().await;
                assert_eq!((rows.len(), client.status(&end) & flag), (count, flag));
            }
        }
    })
    .await;
}

#[tokio::test]
async fn unknown_and_closed_statements() {
    same(0, async |client| {
        assert_error(&client.ask(b"\x16SELECT nothing").await, 1054);
        client.send(&on(0x19, 123_456_789, &[])).await;
        client.send(&on(0x18, 123_456_789, b"\0\0data")).await;
        let id = client.prepare("SELECT 1").await;
        client.send(&on(0x19, id, &[])).await;
        for command in [client.execute_command(id, &[], false), on(0x1a, id, &[]), on(0x1c, id, &[1, 0, 0, 0])] {
            assert_error(&client.ask(&command).await, 1243);
            client.transcript.pop();
        }
    })
    .await;
}

#[tokio::test]
async fn mariadb_executes_the_last_statement_in_the_same_flight() {
    let stack = start(Stack::plan().server(Server::mariadb())).await;
    compare(&stack, EVERY_ROUTE, &STYLES, async |client| {
        let execute = frame(&client.execute_command(u32::MAX, &[Int(2)], true), 0);
        client.write_bytes(&[frame(b"\x16DELETE FROM t WHERE id = ?", 0), execute.clone()].concat()).await;
        client.prepared().await;
        assert_eq!(client.results().await.end[..2], [0, 1]);

        client.write_bytes(&[frame(b"\x16DELETE FROM nowhere WHERE id = ?", 0), execute].concat()).await;
        assert_error(&client.read().await, 1146);
        assert_error(&client.read().await, 1243);
    })
    .await;
}

#[tokio::test]
async fn mariadb_executes_in_bulk() {
    let stack = start(Stack::plan().server(Server::mariadb())).await;
    compare(&stack, EVERY_ROUTE, &STYLES.map(|style| style | BULK), async |client| {
        let id = client.prepare("INSERT INTO t (id, n) VALUES (?, ?)").await;
        // Tiny integers: (11, 1), (12, NULL), (13, DEFAULT); and then (14, 4) without the types.
        assert_eq!(client.ask(&on(0xfa, id, b"\x80\0\x01\0\x01\0\0\x0b\0\x01\0\x0c\x01\0\x0d\x02")).await[..2], [0, 3]);
        assert_eq!(client.ask(&on(0xfa, id, b"\0\0\0\x0e\0\x04")).await[..2], [0, 1]);
        assert_eq!(
            client.value("SELECT GROUP_CONCAT(IFNULL(n, '-') ORDER BY id) FROM t WHERE id > 10").await,
            "1,-,5,4"
        );
    })
    .await;
}
