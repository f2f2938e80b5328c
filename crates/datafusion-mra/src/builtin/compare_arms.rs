//! `compare_arms`: the tests of an experiment that has several arms.

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{cast, concat, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use itertools::Itertools;
use mra_stats::Skip;
use mra_stats::experiment::holm;

use super::arms::{Cell, by_arm, ranks};
use super::experiment::Experiment;
use super::{float_columns, floats};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct CompareArms;

impl SliceTransformation for CompareArms {
    fn name(&self) -> &str {
        "compare_arms"
    }

    fn parameters(&self) -> Vec<Parameter> {
        let arms =
            [Parameter::required("arm", ParameterKind::Arm), Parameter::optional("control", ParameterKind::Constant)];
        [Experiment::metric_parameter()].into_iter().chain(arms).chain(Experiment::parameters()).collect()
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let arm = arguments.input("arm")?;
        let data_type = match arm.field().data_type() {
            DataType::Dictionary(_, values) => values.as_ref().clone(),
            plain => plain.clone(),
        };
        let control = arguments.constant("control").map(|control| as_arm(control, &data_type)).transpose()?;
        Ok(Box::new(Kernel { design: Experiment::new(arguments, arm)?, data_type, control }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/compare_arms.md")
    }
}

/// `control` as one value of the arms' type.
fn as_arm(control: &ScalarValue, data_type: &DataType) -> Result<ArrayRef> {
    let is_rounded = |arm: &ScalarValue| {
        control.data_type().is_numeric() && arm.cast_to(&control.data_type()).is_ok_and(|back| back != *control)
    };
    match control.cast_to(data_type) {
        Ok(arm) if !is_rounded(&arm) => arm.to_array(),
        _ => plan_err!("control must be one of the arms, which are {data_type}; not {control}"),
    }
}

#[derive(Debug)]
struct Kernel {
    design: Experiment,
    data_type: DataType,
    control: Option<ArrayRef>,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let arms = ["control_arm", "test_arm"].map(|name| OutputColumn::added(name, self.data_type.clone()));
        [arms.into(), self.design.output(), float_columns(["adjusted_p_value"])].concat()
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let batch = self.design.read(args)?;
        let mut arms = cast(args.slices().column(&self.design.arm), &self.data_type)?;
        // The control comes after the rows, so that a slice which lacks it can name it too.
        let (given, mut is_control) = (arms.len(), None);
        if let Some(control) = &self.control {
            arms = concat(&[&arms, control])?;
            let ranks = ranks(&[&arms])?.concat();
            is_control = Some(move |cells: &&[Cell]| ranks[cells[0].row] == ranks[given]);
        }
        let pairs = |arms: usize| if self.control.is_some() { arms } else { arms * arms.saturating_sub(1) / 2 };
        args.check_size(batch.slices.iter().map(|cells| pairs(by_arm(cells).count())).sum())?;

        let (mut lengths, mut rows, mut outcomes, mut adjusted) =
            (Vec::new(), [vec![], vec![]], Vec::new(), Vec::new());
        for cells in &batch.slices {
            let pairs = match &is_control {
                Some(is_control) => {
                    let control = by_arm(cells).find(is_control).unwrap_or_default();
                    by_arm(cells).filter(|arm| !is_control(arm)).map(|test| [control, test]).collect_vec()
                }
                None => by_arm(cells).array_combinations().collect(),
            };
            for &[control, test] in &pairs {
                args.check_cancelled()?;
                let mut outcome = batch.compare(cells, [test, control])?;
                outcome.skip = if control.is_empty() { Some(Skip::NoControl) } else { outcome.skip };
                outcomes.push(outcome);
                for (rows, arm) in rows.iter_mut().zip([control, test]) {
                    rows.push(arm.first().map_or(given, |cell| cell.row) as u64);
                }
            }
            adjusted.extend(holm(&outcomes[adjusted.len()..].iter().map(|own| own.p_value).collect_vec()));
            lengths.push(pairs.len());
        }
        let [control, test] = rows.map(|rows| take(&arms, &UInt64Array::from(rows), None));
        let columns = [vec![control?, test?], self.design.columns(&outcomes), vec![floats(adjusted)]].concat();
        FeatureBatch::try_new(OffsetBuffer::from_lengths(lengths), columns)
    }

    fn needs_population(&self) -> bool {
        self.design.has_details
    }
}
