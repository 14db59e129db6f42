//! One suite for every store. A check gets a function that opens the same store again each time.

use std::path::{Path, PathBuf};

use proptest::prelude::*;

use super::*;

type Open<'a> = &'a dyn Fn() -> Box<dyn Store>;

fn put(key: &str, value: &[u8]) -> Op {
    Op::Put { key: key.into(), value: value.into() }
}

fn keys(store: &mut dyn Store, after: &str, before: &str, limit: usize) -> Vec<String> {
    store.scan(after, before, limit).unwrap().into_iter().map(|(key, _)| key).collect()
}

fn changes_apply_in_order_and_outlive_the_process(open: Open) {
    let delete = |key: &str| Op::Delete { key: key.into() };
    let ops = [put("a", b"1"), put("a", b"2"), put("b", b"1"), delete("b"), delete("c"), put("c", b"")];
    open().write(&ops).unwrap();
    let mut store = open();
    assert_eq!(["a", "b", "c"].map(|key| store.get(key).unwrap()), [Some(b"2".into()), None, Some(Vec::new())]);
}

fn a_scan_is_ordered_limited_and_excludes_both_ends(open: Open) {
    let mut store = open();
    assert!(keys(&mut *store, "", &end_of(""), 9).is_empty());
    store.write(&["d", "b", "a", "c", "e"].map(|key| put(key, b"v"))).unwrap();
    assert_eq!(keys(&mut *store, "a", "e", 9), ["b", "c", "d"]);
    assert_eq!(keys(&mut *store, "a", "e", 2), ["b", "c"]);
    assert!(keys(&mut *store, "e", "a", 9).is_empty());
    assert!(keys(&mut *store, "c", "c", 9).is_empty());
}

fn a_replace_takes_its_prefix_and_no_neighbour(open: Open) {
    let mut ops = Vec::from(["t/a", "t/a/", "t/a/x", "t/a/~", "t/a0/"].map(|key| put(key, b"v")));
    ops.push(Op::Replace { prefix: "t/a/".into(), key: "done".into(), value: b"v".into() });
    open().write(&ops).unwrap();
    assert_eq!(keys(&mut *open(), "", &end_of(""), 9), ["done", "t/a", "t/a0/"]);
}

fn a_write_may_be_long_and_its_values_large(open: Open) {
    let large = vec![7; (1 << 20) - 1];
    let small = (0..1000).map(|number| put(&format!("k{number:04}"), b"v"));
    open().write(&small.chain(["x", "y", "z"].map(|key| put(key, &large))).collect::<Vec<_>>()).unwrap();
    let mut store = open();
    assert_eq!(keys(&mut *store, "k", "l", 2000).len(), 1000);
    assert_eq!(store.get("z").unwrap(), Some(large));
}

fn a_scan_finds_more_than_one_answer_could_hold(open: Open) {
    let mut store = open();
    store.write(&(0..15).map(|number| put(&format!("k{number:02}"), &vec![7; 900_000])).collect::<Vec<_>>()).unwrap();
    assert_eq!(keys(&mut *store, "k", "l", 14), (0..14).map(|number| format!("k{number:02}")).collect::<Vec<_>>());
}

fn changes_that_meet_on_a_few_keys_end_as_they_do_in_a_map(open: Open) {
    let key = "[ab]/[xy]";
    let op = prop_oneof![
        (key, any::<u8>()).prop_map(|(key, value)| put(&key, &[value])),
        key.prop_map(|key| Op::Delete { key }),
        ("[ab]/", "[cd]").prop_map(|(prefix, key)| Op::Replace { prefix, key, value: Vec::new() }),
    ];
    let stores = std::cell::RefCell::new([open(), Box::new(Memory::default())]);
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    let compared = runner.run(&prop::collection::vec(op, 0..6), |ops| {
        let [found, wanted] = stores.borrow_mut().each_mut().map(|store| {
            store.write(&ops).unwrap();
            let got = ["a/x", "a/y", "b/x", "b/y", "c"].map(|key| store.get(key).unwrap());
            (got, store.scan("a/x", "b/y", 99).unwrap(), store.scan("", &end_of(""), 99).unwrap())
        });
        prop_assert_eq!(found, wanted);
        Ok(())
    });
    compared.unwrap();
}

#[cfg(feature = "server-tests")]
mod on_etcd {
    use std::sync::Arc;

    use clap::{Args, FromArgMatches};
    pub use test_support::Etcd as Servers;

    use super::*;

    pub fn cluster(servers: &Servers, prefix: &str) -> Arc<etcd::Cluster> {
        let words = ["test", "--etcd", &servers.urls(), "--etcd-prefix", prefix];
        let matches = etcd::Settings::augment_args(clap::Command::new("test")).get_matches_from(words);
        etcd::Cluster::new(&etcd::Settings::from_arg_matches(&matches).unwrap(), "http://test".into()).unwrap()
    }

