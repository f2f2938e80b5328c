//! Tells totals from rows.
//!
//! A total has a *sign*, which is a label or blank dimensions, and numbers that are the sum of a *scope* of other rows.
//! Rows with the same kind of sign are judged as a *group*, the finest first:
//!
//! ```text
//! North  Lamp  1
//! North  Desk  2
//! North        3   the rows that have its region
//! South  Lamp  4
//! South        4   one row is no evidence, but the rest of its group is
//! Total        7   all the rows
//! ```
//!
//! The scope is all the rows, those just above or below, or those that share the other dimensions. The sums may be
//! rounded, and some columns may be ratios. A sign that may be an ordinary value, such as a bare `Total`, `All` or a
//! blank, also needs the rows like it to account for 80% of the table. A row labelled `Average` is left out if it is
//! the mean. In a compact pivot table, the groups' unlabelled totals are left out if every group adds up, and the
//! groups to the grand total.

use std::collections::BTreeMap;

use super::labels::{Strength, starts_with_word};
use super::ledger::{Ledger, Sign};
use super::scopes::{Scope, Sum};
use crate::error::Result;
use crate::source::Stop;

/// Totals without a sure label must cover this share of the rows between them, which chance agreements do not.
const LEAST_COVERED: f64 = 0.8;
const MOST_LEVELS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Data,
    Pending,
    Total,
    /// It has a sign, but its numbers do not agree.
    Kept,
}

pub(super) struct Judge<'a> {
    pub ledger: &'a Ledger<'a>,
    pub states: Vec<State>,
    /// For each measure, the value of its last digit.
    pub units: Vec<f64>,
}

impl<'a> Judge<'a> {
    pub fn new(ledger: &'a Ledger) -> Self {
        let unit = |measure: usize| {
            let is_multiple = |unit: f64, row: usize| {
                let units = ledger.numbers(row)[measure] / unit;
                units.is_nan() || (units - units.round()).abs() < 1e-4
            };
            [1.0, 0.1, 0.01, 1e-3, 1e-4]
                .into_iter()
                .find(|unit| (0..ledger.rows.len()).all(|row| is_multiple(*unit, row)))
        };
        let units = (0..ledger.measures.len()).map(|measure| unit(measure).unwrap_or(1e-5)).collect();
        Self { ledger, states: vec![State::Data; ledger.rows.len()], units }
    }

