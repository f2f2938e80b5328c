//! Whether the two sides of a change are periods of different lengths.

use std::collections::BTreeSet;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Date32Type;
use mra_cube::Block;

use crate::{Change, Result};

impl Change<'_> {
    /// The days that each side covers, by an ordered `dimension` of dates, if one side follows the other and they are unlike.
    pub fn unequal_spans(&self, dimension: usize) -> Result<Option<[i64; 2]>> {
        let dates = self.rows.values[dimension].as_primitive::<Date32Type>();
        let note = |seen: &mut Vec<[bool; 2]>, block: &Block| {
            for (at, side) in block.positions(dimension).into_iter().zip(self.sides_of(block)) {
                side.into_iter().for_each(|side| seen[at as usize][usize::from(side)] = true);
            }
        };
        let shares = self.rows.fold(vec![[false; 2]; dates.len()], note)?;
        let has = |side: usize, at: usize| dates.is_valid(at) && shares.iter().any(|seen| seen[at][side]);
        Ok(unequal(
            [0, 1].map(|side| (0..dates.len()).filter(|&at| has(side, at)).map(|at| dates.value(at).into()).collect()),
        ))
    }
}

/// A side runs from its first day to one step after its last. Where days are missing, so may its first and last be, and so the sides
/// must differ by the longest run of missing days and half a step.
fn unequal(sides: [BTreeSet<i64>; 2]) -> Option<[i64; 2]> {
    let gaps = || sides.iter().flat_map(|days| days.iter().zip(days.iter().skip(1)).map(|(day, next)| next - day));
    let [control, test] = sides.each_ref().map(|days| days.first().zip(days.last()));
    let ([control, test], step) = ([control?, test?], gaps().min()?);
    let spans = [control, test].map(|(first, last)| last - first + step);
    let are_apart = control.1 < test.0 || test.1 < control.0;
    (are_apart && 2 * (spans[0] - spans[1]).abs() > 2 * gaps().max()? - step).then_some(spans)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_periods_that_differ_by_a_step_are_unequal() {
        let weeks = |range: std::ops::Range<i64>| range.map(|week| 7 * week).collect();
        assert_eq!(unequal([weeks(0..52), weeks(52..105)]), Some([364, 371]));
        assert_eq!(unequal([weeks(0..52), weeks(52..104)]), None);
        assert_eq!(unequal([weeks(0..52), weeks(10..20)]), None);
        assert_eq!(unequal([[0, 31, 59].into(), [90, 120, 151].into()]), None);
        assert_eq!(unequal([[0, 1, 60, 99].into(), [130, 150, 190].into()]), None);
        assert_eq!(unequal([[0].into(), [7].into()]), None);
    }
}
