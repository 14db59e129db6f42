//! Seeded choices.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub struct RandomSource(RefCell<StdRng>);

impl RandomSource {
    pub fn new(seed: u64) -> Self {
        Self(RefCell::new(StdRng::seed_from_u64(seed)))
    }

    pub fn between(&self, range: RangeInclusive<usize>) -> usize {
        self.0.borrow_mut().random_range(range)
    }

    pub fn percent(&self, chance: usize) -> bool {
        self.between(0..=99) < chance
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        *self.among(choices)
    }

    pub fn among<'a, T>(&self, choices: &'a [T]) -> &'a T {
        &choices[self.between(0..=choices.len() - 1)]
    }

    /// One of `choices`, if there is any.
    pub fn any<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<T> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.between(0..=choices.len() - 1)))
    }

    /// `text`, or nothing.
    pub fn maybe<'a>(&self, chance: usize, text: &'a str) -> &'a str {
        if self.percent(chance) { text } else { "" }
    }
}