    pub fn sign(&self, row: usize) -> Option<&'a Sign> {
        self.ledger.rows[row].sign.as_deref()
    }

    /// Settles every row's state, and returns the kept rows of which the user should hear.
    pub fn all(&mut self, stop: &Stop) -> Result<Vec<usize>> {
        let mut groups: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for row in 0..self.states.len() {
            self.states[row] = match self.sign(row) {
                Some(Sign { strength: Some(Strength::Result | Strength::Average), .. }) => State::Kept,
                Some(sign) => {
                    groups.entry((sign.open.len(), sign.strength, &sign.open)).or_default().push(row);
                    State::Pending
                }
                None => State::Data,
            };
        }
        let derived = Vec::from_iter((0..self.states.len()).filter(|row| self.states[*row] == State::Kept));
        // Ordinary NULLs add up to far less than the other rows do.
        let data = self.sum((0..self.states.len()).filter(|row| self.states[*row] == State::Data));
        groups.retain(|(_, strength, _), rows| {
            let is_large = |(own, all): (&f64, &f64)| *all != 0.0 && 2.0 * own.abs() >= all.abs();
            let may_be_totals = *strength > Some(Strength::Weak)
                || self.stands_apart(rows)
                || self.sum(rows.iter().copied()).numbers.iter().zip(&data.numbers).any(is_large);
            rows.iter().filter(|_| !may_be_totals).for_each(|row| self.states[*row] = State::Data);
            may_be_totals
        });
        let mut doubtful = Vec::new();
        for ((open, strength, _), group) in &groups {
            stop.check()?;
            let (is_strong, is_grand) = (*strength > Some(Strength::Weak), *open == self.ledger.dimensions.len());
            let agreed = self.agreed(group, *strength);
            let is_odd = agreed.contains(&true)
                || self.stands_apart(group)
                || group.iter().all(|row| self.sign(*row).is_some_and(|sign| starts_with_word(&sign.label.start)))
                || (is_grand && *group == [self.states.len() - 1]);
            for (&row, is_agreed) in group.iter().zip(agreed) {
                self.states[row] = if is_agreed { State::Total } else { State::Kept };
                doubtful.extend((!is_agreed && (is_strong || is_odd)).then_some(row));
            }
        }
        // A grand total may include a company named Total. One that has no numbers has nothing to disagree with.
        let others = self.sum((0..self.states.len()).filter(|row| self.states[*row] != State::Total));
        let has_totals = self.states.contains(&State::Total);
        doubtful.retain(|&row| {
            let own = self.sum([row].into_iter());
            let rest = Sum {
                rows: others.rows - own.rows,
                numbers: others.numbers.iter().zip(&own.numbers).map(|(all, own)| all - own).collect(),
                terms: Vec::new(),
            };
            let is_grand = self.sign(row).is_some_and(|sign| sign.open.len() == self.ledger.dimensions.len());
            let is_sure = self.sign(row).is_some_and(|sign| sign.strength == Some(Strength::Sure));
            let is_empty = if is_sure && has_totals {
                own.numbers.iter().all(|number| *number == 0.0)
            } else {
                is_grand && own.rows == 0
            };
            let is_total = is_empty || (is_grand && rest.rows > 1 && self.agrees(row, &rest, &[], 2));
            self.states[row] = if is_total { State::Total } else { State::Kept };
            !is_total
        });
        if let [grand] = doubtful[..]
            && let Some(heads) = self.heads_of_groups(grand)
        {
            heads.into_iter().chain(doubtful.drain(..)).for_each(|row| self.states[row] = State::Total);
        }
        let (has_totals, mut mean) = (self.states.contains(&State::Total), data);
        mean.numbers.iter_mut().for_each(|sum| *sum /= mean.rows as f64);
        for row in derived {
            let is_average = self.sign(row).is_some_and(|sign| {
                sign.strength == Some(Strength::Average) && sign.open.len() == self.ledger.dimensions.len()
            });
            match is_average && has_totals && self.agrees(row, &mean, &[], 2) {
                true => self.states[row] = State::Total,
                false => doubtful.extend(has_totals.then_some(row)),
            }
        }
        Ok(doubtful)
    }

    /// Whether a group's labels, such as `Transactions Total`, are unlikely to be names by where they stand.
    fn stands_apart(&self, group: &[usize]) -> bool {
        let last = self.ledger.rows.iter().rposition(|row| row.count > 0);
        let ends_table = |row: usize, sign: &Sign| {
            group.len() == 1
                && Some(row) == last
                && sign.subject.is_some()
                && sign.open.len() == self.ledger.dimensions.len()
        };
        group.iter().all(|&row| self.sign(row).is_some_and(|sign| sign.is_out_of_place || ends_table(row, sign)))
    }

    /// A compact pivot table has each group's total above its rows, with nothing to tell them apart. The other rows then add
    /// up to the `grand` total once for each level.
    fn heads_of_groups(&self, grand: usize) -> Option<Vec<usize>> {
        let rows =
            Vec::from_iter((0..self.states.len()).filter(|row| *row != grand && self.states[*row] != State::Total));
        let all = self.sum(rows.iter().copied());
        let times = |(sum, total): (&f64, &f64)| {
            (2..=MOST_LEVELS).find(|levels| *total != 0.0 && (sum / total - *levels as f64).abs() < 1e-4)
        };
        let levels = all.numbers.iter().zip(self.ledger.numbers(grand)).find_map(times)?;
        let (mut rest, mut heads) = (&rows[..], Vec::new());
        self.take_group(grand, levels, &mut rest, &mut heads)?;
        (rest.is_empty() && heads.len() > 1).then_some(heads)
    }

    /// Takes rows off `rest` until they add up to `head`. Unless `levels` is 1, each is a head itself.
    fn take_group(&self, head: usize, levels: usize, rest: &mut &[usize], heads: &mut Vec<usize>) -> Option<()> {
        let mut sum = Sum::default();
        while sum.rows == 0 || !self.agrees(head, &sum, &[], 2) {
            let row = *rest.split_off_first()?;
            self.add(&mut sum, row);
            if levels > 1 {
                heads.push(row);
                self.take_group(row, levels - 1, rest, heads)?;
            }
        }
        Some(())
    }

    /// For each row of a group, whether it is a total.
    fn agreed(&self, group: &[usize], strength: Option<Strength>) -> Vec<bool> {
        let (mut best, is_strong) = (vec![false; group.len()], strength > Some(Strength::Weak));

        let least_agreed = if is_strong { 0.5 } else { LEAST_COVERED } * group.len() as f64;
        for with_kept in [false, true].into_iter().take(1 + usize::from(self.states.contains(&State::Kept))) {
            let is_data =
                |row: &usize| self.states[*row] == State::Data || (with_kept && self.states[*row] == State::Kept);
            let data = Vec::from_iter((0..self.states.len()).filter(is_data));
            let all: usize = data.iter().map(|row| self.ledger.rows[*row].count).sum();
            for Scope { sums, keys } in self.scopes(group, &data, is_strong) {
                let agrees = |(row, sum): (&usize, &Sum)| {
                    sum.rows > 0 && self.agrees(*row, sum, &keys, if is_strong { 4 } else { 2 })
                };
                let agreed = Vec::from_iter(group.iter().zip(&sums).map(agrees));
                let covered = || sums.iter().zip(&agreed).filter(|(_, is_agreed)| **is_agreed).map(|(sum, _)| sum.rows);
                // Of a company's rows or of NULLs, a few agree by chance, and most of all with just one other row.
                let is_shown = covered().any(|rows| rows > 1 || (is_strong && all == 1))
                    && covered().sum::<usize>() as f64 >= LEAST_COVERED * all as f64
                    && (covered().count() as f64 >= least_agreed || (is_strong && covered().any(|rows| rows == all)));
                if is_shown || strength == Some(Strength::Sure) {
                    best.iter_mut().zip(&agreed).for_each(|(best, is_agreed)| *best |= is_agreed);
                }
            }
        }
        best
    }
}
