//! Bounds a weighted sum of aggregates, such as a contribution, by what each row adds to it.
//!
//! Bounding each aggregate by itself lets a subregion have all the cost and none of the clicks. Once the weights are known,
//! each row has one value, and no subregion can do better than the rows whose values are positive. That is far tighter, and
//! takes two lanes in place of all the aggregates'.

use std::convert::Infallible;
use std::sync::Arc;

use arrow::datatypes::DataType;
use rayon::prelude::*;

use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneMap, LaneValues};
use crate::{Aggregate, Bound, Cube, Goal, Quantity, Ranking, Spec};

/// Allows for the rounding of the aggregates, which may nearly cancel, as a share of their magnitudes.
const SLACK: f64 = 1e-7;

/// The positions of some lanes, each with its weight.
type Terms = Vec<(usize, f64)>;

impl Cube {
    /// Makes a new input of each linear quantity of `goal`, and drops the lanes that only those read. Returns the same goal
    /// over the new inputs.
    pub(crate) fn with_linear_bounds(&mut self, goal: &Goal) -> Goal {
        let (old, Some(codebook)) = (self.spec.lanes(), Arc::get_mut(&mut self.codebook)) else { return goal.clone() };
        let mut rewriter = Rewriter { spec: &self.spec, lanes: &old, added: Vec::new(), bounded: Vec::new() };
        let Ok(bound) = goal.bound.try_map(&mut |quantity, threshold| {
            Ok::<_, Infallible>(Bound::Compare(rewriter.rewrite(quantity), *threshold))
        });
        let ranking =
            goal.ranking.clone().map(|ranking| Ranking { quantity: rewriter.rewrite(&ranking.quantity), ..ranking });
        let Rewriter { added, bounded, .. } = rewriter;
        if added.is_empty() {
            return goal.clone();
        }
        let first = self.spec.inputs.len();
        self.spec.inputs.resize(first + added.len(), DataType::Float64);
        self.spec.bounded = bounded;
        let lanes = self.spec.lanes();
        self.partitions.par_iter_mut().flat_map(|partition| &mut partition.chunks).for_each(|chunk| {
            let mut made = Vec::from_iter(added.iter().map(|terms| row_values(chunk, terms)));
            let rows = chunk.lanes[0].clone();
            let moved = |lane: &Lane| {
                let values = match (old.iter().position(|known| known == lane), *lane) {
                    (Some(position), _) => &mut chunk.lanes[position],
                    (None, Lane::Sum { input, .. }) => &mut made[input - first][0],
                    (None, Lane::Negative(input)) => &mut made[input - first][1],
                    _ => return rows.clone(),
                };
                std::mem::replace(values, LaneValues::Zeros)
            };
            chunk.lanes = lanes.iter().map(moved).collect();
        });
        let chunks = Vec::from_iter(self.partitions.iter().flat_map(|part| &part.chunks).map(|chunk| &chunk.lanes[..]));
        codebook.lanes = LaneMap::new(&lanes, &self.spec.inputs, &chunks);
        Goal { bound, ranking, ..goal.clone() }
    }
}

/// The lanes of a sum: each row's value, and the magnitude of its negative part.
fn row_values(chunk: &Chunk, terms: &Terms) -> [LaneValues; 2] {
    let mut sums = vec![[0.0; 2]; chunk.rows];
    for &(lane, weight) in terms {
        chunk.lanes[lane].zip(sums.iter_mut(), |[sum, magnitude], word| {
            let term = weight * f64::from_bits(word);
            (*sum, *magnitude) = (*sum + term, *magnitude + term.abs());
        });
    }
    let negative = |[sum, magnitude]: &[f64; 2]| (-sum).max(0.0) + SLACK * magnitude;
    [sums.iter().map(|[sum, _]| sum.to_bits()).collect(), sums.iter().map(|sum| negative(sum).to_bits()).collect()]
        .map(LaneValues::Words)
}

struct Rewriter<'a> {
    spec: &'a Spec,
    lanes: &'a [Lane],
    added: Vec<Terms>,
    /// The aggregates that the new quantities read.
    bounded: Vec<Aggregate>,
}

impl Rewriter<'_> {
    fn rewrite(&mut self, quantity: &Quantity) -> Quantity {
        let aggregate = match (quantity, self.terms(quantity)) {
            (_, Some(terms)) => {
                let position = self.added.iter().position(|known| *known == terms).unwrap_or(self.added.len());
                self.added.extend((position == self.added.len()).then_some(terms));
                Aggregate::Sum(self.spec.inputs.len() + position)
            }
            (Quantity::Aggregate(aggregate), None) => *aggregate,
            (Quantity::Derived(inputs, derive), None) => {
                return Quantity::Derived(inputs.iter().map(|input| self.rewrite(input)).collect(), derive.clone());
            }
        };
        self.bounded.push(aggregate);
        Quantity::Aggregate(aggregate)
    }

    fn terms(&self, quantity: &Quantity) -> Option<Terms> {
        let Quantity::Derived(inputs, derive) = quantity else { return None };
        let mut terms = Vec::new();
        for (input, weight) in inputs.iter().zip(derive.weights.as_deref()?) {
            let (Quantity::Aggregate(aggregate), true) = (input, weight.is_finite()) else { return None };
            for (lane, unit) in Lane::terms(*aggregate, &self.spec.inputs)? {
                terms.push((self.lanes.iter().position(|known| *known == lane)?, weight * unit));
            }
        }
        Some(terms)
    }
}
