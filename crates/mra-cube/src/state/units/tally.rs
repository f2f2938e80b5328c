//! Works out the moments of some cells, from rows that come in the order of their units.

use std::hint::black_box;

use mra_stats::moments::{Shape, add_row};

use super::Units;
use super::totals::add_compensated;

/// Rows are taken this many at a time, so that one word can say which of them have ended a unit.
const RUN: usize = 64;

/// The rows of a block that count.
#[derive(Default)]
pub(crate) struct UnitRows {
    /// Each one's position in the block.
    pub(super) positions: Vec<u32>,
    pub(super) ranks: Vec<u32>,
    /// The variables of one row after another.
    values: Vec<f64>,
}

impl UnitRows {
    /// Reads the block whose rows have these `numbers`.
    pub fn read(&mut self, units: &Units, numbers: &[u32]) {
        let counts = |&position: &u32| {
            units.valid.as_ref().is_none_or(|valid| valid.is_valid(numbers[position as usize] as usize))
        };
        self.positions.clear();
        self.positions.extend((0..numbers.len() as u32).filter(counts));
        let rows = || self.positions.iter().map(|&position| numbers[position as usize] as usize);
        self.ranks.clear();
        units.ranks.iter().for_each(|ranks| self.ranks.extend(rows().map(|row| ranks.of_rows[row])));
        self.ranks.resize(self.positions.len(), 0);
        let width = units.variables.len();
        self.values.resize(self.positions.len() * width, 0.0);
        for (variable, column) in units.variables.iter().enumerate() {
            self.values.chunks_exact_mut(width).zip(rows()).for_each(|(values, row)| values[variable] = column[row]);
        }
    }
}

/// The moments so far of some cells, and the totals of the unit that each is in the middle of.
pub(crate) struct UnitTally<'a> {
    units: &'a Units,
    /// For each cell a *head*, the totals' bits, and those of their rounding errors unless they have none. A head has the
    /// cell's slot in its high half and the unit's rank in its low half.
    /// Slot 0 is a cell that is not wanted, and rank 0 one that has had no unit.
    open: Vec<u64>,
    /// A state for each slot.
    states: Vec<f64>,
    /// Scratch space for the cells of the rows that count.
    counted: Vec<u32>,
}

/// Calls a method with the number of variables, of words in an open cell, and of sums in a state.
macro_rules! by_shape {
    ($tally:expr, $method:ident $arguments:tt) => {
        by_shape!(@ $tally, $method $arguments, (1 4 5) (2 4 15) (3 4 35) (4 4 70)
            (1 2 3) (2 2 6) (3 2 10) (4 2 15) (5 2 21) (6 2 28) (7 2 36) (8 2 45))
    };
    (@ $tally:expr, $method:ident $arguments:tt, $(($variables:literal $order:literal $sums:literal))*) => {
        match ($tally.units.variables.len(), $tally.units.order) {
            $(($variables, $order) if $tally.units.is_exact => $tally.$method::<$variables, { 1 + $variables }, $sums> $arguments,)*
            $(($variables, $order) => $tally.$method::<$variables, { 1 + 2 * $variables }, $sums> $arguments,)*
            shape => unreachable!("no test has moments of the shape {shape:?}"),
        }
    };
}

impl Units {
    /// How many words a tally has for each cell's open unit.
    fn open_words(&self) -> usize {
        1 + self.variables.len() * if self.is_exact { 1 } else { 2 }
    }
}

impl<'a> UnitTally<'a> {
    /// `wanted` says of each cell whether its moments will be read.
    pub fn new(units: &'a Units, wanted: impl ExactSizeIterator<Item = bool>) -> Self {
        let words = units.open_words();
        let (mut open, mut slots) = (vec![0; wanted.len() * words], 0);
        for (cell, _) in open.chunks_exact_mut(words).zip(wanted).filter(|(_, is_wanted)| *is_wanted) {
            slots += 1;
            cell[0] = (slots as u64) << 32;
        }
        let states = vec![0.0; (slots + 1) * units.narrow.width()];
        Self { units, open, states, counted: Vec::new() }
    }

    /// Adds a block of `rows` to their `cells`.
    pub fn add(&mut self, cells: &[u32], rows: &UnitRows) {
        by_shape!(self, add_rows(cells, rows))
    }

