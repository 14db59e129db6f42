//! Scripts of the lock table. A line is `OWNER STEP => the waits that it ends`.
//!
//! `X1` and `S1` ask for key 1, exclusive and shared. `these` and `other` say which rows the owner has locked, and
//! `nowait` that it will not wait. Owners `g` and `h` are guards. A wait runs out after 100 ms.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::coordinator::LinkId;

fn owner(name: &str) -> Owner {
    match name {
        "g" | "h" => Owner::Guard(name.as_bytes()[0].into()),
        _ => Owner::Transaction(name.parse().unwrap()),
    }
}

fn name(owner: &Owner) -> String {
    match owner {
        Owner::Transaction(xid) => xid.to_string(),
        Owner::Guard(letter) => char::from(*letter as u8).into(),
    }
}

fn lock(number: u32, shared: bool) -> Lock {
    let key = LockKey(u128::from(number).to_be_bytes());
    Lock { key, shared, table: "shop.stock".into(), label: format!("id={number}").into() }
}

#[derive(Default)]
struct Bench {
    table: LockTable,
    calls: u64,
}

impl Bench {
    fn acquire(&mut self, who: &str, locks: Vec<Lock>, holding: Holding, wait_ms: u64) {
        self.calls += 1;
        let call = Call { link: LinkId::LOCAL, id: self.calls };
        self.table.acquire(call, Acquire { owner: owner(who), locks, holding, wait_ms });
    }

    fn step(&mut self, line: &str) -> String {
        let words: Vec<&str> = line.split_whitespace().collect();
        let parse = |word: &&str| Some(lock(word.strip_prefix(['S', 'X'])?.parse().ok()?, word.starts_with('S')));
        let locks: Vec<Lock> = words.iter().filter_map(parse).collect();
        let mut said = Vec::new();
        match words[..] {
            ["clock", ms] => _ = self.table.advance_to(ms.parse().unwrap()),
            [who, "releases"] => self.table.release(&owner(who)),
            [who, "undoes"] => self.table.rolling_back(&owner(who)),
            [who, "stalls"] => self.table.stalled(&owner(who)),
            [who, "cancels"] => {
                let calls = self.table.ids.get(&owner(who)).map(|id| self.table.owners[id].waits.clone());
                calls.into_iter().flatten().take(1).for_each(|call| self.table.cancel(call));
            }
            [who, "probes", ..] => {
                said.extend(self.table.busy(&owner(who), &locks).iter().map(|key| format!("{} is busy", key.0[15])));
            }
            [who, "seizes", ..] => {
                let refused = self.table.seize(&owner(who), locks).err();
                said.extend(refused.map(|conflict| format!("{who} meets {}", name(&conflict.holder))));
            }
            _ => {
                let holding = match words.last() {
                    Some(&"these") => Holding::TheseRows,
                    Some(&"other") => Holding::OtherRows,
                    _ => Holding::Nothing,
                };
                self.acquire(words[0], locks, holding, if words.contains(&"nowait") { 0 } else { 100 });
            }
        }
        said.extend(std::iter::from_fn(|| self.table.take_ended()).map(|Ended { owner, end, .. }| match end {
            End::Granted => name(&owner),
            End::TimedOut(conflict) => format!("{} times out on {}", name(&owner), name(&conflict.holder)),
            End::GaveWay(conflict) => format!("{} gives way to {}", name(&owner), name(&conflict.holder)),
            End::Deadlock(_) => format!("{} is the victim", name(&owner)),
            End::Withdrawn => format!("{} withdraws", name(&owner)),
        }));
        said.join(", ")
    }

    fn assert_empty(&self) {
        let LockTable { held, queues, ids, owners, waits, deadlines, .. } = &self.table;
        assert_eq!([held.len(), queues.len(), ids.len(), owners.len(), waits.len(), deadlines.len()], [0; 6]);
    }
}

macro_rules! scripts {
    ($($name:ident: $script:literal)*) => {$(
        #[test]
        fn $name() {
            let mut bench = Bench::default();
            for line in $script.split([';', '\n']).filter(|line| !line.trim().is_empty()) {
                let (step, wanted) = line.split_once("=>").unwrap_or((line, ""));
                assert_eq!(bench.step(step), wanted.trim(), "at {line}");
            }
            "abcdegh".chars().for_each(|who| bench.table.release(&owner(&who.to_string())));
            bench.assert_empty();
        }
    )*};
}