    #[test]
    fn a_former_leader_on_etcd_can_neither_write_nor_read() {
        let servers = Servers::shared();
        let prefix = Servers::fresh_prefix();
        let mut former = cluster(&servers, &prefix).lead().unwrap();
        assert!(matches!(cluster(&servers, &prefix).lead(), Err(StoreError::Standby { .. })));
        servers.ctl(&["del", &format!("{prefix}/leader")]).unwrap();
        let mut present = cluster(&servers, &prefix).lead().unwrap();

        assert!(matches!(former.write(&[put("k", b"late")]), Err(StoreError::Deposed)));
        assert!(matches!(former.get("k"), Err(StoreError::Deposed)));
        drop(former);
        assert_eq!(present.get("k").unwrap(), None);
    }
}

/// Opens a copy of a live store's files, as `kill -9` would leave them, after `change` has had its way with each.
fn reopen(live: &Path, change: impl Fn(&str, Vec<u8>) -> Option<Vec<u8>>) -> Result<Option<Vec<u8>>, StoreError> {
    let killed = tempfile::tempdir().unwrap();
    for name in ["coordinator.redb", "coordinator.log"] {
        if let Some(bytes) = change(name, std::fs::read(live.join(name)).unwrap()) {
            std::fs::write(killed.path().join(name), bytes).unwrap();
        }
    }
    Embedded::open(killed.path())?.get("k")
}

fn bend(mut file: Vec<u8>, word: &[u8]) -> Option<Vec<u8>> {
    memchr::memmem::find(&file, word).into_iter().for_each(|at| file[at] ^= 1);
    Some(file)
}

#[test]
fn damage_to_the_last_write_of_a_killed_process_is_an_error_and_not_a_step_back() {
    let live = tempfile::tempdir().unwrap();
    let mut store = Embedded::open(live.path()).unwrap();
    store.write(&[put("k", b"active")]).unwrap();
    store.write(&[put("k", b"committed")]).unwrap();
    assert_eq!(reopen(live.path(), |_, file| Some(file)).unwrap().unwrap(), b"committed");
    for word in [&b"active"[..], b"committed"] {
        assert!(matches!(reopen(live.path(), |_, file| bend(file, word)), Err(StoreError::Damaged(_))));
    }
    let zeroed = |name: &str, mut file: Vec<u8>| {
        file[4096..8192].iter_mut().filter(|_| name.ends_with("log")).for_each(|byte| *byte = 0);
        Some(file)
    };
    assert!(matches!(reopen(live.path(), zeroed), Err(StoreError::Damaged(_))));
    let without_log = |name: &str, file| name.ends_with("redb").then_some(file);
    assert!(matches!(reopen(live.path(), without_log), Err(StoreError::Incomplete(_))));

    // The scan makes a checkpoint.
    assert_eq!(keys(&mut store, "", "z", 9), ["k"]);
    assert!(matches!(reopen(live.path(), |_, file| bend(file, b"committed")), Err(StoreError::Damaged(_))));
    drop(store);
    assert_eq!(reopen(live.path(), without_log).unwrap().unwrap(), b"committed");
}

#[test]
fn a_write_that_a_crash_tore_is_dropped_wherever_it_was_cut() {
    let live = tempfile::tempdir().unwrap();
    let mut store = Embedded::open(live.path()).unwrap();
    let log = live.path().join("coordinator.log");
    // These go round the log, so that the torn write lies on old frames.
    (0..25).for_each(|_| store.write(&[put("ballast", &[7; 100_000])]).unwrap());
    store.write(&[put("k", b"active")]).unwrap();
    let before = std::fs::read(&log).unwrap();
    store.write(&[put("k", b"committed")]).unwrap();
    let end = memchr::memmem::find(&std::fs::read(&log).unwrap(), b"committed").unwrap() + 9;
    for (cut, wanted) in [(end - 30, "active"), (end - 12, "active"), (end - 1, "active"), (end, "committed")] {
        let torn = |name: &str, file: Vec<u8>| {
            Some(if name.ends_with("log") {
                [&before[..4096], &file[4096..cut], &before[cut..]].concat()
            } else {
                file
            })
        };
        assert_eq!(reopen(live.path(), torn).unwrap().unwrap(), wanted.as_bytes());
    }
}

/// The contents of `coordinator.redb` and `coordinator.log`.
type Files = [Option<Vec<u8>>; 2];

fn paths(directory: &Path) -> [PathBuf; 2] {
    ["coordinator.redb", "coordinator.log"].map(|name| directory.join(name))
}

fn files(directory: &Path) -> Files {
    paths(directory).map(|path| std::fs::read(path).ok())
}

fn directory_with(files: &Files) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    for (path, bytes) in paths(directory.path()).iter().zip(files) {
        bytes.iter().for_each(|bytes| std::fs::write(path, bytes).unwrap());
    }
    directory
}

