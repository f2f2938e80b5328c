//! `feature`: attributes, as they are.

use datafusion::common::{Result, plan_err};

use crate::transformations::ParameterKind::{Attributes, Name};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct FeatureColumns;

impl SliceTransformation for FeatureColumns {
    fn name(&self) -> &str {
        "feature"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::required("attribute", Attributes), Parameter::optional("alias", Name)]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let inputs = arguments.inputs("attribute").to_vec();
        let is_prefixed = |input: &Input| arguments.has("prefix") && !input.is_dimension();
        let keep = |input| {
            if is_prefixed(input) { OutputColumn::copied(input, input.name()) } else { OutputColumn::kept(input) }
        };
        let output = match (arguments.text("alias")?, &inputs[..]) {
            (Some(alias), [input]) if alias != input.name() => vec![OutputColumn::copied(input, alias)],
            (Some(_), [_]) | (None, [_, ..]) => inputs.iter().map(keep).collect(),
            (None, []) => return plan_err!("attribute is an empty list; name at least one"),
            (Some(_), _) => return plan_err!("alias names one attribute; give each its own feature"),
        };
        Ok(Box::new(Kernel { inputs, output }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/feature.md")
    }
}

#[derive(Debug)]
struct Kernel {
    inputs: Vec<Input>,
    output: Vec<OutputColumn>,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        self.output.clone()
    }

    fn rows(&self) -> Rows {
        Rows::AsInput
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let slices = args.slices();
        FeatureBatch::try_new(
            slices.offsets().clone(),
            self.inputs.iter().map(|input| slices.column(input).clone()).collect(),
        )
    }

    fn bound(&self, column: usize) -> Option<OutputBound> {
        Some(OutputBound::same_as(Total::of(&self.inputs[column])))
    }

    fn is_named_by_columns(&self) -> bool {
        true
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
