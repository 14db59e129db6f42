//! What must hold once the faults have ended.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use serde_json::json;

use super::deployment::{ACCOUNTS, Bank, OPENING_BALANCE, Office};
use super::teller::{Answer, Transfer};
use crate::faults::*;

/// Nothing is left over, every transfer is whole or absent, and the books agree with what the tellers were told.
pub async fn books(bank: &Bank, transfers: &[Transfer]) {
    let start = Instant::now();
    eventually("every transaction finishes", async || {
        let api = bank.api().await;
        let blocked = api.get("/v1/transactions?status=blocked").await;
        assert!(blocked.json["transactions"][0].is_null(), "blocked: {}", blocked.text);
        api.get("/v1/transactions").await.json["transactions"] == json!([])
    })
    .await;
    eventually("every global lock is free", async || bank.api().await.locks().await.is_empty()).await;
    eventually("undo_log is empty", async || bank.undo_rows().await == 0).await;
    for office in &bank.offices {
        let mut db = office.schemas.admin().await;
        eventually("no branch is prepared", async || db.rows("XA RECOVER").await.is_empty()).await;
    }
    println!("no transaction, global lock, undo row or prepared branch is left after {:.1?}", start.elapsed());

    let [mut here, mut there] = [entries(&bank.offices[0]).await, entries(&bank.offices[1]).await];
    let mut tally = BTreeMap::<_, u64>::new();
    for transfer in transfers {
        let landed = match (here.remove(&transfer.xid), there.remove(&transfer.xid)) {
            (None, None) => false,
            (Some(one), Some(other)) if one + other == 0 => true,
            halves => panic!("half done, {halves:?}: {transfer:?}"),
        };
        let allowed = match transfer.answer {
            Some(answer) => landed == (answer == Answer::Committed),
            None => !landed || transfer.asked_to_commit,
        };
        assert!(allowed, "landed: {landed}, but {transfer:?}");
        *tally.entry((transfer.answer, if landed { "landed" } else { "absent" })).or_default() += 1;
    }
    assert!(here.is_empty() && there.is_empty(), "entries of no transfer: {here:?} {there:?}");
    println!("{} transfers, by answer: {tally:?}", transfers.len());
}

/// The coordinator still knows each outcome, and it is the one in the books.
pub async fn answers(bank: &Bank, transfers: &[Transfer]) {
    let landed = entries(&bank.offices[0]).await;
    let mut app = bank.offices[0].connect().await;
    for transfer in transfers {
        let expected = if landed.contains_key(&transfer.xid) { "committed" } else { "rolled_back" };
        // One that never wrote may be waiting for its timeout still.
        let mut status = String::new();
        eventually("a transfer is decided", async || {
            let rows = app.try_rows(&format!("SELECT global_status('{}')", transfer.xid)).await;
            status = rows.map_or("active".into(), |rows| rows.concat().concat());
            status != "active" || transfer.answer.is_some()
        })
        .await;
        assert_eq!(status, expected, "{transfer:?}");
    }
}

/// Amounts by xid, once they are seen to add up to every balance.
async fn entries(office: &Office) -> HashMap<String, i64> {
    let mut db = office.schemas.direct().await;
    let mut amounts = HashMap::new();
    let mut balances = vec![OPENING_BALANCE; ACCOUNTS as usize];
    for row in db.rows("SELECT xid, account, amount FROM entries").await {
        let amount = row[2].parse().unwrap();
        balances[row[1].parse::<usize>().unwrap()] += amount;
        amounts.insert(row[0].clone(), amount);
    }
    let balances: Vec<_> = balances.iter().map(i64::to_string).collect();
    assert_eq!(db.column("SELECT balance FROM accounts ORDER BY id").await, balances, "balances and entries differ");
    if office.keeps_a_journal {
        let journal = db.column("SELECT xid FROM journal ORDER BY xid").await;
        assert_eq!(journal, db.column("SELECT xid FROM entries ORDER BY xid").await, "journal and entries differ");
    }
    amounts
}
