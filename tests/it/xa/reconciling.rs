//! Prepared branches that the coordinator does not expect.

use super::*;

async fn prepare_directly(stack: &Stack, name: &str, sql: &str) {
    let mut db = stack.direct().await;
    db.run(&format!("XA START {name}; {sql}; XA END {name}; XA PREPARE {name}")).await;
    db.disconnect().await.unwrap();
}

#[tokio::test]
async fn a_branch_that_reappears_gets_its_transactions_outcome_and_other_softwares_are_left_alone() {
    let stack = deploy_on(Server::private(&[]), &["xa"], &[]).await;
    let mut names = Vec::new();
    for decision in ["commit", "rollback"] {
        let (mut app, xid) = holding(&stack, 0, "INSERT INTO heap VALUES (0)").await;
        names.extend(prepared(&stack).await);
        app.run(&format!("SELECT global_{decision}('{xid}')")).await;
        settle(&stack).await;
    }
    stack.proxies[0].kill();
    prepare_directly(&stack, &names[0], TAKE).await;
    prepare_directly(&stack, &names[1], TAKE_OTHER).await;
    let (parts, format) = names[1].rsplit_once(',').unwrap();
    let xid = parts.split(',').next().unwrap();
    let foreign = ["'theirs'".to_owned(), format!("{xid},'theirs',1"), format!("{xid},'another schema.1',{format}")];
    for name in &foreign {
        prepare_directly(&stack, name, "INSERT INTO heap VALUES (1)").await;
    }

    stack.proxies[0].restart().await;
    settle(&stack).await;
    assert_eq!(counts(&stack).await, "90,100,100");
    for name in &foreign {
        stack.setup(&format!("XA COMMIT {name}")).await;
    }
    assert_eq!(stack.value("SELECT SUM(n) FROM heap").await, "3");
}

#[tokio::test]
async fn after_a_lost_store_a_prepared_branch_waits_for_an_operator() {
    let stack = deploy(&["xa"]).await;
    let (_, kept) = holding(&stack, 0, TAKE).await;
    let (_, undone) = holding(&stack, 0, TAKE_OTHER).await;
    stack.proxies[0].kill();
    stack.coordinator.kill();
    std::fs::remove_dir_all(stack.coordinator.dir.join("data")).unwrap();
    let released = rowback(&["init", "--release", "--force", "--backend", &stack.server.url(&stack.main)]).await;
    assert!(released.status.success(), "{released:?}");
    stack.coordinator.restart().await;
    stack.proxies[0].restart().await;

    for xid in [&kept, &undone] {
        eventually("the branch is found", async || branches(&stack, xid).await == ["xa found"]).await;
        assert_eq!(stack.api.status(xid).await, "unknown");
    }
    assert_eq!(prepared(&stack).await.len(), 2);
    for (xid, action, status) in [(&kept, "commit", "committed"), (&undone, "rollback", "rolled_back")] {
        let settled = rowback(&["tx", "settle", xid, action, "--coordinator", &stack.api.url]).await;
        assert_eq!(settled.stdout.trim(), status, "{settled:?}");
    }
    settle(&stack).await;
    assert_eq!(counts(&stack).await, "90,100,100");
}