scripts! {
    waiters_are_served_in_order: "a X1 => a; b X1; c X1; a releases => b; b releases => c"
    different_keys_do_not_wait: "a X1 => a; b X2 => b"
    a_holder_passes_the_queue: "a X1 => a; b X1; a X1 S1 => a"
    readers_share_but_do_not_pass_a_writer: "a S1 => a; b S1 => b; c X1; d S1; e S1
        a releases; b releases => c; c releases => d, e"
    an_upgrade_goes_first: "a S1 => a; b S1 => b; c X1; a X1; b releases => a; d S1 nowait => d times out on a"
    a_sole_reader_upgrades_at_once: "a S1 => a; b X1; a X1 => a"
    locks_are_taken_in_order_and_kept: "a X2 => a; b X1 X2 X3; a X3 => a; clock 100 => b times out on a
        c X1 nowait => c times out on b"
    a_wait_that_ends_lets_the_next_in: "a S1 => a; b X1; clock 50; c S1; clock 100 => b times out on a, c
        d X1; e S1; d cancels => e"
    not_waiting_is_never_a_deadlock: "a X1 => a; b X2 => b; a X2; b X1 nowait => b times out on a"
    a_probe_grants_nothing: "a X1 S2 => a; b probes S1 S2 X3 => 1 is busy; c X3 => c; d X2
        b probes S2 => 2 is busy; a probes X1 S2"
    who_holds_the_row_queues_first: "a X1 => a; b X1; c X1 these; a releases => c"
    who_holds_the_row_gives_way_to_a_rollback: "a X1 => a; b X1 these; c X1 other; d X1
        a undoes => b gives way to a; e X1 these => e gives way to a; a releases => c"
    any_of_its_rows_can_make_a_waiter_give_way: "a X1 => a; b X2 => b; c X1 X2 these; b undoes => c gives way to b"
    who_holds_the_row_gives_way_when_the_holder_needs_it: "a X1 X2 => a; b X1 these; a X2 => a; a X1 these => a
        a X1 other => b gives way to a, a"
    who_holds_any_rows_gives_way_to_a_stalled_holder: "a X1 => a; b X1 other; c X1; d X1 these; e stalls
        a stalls => d gives way to a, b gives way to a; a releases => c"
    a_stall_reaches_through_those_that_hold_no_rows: "a X1 => a; b X2 => b; b X1; c X2 other
        a stalls => c gives way to a"
    seizing_passes_waiters_but_not_holders: "a S1 X2 => a; b X1; c seizes S1; c seizes X2 => c meets a
        a releases; c releases => b"
    the_one_that_closes_a_cycle_is_its_victim: "a X1 => a; b X2 => b; c X3 => c; a X2; b X3; c X1 => c is the victim
        c releases => b; b releases => a"
    two_upgrades_are_a_cycle: "a S1 => a; b S1 => b; a X1; b X1 => b is the victim; b releases => a"
    a_cycle_can_run_through_the_order_of_a_queue: "a S1 => a; c X2 => c; b X1; c S1; a X2 => a is the victim"
    two_cycles_at_once_cost_one_victim: "a X1 => a; b S2 => b; c S2 => c; b X1; c X1; a X2 => a is the victim"
    a_grant_can_lead_into_a_cycle: "a X1 => a; c X2 => c; b X1 X2; c X1; a releases => b is the victim"
    a_guard_is_the_cheaper_victim: "a X1 => a; g X2 => g; g X1; a X2 => g gives way to a; g releases => a"
    a_guard_that_only_stands_by_is_spared: "a X1 => a; b X2 => b; g X1; b X1; a X2 => a is the victim"
    one_owner_is_served_together: "a X1 => a; b X1; c X1; b S1; a releases => b, b"
    one_owner_moves_ahead_together: "a X1 => a; c X1; b X1; b X1 these; a releases => b, b"
    a_victim_loses_its_other_waits: "a X1 => a; b X2 => b; c X3 => c; a X3; b X1; a X2 => a is the victim, a withdraws"
    concurrent_waits_can_make_a_cycle: "a X1 X2 => a; b X1; c X1; c X2; b X2 => b is the victim, b withdraws"
}