    /// Whether a row ends a unit is hard to predict. So a run of rows notes the units that end without a branch, and those
    /// then go into the moments.
    #[inline(never)]
    fn add_rows<const VARIABLES: usize, const WORDS: usize, const SUMS: usize>(
        &mut self,
        cells: &[u32],
        rows: &UnitRows,
    ) {
        let (open, states, shape) = (self.open.as_chunks_mut::<WORDS>().0, &mut self.states[..], &self.units.narrow);
        let (values, alone) = (rows.values.as_chunks::<VARIABLES>().0, rows.ranks.partition_point(|&rank| rank == 0));
        if rows.positions.len() < cells.len() {
            self.counted.clear();
            self.counted.extend(rows.positions.iter().map(|&position| cells[position as usize]));
        }
        let cells = if rows.positions.len() < cells.len() { &self.counted } else { cells };
        for (&cell, &values) in cells.iter().zip(&values[..alone]) {
            let slot = (open[cell as usize][0] >> 32) as usize;
            if slot != 0 {
                add_row::<VARIABLES, SUMS>(shape, &mut states[slot * (2 * VARIABLES + SUMS)..], values);
            }
        }

        // The bits of the totals that stay, if a unit ends and if it goes on. Seen through, they would become a branch.
        let summed = std::array::from_fn(|variable| u64::MAX * u64::from(variable < self.units.summed));
        let (kept, mut before): ([[u64; VARIABLES]; 2], _) = (black_box([[0; VARIABLES], summed]), [[0; WORDS]; RUN]);
        let runs = cells[alone..].chunks(RUN).zip(rows.ranks[alone..].chunks(RUN));
        for ((cells, ranks), values) in runs.zip(values[alone..].chunks(RUN)) {
            let mut ended = 0_u64;
            for (((&cell, before), &rank), values) in cells.iter().zip(&mut before).zip(ranks).zip(values) {
                let cell = &mut open[cell as usize];
                let (old, goes_on) = (*cell, cell[0] as u32 == rank);
                let kept = &kept[usize::from(goes_on)];
                ended = ended << 1 | u64::from(!goes_on & (old[0] >> 32 != 0));
                *before = old;
                cell[0] = old[0] >> 32 << 32 | u64::from(rank);
                for variable in 0..VARIABLES {
                    if WORDS == 1 + VARIABLES {
                        cell[1 + variable] =
                            (f64::from_bits(old[1 + variable] & kept[variable]) + values[variable]).to_bits();
                        continue;
                    }
                    let places = [1 + variable, 1 + VARIABLES + variable];
                    let [total, error] = places.map(|place| f64::from_bits(old[place] & kept[variable]));
                    [cell[places[0]], cell[places[1]]] =
                        add_compensated([total, error], values[variable]).map(f64::to_bits);
                }
            }
            while ended != 0 {
                close::<VARIABLES, SUMS>(
                    shape,
                    &before[(cells.len() - 1 - ended.trailing_zeros() as usize) % RUN],
                    states,
                );
                ended &= ended - 1;
            }
        }
    }

    /// Ends each cell's last unit, once all the rows have been added.
    pub fn finish(&mut self) {
        by_shape!(self, close_all())
    }

    fn close_all<const VARIABLES: usize, const WORDS: usize, const SUMS: usize>(&mut self) {
        let wanted = self.open.chunks_exact(WORDS).filter(|cell| cell[0] >> 32 != 0);
        wanted.for_each(|cell| close::<VARIABLES, SUMS>(&self.units.narrow, cell, &mut self.states));
    }

    /// Appends a wanted cell's state of all the variables.
    pub fn push(&self, cell: usize, into: &mut Vec<f64>) {
        let slot = self.open[cell * self.units.open_words()] >> 32;
        let state = &self.states[slot as usize * self.units.narrow.width()..];
        into.extend(self.units.places.iter().map(|place| place.map_or_else(|constant| constant, |place| state[place])));
    }
}

/// Adds the totals of a cell's unit, if it has one, to its state.
#[inline(always)]
fn close<const VARIABLES: usize, const SUMS: usize>(shape: &Shape, cell: &[u64], states: &mut [f64]) {
    if cell[0] as u32 != 0 {
        let totals = std::array::from_fn(|variable| f64::from_bits(cell[1 + variable]));
        add_row::<VARIABLES, SUMS>(shape, &mut states[(cell[0] >> 32) as usize * (2 * VARIABLES + SUMS)..], totals);
    }
}
