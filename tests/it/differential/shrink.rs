//! Reduces a case to the lines that its breach needs.

use super::case::Case;
use super::tally::Tally;
use super::trial::{Bench, Breach};

/// The most runs that are spent on one case.
const MAX_RUNS: usize = 150;

/// Removes the part of that number, counted from the end, and says whether there was one.
type Cut = fn(&mut Case, usize) -> bool;

/// Large parts come first, and rows before the tables that hold them.
const CUTS: [Cut; 6] = [
    |case, number| remove([&mut case.episodes], number),
    |case, number| remove(case.episodes.iter_mut().map(|episode| &mut episode.transactions), number),
    |case, number| remove(case.transactions_mut().map(|transaction| &mut transaction.steps), number),
    |case, number| remove(case.episodes.iter_mut().map(|episode| &mut episode.fill), number),
    |case, number| remove([&mut case.schema], number),
    |case, number| remove(case.episodes.iter_mut().map(|episode| &mut episode.session), number),
];

fn remove<'a, T: 'a>(lists: impl IntoIterator<Item = &'a mut Vec<T>>, mut from_end: usize) -> bool {
    for list in lists.into_iter().collect::<Vec<_>>().into_iter().rev() {
        if from_end < list.len() {
            list.remove(list.len() - 1 - from_end);
            return true;
        }
        from_end -= list.len();
    }
    false
}

/// Returns the smallest case found that breaks the same rule, or `None` if the breach does not come again.
pub async fn shrink(bench: &Bench<'_>, mut case: Case, breach: &Breach) -> Option<(Case, Breach)> {
    let breaks = async |case: &Case| {
        bench.run(case, &mut Tally::default()).await.err().filter(|again| again.rule == breach.rule)
    };
    let (episode, transaction) = breach.place;
    case.episodes.truncate(episode + 1);
    case.episodes[episode].transactions.truncate(transaction + 1);

    // Most breaches need only their own episode.
    let alone = Case { episodes: vec![case.episodes[episode].clone()], ..case.clone() };
    let mut smallest = match breaks(&alone).await {
        Some(again) => (alone, again),
        None => breaks(&case).await.map(|again| (case, again))?,
    };
    let mut runs = 0;
    for cut in CUTS {
        let mut number = 0;
        while runs < MAX_RUNS {
            let mut smaller = smallest.0.clone();
            if !cut(&mut smaller, number) {
                break;
            }
            runs += 1;
            match breaks(&smaller).await {
                Some(again) => smallest = (smaller, again),
                None => number += 1,
            }
        }
    }
    Some(smallest)
}
