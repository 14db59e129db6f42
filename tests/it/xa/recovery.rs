//! Faults between a branch's steps: register, prepare, and phase two.

use super::*;

#[derive(Clone, Copy, Debug)]
enum Victim {
    Proxy,
    Coordinator,
    Database,
}

/// One proxy in mode xa, which reaches a private database over a fault proxy.
async fn wired() -> (Stack, FaultProxy) {
    let mut stack = deploy_on(Server::private(&[]), &[], &[]).await;
    let fault_proxy = FaultProxy::to(&format!("127.0.0.1:{}", stack.server.port())).await;
    stack.add_proxy(&fault_proxy.reroute(&stack.server.url(&stack.main)), &["--mode", "xa"]).await;
    stack.ready().await;
    (stack, fault_proxy)
}

async fn restart(stack: &Stack, victim: Victim) {
    match victim {
        Victim::Proxy => stack.proxies[0].restart().await,
        Victim::Coordinator => stack.coordinator.restart().await,
        Victim::Database => stack.server.restart(),
    }
}

fn decide(stack: &Stack, xid: &str, action: &str) -> JoinHandle<Option<String>> {
    let api = stack.api.clone();
    let path = format!("/v1/transactions/{xid}/{action}");
    tokio::spawn(async move { Some(api.send("POST", &path, "").await.ok()?.json["status"].as_str()?.to_owned()) })
}

/// The transaction finishes and leaves `wanted` in `t`, which is then filled afresh.
async fn assert_ends(stack: &Stack, xid: &str, wanted: &str) {
    eventually("phase two ends", async || show(stack, xid).await["finished"] == true).await;
    assert_eq!((&*counts(stack).await, prepared(stack).await), (wanted, vec![]));
    stack.setup("UPDATE t SET n = 100").await;
    stack.ready().await;
}

const OUTCOMES: [(&str, &str); 2] = [("commit", "90,100,100"), ("rollback", "100,100,100")];

async fn survives(victim: Victim) {
    let (stack, fault_proxy) = wired().await;
    for (action, wanted) in OUTCOMES {
        // Before the prepare. Only a branch whose client hears of success may land.
        let (app, xid) = holding(&stack, 0, "DO 0").await;
        let mut prepare = fault_proxy.trap("XA PREPARE", Mishap::Hold);
        let write = send(app, TAKE);
        prepare.sprung().await;
        restart(&stack, victim).await;
        let goes_on = matches!(victim, Victim::Coordinator);
        if goes_on {
            prepare.release()
        } else {
            drop(prepare)
        }
        assert_eq!(write.await.unwrap().is_ok(), goes_on);
        stack.ready().await;
        decide(&stack, &xid, action).await.unwrap().unwrap();
        assert_ends(&stack, &xid, if goes_on { wanted } else { "100,100,100" }).await;

        // After it, and again during phase two.
        let (_, xid) = holding(&stack, 0, TAKE).await;
        restart(&stack, victim).await;
        stack.ready().await;
        assert_eq!((prepared(&stack).await.len(), &*counts(&stack).await), (1, "100,100,100"));
        let mut finish = fault_proxy.trap(&format!("XA {} '{xid}'", action.to_uppercase()), Mishap::Hold);
        let deciding = decide(&stack, &xid, action);
        finish.sprung().await;
        restart(&stack, victim).await;
        drop((finish, deciding));
        assert_ends(&stack, &xid, wanted).await;
    }
    settle(&stack).await;
}

#[tokio::test]
async fn the_proxy_is_killed_at_each_step() {
    survives(Victim::Proxy).await;
}

#[tokio::test]
async fn the_coordinator_is_killed_at_each_step() {
    survives(Victim::Coordinator).await;
}

#[tokio::test]
async fn the_database_is_killed_at_each_step() {
    survives(Victim::Database).await;
}

#[tokio::test]
async fn replies_to_the_prepare_and_to_phase_two_are_lost() {
    let (stack, fault_proxy) = wired().await;
    for (action, wanted) in OUTCOMES {
        let (mut app, xid) = holding(&stack, 0, "DO 0").await;
        let _trap = fault_proxy.trap("XA PREPARE", Mishap::LoseReply);
        assert_eq!(app.error(TAKE).await.code, 1180);
        decide(&stack, &xid, "rollback").await.unwrap().unwrap();
        assert_ends(&stack, &xid, "100,100,100").await;

        let (_, xid) = holding(&stack, 0, TAKE).await;
        let mut finish = fault_proxy.trap(&format!("XA {} '{xid}'", action.to_uppercase()), Mishap::LoseReply);
        decide(&stack, &xid, action).await.unwrap().unwrap();
        finish.sprung().await;
        assert_ends(&stack, &xid, wanted).await;
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_decision_that_overtakes_a_registered_branch_waits_for_its_prepare() {
    let (stack, fault_proxy) = wired().await;
    for (action, wanted) in OUTCOMES {
        let (app, xid) = holding(&stack, 0, "DO 0").await;
        let mut prepare = fault_proxy.trap("XA PREPARE", Mishap::Hold);
        let write = send(app, TAKE);
        prepare.sprung().await;
        let deciding = decide(&stack, &xid, action);
        eventually("phase two is held up", async || show(&stack, &xid).await["problem"].is_string()).await;
        assert_eq!(show(&stack, &xid).await["finished"], false);

        prepare.release();
        write.await.unwrap().unwrap();
        deciding.await.unwrap().unwrap();
        assert_ends(&stack, &xid, wanted).await;
    }
    settle(&stack).await;
}
