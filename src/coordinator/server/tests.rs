//! The real client, link and server, with a store that can fail and an agent that only takes notes.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::net::TcpListener;

use super::*;
use crate::coordinator::store::Memory;
use crate::net::http;
use crate::rpc::*;
use crate::types::*;
use crate::types::{BranchId, DatabaseId, LockKey, Xid};

const PATIENCE: Duration = Duration::from_secs(45);

#[derive(Default)]
struct Notes {
    refusal: Option<String>,
    work: Mutex<Vec<String>>,
}

impl Agent for Notes {
    fn accept(&self, _: CoordinatorId) -> BoxFuture<'_, Result<(), String>> {
        async { self.refusal.clone().map_or(Ok(()), Err) }.boxed()
    }

    fn roll_back_branch(&self, branch: BranchRef, _: LogPosition) -> BoxFuture<'_, RollbackOutcome> {
        self.work.lock().unwrap().push(format!("undo {}", branch.xid));
        async { RollbackOutcome::Done }.boxed()
    }

    fn commit_branches(&self, branches: Vec<BranchRef>) -> BoxFuture<'_, Vec<bool>> {
        self.work.lock().unwrap().extend(branches.iter().map(|branch| format!("forget {}", branch.xid)));
        async move { vec![true; branches.len()] }.boxed()
    }

    fn repair(&self, _: RepairRequest) -> BoxFuture<'_, RollbackOutcome> {
        unreachable!("it reports no records")
    }

    fn inspect(&self, _: RepairRequest, _: Option<Choice>) -> BoxFuture<'_, Inspected> {
        unreachable!("it blocks nothing")
    }

    fn recovery_probe(&self) -> &dyn RecoveryProbe {
        self
    }
}

impl RecoveryProbe for Notes {
    fn standing(&self) -> BoxFuture<'_, Result<Standing, String>> {
        async { Ok(Standing::default()) }.boxed()
    }

    fn store_position(&self, _: LogPosition) -> BoxFuture<'_, Result<(), String>> {
        async { Ok(()) }.boxed()
    }

    fn records(&self, _: Option<(Xid, BranchId)>) -> BoxFuture<'_, Result<Vec<(Xid, BranchId)>, String>> {
        async { Ok(Vec::new()) }.boxed()
    }

    fn describe(&self, _: Xid, _: BranchId) -> BoxFuture<'_, Result<Option<Orphan>, String>> {
        unreachable!("it reports no records")
    }
}

struct Bench {
    server: Server,
    store: Memory,
    url: url::Url,
    client: Client,
    notes: Arc<Notes>,
}

fn dial(urls: &[&url::Url], notes: Arc<Notes>) -> Client {
    Client::dial(
        urls.iter().copied().cloned().collect(),
        Default::default(),
        DatabaseId([1; 16]),
        "proxy".into(),
        notes,
        Default::default(),
    )
}

async fn start() -> Bench {
    let store = Memory::default();
    let notes = Arc::<Notes>::default();
    let opened = store.clone();
    let server =
        Server::start_on(Box::new(move || Ok(Box::new(opened.clone()))), None, PATIENCE, false, Default::default())
            .await
            .unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
    tokio::spawn(crate::coordinator::api::serve(listener, server.clone()));
    let client = dial(&[&url], notes.clone());
    client.connected(PATIENCE).await.unwrap();
    Bench { server, store, url, client, notes }
}

async fn until(holds: impl Fn() -> bool) {
    let asking = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(PATIENCE, asking).await.unwrap();
}

fn row() -> Vec<Lock> {
    vec![Lock { key: LockKey([1; 16]), shared: false, table: "shop.t".into(), label: "id=1".into() }]
}

fn wait_for_row(owner: Owner) -> Acquire {
    Acquire { owner, locks: row(), holding: Holding::Nothing, wait_ms: 45_000 }
}

impl Bench {
    async fn write_row(&self) -> Xid {
        let xid = self.client.begin(None, None).await.unwrap();
        let record = RecordRef { branch: BranchId::random(), parts: 1, digest: [0; 16] };
        self.client.acquire(wait_for_row(Owner::Transaction(xid.clone()))).await.unwrap();
        self.client
            .register(Register { xid: xid.clone(), record, why: Default::default(), tables: Vec::new(), locks: row() })
            .await
            .unwrap();
        xid
    }

    fn waiters(&self) -> usize {
        self.server.locks(None, 9).map_or(0, |page| page.items.iter().map(|lock| lock.waiter_count).sum())
    }
}

#[tokio::test]
async fn two_hundred_clients_take_turns_on_one_row_and_each_branch_is_finished_once() {
    let bench = start().await;
    let client = async |number: usize| {
        let xid = bench.write_row().await;
        if number.is_multiple_of(10) {
            assert_eq!(bench.client.rollback(&xid).await, Ok(Status::RolledBack));
            return format!("undo {xid}");
        }
        bench.client.commit(&xid).await.unwrap();
        format!("forget {xid}")
    };
    let mut wanted = futures_util::future::join_all((0..200).map(client)).await;
    until(|| bench.server.with_term(|term| term.machine.list(&Default::default(), None).count()) == Ok(0)).await;
    let mut work = bench.notes.work.lock().unwrap().clone();
    work.sort();
    wanted.sort();
    assert_eq!(work, wanted);
}

