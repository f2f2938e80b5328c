//! The sets of rows that a total may be the sum of.

use foldhash::{HashMap, HashSet};

use super::judge::{Judge, State};
use super::labels::Strength;
use super::ledger::{Sign, hash};

/// Rounding may make a total differ from its sum by up to this share.
const MOST_ROUNDING: f64 = 0.005;
/// The most numeric columns that are tried as keys, such as a year.
const MOST_NUMERIC_KEYS: usize = 3;

#[derive(Clone, Default)]
pub(super) struct Sum {
    pub rows: usize,
    pub numbers: Vec<f64>,
    /// For each measure, how many numbers other than 0 were added.
    pub terms: Vec<usize>,
}

/// For each row of a group, the sum of some other rows. The measures in `keys` have chosen those rows.
pub(super) struct Scope {
    pub sums: Vec<Sum>,
    pub keys: Vec<usize>,
}

impl Judge<'_> {
    /// Whether one in `share` of a row's numbers is its `sum`. The others may be ratios.
    pub fn agrees(&self, row: usize, sum: &Sum, keys: &[usize], share: usize) -> bool {
        let (mut compared, mut equal) = (0, 0);
        for (measure, (&own, &sum_of_rows)) in self.ledger.numbers(row).iter().zip(&sum.numbers).enumerate() {
            if !own.is_nan() && (own != 0.0 || sum_of_rows != 0.0) && !keys.contains(&measure) {
                compared += 1;
                equal += usize::from(self.is_equal(row, measure, sum_of_rows, sum.rows));
            }
        }
        equal * share >= compared && (equal > 0 || self.ledger.rows[row].count > 0)
    }

    /// Whether one of a row's numbers is the `sum` of so many `rows`, up to rounding.
    pub fn is_equal(&self, row: usize, measure: usize, sum: f64, rows: usize) -> bool {
        let own = self.ledger.numbers(row)[measure];
        let rounding = (self.units[measure] * (0.5 + (rows as f64).sqrt())).min(MOST_ROUNDING * own.abs());
        // Whole numbers are mostly counts, which are not rounded unless the row says that it is a total.
        let is_labelled = self.sign(row).is_some_and(|sign| sign.strength > Some(Strength::Weak));
        let slack = if self.units[measure] < 1.0 || is_labelled { rounding } else { 0.0 };
        (own - sum).abs() <= slack + 1e-9 * own.abs()
    }

    pub fn add(&self, sum: &mut Sum, row: usize) {
        sum.numbers.resize(self.units.len(), 0.0);
        sum.terms.resize(self.units.len(), 0);
        if self.ledger.rows[row].count > 0 {
            sum.rows += self.ledger.rows[row].count;
            for (measure, number) in
                self.ledger.numbers(row).iter().enumerate().filter(|(_, number)| number.abs() > 0.0)
            {
                sum.numbers[measure] += number;
                sum.terms[measure] += self.ledger.rows[row].count;
            }
        }
    }

    pub fn sum(&self, rows: impl Iterator<Item = usize>) -> Sum {
        let mut sum = Sum { rows: 0, numbers: vec![0.0; self.units.len()], terms: vec![0; self.units.len()] };
        rows.for_each(|row| self.add(&mut sum, row));
        sum
    }

    pub fn scopes(&self, group: &[usize], data: &[usize], is_strong: bool) -> Vec<Scope> {
        let Some(Sign { open, .. }) = self.sign(group[0]) else { return Vec::new() };
        let mut scopes = vec![self.by_keys(group, data, Vec::new(), None)];
        let numeric = self.numeric_keys(group, data);
        scopes.extend(numeric.iter().map(|key| self.by_keys(group, data, vec![*key], None)));
        scopes.extend((numeric.len() > 1).then(|| self.by_keys(group, data, numeric, None)));
        if group.iter().any(|row| self.sign(*row).is_some_and(|sign| sign.subject.is_some())) {
            scopes.extend(open.iter().map(|dimension| self.by_keys(group, data, Vec::new(), Some(*dimension))));
        }
        let between = |start: usize, end: usize| {
            self.sum(
                data[data.partition_point(|row| *row < start)..data.partition_point(|row| *row < end)].iter().copied(),
            )
        };
        let signed = Vec::from_iter(
            (0..self.states.len()).filter(|row| matches!(self.states[*row], State::Pending | State::Total)),
        );
        for ends in [group, &signed] {
            let before = |row: usize| ends[..ends.partition_point(|end| *end < row)].last().map_or(0, |end| *end);
            let after = |row: usize| ends.get(ends.partition_point(|end| *end <= row)).map_or(usize::MAX, |end| *end);
            scopes.push(Scope { sums: group.iter().map(|&row| between(before(row), row)).collect(), keys: Vec::new() });
            scopes.push(Scope { sums: group.iter().map(|&row| between(row, after(row))).collect(), keys: Vec::new() });
        }
        scopes.extend(is_strong.then(|| Scope { sums: vec![between(0, usize::MAX); group.len()], keys: Vec::new() }));
        scopes
    }

    /// The rows that share a row's filled dimensions and numeric `keys`, and have its label's subject in the dimension `named`.
    fn by_keys(&self, group: &[usize], data: &[usize], keys: Vec<usize>, named: Option<usize>) -> Scope {
        let open = self.sign(group[0]).map_or(&[][..], |sign| &sign.open);
        let filled = Vec::from_iter((0..self.ledger.dimensions.len()).filter(|dimension| !open.contains(dimension)));
        let key = |row: usize, subject: Option<u64>| {
            let dimensions = filled.iter().map(|dimension| self.ledger.keys(row)[*dimension]);
            let numbers = keys.iter().map(|measure| self.ledger.numbers(row)[*measure].to_bits());
            dimensions.chain(numbers).chain(subject).fold(0, |key, next| hash((key, next)))
        };
        let own_key = |row: usize| key(row, named.and(self.sign(row).and_then(|sign| sign.subject)));
        let mut sums: HashMap<u64, Sum> = group.iter().map(|row| (own_key(*row), Sum::default())).collect();
        for &row in data {
            if let Some(sum) = sums.get_mut(&key(row, named.map(|dimension| self.ledger.keys(row)[dimension]))) {
                self.add(sum, row);
            }
        }
        Scope { sums: group.iter().map(|row| sums[&own_key(*row)].clone()).collect(), keys }
    }

    /// The columns of few whole numbers, in which the group has only values that other rows have.
    fn numeric_keys(&self, group: &[usize], data: &[usize]) -> Vec<usize> {
        let is_key = |measure: &usize| {
            let value = |row: &usize| self.ledger.numbers(*row)[*measure].to_bits();
            let known: HashSet<u64> = data.iter().map(value).collect();
            2 * known.len() <= data.len() && group.iter().all(|row| known.contains(&value(row)))
        };
        let whole = (0..self.units.len()).filter(|measure| self.units[*measure] == 1.0);
        whole.filter(is_key).take(MOST_NUMERIC_KEYS.min(self.units.len() - 1)).collect()
    }
}
