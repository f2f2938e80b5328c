//! Whether a sum counts twice, because the table has rows of totals.

use arrow::util::display::array_value_to_string;
use mra_profile::totals::{Largest, is_named_as_total};

use crate::cells::Cells;
use crate::change::Metric;
use crate::columns::Meaning;

impl Cells<'_, '_> {
    /// Tells of each value that is the total of its dimension's others on both sides, or is the largest and is named as a total.
    pub fn tell_of_totals(&self) {
        let (change, table) = (self.reader.change, self.table());
        for (at, view) in self.views.iter().enumerate().filter(|_| change.metric == Metric::Sum) {
            let (Meaning::Values(named), source) = (&view.meaning, view.recoding.source) else { continue };
            let largest = [0, 1].map(|side| {
                let [mut rows, mut sums] = [(); 2].map(|()| vec![0.0; table.dimensions[at].codes as usize]);
                for (&code, sides) in table.codes[at].iter().zip(&self.sides[0]) {
                    rows[code as usize] += sides[side].rows;
                    sums[code as usize] += sides[side].y;
                }
                Largest::of(&rows, &sums)
            });
            if let [Some(control), Some(test)] = largest
                && let Some(&value) = named.get(test.value).filter(|_| control.value == test.value)
                && let Ok(text) = array_value_to_string(&change.rows.values[source], value as usize)
                && ((control.is_sum && test.is_sum) || is_named_as_total(&text))
            {
                (change.on_total)(source, &text);
            }
        }
    }
}
