//! The design of an experiment, and the comparison of two of its arms, which `ab_test` and `compare_arms` share.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, exec_err, plan_err};
use itertools::Itertools;
use mra_stats::Skip;
use mra_stats::experiment::quantile::{OrderStatistics, QuantileComparison};
use mra_stats::experiment::{Comparison, Looks, Overlap, difference, has_both_sides, value, values_within};
use mra_stats::moments::Joint;

use super::arms::{self, Cell, by_stratum, within};
use super::mean::{Mean, Method, Sample};
use super::{count_column, counts, float_columns, floats, probability, skip_reason_column};
use crate::transformations::ParameterKind::{Constant, Covariate, Literal, Stratum};
use crate::transformations::*;

/// Its place in the output, which `test_count` follows.
const CONTROL_COUNT: usize = 8;

#[derive(Debug)]
enum Metric {
    Mean(Mean),
    /// Its order statistics, and the moments of any units.
    Percentile(Input, Option<Input>),
}

#[derive(Debug)]
pub(super) struct Experiment {
    metric: Metric,
    pub arm: Input,
    strata: Option<Input>,
    level: f64,
    /// The planned number of units, if it is looked at many times.
    planned: Option<f64>,
    has_covariate: bool,
    pub has_details: bool,
}

/// What is known of a test arm against a control arm. NaN is unknown.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    /// The control arm's value, the test arm's, and their difference.
    estimates: [f64; 3],
    interval: (f64, f64),
    pub p_value: f64,
    pub skip: Option<Skip>,
    /// The test arm's and the control arm's.
    sizes: [usize; 2],
    lift_interval: (f64, f64),
    interaction_p_value: f64,
    method: Option<&'static str>,
}

impl Outcome {
    fn untested(estimates: [f64; 3], sizes: [usize; 2], skip: Option<Skip>) -> Self {
        let (p_value, interval) = (f64::NAN, (f64::NAN, f64::NAN));
        Self {
            estimates,
            interval,
            p_value,
            skip,
            sizes,
            lift_interval: interval,
            interaction_p_value: p_value,
            method: None,
        }
    }
}

impl Experiment {
    pub fn metric_parameter() -> Parameter {
        Parameter::required("metric", ParameterKind::MomentsOrPercentile)
    }

    /// Those that come after the metric and the arms.
    pub fn parameters() -> impl Iterator<Item = Parameter> {
        let last = [("covariate", Covariate), ("details", Literal), ("strata", Stratum), ("sequential", Constant)];
        let last = last.map(|(name, kind)| Parameter::optional(name, kind));
        [Parameter::optional("level", Constant)].into_iter().chain(Mean::parameters()).chain(last)
    }

    pub fn new(arguments: &Arguments, arm: Input) -> Result<Self> {
        let metric = match arguments.inputs("metric") {
            [statistics, units @ ..] if matches!(statistics.field().data_type(), DataType::List(_)) => {
                if let Some(name) = ["strata", "covariate", "method"].into_iter().find(|name| arguments.has(name)) {
                    return plan_err!(
                        "a median or a percentile takes no {name}; test the share of the rows above some value instead"
                    );
                }
                Metric::Percentile(statistics.clone(), units.first().cloned())
            }
            _ => Metric::Mean(Mean::new(arguments)?),
        };
        let planned = match arguments.number("sequential") {
            Ok(planned) if planned.is_none_or(|units| units >= 2.0 && units.is_finite()) => planned,
            _ => {
                return plan_err!(
                    "sequential is the number of units that the experiment is planned to reach, such as 20000"
                );
            }
        };
        Ok(Self {
            metric,
            arm,
            strata: arguments.inputs("strata").first().cloned(),
            level: probability(arguments, "level", 0.95)?,
            planned,
            has_covariate: arguments.has("covariate"),
            has_details: arguments.flag("details")?.unwrap_or(false),
        })
    }

    pub fn output(&self) -> Vec<OutputColumn> {
        let mut columns =
            float_columns(["control_value", "test_value", "difference", "lower", "upper", "lift", "p_value"]);
        columns.push(skip_reason_column());
        if self.has_details {
            columns.extend(["control_count", "test_count"].map(count_column));
            columns.extend(float_columns(["lift_lower", "lift_upper", "interaction_p_value"]));
            columns.push(OutputColumn::added("method", DataType::Utf8));
        }
        columns
    }

    /// For a column of that output, where the arm is a condition: no side has more units than its rows.
    pub fn bound(&self, column: usize) -> Option<OutputBound> {
        let side = *[false, true].get(column.checked_sub(CONTROL_COUNT)?)?;
        let total = match &self.metric {
            Metric::Mean(mean) => mean.size_limit(&self.arm, side)?,
            Metric::Percentile(statistics, _) => Total::rows_of_side(statistics, &self.arm, side),
        };
        Some(OutputBound::derived(vec![total], |_| Ok(|rows: &[Interval]| Interval::new(0.0, rows[0].high))))
    }

