//! Rows as lanes that only add, for kernels that put each row in many cells.
//!
//! Moments become sums of powers about one origin for all the cells. That is several times faster than an origin for
//! each, and loses digits in a cell that lies far from it, so the result [must be checked](Addends::is_accurate).
//!
//! A sum of small whole numbers can share the row count's word, in the bits that the count never reaches.

use super::moments::Block;
use super::{Mixed, ONE, RowLanes};

/// A cell's sum of squares about the origin may be this many times that about its mean. Fourth powers then keep 11 digits.
const MOST_CANCELLATION: f64 = 256.0;

/// Some additive places of a state, and then the sums of products of some moments.
#[derive(Clone, Debug)]
pub(crate) struct Addends {
    places: Vec<usize>,
    moments: Vec<(Block, [f64; 2])>,
    /// A further place that is added to the first word, and the power of two that it is multiplied by.
    with_count: Option<(usize, f64)>,
}

/// A place whose values are whole and never negative, and their sum over all the rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WholeSum {
    pub place: usize,
    pub total: f64,
}

impl Addends {
    /// Only these places, the first of which is the row count's. `None` unless they all add.
    pub fn of_places(shape: Mixed, places: &[usize]) -> Option<Self> {
        places.iter().all(|place| *place < shape.sums).then(|| Self {
            places: places.to_vec(),
            moments: Vec::new(),
            with_count: None,
        })
    }

    /// All of a state, with origins in the middle of a sample of `rows`. `None` if it has extremes, or if it has moments and
    /// the rows are not raw.
    pub fn of_state<'a>(shape: Mixed, rows: impl Iterator<Item = &'a [u64]> + Clone, lanes: RowLanes) -> Option<Self> {
        let with_origins = |block: Block| {
            let valid = rows.clone().map(|row| block.counted(row, lanes)).filter(|(count, _)| *count != 0.0);
            let median = |variable: usize| {
                let mut values = Vec::from_iter(
                    valid.clone().map(|(_, row)| f64::from_bits(row[block.origins as usize + variable])),
                );
                values.sort_by(f64::total_cmp);
                values.get(values.len() / 2).copied().unwrap_or(0.0)
            };
            block.are_raw(lanes).then(|| (block, [0, usize::from(block.variables) - 1].map(median)))
        };
        let moments = shape.blocks().map(with_origins).collect::<Option<_>>()?;
        (shape.sums == shape.plain).then(|| Self { places: (0..shape.sums).collect(), moments, with_count: None })
    }

    /// The same in one word less, if `sum` and a count of up to `rows` fit in one exactly. Every row must count once.
    pub fn narrowed(mut self, sum: Option<WholeSum>, rows: usize) -> Self {
        let unit = (rows + 1).next_power_of_two() as f64;
        let fits = |sum: &WholeSum| (sum.total + 1.0) * unit <= (1_u64 << f64::MANTISSA_DIGITS) as f64;
        if let Some(sum) = sum.filter(|sum| fits(sum) && self.places.contains(&sum.place) && !self.has_moments()) {
            self.places.retain(|place| *place != sum.place);
            self.with_count = Some((sum.place, unit));
        }
        self
    }

    pub fn width(&self) -> usize {
        self.places.len() + self.moments.iter().map(|(block, _)| block.products()).sum::<usize>()
    }

    pub fn has_moments(&self) -> bool {
        !self.moments.is_empty()
    }

    /// Each block and its origins, with where its sums start.
    fn blocks(&self) -> impl Iterator<Item = (Block, [f64; 2], usize)> {
        self.moments.iter().scan(self.places.len(), |start, &(block, origins)| {
            *start += block.products();
            Some((block, origins, *start - block.products()))
        })
    }

    /// Converts `rows`, of which the first `kept` words stay.
    pub fn fill(&self, rows: &[u64], lanes: RowLanes, kept: usize, into: &mut Vec<u64>) {
        let (width, rows) = (kept + self.width(), rows.chunks_exact(lanes.stride));
        if self.has_moments() {
            into.clear();
        }
        into.resize(rows.len() * width, 0);
        for (to, from) in (0..kept).chain(self.places.iter().map(|place| lanes.start + place)).enumerate() {
            let pairs = into.chunks_exact_mut(width).zip(rows.clone());
            match (to == kept && lanes.omits_count, self.with_count) {
                (true, Some((place, unit))) => pairs.for_each(|(into, row)| {
                    into[to] = (1.0 + unit * f64::from_bits(row[lanes.start + place])).to_bits()
                }),
                (true, None) => pairs.for_each(|(into, _)| into[to] = ONE),
                (false, _) => pairs.for_each(|(into, row)| into[to] = row[from]),
            }
        }
        for (block, origins, start) in self.blocks() {
            let pairs = rows.clone().zip(into.chunks_exact_mut(width));
            block.add_about(origins, pairs.map(|(row, into)| (block.counted(row, lanes), &mut into[kept + start..])));
        }
    }

    /// Whether the moments of a cell have kept their digits.
    pub fn is_accurate(&self, cell: &[u64]) -> bool {
        self.blocks().all(|(block, _, start)| {
            let (count, variables) = (f64::from_bits(cell[block.count as usize]), usize::from(block.variables));
            let keeps_digits = |variable: usize| {
                let [sum, squares] = [variable, variables + 2 * variable].map(|at| f64::from_bits(cell[start + at]));
                squares <= MOST_CANCELLATION * (squares - sum * (sum / count))
            };
            count == 0.0 || (0..variables).all(keeps_digits)
        })
    }

    /// Writes a cell into a `state` that is all zero.
    pub fn restore(&self, cell: &[u64], state: &mut [u64]) {
        self.places.iter().zip(cell).for_each(|(&place, &word)| state[place] = word);
        if let Some((place, unit)) = self.with_count {
            let both = f64::from_bits(cell[0]);
            let sum = (both / unit) as i64 as f64;
            (state[0], state[place]) = ((both - sum * unit).to_bits(), sum.to_bits());
        }
        for (block, origins, start) in self.blocks().filter(|(block, ..)| cell[block.count as usize] != 0) {
            let variables = usize::from(block.variables);
            state[block.origins as usize..][..variables].copy_from_slice(&origins.map(f64::to_bits)[..variables]);
            state[block.sums as usize] = ONE;
            state[block.sums as usize + 1..][..block.products()].copy_from_slice(&cell[start..][..block.products()]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_shares_the_word_of_the_count_only_while_both_stay_exact() {
        let (rows, lanes) = (1023, RowLanes { stride: 2, start: 0, omits_count: true });
        for (total, width) in [((1_u64 << 43) - 1, 1), (1 << 43, 2)] {
            let sum = Some(WholeSum { place: 1, total: total as f64 });
            let addends = Addends::of_places(Mixed::of_sums(2), &[0, 1]).unwrap().narrowed(sum, rows);
            let values = std::iter::repeat_n(1, rows - 1).chain([total - rows as u64 + 1]);
            let (mut words, mut state) = (Vec::new(), [0; 2]);
            addends.fill(&Vec::from_iter(values.flat_map(|value| [0, (value as f64).to_bits()])), lanes, 0, &mut words);
            let added = |at: usize| words.iter().skip(at).step_by(width).map(|word| f64::from_bits(*word)).sum::<f64>();
            addends.restore(&Vec::from_iter((0..width).map(|at| added(at).to_bits())), &mut state);
            assert_eq!((addends.width(), state.map(f64::from_bits)), (width, [rows as f64, total as f64]));
        }
    }
}
