//! `ab_test`: whether a mean or a ratio differs between test and control.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use itertools::{Itertools, izip};
use mra_stats::Skip;
use mra_stats::experiment::{Comparison, Overlap, difference, value};

use super::mean::{Mean, Sample};
use super::{count_column, counts, float_columns, floats, probability, skip_reason_column, skip_reasons, statistic};
use crate::transformations::ParameterKind::{Condition, Constant, Covariate, Literal};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct AbTest;

impl SliceTransformation for AbTest {
    fn name(&self) -> &str {
        "ab_test"
    }

    fn parameters(&self) -> Vec<Parameter> {
        let first = [
            Parameter::required("metric", ParameterKind::Moments),
            Parameter::required("is_test", Condition),
            Parameter::optional("level", Constant),
        ];
        first
            .into_iter()
            .chain(Mean::parameters())
            .chain([Parameter::optional("covariate", Covariate), Parameter::optional("details", Literal)])
            .collect()
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel {
            metric: Mean::new(arguments)?,
            is_test: arguments.input("is_test")?,
            level: probability(arguments, "level", 0.95)?,
            has_details: arguments.flag("details")?.unwrap_or(false),
            has_covariate: arguments.has("covariate"),
        }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/ab_test.md")
    }
}

#[derive(Debug)]
struct Kernel {
    metric: Mean,
    is_test: Input,
    level: f64,
    has_details: bool,
    has_covariate: bool,
}

impl Kernel {
    /// Each slice's test rows and control rows, as `read` gives them.
    fn sides(
        &self,
        slices: &FeatureBatch,
        read: fn(&Mean, &FeatureBatch, Option<&BooleanArray>) -> Result<Vec<Sample>>,
    ) -> Result<Vec<[Sample; 2]>> {
        let side = |side: bool| read(&self.metric, slices, Some(&slices.side(&self.is_test, side)?));
        Ok(side(true)?.into_iter().zip(side(false)?).map(Into::into).collect())
    }

    fn details(
        &self,
        args: &KernelArgs,
        sides: &[[Sample; 2]],
        results: &[Result<Comparison, Skip>],
    ) -> Result<Vec<ArrayRef>> {
        let (whole, overlaps) =
            (&self.sides(args.population()?, Mean::of)?[0], self.sides(args.slices(), Mean::overlaps)?);
        let interaction = |(at, (sides, result)): (usize, (&[Sample; 2], &Result<Comparison, Skip>))| {
            let Ok(found) = result else { return Ok(f64::NAN) };
            let rests = [whole[0].without(&sides[0])?, whole[1].without(&sides[1])?];
            let overlap = |side: usize| Overlap::new(&whole[side], &overlaps.get(at)?[side]);
            let p_value = match [0, 1].map(|side| (&rests[side], overlap(side))) {
                [(test, None), (control, None)] => {
                    self.metric.compare(test, control).map(|rest| found.interaction_p_value(&rest, 0.0))
                }
                overlapping => found.interaction_with_overlap(overlapping),
            };
            Ok(p_value.unwrap_or(f64::NAN))
        };
        let lifts = results.iter().map(|result| result.map(|found| found.lift_interval(self.level))).collect_vec();
        Ok(vec![
            counts(sides.iter().map(|[_, control]| self.metric.size(control))),
            counts(sides.iter().map(|[test, _]| self.metric.size(test))),
            statistic(&lifts, |(lower, _)| *lower),
            statistic(&lifts, |(_, upper)| *upper),
            floats(sides.iter().zip(results).enumerate().map(interaction).collect::<Result<Vec<_>>>()?),
            Arc::new(
                results.iter().map(|result| result.ok().map(|found| found.method.name())).collect::<StringArray>(),
            ),
        ])
    }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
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

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let sides = self.sides(args.slices(), Mean::of)?;
        let results = sides.iter().map(|[test, control]| self.metric.compare(test, control)).collect_vec();
        let intervals = results.iter().map(|result| result.map(|found| found.interval(self.level))).collect_vec();
        // The control side's value, the test side's and their difference, which a covariate adjusts.
        let estimate = |([test, control], result): (&[Sample; 2], &Result<Comparison, Skip>)| match result {
            Ok(found) if self.has_covariate => {
                [found.control(), found.control() + found.difference(), found.difference()]
            }
            _ => [value(control), value(test), difference(test, control)],
        };
        let estimates = izip!(&sides, &results).map(estimate).collect_vec();
        let mut columns = (0..3).map(|column| floats(estimates.iter().map(|row| row[column]))).collect_vec();
        columns.extend([
            statistic(&intervals, |(lower, _)| *lower),
            statistic(&intervals, |(_, upper)| *upper),
            floats(
                estimates.iter().map(
                    |&[control, _, difference]| if control == 0.0 { f64::NAN } else { difference / control.abs() },
                ),
            ),
            statistic(&results, Comparison::p_value),
            skip_reasons(&results),
        ]);
        if self.has_details {
            columns.extend(self.details(args, &sides, &results)?);
        }
        FeatureBatch::one_row_each(columns)
    }

    fn needs_population(&self) -> bool {
        self.has_details
    }
}