    /// The columns of that output.
    pub fn columns(&self, outcomes: &[Outcome]) -> Vec<ArrayRef> {
        let column = |read: &dyn Fn(&Outcome) -> f64| floats(outcomes.iter().map(read));
        let text =
            |read: fn(&Outcome) -> Option<&'static str>| Arc::new(outcomes.iter().map(read).collect::<StringArray>());
        let mut columns = (0..3).map(|at| column(&|own| own.estimates[at])).collect_vec();
        columns.extend([
            column(&|own| own.interval.0),
            column(&|own| own.interval.1),
            column(&|own| lift(own.estimates[2], own.estimates[0])),
            column(&|own| own.p_value),
            text(|own| own.skip.map(Skip::reason)),
        ]);
        if self.has_details {
            columns.extend([1, 0].map(|side| counts(outcomes.iter().map(|own| own.sizes[side]))));
            columns.extend([
                column(&|own| own.lift_interval.0),
                column(&|own| own.lift_interval.1),
                column(&|own| own.interaction_p_value),
                text(|own| own.method),
            ]);
        }
        columns
    }

    pub fn read<'a>(&'a self, args: &KernelArgs) -> Result<Batch<'a>> {
        let (slices, population) = (args.slices(), self.has_details.then(|| args.population()).transpose()?);
        let batches = std::iter::once(slices).chain(population).collect_vec();
        let mut cells = arms::cells(&batches, &self.arm, self.strata.as_ref())?.into_iter();
        let (mut statistics, mut overlaps, mut whole) = Default::default();
        let samples = match &self.metric {
            Metric::Mean(mean) => {
                if let Some(population) = population {
                    (overlaps, whole) = (mean.overlap_rows(slices)?, mean.rows(population)?);
                }
                mean.rows(slices)?
            }
            Metric::Percentile(input, units) => {
                let read = |list: Option<ArrayRef>| {
                    OrderStatistics::of_numbers(list?.as_primitive_opt::<Float64Type>()?.values())
                };
                statistics = slices
                    .column(input)
                    .as_list::<i32>()
                    .iter()
                    .map(|list| read(list).unwrap_or(OrderStatistics::EMPTY))
                    .collect();
                units.as_ref().map_or(Ok(Vec::new()), |units| Sample::each(slices, units))?
            }
        };
        let (slices, population) = (cells.next().unwrap_or_default(), cells.flatten().flatten().collect());
        Ok(Batch { design: self, slices, samples, statistics, overlaps, population, whole })
    }
}

/// A difference over the magnitude of what it is from.
pub(super) fn lift(difference: f64, base: f64) -> f64 {
    if base == 0.0 { f64::NAN } else { difference / base.abs() }
}

/// Some slices of an experiment.
pub(super) struct Batch<'a> {
    design: &'a Experiment,
    pub slices: Vec<Vec<Cell>>,
    /// For each row of the slices, where the metric has them.
    samples: Vec<Sample>,
    statistics: Vec<OrderStatistics>,
    overlaps: Vec<Sample>,
    /// With details, the population's cells, and a sample for each of its rows.
    population: Vec<Cell>,
    whole: Vec<Sample>,
}

