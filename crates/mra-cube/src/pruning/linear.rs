//! Bounds a weighted sum of aggregates, such as a contribution, by what each row adds to it.
//!
//! Bounding each aggregate by itself lets a subregion have all the cost and none of the clicks. Once the weights are known,
//! each row has one value, and no subregion can do better than the rows whose values are positive. That is far tighter, and
//! takes two lanes in place of all the aggregates'.
//!
//! A [ratio](super::ratio) is bounded through such a sum, and so is a z-score. If each row is d deviations from the mean, the
//! z-score of n rows is Σd / √n, which by the Cauchy-Schwarz inequality is at most the root of Σd² over the rows where d is positive.
//! A subregion has all of a merged row or none of it, so that row adds (Σd)² / n.

use std::convert::Infallible;
use std::sync::Arc;

use arrow::datatypes::DataType;
use rayon::prelude::*;

use super::bound::Form;
use super::ratio::LowerLimits;
use super::row_value::{MergedValue, RowValue, SLACK, Terms};
use crate::load::cube::Partition;
use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneMap, LaneValues};
use crate::{Aggregate, Bound, Cube, Derive, Goal, Interval, Quantity, Ranking, Spec};

impl Cube {
    /// Makes a new input of each linear quantity of `goal`, and drops the lanes that only those read. Returns the same goal
    /// over the new inputs, and those of them that get tighter when rows are merged.
    pub(crate) fn with_linear_bounds(&mut self, goal: &Goal) -> (Goal, Vec<MergedValue>) {
        let (old, Some(codebook)) = (self.spec.lanes(), Arc::get_mut(&mut self.codebook)) else {
            return (goal.clone(), Vec::new());
        };
        let (partitions, limits) = (&self.partitions, LowerLimits::of(&goal.bound));
        let mut rewriter = Rewriter { spec: &self.spec, lanes: &old, partitions, limits, added: Vec::new() };
        let Ok(bound) = goal.bound.try_map(&mut |quantity, threshold| {
            Ok::<_, Infallible>(Bound::Compare(rewriter.rewrite(quantity), *threshold))
        });
        let ranking =
            goal.ranking.clone().map(|ranking| Ranking { quantity: rewriter.rewrite(&ranking.quantity), ..ranking });
        let added = rewriter.added;
        if added.is_empty() {
            return (goal.clone(), Vec::new());
        }
        let first = self.spec.inputs.len();
        self.spec.inputs.resize(first + added.len(), DataType::Float64);
        let quantities = bound.quantities().into_iter().chain(ranking.iter().map(|ranking| &ranking.quantity));
        let read = |part: &Quantity| if let Quantity::Aggregate(own) = part { Some(*own) } else { None };
        self.spec.bounded = quantities.flat_map(Quantity::parts).filter_map(read).collect();
        let lanes = self.spec.lanes();
        let convert = |chunk: &mut Chunk| {
            let (made, slacks): (Vec<_>, Vec<_>) = added.iter().map(|value| value.of_rows(chunk)).unzip();
            let rows = chunk.lanes[0].clone();
            let new = |input: usize, part: usize| {
                LaneValues::Words(made[input - first].iter().map(|both| both[part].to_bits()).collect())
            };
            let moved = |lane: &Lane| match (old.iter().position(|known| known == lane), *lane) {
                (Some(position), _) => std::mem::replace(&mut chunk.lanes[position], LaneValues::Zeros),
                (None, Lane::Sum { input, .. }) => new(input, 0),
                (None, Lane::Negative(input)) => new(input, 1),
                _ => rows.clone(),
            };
            chunk.lanes = lanes.iter().map(moved).collect();
            slacks
        };
        let slacks: Vec<_> = self.partitions.par_iter_mut().flat_map(|part| &mut part.chunks).map(convert).collect();
        let chunks = Vec::from_iter(self.partitions.iter().flat_map(|part| &part.chunks).map(|chunk| &chunk.lanes[..]));
        codebook.lanes = LaneMap::new(&lanes, &self.spec.inputs, &chunks);
        let of_merged_rows = |(at, value): (usize, &RowValue)| {
            let slack = slacks.iter().map(|of_chunk| of_chunk[at]).fold(0.0, f64::max);
            value.of_merged_rows(first + at, slack, &old, &codebook.lanes)
        };
        (Goal { bound, ranking, ..goal.clone() }, added.iter().enumerate().filter_map(of_merged_rows).collect())
    }
}

