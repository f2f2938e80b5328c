//! Rows as lanes that only add, for kernels that put each row in many cells.
//!
//! Moments become sums of powers about one origin for all the cells. That is several times faster than an origin for
//! each, and loses digits in a cell that lies far from it, so the result [must be checked](Addends::is_accurate).

use super::moments::Block;
use super::{Mixed, ONE, RowLanes};

/// A cell's sum of squares about the origin may be this many times that about its mean. Fourth powers then keep 11 digits.
const MOST_CANCELLATION: f64 = 256.0;

/// Some additive places of a state, and then the sums of products of some moments.
#[derive(Clone, Debug)]
pub(crate) struct Addends {
    places: Vec<usize>,
    moments: Vec<(Block, [f64; 2])>,
}

impl Addends {
    /// Only these places, the first of which is the row count's. `None` unless they all add.
    pub fn of_places(shape: Mixed, places: &[usize]) -> Option<Self> {
        places.iter().all(|place| *place < shape.sums).then(|| Self { places: places.to_vec(), moments: Vec::new() })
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
        (shape.sums == shape.plain).then(|| Self { places: (0..shape.sums).collect(), moments })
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
            match to == kept && lanes.omits_count {
                true => pairs.for_each(|(into, _)| into[to] = ONE),
                false => pairs.for_each(|(into, row)| into[to] = row[from]),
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
        for (block, origins, start) in self.blocks().filter(|(block, ..)| cell[block.count as usize] != 0) {
            let variables = usize::from(block.variables);
            state[block.origins as usize..][..variables].copy_from_slice(&origins.map(f64::to_bits)[..variables]);
            state[block.sums as usize] = ONE;
            state[block.sums as usize + 1..][..block.products()].copy_from_slice(&cell[start..][..block.products()]);
        }
    }
}