/// A store's files after a kill, after a clean stop, and after a start and a stop with no write between them.
fn used_files() -> [Files; 3] {
    let directory = tempfile::tempdir().unwrap();
    let mut store = Embedded::open(directory.path()).unwrap();
    store.write(&[put("k", b"committed")]).unwrap();
    let killed = files(directory.path());
    drop(store);
    let stopped = files(directory.path());
    drop(Embedded::open(directory.path()).unwrap());
    [killed, stopped, files(directory.path())]
}

/// A redb file that has never been written to.
fn new_tree() -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    drop(redb::Database::create(file.path()).unwrap());
    std::fs::read(file.path()).unwrap()
}

/// Asserts that these files are refused with `cause`, at a second start too, and returns what is left of them.
fn refuse(given: &Files, cause: &str) -> Files {
    let directory = directory_with(given);
    for _ in 0..2 {
        let error = Embedded::open(directory.path()).err().expect(cause).to_string();
        assert!(error.contains(cause) && error.contains("backup"), "{error}");
    }
    files(directory.path())
}

#[test]
fn a_lost_tree_beside_a_used_log_is_refused_and_nothing_is_overwritten() {
    for [tree, log] in used_files() {
        let tree = tree.unwrap();
        for (lost, cause) in [
            (None, "coordinator.redb is missing"),
            (Some(Vec::new()), "coordinator.redb is empty"),
            (Some(vec![0; tree.len()]), "coordinator.redb is empty"),
            (Some(tree[..5000].to_vec()), "coordinator.redb is not a whole store"),
        ] {
            let given = [lost, log.clone()];
            assert!(refuse(&given, cause) == given, "{cause}");
        }
        assert!(refuse(&[Some(new_tree()), log.clone()], "coordinator.redb is new")[1] == log);
    }
}

#[test]
fn a_tree_from_another_store_is_refused_beside_a_log_with_writes() {
    let [[_, log], ..] = used_files();
    let [_, [tree, _], _] = used_files();
    assert!(refuse(&[tree, log.clone()], "from another run or store")[1] == log);
}

#[test]
fn a_lost_log_is_refused_unless_the_store_was_closed() {
    let [[killed, whole], [stopped, _], [_, next]] = used_files();
    for log in [None, Some(Vec::new()), whole.map(|log| log[..4096].to_vec()), next] {
        assert!(refuse(&[killed.clone(), log.clone()], "coordinator.log is")[1] == log);
        let directory = directory_with(&[stopped.clone(), log]);
        assert_eq!(Embedded::open(directory.path()).unwrap().get("k").unwrap().unwrap(), b"committed");
    }
}

#[test]
fn a_first_start_that_crashed_at_any_step_starts_again() {
    let tree = new_tree();
    let mut unmarked = vec![0; 1 << 20];
    unmarked[9..320].copy_from_slice(&tree[9..320]);
    let first = tempfile::tempdir().unwrap();
    let _store = Embedded::open(first.path()).unwrap();
    let [checkpointed, log] = files(first.path());
    for left in [
        [Some(Vec::new()), None],
        [Some(vec![0; 1 << 20]), None],
        [Some(unmarked), None],
        [Some(tree.clone()), None],
        [Some(tree.clone()), Some(Vec::new())],
        [Some(tree.clone()), Some(vec![0; 8192])],
        [Some(tree), log.clone()],
        [checkpointed, log],
    ] {
        let directory = directory_with(&left);
        Embedded::open(directory.path()).unwrap().write(&[put("k", b"v")]).unwrap();
        assert_eq!(Embedded::open(directory.path()).unwrap().get("k").unwrap().unwrap(), b"v");
    }
}

macro_rules! for_every_store {
    ($($check:ident),*) => {$(
        mod $check {
            use super::*;

            #[test]
            fn embedded() {
                let directory = tempfile::tempdir().unwrap();
                $check(&|| Box::new(Embedded::open(directory.path()).unwrap()));
            }

            #[test]
            #[cfg(feature = "server-tests")]
            fn etcd() {
                use on_etcd::{Servers, cluster};
                let cluster = cluster(&Servers::shared(), &Servers::fresh_prefix());
                $check(&|| Box::new(cluster.lead().unwrap()));
            }

            #[test]
            fn memory() {
                let memory = Memory::default();
                $check(&|| Box::new(memory.clone()));
            }
        }
    )*};
}

for_every_store!(
    changes_apply_in_order_and_outlive_the_process,
    a_scan_is_ordered_limited_and_excludes_both_ends,
    a_replace_takes_its_prefix_and_no_neighbour,
    a_write_may_be_long_and_its_values_large,
    a_scan_finds_more_than_one_answer_could_hold,
    changes_that_meet_on_a_few_keys_end_as_they_do_in_a_map
);
