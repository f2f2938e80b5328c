//! The aggregate that tallies a table's columns, and the function that describes them from its result.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, ListArray, StringArray, StructArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Expr};
use datafusion::logical_expr::{ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use itertools::Itertools;
use mra_profile::Tally;

pub(super) static DESCRIBE: LazyLock<ScalarUDF> =
    LazyLock::new(|| Describe(Signature::variadic_any(Volatility::Immutable)).into());

pub(super) fn tally_function() -> AggregateUDF {
    TallyColumns(Signature::variadic_any(Volatility::Immutable)).into()
}

/// An aggregate of all the `columns`.
pub(crate) fn tally(columns: Vec<Expr>) -> Expr {
    tally_function().call(columns)
}

/// A list with a struct of [`profile_fields`] for each column. Each has a name, a type, a least value and a greatest, as text.
pub(crate) fn described(tally: Expr, columns: impl Iterator<Item = [Expr; 4]>) -> Expr {
    DESCRIBE.call([tally].into_iter().chain(columns.flatten()).collect())
}

pub(crate) fn profile_fields() -> Fields {
    let names = ["column_name", "column_type", "null_count", "distinct_count", "min", "max", "top_values", "note"];
    let data_type = |name: &str| if name.ends_with("_count") { DataType::Int64 } else { DataType::Utf8 };
    names.iter().map(|name| Field::new(*name, data_type(name), true)).collect()
}

fn item() -> FieldRef {
    Arc::new(Field::new_list_field(DataType::Struct(profile_fields()), true))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct TallyColumns(Signature);

impl AggregateUDFImpl for TallyColumns {
    fn name(&self) -> &str {
        "mra_tally"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::LargeBinary)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(format!("{}[tally]", arguments.name), DataType::LargeBinary, true).into()])
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Tallying(Tally::new(arguments.expr_fields.iter().map(|field| field.data_type())))))
    }
}

#[derive(Debug)]
struct Tallying(Tally);

impl Accumulator for Tallying {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let hashes = |column: &ArrayRef| -> Result<Vec<u64>> {
            let mut hashes = vec![0; column.len()];
            create_hashes([column], &RandomState::default(), &mut hashes)?;
            Ok(hashes)
        };
        Ok(self.0.add(columns, &columns.iter().map(hashes).collect::<Result<Vec<_>>>()?)?)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for state in states[0].as_binary::<i64>().iter().flatten() {
            self.0.merge(Tally::from_bytes(state)?);
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(ScalarValue::LargeBinary(Some(self.0.to_bytes()?)))
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.0.memory()
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Describe(Signature);

impl ScalarUDFImpl for Describe {
    fn name(&self) -> &str {
        "mra_describe"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::List(item()))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = ColumnarValue::values_to_arrays(&call.args)?;
        let Some((tally, texts)) = arguments.split_first().filter(|(tally, _)| tally.len() == 1) else {
            return internal_err!("a table has one tally");
        };
        let given = |part: usize| -> StringArray {
            texts.chunks(4).map(|own| own[part].as_string::<i32>().iter().next().flatten()).collect()
        };
        let names = given(0);
        let tally = Tally::from_bytes(tally.as_binary::<i64>().value(0))?;
        let found = tally.describe(&names.iter().flatten().collect_vec());
        let columns: Vec<ArrayRef> = vec![
            Arc::new(names),
            Arc::new(given(1)),
            Arc::new(Int64Array::from_iter_values(found.iter().map(|column| column.null_count as i64))),
            Arc::new(Int64Array::from_iter_values(found.iter().map(|column| column.distinct_count as i64))),
            Arc::new(given(2)),
            Arc::new(given(3)),
            Arc::new(StringArray::from_iter(found.iter().map(|column| column.top_values.as_deref()))),
            Arc::new(StringArray::from_iter(found.iter().map(|column| column.note.as_deref()))),
        ];
        let rows = Arc::new(StructArray::try_new(profile_fields(), columns, None)?);
        Ok(ColumnarValue::Array(Arc::new(ListArray::try_new(
            item(),
            OffsetBuffer::from_lengths([found.len()]),
            rows,
            None,
        )?)))
    }
}
