//! Merging one state into another.

use super::ONE;
use super::moments::{Block, MAX_MOMENTS};

/// Where the lanes are in packed rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowLanes {
    /// The words in a row.
    pub stride: usize,
    /// The word of the first lane, which is the row count.
    pub start: usize,
    /// Whether every row counts once. The count is then not stored, and its word holds something else.
    pub omits_count: bool,
}

impl RowLanes {
    /// Rows that are whole states.
    #[inline(always)]
    pub fn of_states(width: usize) -> Self {
        Self { stride: width, start: 0, omits_count: false }
    }

    /// How many lanes a row has, which is fewer than a state has if it is raw.
    #[inline(always)]
    pub fn width(self) -> usize {
        self.stride - self.start
    }

    /// The lane at `place` of a row.
    #[inline(always)]
    pub fn get(self, row: &[u64], place: usize) -> u64 {
        if place == 0 && self.omits_count { ONE } else { row[self.start + place] }
    }
}

/// How the lanes of a state merge. Kernels are generic over this, so common widths unroll.
pub(crate) trait Fold: Copy + Send + Sync {
    fn width(self) -> usize;

    /// Merges the state at the start of `from` into that at the start of `into`. Either slice may be longer.
    #[inline(always)]
    fn fold(self, into: &mut [u64], from: &[u64]) {
        self.fold_row(into, from, RowLanes::of_states(self.width()));
    }

    /// Likewise for a packed row.
    fn fold_row(self, into: &mut [u64], row: &[u64], lanes: RowLanes);

    /// Merges each of `rows` into the state at its entry of `starts`.
    fn scatter(self, rows: &[u64], lanes: RowLanes, starts: &[u32], states: &mut [u64]);

    /// Merges each of `rows`, which are whole states, into cell `first * step + second` for its entries of those two lists.
    fn scatter_pairs(self, rows: &[u64], [firsts, seconds]: [&[u32]; 2], step: u32, cells: &mut [u64]) {
        let start = |(first, second): (&u32, &u32)| (first * step + second) * self.width() as u32;
        let starts = Vec::from_iter(firsts.iter().zip(seconds).map(start));
        self.scatter(rows, RowLanes::of_states(self.width()), &starts, cells);
    }
}

#[inline(always)]
fn add(a: u64, b: u64) -> u64 {
    (f64::from_bits(a) + f64::from_bits(b)).to_bits()
}

/// `WIDTH` additive lanes.
#[derive(Clone, Copy)]
pub(crate) struct Sums<const WIDTH: usize>;

impl<const WIDTH: usize> Sums<WIDTH> {
    #[inline(always)]
    fn scatter_as(self, rows: &[u64], lanes: RowLanes, starts: &[u32], states: &mut [u64]) {
        by_eights(
            rows,
            lanes.stride,
            starts,
            #[inline(always)]
            |start, row| self.fold_row(&mut states[start..], row, lanes),
        );
    }
}

impl<const WIDTH: usize> Fold for Sums<WIDTH> {
    #[inline(always)]
    fn width(self) -> usize {
        WIDTH
    }

    #[inline(always)]
    fn fold_row(self, into: &mut [u64], row: &[u64], lanes: RowLanes) {
        let (into, from) = (&mut into[..WIDTH], &row[lanes.start..][..WIDTH]);
        let lanes = RowLanes { start: 0, ..lanes };
        let merged: [u64; WIDTH] = std::array::from_fn(|place| add(into[place], lanes.get(from, place)));
        into.copy_from_slice(&merged);
    }

    #[inline(always)]
    fn scatter(self, rows: &[u64], lanes: RowLanes, starts: &[u32], states: &mut [u64]) {
        // The usual rows have one word of fields, and a stride that is known needs no checks.
        match (lanes.stride - WIDTH, lanes.start, lanes.omits_count) {
            (0, 0, true) => {
                self.scatter_as(rows, RowLanes { stride: WIDTH, start: 0, omits_count: true }, starts, states)
            }
            (1, 1, false) => {
                self.scatter_as(rows, RowLanes { stride: WIDTH + 1, start: 1, omits_count: false }, starts, states)
            }
            (1, 1, true) => {
                self.scatter_as(rows, RowLanes { stride: WIDTH + 1, start: 1, omits_count: true }, starts, states)
            }
            _ => self.scatter_as(rows, lanes, starts, states),
        }
    }

