//! Random tests with units, and their moments by definition.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::Int64Array;
use mra_stats::moments::{Joint, Moments, Shape};
use rand::prelude::*;

use crate::state::units::UnitColumns;

const WEIGHTS: [f64; 8] = [2.0, 1.0, -3.0, -2.0, 1.0, -1.0, 3.0, 2.0];

pub(super) struct UnitTest {
    units: Vec<Option<i64>>,
    /// They make every total a whole number.
    weights: [f64; 8],
    pub columns: UnitColumns,
}

impl UnitTest {
    /// Its variables are small whole numbers or halves. Some are constant, and some repeat another.
    pub fn random(rng: &mut StdRng, units: &[Option<i64>], is_wanted: [bool; 2]) -> Self {
        let (count, order) = *[(1, 4), (2, 4), (2, 4), (4, 4), (4, 4), (4, 2), (8, 2), (8, 2)].choose(rng).unwrap();
        let (has_units, summed) = (order == 2 || rng.random_bool(0.8), if order == 2 { count / 2 } else { count });
        let (units, is_plain) = (Vec::from_iter(units.iter().map(|unit| unit.filter(|_| has_units))), rng.random());
        let (mut variables, step) = (Vec::<Vec<f64>>::new(), if rng.random() { 1.0 } else { 0.5 });
        for variable in 0..count {
            let mut of_units = BTreeMap::new();
            let kind = if is_plain { 2 } else { rng.random_range(0..4) };
            let mut draw = || step * f64::from(rng.random_range(-1..=1));
            let value = |(row, unit): (usize, &Option<i64>)| match kind {
                0 => step,
                1 if variable % summed > 0 => variables[variable - 1][row],
                _ if variable >= summed && unit.is_some() => *of_units.entry(*unit).or_insert_with(&mut draw),
                _ => draw(),
            };
            variables.push(units.iter().enumerate().map(value).collect());
        }
        let columns = UnitColumns {
            units: has_units.then(|| Arc::new(Int64Array::from(units.clone())) as _),
            variables: variables.into_iter().map(Into::into).collect(),
            valid: rng.random_bool(0.5).then(|| units.iter().map(|_| rng.random_bool(0.7)).collect()),
            summed,
            order,
            is_wanted,
        };
        Self { units, weights: WEIGHTS.map(|weight| weight / step), columns }
    }

    /// For each power up to its order, the sum over the units of these `rows` of their weighted totals to that power.
    pub fn expected(&self, rows: &[u32]) -> Vec<Option<i64>> {
        let UnitColumns { variables, summed, valid, order, .. } = &self.columns;
        let mut totals = BTreeMap::<Result<i64, usize>, Vec<f64>>::new();
        for row in rows.iter().map(|&row| row as usize).filter(|&row| valid.as_ref().is_none_or(|v| v.is_valid(row))) {
            let totals = totals.entry(self.units[row].ok_or(row)).or_insert_with(|| vec![0.0; variables.len()]);
            for (variable, total) in totals.iter_mut().enumerate() {
                *total = variables[variable][row] + if variable < *summed { *total } else { 0.0 };
            }
        }
        let weighted =
            |totals: &Vec<f64>| totals.iter().zip(self.weights).map(|(x, weight)| x * weight).sum::<f64>() as i64;
        (0..=*order as u32).map(|power| Some(totals.values().map(|unit| weighted(unit).pow(power)).sum())).collect()
    }

    /// Whether some unit is in several groups, given `rows` with theirs.
    pub fn has_shared_units(&self, rows: &[(usize, Vec<i64>)]) -> bool {
        let counted =
            rows.iter().filter(|(row, _)| self.columns.valid.as_ref().is_none_or(|valid| valid.is_valid(*row)));
        let pairs = BTreeSet::from_iter(counted.filter_map(|(row, group)| Some((self.units[*row]?, group))));
        BTreeSet::from_iter(pairs.iter().map(|pair| pair.0)).len() < pairs.len()
    }

    /// What [`expected`](Self::expected) gives, from a state.
    pub fn found(&self, state: &[f64]) -> Vec<Option<i64>> {
        let (variables, order) = (self.columns.variables.len(), self.columns.order);
        let moments = Moments::new(Shape::of(variables, order), state.to_vec());
        let mean: f64 = (0..variables).map(|variable| self.weights[variable] * moments.mean(variable)).sum();
        let sum = |power: usize| {
            let choose = |lower: usize| (0..lower).fold(1.0, |ways, at| ways * (power - at) as f64 / (at + 1) as f64);
            let term =
                |lower| choose(lower) * moments.central(&self.weights, lower) * mean.powi((power - lower) as i32);
            moments.count() * (0..=power).map(term).sum::<f64>()
        };
        (0..=order).map(|power| Some(sum(power).round() as i64)).collect()
    }
}
