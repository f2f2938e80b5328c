//! `sql`: any query over `slice` and `population`.

use datafusion::common::Result;

use crate::transformations::ParameterKind::{Feature, Query};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Sql;

impl SliceTransformation for Sql {
    fn name(&self) -> &str {
        "sql"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::required("feature", Feature), Parameter::required("query", Query)]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel(arguments.query("query")?)))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/sql.md")
    }
}

#[derive(Debug)]
struct Kernel(FeatureQuery);

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        self.0.output()
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        self.0.run(args)
    }

    fn needs_population(&self) -> bool {
        self.0.reads_population()
    }

    fn is_named_by_columns(&self) -> bool {
        true
    }
}
