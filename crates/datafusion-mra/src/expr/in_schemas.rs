//! Testing `_schema` against a family, however many schemas that has.

use std::sync::LazyLock;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::cast::{as_binary_array, as_string_array};
use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use mra_cube::{Family, distinct_labels};

use crate::names::column;
use crate::types::{SCHEMA, Schemas};

/// Its arguments are the label, the schemas as `EXPLAIN` shows them, and the schemas as JSON.
pub(super) static IN_SCHEMAS: LazyLock<ScalarUDF> = LazyLock::new(|| InSchemas::function(false));
pub(super) static ONLY_SCHEMAS: LazyLock<ScalarUDF> = LazyLock::new(|| InSchemas::function(true));

/// Whether a row's `_schema` is one of `schemas`.
pub(crate) fn in_schemas(schemas: &Schemas) -> Result<Expr> {
    call(&IN_SCHEMAS, schemas)
}

/// True, or an error if a row's `_schema` is not one of `schemas`.
pub(crate) fn only_schemas(schemas: &Schemas) -> Result<Expr> {
    call(&ONLY_SCHEMAS, schemas)
}

fn call(function: &ScalarUDF, schemas: &Schemas) -> Result<Expr> {
    let label = datafusion::logical_expr::cast(column(SCHEMA), DataType::Utf8);
    let json = serde_json::to_vec(&(&schemas.attributes, schemas.family.to_parts())).map_err(external)?;
    Ok(function.call(vec![label, lit(schemas.to_string()), lit(json)]))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct InSchemas {
    signature: Signature,
    refuses_others: bool,
}

impl InSchemas {
    fn function(refuses_others: bool) -> ScalarUDF {
        let signature = Signature::exact(vec![DataType::Utf8, DataType::Utf8, DataType::Binary], Volatility::Immutable);
        Self { signature, refuses_others }.into()
    }
}

impl ScalarUDFImpl for InSchemas {
    fn name(&self) -> &str {
        if self.refuses_others { "mra_must_be_among" } else { "mra_is_among" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [labels, _, schemas] = datafusion::common::utils::take_function_args(self.name(), &arguments.args)?;
        let (attributes, (nodes, root)): (Vec<String>, (Vec<_>, _)) =
            serde_json::from_slice(as_binary_array(&schemas.to_array(1)?)?.value(0)).map_err(external)?;
        let schemas = Schemas { family: Family::from_parts(&nodes, root, attributes.len())?, attributes };
        let labels = labels.to_array(arguments.number_rows)?;
        let (labels, ids) = distinct_labels(as_string_array(&labels)?);
        if self.refuses_others {
            labels.iter().try_for_each(|label| schemas.parse_stored(*label).map(drop))?;
        }
        let found: BooleanArray = labels.into_iter().map(|label| Some(schemas.parse(label?).is_some())).collect();
        Ok(ColumnarValue::Array(take(&found, &ids, None)?))
    }
}

fn external(error: serde_json::Error) -> DataFusionError {
    DataFusionError::External(error.into())
}
