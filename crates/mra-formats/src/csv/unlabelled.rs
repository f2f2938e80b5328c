//! Rows that have no sign, but whose numbers are the sums of other rows, as under a label that is not known.

use super::judge::{Judge, State};
use super::scopes::Sum;

/// The odds against a chance agreement that the first or last row must have, and any other.
const ODDS_AT_AN_END: f64 = 40.0;
const ODDS_ELSEWHERE: f64 = 1000.0;

impl Judge<'_> {
    /// Those that add up all the other rows, or else the rows above them.
    pub fn unlabelled(&self) -> Vec<usize> {
        let is_data = |row: &usize| self.states[*row] == State::Data && self.ledger.rows[*row].count > 0;
        let data = Vec::from_iter((0..self.states.len()).filter(is_data));
        let is_sum = |row: usize, sum: &Sum| {
            let is_at_an_end = [data.first(), data.last()].contains(&Some(&row));
            self.ledger.rows[row].count == 1
                && sum.rows > 1
                && self.agrees(row, sum, &[], 2)
                && self.odds(row, sum) >= if is_at_an_end { ODDS_AT_AN_END } else { ODDS_ELSEWHERE }
        };
        let (all, mut rest) = (self.sum(data.iter().copied()), Sum::default());
        let is_sum_of_rest = |row: &&usize| {
            rest.rows = all.rows - 1;
            rest.numbers.clear();
            rest.numbers.extend(all.numbers.iter().zip(self.ledger.numbers(**row)).map(|(all, own)| all - own));
            rest.terms.clear();
            rest.terms.extend(all.terms.iter().map(|terms| terms.saturating_sub(1)));
            is_sum(**row, &rest)
        };
        if let Some(grand) = data.iter().find(is_sum_of_rest) {
            return vec![*grand];
        }
        // A block ends at a sum. Once one is found, a shorter block will do.
        let (mut block, mut above, mut found) = (Sum::default(), Sum::default(), Vec::new());
        for &row in &data {
            let is_like_the_others = !found.is_empty() && block.rows > 1 && self.agrees(row, &block, &[], 2);
            if is_like_the_others || is_sum(row, &block) || is_sum(row, &above) {
                found.push(row);
                block = Sum::default();
            } else {
                self.add(&mut block, row);
                self.add(&mut above, row);
            }
        }
        found
    }

    /// Roughly, the odds against a row agreeing with `sum` by chance. They grow with the digits that agree, other than
    /// zeros at the end, and with the numbers that were added up.
    fn odds(&self, row: usize, sum: &Sum) -> f64 {
        let mut odds = 1.0;
        for (measure, (&own, &of_rows)) in self.ledger.numbers(row).iter().zip(&sum.numbers).enumerate() {
            let mut digits = (own / self.units[measure]).abs().round();
            if digits > 0.0 && digits.is_finite() && self.is_equal(row, measure, of_rows, sum.rows) {
                while digits % 10.0 == 0.0 {
                    digits /= 10.0;
                }
                odds *= match sum.terms[measure] {
                    0 | 1 => 1.0,
                    // Any three numbers that go up in equal steps from 0 add up so.
                    2 => digits.cbrt(),
                    terms => digits * 2_f64.powi(terms.min(20) as i32 - 3),
                };
            }
        }
        odds
    }
}
