//! `factor_effects`: a region's change, split among the factors of a product.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use itertools::Itertools;
use mra_stats::factors::{MOST_FACTORS, factor_effects, products};

use super::{float_columns, floats};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct FactorEffects;

impl SliceTransformation for FactorEffects {
    fn name(&self) -> &str {
        "factor_effects"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("factors", ParameterKind::Formulas),
            Parameter::required("is_test", ParameterKind::Condition),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let factors = arguments.formulas("factors")?;
        if !(2..=MOST_FACTORS).contains(&factors.len()) {
            return plan_err!("factors must be 2 to {MOST_FACTORS}, not {}", factors.len());
        }
        Ok(Box::new(Kernel { factors, is_test: arguments.input("is_test")? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/factor_effects.md")
    }
}

#[derive(Debug)]
struct Kernel {
    factors: Vec<(String, Formula)>,
    is_test: Input,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let effects =
            self.factors.iter().map(|(name, _)| OutputColumn::added(format!("{name}_effect"), DataType::Float64));
        float_columns(["control_value", "test_value", "difference"]).into_iter().chain(effects).collect()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let side = |side: bool| -> Result<Vec<Vec<f64>>> {
            self.factors.iter().map(|(_, factor)| factor.values(args.slices(), &self.is_test, side)).collect()
        };
        let (control, test) = (side(false)?, side(true)?);
        let row = |slice: usize| {
            let factors = control.iter().zip(&test).map(|(control, test)| [control[slice], test[slice]]).collect_vec();
            let [from, to] = products(&factors);
            [vec![from, to, to - from], factor_effects(&factors)].concat()
        };
        let rows = (0..args.slices().len()).map(row).collect_vec();
        FeatureBatch::one_row_each(
            (0..3 + self.factors.len()).map(|column| floats(rows.iter().map(|row| row[column]))).collect(),
        )
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