impl Batch<'_> {
    /// The test arm's cells of a `slice` against the control arm's.
    pub fn compare(&self, slice: &[Cell], sides: [&[Cell]; 2]) -> Result<Outcome> {
        let Experiment { metric, level, planned, strata, .. } = self.design;
        let units = || slice.iter().map(|cell| self.size(cell)).sum::<usize>() as f64;
        let looks = planned.map_or_else(Looks::default, |planned| Looks::many(units(), planned, *level));
        let sizes = sides.map(|cells| cells.iter().map(|cell| self.size(cell)).sum());
        let mut outcome = match metric {
            Metric::Mean(mean) => self.of_means(mean, sides, sizes, looks)?,
            Metric::Percentile(..) => self.of_percentiles(sides, sizes, looks)?,
        };
        let samples = || sides.into_iter().flatten().filter_map(|cell| self.samples.get(cell.row));
        // Where no stratum has two units on a side, the strata are the units, or pair them.
        let are_paired = strata.is_some() && samples().all(|sample| sample.count() <= 1.0);
        if outcome.method.is_some() && !are_paired && samples().any(Sample::has_shared_units) {
            outcome.skip = Some(if strata.is_some() { Skip::UnitsAcrossStrata } else { Skip::SharedUnits });
        }
        Ok(outcome)
    }

    /// How many independent things a cell has.
    fn size(&self, cell: &Cell) -> usize {
        match (&self.design.metric, self.samples.get(cell.row)) {
            (Metric::Mean(mean), Some(sample)) => mean.size(sample),
            (_, Some(units)) => units.count() as usize,
            _ => self.statistics[cell.row].count as usize,
        }
    }

    fn of_percentiles(&self, sides: [&[Cell]; 2], sizes: [usize; 2], looks: Looks) -> Result<Outcome> {
        if sides.iter().any(|cells| cells.len() > 1) {
            return exec_err!(
                "the feature table would split a percentile among its rows; leave its other dimensions out"
            );
        }
        let both = sides.map(|cells| cells.first().map_or(&OrderStatistics::EMPTY, |cell| &self.statistics[cell.row]));
        let (estimates, level) = ([both[1].value, both[0].value, both[0].value - both[1].value], self.design.level);
        let units = (!self.samples.is_empty()).then(|| sizes.map(|size| size as f64));
        Ok(match QuantileComparison::new(both, units, looks) {
            Err(skip) => Outcome::untested(estimates, sizes, Some(skip)),
            Ok(found) => {
                let (interval, unknown) = (found.interval(level), Outcome::untested(estimates, sizes, None));
                Outcome {
                    interval,
                    p_value: found.p_value(),
                    skip: found.warning(interval),
                    lift_interval: if self.design.has_details {
                        found.lift_interval(level)
                    } else {
                        unknown.lift_interval
                    },
                    method: Some("quantile"),
                    ..unknown
                }
            }
        })
    }

    fn of_means(&self, mean: &Mean, sides: [&[Cell]; 2], sizes: [usize; 2], looks: Looks) -> Result<Outcome> {
        let sample = |cells: &[Cell]| mean.merged(cells.iter().map(|cell| &self.samples[cell.row]));
        let pair = |[test, control]: [&[Cell]; 2]| Ok([sample(test)?, sample(control)?]);
        let is_stratified = self.design.strata.is_some();
        let pairs: Vec<_> = match is_stratified {
            true => by_stratum(sides).map(|(_, cells)| pair(cells)).collect::<Result<_>>()?,
            false => vec![pair(sides)?],
        };
        let strata = pairs.iter().map(|[test, control]| [&**test, &**control]).collect_vec();
        let (result, mut estimates) = match strata[..] {
            [[test, control]] if !is_stratified => {
                (mean.compare(test, control), [value(control), value(test), difference(test, control)])
            }
            _ => (mean.compare_within(&strata), values_within(&strata)),
        };
        let found = match result {
            Ok(found) => found.over(looks),
            Err(skip) => return Ok(Outcome::untested(estimates, sizes, Some(skip))),
        };
        if self.design.has_covariate {
            estimates = [found.control(), found.control() + found.difference(), found.difference()];
        }
        let used = || strata.iter().filter(|sides| has_both_sides(**sides));
        let sizes = [0, 1].map(|side| used().map(|sides| mean.size(sides[side])).sum());
        let is_left_out =
            |sides: &[&Sample; 2]| !has_both_sides(*sides) && sides.iter().any(|side| side.totals[1] != 0.0);
        let mut outcome = Outcome {
            interval: found.interval(self.design.level),
            p_value: found.p_value(),
            method: Some(found.method.name()),
            ..Outcome::untested(estimates, sizes, strata.iter().any(is_left_out).then_some(Skip::OneSidedStrata))
        };
        if self.design.has_details {
            outcome.lift_interval = found.lift_interval(self.design.level);
            outcome.interaction_p_value = self.interaction(mean, &found, sides)?.unwrap_or(f64::NAN);
        }
        Ok(outcome)
    }

    /// The p-value of the difference that was `found` being that of the rest of the population.
    fn interaction(&self, mean: &Mean, found: &Comparison, sides: [&[Cell]; 2]) -> Result<Result<f64, Skip>> {
        let arms = sides
            .map(|cells| cells.first().map_or(&[][..], |first| within(&self.population, |cell| cell.arm, first.arm)));
        let mut each = Vec::new();
        for (stratum, wholes) in by_stratum(arms) {
            for (cells, whole) in sides.into_iter().zip(wholes) {
                let cells = within(cells, |cell| cell.stratum, stratum);
                let whole = mean.merged(whole.iter().map(|cell| &self.whole[cell.row]))?;
                let rest = whole.without(&*mean.merged(cells.iter().map(|cell| &self.samples[cell.row]))?)?;
                each.push((rest, whole, cells.first().and_then(|cell| self.overlaps.get(cell.row))));
            }
        }
        let rests =
            each.iter().map(|(rest, whole, own)| (rest, own.and_then(|own| Overlap::new(&**whole, own)))).collect_vec();
        let strata = rests.as_chunks::<2>().0;
        let rest = match strata {
            _ if rests.iter().all(|(_, overlap)| overlap.is_none()) => match strata {
                [[(test, _), (control, _)]] => mean.compare(test, control),
                _ => mean.compare_within(&strata.iter().map(|sides| sides.map(|(rest, _)| rest)).collect_vec()),
            },
            [overlapping] => return Ok(found.interaction_with_overlap(*overlapping)),
            _ => Comparison::of_rest_within(strata, mean.method == Method::Auto),
        };
        Ok(rest.map(|rest| found.interaction_p_value(&rest, 0.0)))
    }
}
