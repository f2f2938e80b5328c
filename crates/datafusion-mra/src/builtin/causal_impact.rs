//! `causal_impact`: a series against what a structural model expected of it.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use itertools::Itertools;
use mra_stats::Skip;
use mra_stats::causal_impact::Pointwise;
use mra_stats::monitor::{Choices, Timeline, impact_by_step, impact_summary};

use super::series::{Model, Run, parameters};
use super::{Judged, float_columns, probability, skip_reason_column, skip_reasons, statistic};
use crate::transformations::ParameterKind::{Constant, Literal, Numbers};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct CausalImpact;

impl SliceTransformation for CausalImpact {
    fn name(&self) -> &str {
        "causal_impact"
    }

    fn parameters(&self) -> Vec<Parameter> {
        let specific = [
            ("intervention", Constant),
            ("controls", Numbers),
            ("season", Constant),
            ("level", Constant),
            ("summary", Literal),
        ];
        parameters(specific.map(|(name, kind)| Parameter::optional(name, kind)), &["holidays", "details"])
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let (model, is_summary) = (Model::new(arguments)?, arguments.flag("summary")?.unwrap_or(false));
        if is_summary && !arguments.has("intervention") {
            return plan_err!("summary needs an intervention, the first treated time");
        }
        let intervention =
            arguments.constant("intervention").map(|time| model.series.instant("intervention", time)).transpose()?;
        let (controls, level) = (arguments.inputs("controls").to_vec(), probability(arguments, "level", 0.95)?);
        Ok(Box::new(Kernel { model, intervention, controls, level, is_summary }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/causal_impact.md")
    }
}

#[derive(Debug)]
struct Kernel {
    model: Model,
    intervention: Option<i64>,
    controls: Vec<Input>,
    level: f64,
    is_summary: bool,
}

/// A fit of a series to its controls, from the first treated position and the level.
type Fit<T> = fn(&Timeline, &[Vec<f64>], Option<usize>, f64) -> Result<(T, Choices), Skip>;

impl Kernel {
    fn fit<T>(
        &self,
        run: &Run,
        series: &Series,
        controls: &[impl AsRef<[f64]>],
        fit: Fit<T>,
    ) -> Result<T, &'static str> {
        let treated = self.intervention.map(|time| run.batch.position_from(series, time));
        let controls = controls.iter().map(|control| series.aligned(control.as_ref())).collect_vec();
        run.fit(series, 0, |timeline| fit(timeline, &controls, treated, self.level))
    }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let columns = match self.is_summary {
            true => float_columns(["effect", "lower", "upper", "cumulative_effect", "relative_effect", "p_value"]),
            false => {
                let flag = vec![OutputColumn::added("is_anomaly", DataType::Boolean)];
                [self.model.series.point_columns(), float_columns(["expected", "lower", "upper", "effect"]), flag]
                    .concat()
            }
        };
        self.model.output([columns, vec![skip_reason_column()]].concat())
    }

    fn rows(&self) -> Rows {
        if self.is_summary { Rows::One } else { Rows::Any }
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let run = self.model.start(args)?;
        let controls: Vec<_> = self.controls.iter().map(|control| args.slices().numbers(control)).try_collect()?;
        if self.is_summary {
            let results: Vec<_> =
                run.batch.each().map_ok(|series| self.fit(&run, &series, &controls, impact_summary)).try_collect()?;
            return run.finish_one_row_each(vec![
                statistic(&results, |found| found.effect),
                statistic(&results, |found| found.lower),
                statistic(&results, |found| found.upper),
                statistic(&results, |found| found.cumulative_effect),
                statistic(&results, |found| found.relative_effect),
                statistic(&results, |found| found.p_value),
                skip_reasons(
                    &results
                        .iter()
                        .map(|own| own.and_then(|found| found.warning.map_or(Ok(()), |skip| Err(skip.into()))))
                        .collect_vec(),
                ),
            ]);
        }
        let read = |found: &Pointwise, at: usize, value: f64| {
            let (expected, lower, upper) = (found.expected[at], found.lower[at], found.upper[at]);
            let is_anomaly = (value.is_finite() && !lower.is_nan()).then_some(value < lower || value > upper);
            Judged { numbers: [expected, lower, upper, value - expected], is_anomaly }
        };
        Judged::table(&run, run.batch.points(|series| self.fit(&run, series, &controls, impact_by_step), read)?)
    }
}
