//! The steps of a table, and its season.

use super::tuning::{GAINS, LEARNT_SEASONS, REMEMBERED_SEASONS, STEADY_SEASONS, WINDOW};

/// Evenly spaced steps on the local clock, from the table's first time to its last.
#[derive(Clone, Debug, Default)]
pub struct Steps {
    /// The step of each of the time's values, or `None` for NULL.
    pub of_times: Vec<Option<u32>>,
    /// For each step, whether it is neither judged nor learnt from, as a holiday is.
    pub skipped: Vec<bool>,
    /// The periods that the calendar suggests, in ascending order. With none, any is tried.
    pub candidates: Vec<usize>,
    /// The season if none of them shows.
    pub least_season: usize,
    /// The season, if the user gave one.
    pub season: Option<usize>,
}

/// The period of the profiles, in steps. It is 1 for none.
#[derive(Clone, Copy, Debug)]
pub(super) struct Season(pub usize);

impl Season {
    /// The steps that count as one season in a length of time.
    pub fn cycle(self) -> usize {
        if self.0 > 1 { self.0 } else { WINDOW }
    }

    /// The first step that is judged.
    pub fn learning(self) -> usize {
        LEARNT_SEASONS * self.cycle()
    }

    pub fn memory(self) -> usize {
        REMEMBERED_SEASONS * self.cycle()
    }

    /// The gain of each smoother. The first is the steady one.
    pub fn gains(self) -> [f64; 3] {
        [((STEADY_SEASONS * self.cycle()) as f64).recip(), GAINS[0], GAINS[1]]
    }

    /// What is left after a step of the weight of an error.
    pub fn discount(self) -> f64 {
        1.0 - 1.0 / self.memory() as f64
    }
}

impl Steps {
    pub(super) fn count(&self) -> usize {
        self.skipped.len()
    }

    pub(super) fn is_skipped(&self, step: usize) -> bool {
        self.skipped[step]
    }

    /// It is inferred from the first seasons of the whole's `values` alone, so that later steps do not change it.
    pub(super) fn season_of(&self, values: &[f64]) -> Season {
        let inferred = || {
            let fitting = self.candidates.iter().copied().filter(|period| period * LEARNT_SEASONS <= values.len());
            let candidates = Vec::from_iter(fitting);
            if candidates.is_empty() && !self.candidates.is_empty() {
                return 1;
            }
            let learnt = Season(candidates.last().copied().unwrap_or(1)).learning().min(values.len());
            let known = |step: usize| if self.is_skipped(step) { f64::NAN } else { values[step] };
            mra_stats::season::infer(&Vec::from_iter((0..learnt).map(known)), &candidates)
        };
        Season(self.season.unwrap_or_else(|| inferred().max(self.least_season)))
    }

    /// The steps before `end` that are at the same place in the season as `step`, the latest first.
    pub(super) fn like(&self, step: usize, end: usize, season: Season) -> impl Iterator<Item = usize> {
        (step % season.0..end).step_by(season.0).rev().filter(|&other| !self.is_skipped(other))
    }
}