struct Rewriter<'a> {
    spec: &'a Spec,
    lanes: &'a [Lane],
    partitions: &'a [Partition],
    limits: LowerLimits,
    added: Vec<RowValue>,
}

impl Rewriter<'_> {
    fn rewrite(&mut self, quantity: &Quantity) -> Quantity {
        let Quantity::Derived(inputs, derive) = quantity else { return quantity.clone() };
        self.tightened(inputs, &derive.form).unwrap_or_else(|| {
            Quantity::Derived(inputs.iter().map(|input| self.rewrite(input)).collect(), derive.clone())
        })
    }

    fn tightened(&mut self, inputs: &[Quantity], form: &Form) -> Option<Quantity> {
        let aggregate = |input: &Quantity| if let Quantity::Aggregate(own) = input { Some(*own) } else { None };
        let inputs: Vec<Aggregate> = inputs.iter().map(aggregate).collect::<Option<_>>()?;
        let (inputs, derive) = match (form, &inputs[..]) {
            (Form::Linear(weights), _) => return self.add(&inputs, weights, None).map(Quantity::Aggregate),
            (&Form::ZScore { mean, deviation }, &[sum, count]) if count.is_count() => {
                let lane = self.terms(&[count], &[1.0])?.first()?.0;
                let squares = self.add(&inputs, &[1.0 / deviation, -mean / deviation], Some(lane))?;
                let roots = |inputs: &[Interval]| {
                    Interval::new(-(-inputs[0].low).sqrt(), inputs[0].high.sqrt()).or_null(inputs[1].low == 0.0)
                };
                let own = move |inputs: &[Interval]| {
                    // A sum is that of its negative values and that of its positive ones.
                    let (count, Interval { low, high, .. }) = (inputs[1].high, inputs[2]);
                    let (excess, slack) = (low + high - mean * count, SLACK * (high - low + mean.abs() * count));
                    let range = Interval::new(excess - slack, excess + slack).scaled(1.0 / (deviation * count.sqrt()));
                    if count > 0.0 { range } else { Interval::UNKNOWN }
                };
                (
                    vec![squares, count, sum],
                    Derive { own: Some(Arc::new(own)), form: form.clone(), ..Derive::new(roots) },
                )
            }
            (Form::Ratio, &[numerator, denominator]) if self.limits.has_one_for(denominator) => {
                let centre = Some(self.total(numerator)? / self.total(denominator)?).filter(|all| all.is_finite());
                let centre = centre.unwrap_or(0.0);
                let excess = self.add(&inputs, &[1.0, -centre], None)?;
                self.limits.ratio([numerator, denominator], centre, excess)
            }
            _ => return None,
        };
        Some(Quantity::Derived(inputs.into_iter().map(Quantity::Aggregate).collect(), derive))
    }

    /// The sum of a new input.
    fn add(&mut self, aggregates: &[Aggregate], weights: &[f64], squared_over: Option<usize>) -> Option<Aggregate> {
        let value = RowValue { terms: self.terms(aggregates, weights)?, squared_over };
        let position = self.added.iter().position(|known| *known == value).unwrap_or(self.added.len());
        self.added.extend((position == self.added.len()).then_some(value));
        Some(Aggregate::Sum(self.spec.inputs.len() + position))
    }

    fn terms(&self, aggregates: &[Aggregate], weights: &[f64]) -> Option<Terms> {
        let mut terms = Vec::new();
        for (aggregate, weight) in aggregates.iter().zip(weights) {
            for (lane, unit) in Lane::terms(*aggregate, &self.spec.inputs).filter(|_| weight.is_finite())? {
                terms.push((self.lanes.iter().position(|known| *known == lane)?, weight * unit));
            }
        }
        Some(terms)
    }

    /// A sum or a count of all the rows.
    fn total(&self, aggregate: Aggregate) -> Option<f64> {
        let terms = self.terms(&[aggregate], &[1.0])?;
        let of_chunk =
            |chunk: &Chunk| terms.iter().map(|&(lane, unit)| unit * chunk.lanes[lane].total(chunk.rows)).sum::<f64>();
        Some(self.partitions.par_iter().flat_map(|partition| &partition.chunks).map(of_chunk).sum())
    }
}