    #[inline(never)]
    fn scatter_pairs(self, rows: &[u64], [firsts, seconds]: [&[u32]; 2], step: u32, cells: &mut [u64]) {
        let (cells, (rows, last_rows)) =
            (cells.as_chunks_mut::<WIDTH>().0, rows.as_chunks::<WIDTH>().0.as_chunks::<8>());
        let ((firsts, last_firsts), (seconds, last_seconds)) = (firsts.as_chunks::<8>(), seconds.as_chunks::<8>());
        for ((firsts, seconds), rows) in firsts.iter().zip(seconds).zip(rows) {
            let numbers: [u32; 8] = std::array::from_fn(|row| firsts[row] * step + seconds[row]);
            (0..8).for_each(|row| self.fold(&mut cells[numbers[row] as usize], &rows[row]));
        }
        for ((first, second), row) in last_firsts.iter().zip(last_seconds).zip(last_rows) {
            self.fold(&mut cells[(first * step + second) as usize], row);
        }
    }
}

/// Eight addresses are read before any state is written. Where loads may not overtake stores, as on
/// most cloud machines, each update would otherwise wait for the address of the one before.
#[inline(always)]
fn by_eights(rows: &[u64], stride: usize, starts: &[u32], mut add: impl FnMut(usize, &[u64])) {
    let (eights, rest) = starts.as_chunks::<8>();
    for (&starts, rows) in eights.iter().zip(rows.chunks_exact(8 * stride)) {
        for (row, start) in starts.into_iter().enumerate() {
            add(start as usize, &rows[row * stride..][..stride]);
        }
    }
    for (&start, row) in rest.iter().zip(rows[8 * eights.len() * stride..].chunks_exact(stride)) {
        add(start as usize, row);
    }
}

/// `sums` additive lanes, extremes up to `plain`, then moments up to `width`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mixed {
    pub sums: usize,
    pub plain: usize,
    pub width: usize,
    pub blocks: [Option<Block>; MAX_MOMENTS],
}

impl Mixed {
    /// Additive lanes alone.
    pub fn of_sums(width: usize) -> Self {
        Self { sums: width, plain: width, width, blocks: Default::default() }
    }

    #[inline(always)]
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.blocks.iter().map_while(|block| *block)
    }

    /// Merges a single lane that is not of moments.
    #[inline(always)]
    pub fn fold_lane(self, place: usize, into: &mut u64, from: u64) {
        *into = if place < self.sums { add(*into, from) } else { from.max(*into) };
    }
}

impl Fold for Mixed {
    #[inline(always)]
    fn width(self) -> usize {
        self.width
    }

    #[inline(always)]
    fn fold_row(self, into: &mut [u64], row: &[u64], lanes: RowLanes) {
        self.blocks().for_each(|block| block.scatter(std::iter::once((0, row)), lanes, into));
        into[0] = add(into[0], lanes.get(row, 0));
        let ((sums, extremes), from) = (into[..self.plain].split_at_mut(self.sums), &row[lanes.start..]);
        sums.iter_mut().zip(from).skip(1).for_each(|(into, &from)| *into = add(*into, from));
        extremes.iter_mut().zip(&from[self.sums..]).for_each(|(into, &from)| *into = from.max(*into));
    }

    /// A pass for each few lanes, so that each loop is unrolled.
    fn scatter(self, rows: &[u64], lanes: RowLanes, starts: &[u32], states: &mut [u64]) {
        for block in self.blocks() {
            block.scatter(
                starts.iter().map(|&start| start as usize).zip(rows.chunks_exact(lanes.stride)),
                lanes,
                states,
            );
        }
        for first in (0..self.sums).step_by(4) {
            let lanes = RowLanes { start: lanes.start + first, omits_count: lanes.omits_count && first == 0, ..lanes };
            let states = &mut states[first..];
            match self.sums - first {
                1 => Sums::<1>.scatter(rows, lanes, starts, states),
                2 => Sums::<2>.scatter(rows, lanes, starts, states),
                3 => Sums::<3>.scatter(rows, lanes, starts, states),
                _ => Sums::<4>.scatter(rows, lanes, starts, states),
            }
        }
        for place in self.sums..self.plain {
            by_eights(rows, lanes.stride, starts, |start, row| {
                states[start + place] = states[start + place].max(row[lanes.start + place])
            });
        }
    }
}

/// Evaluates `$body` with `$fold` bound to the fastest [`Fold`] for a [`Mixed`] shape.
macro_rules! with_fold {
    ($shape:expr, |$fold:ident| $body:expr) => {
        with_fold!($shape, $fold, $body, 1 2 3 4 5 6)
    };
    ($shape:expr, $fold:ident, $body:expr, $($width:literal)*) => {
        match $shape {
            $($crate::state::lanes::Mixed { sums: $width, width: $width, .. } => {
                let $fold = $crate::state::lanes::Sums::<$width>;
                $body
            })*
            $fold => $body,
        }
    };
}
pub(crate) use with_fold;
