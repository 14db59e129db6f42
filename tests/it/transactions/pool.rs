//! mysql_async's part of the driver matrix in `integration/`.

use mysql_async::prelude::Queryable;
use mysql_async::{Pool, PoolConstraints, PoolOpts, TxOpts};

use crate::support::stock::*;
use crate::support::*;

#[tokio::test]
async fn a_pooled_connection_commits_and_rolls_back_and_does_not_keep_its_xid() {
    let stack = stocked(Stack::plan()).await;
    let one_connection = PoolOpts::new().with_constraints(PoolConstraints::new(1, 1).unwrap());
    let pool = Pool::new(stack.opts(0).pool_opts(one_connection));
    for by_tag in [false, true] {
        for (decision, outcome, wanted) in
            [("commit", "committed", "90,101,5,6"), ("rollback", "rolled_back", "100,101")]
        {
            stack.setup("DELETE FROM stock; INSERT INTO stock VALUES (1, 100), (2, 100)").await;
            let xid = pool.get_conn().await.unwrap().begin().await;

            let mut service = pool.get_conn().await.unwrap();
            let id = service.id();
            let tag = if by_tag { tagged(&xid, "") } else { String::new() };
            if !by_tag {
                service.join(&xid).await;
            }
            let mut local = service.start_transaction(TxOpts::default()).await.unwrap();
            local.exec_batch(format!("{tag}INSERT INTO stock VALUES (?, ?)"), [(3, 5), (4, 6)]).await.unwrap();
            local.commit().await.unwrap();
            service.run(&format!("{tag}{TAKE}")).await;
            // The pool resets a connection that comes back, which leaves the global transaction.
            drop(service);

            let mut next = pool.get_conn().await.unwrap();
            assert_eq!(next.id(), id);
            next.run("UPDATE stock SET n = n + 1 WHERE id = 2").await;
            assert_eq!(next.value(&format!("SELECT global_{decision}('{xid}')")).await, outcome);
            assert_eq!(stock(&stack).await, wanted);
            stack.settle().await;
        }
    }
    pool.disconnect().await.unwrap();
}
