use super::*;

#[tokio::test]
async fn kill_query_through_another_proxy_ends_a_wait_for_a_global_lock() {
    let stack = Stack::plan().proxies(2).proxy_flags(&["--lock-wait-ms", "600000"]).start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0)").await;
    let mut holder = stack.connect(0).await;
    let mut waiter = stack.connect(1).await;
    let held = holder.begin_and_join().await;
    waiter.begin_and_join().await;
    let id = waiter.id();
    holder.run("UPDATE t SET n = 1 WHERE id = 1").await;
    let write = waiting(async move { waiter.error("UPDATE t SET n = 2 WHERE id = 1").await }).await;
    eventually("it queues", async || stack.api.locks().await[0]["waiter_count"] == 1).await;

    stack.connect(0).await.run(&format!("KILL QUERY {id}")).await;
    assert_eq!(write.finish().await.code, 1317);
    // The commit goes by another link. If it came first, the waiter's transaction would get the lock and keep it.
    eventually("it leaves the queue", async || stack.api.locks().await[0]["waiter_count"] == 0).await;
    holder.commit(&held).await;
    assert_eq!(stack.value("SELECT n FROM t").await, "1");
    stack.settle().await;
}