#[tokio::test]
async fn a_dropped_wait_leaves_the_queue_and_a_released_guard_frees_its_lock() {
    let bench = start().await;
    bench.client.acquire(wait_for_row(Owner::Guard(1))).await.unwrap();
    tokio::select! {
        granted = bench.client.acquire(wait_for_row(Owner::Guard(2))) => panic!("{granted:?}"),
        () = until(|| bench.waiters() == 1) => {}
    }
    until(|| bench.waiters() == 0).await;
    assert_eq!(bench.client.busy(Owner::Guard(3), row()).await, Ok(vec![LockKey([1; 16])]));
    bench.client.release(1);
    assert_eq!(bench.client.busy(Owner::Guard(3), row()).await, Ok(Vec::new()));
}

#[tokio::test]
async fn a_failed_write_gets_no_answer_and_the_store_decides_afterwards() {
    for (applied, status) in [(0, Status::Active), (usize::MAX, Status::Committed)] {
        let bench = start().await;
        let xid = bench.write_row().await;
        bench.store.disk().fail_after = Some(applied);
        let answer = bench.server.call(Request::Commit(xid.clone())).await;
        assert!(matches!(answer, Err(Refusal::NoAnswer { .. })), "{answer:?}");
        bench.store.disk().fail_after = None;
        until(|| bench.server.ready().is_ok()).await;
        assert_eq!(bench.server.transaction(&xid).await.unwrap().status(), status);
    }
}

#[tokio::test]
async fn a_wait_that_loses_its_link_is_sent_again() {
    let bench = start().await;
    let holder = bench.write_row().await;
    let cut = async {
        until(|| bench.waiters() == 1).await;
        bench.server.with_term(|term| term.peers.clear()).unwrap();
        until(|| bench.server.with_term(|term| term.peers.len()) == Ok(1) && bench.waiters() == 1).await;
        bench.client.commit(&holder).await.unwrap();
    };
    let (waiter, ()) = tokio::join!(bench.write_row(), cut);
    assert_eq!(bench.server.locks(None, 9).unwrap().items[0].holder, waiter.as_str());
}

#[tokio::test]
async fn a_call_is_no_answer_if_it_was_sent_and_unreachable_if_not() {
    let bench = start().await;
    let xid = bench.write_row().await;
    let stop = async {
        until(|| bench.waiters() == 1).await;
        bench.server.stop().await;
    };
    let (sent, ()) = tokio::join!(bench.client.acquire(wait_for_row(Owner::Guard(1))), stop);
    assert!(matches!(sent, Err(Refusal::NoAnswer { .. })), "{sent:?}");
    let reason = format!("{}: the coordinator is stopping", http::address(&bench.url));
    assert_eq!(bench.client.commit(&xid).await, Err(Refusal::Unreachable { reason }));
}

#[tokio::test]
async fn a_coordinator_that_the_agent_refuses_is_not_used() {
    let bench = start().await;
    let client = dial(&[&bench.url], Arc::new(Notes { refusal: Some("not ours".into()), ..Notes::default() }));
    let reason = format!("{}: not ours", http::address(&bench.url));
    assert_eq!(client.begin(None, None).await, Err(Refusal::Unreachable { reason }));
    assert_eq!(bench.server.with_term(|term| term.peers.len()), Ok(1));
}

#[tokio::test]
async fn modes_reach_proxies_before_the_answer_and_new_ones_before_they_are_connected() {
    let bench = start().await;
    let stopped = start().await;
    let set = bench.server.set_lock_mode(Some("shop.t".into()), Some(LockMode::Strict), "test".into()).await;
    assert_eq!(set, Ok((LockModes::clone(&bench.client.lock_modes()), Vec::new())));
    stopped.server.stop().await;
    let late = dial(&[&stopped.url, &bench.url], Arc::default());
    assert!(!late.lock_modes().any_strict());
    late.connected(PATIENCE).await.unwrap();
    bench.server.stop().await;
    let modes = late.lock_modes();
    assert_eq!((modes.of("shop.t"), modes.of("shop.u"), modes.any_strict()), (LockMode::Strict, LockMode::On, true));
}

#[tokio::test]
async fn a_store_that_the_first_release_wrote_opens_whole_and_takes_table_settings() {
    let store = Memory::default();
    for line in include_str!("first-release.records").lines() {
        let (key, hex) = line.split_once(' ').unwrap();
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        store.disk().records.insert(key.into(), bytes.collect());
    }
    let opener = Box::new(move || Ok(Box::new(store.clone()) as Box<dyn Store>));
    let server = Server::start_on(opener, None, PATIENCE, false, Default::default()).await.unwrap();
    assert_eq!(server.lock_modes().unwrap().0.of("shop.log"), LockMode::Off);
    assert_eq!(server.transactions(Some(Status::Blocked), None, 9).await.unwrap().items.len(), 1);
    assert_eq!(server.locks(None, 9).unwrap().items[0].key, "id=2");
    assert_eq!(server.tables().unwrap().settings, TableSettings::new());

    let change = crate::coordinator::TableChange { undo: Some(Undo::Off), ..Default::default() };
    server.set_table("shop.ids".parse().unwrap(), change, "test".into()).await.unwrap();
    let entries = server.audit(None, None, 9).await.unwrap().items;
    let (repairs, settings): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| entry.xid.is_some());
    assert_eq!((repairs.len(), &*repairs[0].reason, repairs[0].rows.len()), (1, "restocked by hand", 1));
    assert_eq!(settings[0].detail, "shop.ids: undo from default to off");
}