#[test]
fn whatever_happens_locks_exclude_and_no_wait_is_stranded() {
    let names = ["a", "b", "c", "d", "e", "g", "h"];
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut bench = Bench::default();
        for _ in 0..random.random_range(5..80) {
            let mut pick = |words: &[&'static str]| words[random.random_range(0..words.len())];
            let mut locks = || pick(&["", "X1", "X2", "X3", "X4", "S1", "S2", "S3", "S4"]);
            let locks = format!("{} {}", locks(), locks());
            let line = match pick(&["", "", "", "other", "these", "nowait", "seizes", "releases", "cancels", "stalls"])
            {
                step @ ("releases" | "cancels" | "stalls") => format!("{} {step}", pick(&names)),
                "seizes" => format!("{} seizes {locks}", pick(&names)),
                how => format!("{} {locks} {how}", pick(&names)),
            };
            bench.step(&line);
            let held: Vec<LockView> = bench.table.list(None).map(|(_, view)| view).collect();
            for one in held.iter().filter(|one| !one.shared) {
                assert_eq!(held.iter().filter(|other| other.key == one.key).count(), 1, "seed {seed}");
            }
        }
        // Without a cycle, there is always someone who does not wait and can finish.
        for _ in names {
            for who in names.map(owner) {
                if bench.table.wait_count(&who) == 0 {
                    bench.table.release(&who);
                }
            }
        }
        assert!(bench.table.waits.is_empty(), "seed {seed} leaves a cycle");
        bench.assert_empty();
    }
}

#[test]
fn owners_that_lock_in_one_order_are_never_victims() {
    for seed in 0..100 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut bench = Bench::default();
        let mut last_keys = [0; 8];
        for _ in 0..200 {
            let number = random.random_range(0..last_keys.len());
            let who = format!("t{number}");
            if bench.table.wait_count(&owner(&who)) == 0 {
                last_keys[number] = (last_keys[number] + random.random_range(1..3)).min(6) % 6;
                let kind = ["S", "X"][random.random_range(0..2)];
                let how = ["", "these"][random.random_range(0..2)];
                let step = if last_keys[number] == 0 {
                    "releases".into()
                } else {
                    format!("{kind}{} {how}", last_keys[number])
                };
                assert!(!bench.step(&format!("{who} {step}")).contains("victim"), "seed {seed}");
            }
        }
    }
}

#[test]
fn a_hundred_thousand_locks_change_hands_and_take_under_200_bytes_each() {
    let mut bench = Bench::default();
    // Just past a doubling of the hash table, where it is emptiest.
    let count = 114_689;
    let locks = || (0..count).map(|number| lock(number, false)).collect();
    bench.acquire("a", locks(), Holding::Nothing, 100);
    let table = &bench.table;
    let slots = table.held.capacity() * 8 / 7 * (size_of::<(LockKey, Holders)>() + 1);
    let lists = table.owners.values().map(|state| state.held.capacity() * size_of::<holders::Held>());
    // An allocator spends 64 bytes on a label of up to 56.
    assert!((slots + lists.sum::<usize>()) / count as usize + 64 < 200);

    bench.acquire("b", locks(), Holding::TheseRows, 100);
    assert_eq!(bench.step("a releases"), "a, b");
    assert_eq!(bench.table.held_count(), count as usize);
    bench.step("b releases");
    bench.assert_empty();
    assert!(bench.table.held.capacity() < 5000);
}

#[test]
fn the_list_resumes_after_any_cursor() {
    let mut bench = Bench::default();
    ["a X1 S2", "clock 7", "b S2", "c X1", "clock 9"].into_iter().for_each(|line| drop(bench.step(line)));
    let all: Vec<_> = bench.table.list(None).collect();
    let seen = all.iter().map(|(_, view)| format!("{} {} {} {:?}", view.key, view.holder, view.age_ms, view.waiters));
    assert_eq!(seen.collect::<Vec<_>>(), ["id=1 a 9 [\"c\"]", "id=2 a 9 []", "id=2 b 2 []"]);
    for (index, (cursor, _)) in all.iter().enumerate() {
        assert_eq!(bench.table.list(cursor.to_string().parse().ok()).collect::<Vec<_>>(), all[index + 1..]);
    }
}
