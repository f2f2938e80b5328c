//! Testing `_schema` against a family, however many schemas that has.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::cast::as_string_array;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::names::column;
use crate::value::{SCHEMA, Schemas};

/// Whether a row's `_schema` is one of `schemas`.
pub(crate) fn in_schemas(schemas: Schemas) -> Expr {
    let signature = Signature::exact(vec![DataType::Utf8], Volatility::Immutable);
    let label = datafusion::logical_expr::cast(column(SCHEMA), DataType::Utf8);
    ScalarUDF::from(InSchemas { name: format!("is_among{schemas}"), signature, schemas }).call(vec![label])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct InSchemas {
    name: String,
    signature: Signature,
    schemas: Schemas,
}

impl ScalarUDFImpl for InSchemas {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [labels] = datafusion::common::utils::take_function_args(self.name(), &arguments.args)?;
        let (labels, mut known) = (labels.to_array(arguments.number_rows)?, HashMap::new());
        let mut is_among = |label| *known.entry(label).or_insert_with(|| self.schemas.parse(label).is_some());
        let found: BooleanArray = as_string_array(&labels)?.iter().map(|label| label.map(&mut is_among)).collect();
        Ok(ColumnarValue::Array(Arc::new(found)))
    }
}
