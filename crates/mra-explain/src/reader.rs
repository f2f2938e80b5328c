//! What each row adds to the *quantities* that the method weighs: the metric and its factors, or the two means that stand for a quantile.

use std::ops::Add;

use mra_cube::Block;

use crate::change::{Change, Metric, Term};
use crate::method::{Kind, Sides, Sums};
use crate::quantiles::Quantiles;
use crate::{Error, Result};

const PRODUCTS: usize = Term::PRODUCTS.len();

pub(crate) struct Reader<'a, 'c> {
    pub change: &'a Change<'c>,
    pub quantiles: Option<Quantiles>,
    /// The sums of all the rows, for each quantity.
    pub whole: Vec<Sides>,
    /// For each quantity that is searched, what is compared.
    pub kinds: Vec<Kind>,
}

/// How many rows each of a block's stands for.
pub(crate) fn rows_of(block: &Block) -> Vec<f64> {
    block.sums(0)
}

/// The magnitude of the metric's numerator in each.
pub(crate) fn magnitudes(block: &Block) -> Vec<f64> {
    let [positive, negative] = [Term::Positive, Term::Negative]
        .map(|term| block.sums(Term::PRODUCTS.iter().position(|factors| *factors == [term]).unwrap_or_default()));
    positive.into_iter().zip(negative).map(|(a, b)| a + b).collect()
}

/// The totals of the threads' `shares`, place by place.
pub(crate) fn added<T: Copy + Add<Output = T>>(shares: Vec<Vec<T>>) -> Vec<T> {
    let add = |all: Vec<T>, more: Vec<T>| all.into_iter().zip(more).map(|(a, b)| a + b).collect();
    shares.into_iter().reduce(add).unwrap_or_default()
}

impl<'a, 'c> Reader<'a, 'c> {
    /// `None` if there are no rows. `is_level` tells that there is no control side.
    pub fn new(change: &'a Change<'c>, is_level: bool) -> Result<Option<Self>> {
        let kind = |metric: &Metric| match metric {
            _ if is_level => Kind::Level,
            Metric::Sum => Kind::Numerator,
            _ => Kind::Ratio,
        };
        let kinds = [change.metric].iter().chain(&change.factors).map(kind).collect();
        let mut reader = Self { change, quantiles: Quantiles::of(change)?, whole: Vec::new(), kinds };
        let add = |sums: &mut Vec<Sums>, block: &Block| reader.add(block, &vec![0; block.rows()], sums);
        reader.whole =
            added(change.rows.fold(vec![Sums::default(); 2 * reader.quantities()], add)?).as_chunks().0.to_vec();

        let is_unfit = |[control, test]: &Sides| !(control.yy + control.nn + test.yy + test.nn).is_finite();
        let refuse = |reason: &str| Err(Error::Input(reason.into()));
        let with_value = if reader.quantiles.is_some() { " that has a value" } else { "" };
        match (reader.whole[0], reader.whole.iter().position(is_unfit)) {
            _ if change.rows.is_empty() => Ok(None),
            ([control, test], _) if !is_level && control.rows.min(test.rows) == 0.0 => {
                let side = control.rows > 0.0;
                refuse(&format!("is_test is {side} for no row{with_value}, so there is nothing to compare"))
            }
            (_, Some(0)) => refuse("metric: it has a value that is NaN, infinite or too large; filter those rows out"),
            (_, Some(_)) => {
                refuse("factors: one has a value that is NaN, infinite or too large; filter those rows out")
            }
            _ => Ok(Some(reader)),
        }
    }

    pub fn quantities(&self) -> usize {
        if self.quantiles.is_some() { 2 } else { self.kinds.len() }
    }

    /// The quantity whose change the segments' effects are parts of.
    pub fn of_effects(&self) -> usize {
        usize::from(self.quantiles.is_some())
    }

    /// Each row's sums of one quantity, given the rows' `sides`.
    pub fn sums_of(&self, block: &Block, quantity: usize, sides: &[Option<u8>]) -> Vec<Sums> {
        if let Some(quantiles) = &self.quantiles {
            return quantiles.sums_of(self.change, block, quantity, sides);
        }
        let products: [Vec<f64>; PRODUCTS] = std::array::from_fn(|product| block.sums(quantity * PRODUCTS + product));
        let of_row = |row: usize| {
            let [rows, n, nn, y, yy, yn, below, below_squared, below_n] = std::array::from_fn(|at| products[at][row]);
            Sums { rows, y: y - below, magnitude: y + below, n, yy: yy + below_squared, yn: yn - below_n, nn }
        };
        (0..block.rows()).map(of_row).collect()
    }

    /// Adds the rows to their `groups`. `sums` has the two sides of each quantity, for one group after another.
    pub fn add(&self, block: &Block, groups: &[u32], sums: &mut [Sums]) {
        let (sides, quantities) = (self.change.sides_of(block), self.quantities());
        for quantity in 0..quantities {
            for ((more, side), &group) in self.sums_of(block, quantity, &sides).into_iter().zip(&sides).zip(groups) {
                let Some(side) = *side else { continue };
                let sum = &mut sums[2 * (group as usize * quantities + quantity) + usize::from(side)];
                *sum = *sum + more;
            }
        }
    }
}
