//! Testing `_schema` against a family, however many schemas that has.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::cast::{as_binary_array, as_string_array};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};

use crate::cluster::{from_bytes, to_bytes};
use crate::names::column;
use crate::value::{SCHEMA, Schemas};

/// It takes the label, the schemas as `EXPLAIN` shows them, and the schemas as bytes.
pub(super) static IN_SCHEMAS: LazyLock<ScalarUDF> = LazyLock::new(|| {
    InSchemas(Signature::exact(vec![DataType::Utf8, DataType::Utf8, DataType::Binary], Volatility::Immutable)).into()
});

/// Whether a row's `_schema` is one of `schemas`.
pub(crate) fn in_schemas(schemas: &Schemas) -> Result<Expr> {
    let label = datafusion::logical_expr::cast(column(SCHEMA), DataType::Utf8);
    Ok(IN_SCHEMAS.call(vec![label, lit(schemas.to_string()), lit(to_bytes(schemas, None)?)]))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct InSchemas(Signature);

impl ScalarUDFImpl for InSchemas {
    fn name(&self) -> &str {
        "mra_is_among"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [labels, _, schemas] = datafusion::common::utils::take_function_args(self.name(), &arguments.args)?;
        let schemas: Schemas = from_bytes(as_binary_array(&schemas.to_array(1)?)?.value(0), None)?;
        let (labels, mut known) = (labels.to_array(arguments.number_rows)?, HashMap::new());
        let mut is_among = |label| *known.entry(label).or_insert_with(|| schemas.parse(label).is_some());
        let found: BooleanArray = as_string_array(&labels)?.iter().map(|label| label.map(&mut is_among)).collect();
        Ok(ColumnarValue::Array(Arc::new(found)))
    }
}
