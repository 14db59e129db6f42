//! What clients see while a process is down, and after it is back.

use crate::support::stock::*;
use crate::support::*;

#[tokio::test]
async fn plain_sql_flows_while_the_coordinator_is_down_and_global_work_says_why_it_cannot() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    stack.coordinator.kill();

    app.run("UPDATE stock SET n = 0 WHERE id = 2").await;
    assert_eq!(stack.connect(0).await.value("SELECT n FROM stock WHERE id = 2").await, "0");
    assert_refused(&mut app, "SELECT global_begin()", 1429, &["coordinator"]).await;
    assert_refused(&mut app, &tagged(&xid, TAKE), 1429, &["coordinator"]).await;
    assert_refused(&mut app, &format!("SELECT global_commit('{xid}')"), 1429, &["coordinator"]).await;
    assert_eq!((stock(&stack).await.as_str(), stack.undo_rows().await), ("100,0", 0));

    stack.coordinator.restart().await;
    stack.ready().await;
    let xid = app.begin_and_join().await;
    app.run(TAKE).await;
    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "100,0");
    stack.settle().await;
}

#[tokio::test]
async fn a_proxy_may_start_before_its_coordinator() {
    let stack = stocked(Stack::plan().coordinator_down()).await;
    let mut app = stack.connect(0).await;
    app.run(TAKE).await;
    assert_refused(&mut app, "SELECT global_begin()", 1429, &[&stack.coordinator.port.address()]).await;

    stack.coordinator.restart().await;
    stack.ready().await;
    let xid = app.begin_and_join().await;
    app.run(TAKE).await;
    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "90,100");
}

#[tokio::test]
async fn answers_branches_and_locks_survive_kill_9_of_every_process() {
    let stack = stocked(Stack::plan().server(Server::private(&[]))).await;
    let mut app = stack.connect(0).await;
    let committed = app.begin().await;
    let rolled_back = app.begin().await;
    let open = app.begin().await;
    app.run(&tagged(&committed, TAKE)).await;
    app.commit(&committed).await;
    app.run(&tagged(&rolled_back, TAKE)).await;
    app.roll_back(&rolled_back).await;
    app.run(&tagged(&open, TAKE)).await;

    stack.coordinator.kill();
    stack.proxies[0].kill();
    stack.server.restart();
    stack.coordinator.restart().await;
    stack.proxies[0].restart().await;
    stack.ready().await;

    let mut app = stack.connect(0).await;
    assert_eq!(app.status(&committed).await, "committed");
    assert_eq!(app.status(&rolled_back).await, "rolled_back");
    assert_eq!(stack.api.locks().await.len(), 1);
    assert_eq!(stock(&stack).await, "80,100");
    app.roll_back(&open).await;
    assert_eq!(stock(&stack).await, "90,100");
    stack.settle().await;
}

#[tokio::test]
async fn any_proxy_of_a_database_finishes_the_branches_of_one_that_died() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    let mut survivor = stack.connect(1).await;
    let kept = survivor.begin().await;
    let undone = survivor.begin().await;
    let mut doomed = stack.connect(0).await;
    doomed.run(&tagged(&kept, TAKE)).await;
    doomed.run(&tagged(&undone, "DELETE FROM stock WHERE id = 2")).await;
    stack.proxies[0].kill();

    survivor.commit(&kept).await;
    survivor.roll_back(&undone).await;
    assert_eq!(stock(&stack).await, "90,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_rollback_stays_rolling_back_until_its_database_can_be_reached() {
    let mut stack = stocked(Stack::plan()).await;
    let remote = Schemas::create(Server::private(&[])).await;
    remote.setup("CREATE TABLE stock (id INT PRIMARY KEY, n INT); INSERT INTO stock VALUES (1, 100)").await;
    let proxy = stack.add_proxy(&remote.server.url(&remote.main), &[]).await;
    let mut far = connect(remote.opts_at(stack.proxies[proxy].port.number())).await;
    eventually("the far proxy is linked", async || far.try_rows("SELECT global_status('x')").await.is_ok()).await;
    let mut near = stack.connect(0).await;
    let xid = near.begin().await;
    far.run(&tagged(&xid, TAKE)).await;
    near.run(&tagged(&xid, TAKE)).await;

    remote.server.kill();
    assert_eq!(near.value(&format!("SELECT global_rollback('{xid}')")).await, "rolling_back");
    assert_eq!(near.status(&xid).await, "rolling_back");
    let turned_away = mysql_async::Conn::new(remote.opts_at(stack.proxies[proxy].port.number())).await.unwrap_err();
    assert_mentions(&turned_away.to_string(), &["rowback:", "database"]);

    remote.server.restart();
    eventually("the rollback ends", async || near.status(&xid).await == "rolled_back").await;
    assert_eq!(remote.value("SELECT n FROM stock").await, "100");
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_decision_whose_answer_is_lost_is_error_1180_and_can_be_asked_for_again() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    app.run(&tagged(&xid, TAKE)).await;

    stack.coordinator.pause().await;
    assert_refused(&mut app, &format!("SELECT global_commit('{xid}')"), 1180, &["again"]).await;
    stack.coordinator.signal("CONT");
    stack.ready().await;
    app.commit(&xid).await;
    assert_eq!(stock(&stack).await, "90,100");
    stack.settle().await;
}
