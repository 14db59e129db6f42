//! Many global transactions at once. `ROWBACK_TEST_SEED` and `ROWBACK_TEST_ROUNDS` steer the seeded test.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use super::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn two_hundred_clients_on_one_row_meet_no_error() {
    let stack = patient(STOCK).await;
    let mut apps = Vec::new();
    for client in 0..200 {
        apps.push(stack.connect(client % 2).await);
    }
    let mut clients = JoinSet::new();
    for (client, mut app) in apps.into_iter().enumerate() {
        clients.spawn(async move {
            for round in 0..2 {
                let xid = app.begin_and_join().await;
                let write =
                    format!("UPDATE stock SET n = n + 1 WHERE {} = 1", if client % 3 == 0 { "shelf" } else { "id" });
                app.run(&if client % 4 < 2 { write } else { format!("BEGIN; {write}; COMMIT") }).await;
                if (client + round) % 10 == 0 { app.roll_back(&xid).await } else { app.commit(&xid).await }
            }
        });
    }
    clients.join_all().await;
    assert_eq!(stock(&stack).await, "460,100,100");
    stack.settle().await;
}

const TABLES: &str = "
    CREATE TABLE team (id INT PRIMARY KEY, code VARCHAR(9) UNIQUE, n INT);
    CREATE TABLE member (id INT PRIMARY KEY, team INT, u INT UNIQUE, n INT,
        FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE badge (id INT PRIMARY KEY, member INT, code VARCHAR(9), n INT, UNIQUE (member, n),
        FOREIGN KEY (member) REFERENCES member (id),
        FOREIGN KEY (code) REFERENCES team (code) ON DELETE SET NULL ON UPDATE CASCADE);
    INSERT INTO team VALUES (1, 'a', 0), (2, 'b', 0), (3, 'c', 0);
    INSERT INTO member VALUES (1, 1, 1, 0), (2, 2, 2, 0), (3, 2, 3, 0)";

/// `#` stands for a small number and `$` for a code.
const WRITES: &[&str] = &[
    "INSERT INTO team VALUES (#, $, 0)",
    "INSERT INTO team VALUES (#, $, 0) ON DUPLICATE KEY UPDATE n = n + 1",
    "REPLACE INTO team VALUES (#, $, #)",
    "UPDATE team SET n = n + 1 WHERE code = $",
    "UPDATE team SET code = $ WHERE id = #",
    "UPDATE team SET id = # WHERE id = #",
    "DELETE FROM team WHERE id = #",
    "INSERT INTO member VALUES (#, #, #, 0)",
    "INSERT IGNORE INTO member VALUES (#, #, #, 0), (#, #, NULL, 0)",
    "INSERT INTO member SELECT #, id, #, 0 FROM team WHERE code = $",
    "INSERT INTO member VALUES (#, #, #, 0) ON DUPLICATE KEY UPDATE team = VALUES(team)",
    "REPLACE INTO member VALUES (#, #, #, #)",
    "UPDATE member SET team = # WHERE u = #",
    "UPDATE member SET u = u % 6 + 1 WHERE team = #",
    "UPDATE member JOIN team ON team.id = member.team SET member.n = member.n + 1 WHERE team.code = $",
    "DELETE FROM member WHERE team = # ORDER BY id LIMIT 1",
    "INSERT INTO badge VALUES (#, #, $, #)",
    "UPDATE badge SET member = #, code = $ WHERE id = #",
    "DELETE FROM badge WHERE member = #",
    "SELECT * FROM member WHERE team = # FOR UPDATE",
];

fn statement(random: &mut StdRng) -> String {
    let template = WRITES[random.random_range(0..WRITES.len())];
    let fill = |character| match character {
        '#' => random.random_range(1..=6).to_string(),
        '$' => format!("'{}'", ["a", "A", "b", "c", "d", "e", "É"][random.random_range(0..7)]),
        other => other.to_string(),
    };
    template.chars().map(fill).collect()
}

/// Runs global transactions, and returns how many of them it rolled back after they had written.
async fn client(mut app: Conn, seed: u64, rounds: u64) -> u64 {
    let mut random = StdRng::seed_from_u64(seed);
    let mut undone = 0;
    for _ in 0..rounds {
        let xid = app.begin_and_join().await;
        let mut wrote = false;
        let branches: Vec<_> = (0..random.random_range(1..=3))
            .map(|_| match random.random_range(0..3) {
                0 => format!("BEGIN; {}; {}; COMMIT", statement(&mut random), statement(&mut random)),
                _ => statement(&mut random),
            })
            .collect();
        let mut commits = random.random_bool(0.5);
        for sql in &branches {
            match app.try_rows(sql).await {
                Ok(_) => wrote |= app.affected_rows() > 0,
                Err(mysql_async::Error::Server(error)) => {
                    app.run("ROLLBACK").await;
                    // Anything but a broken constraint must be a deadlock.
                    if !matches!(error.code, 1062 | 1216 | 1217 | 1451 | 1452 | 1761 | 1762) {
                        assert_eq!(error.code, 1213, "{error}\n  in: {sql}");
                        commits = false;
                        break;
                    }
                }
                Err(error) => panic!("{error}\n  in: {sql}"),
            }
        }
        if commits {
            app.commit(&xid).await;
        } else {
            let outcome = app.try_rows(&format!("SELECT global_rollback('{xid}')")).await;
            assert!(outcome.as_ref().is_ok_and(|rows| rows == &[["rolled_back"]]), "{outcome:?} after {branches:#?}");
            undone += u64::from(wrote);
        }
    }
    undone
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_mix_of_global_transactions_blocks_a_rollback() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let seed = number("ROWBACK_TEST_SEED", 0);
    let rounds = number("ROWBACK_TEST_ROUNDS", 25);
    println!("ROWBACK_TEST_SEED={seed}");
    let stack = patient(TABLES).await;
    let mut clients = JoinSet::new();
    for number in 0..6 {
        clients.spawn(client(stack.connect(number % 2).await, seed * 6 + number as u64, rounds));
    }
    let undone: u64 = clients.join_all().await.into_iter().sum();
    println!("{undone} of {} global transactions were rolled back after a write", 6 * rounds);
    assert!(undone > 0);
    let orphans = "SELECT (SELECT COUNT(*) FROM member WHERE team NOT IN (SELECT id FROM team))
        + (SELECT COUNT(*) FROM badge WHERE member NOT IN (SELECT id FROM member))
        + (SELECT COUNT(*) FROM badge WHERE code NOT IN (SELECT code FROM team WHERE code IS NOT NULL))";
    assert_eq!(stack.value(orphans).await, "0");
    stack.settle().await;
}
