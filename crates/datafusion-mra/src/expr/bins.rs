//! `bins`: a column cut into labelled ranges.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray, make_comparator};
use datafusion::arrow::compute::{SortOptions, take};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::cast::as_list_array;
use datafusion::common::utils::{SingleRowListArrayBuilder, take_function_args};
use datafusion::common::{Result, exec_err};
use datafusion::functions_aggregate::expr_fn::{array_agg, sum};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
};
use datafusion::logical_expr::{Signature, Volatility, lit, scalar_subquery};
use mra_cube::bins::{bin_numbers, even_cuts};
use mra_cube::{canonical, value_labels};

use crate::names::column;

pub(super) static BIN_LABEL: LazyLock<ScalarUDF> =
    LazyLock::new(|| BinLabel(Signature::any(2, Volatility::Immutable)).into());
pub(super) static EQUAL_CUTS: LazyLock<ScalarUDF> =
    LazyLock::new(|| EqualCuts(Signature::any(3, Volatility::Immutable)).into());

/// The label of the range that `value` is in. `cuts` is one ascending list of values of its type.
pub(crate) fn bin_label(value: Expr, cuts: Expr) -> Expr {
    BIN_LABEL.call(vec![value, cuts])
}

/// The cuts that split the rows of `table` into at most `bins` ranges of `value`, near equal in size. Each stands for so many `rows`.
pub(crate) fn equal_cuts(table: LogicalPlan, [value, rows]: [Expr; 2], bins: usize) -> Result<Expr> {
    let plan = LogicalPlanBuilder::from(table)
        .project([value.alias("value"), rows.alias("weight")])?
        .filter(column("value").is_not_null())?
        .aggregate([column("value")], [sum(column("weight")).alias("rows")])?
        .aggregate(
            Vec::<Expr>::new(),
            ["value", "rows"].map(|name| array_agg(column(name)).alias(format!("all_{name}"))),
        )?
        .project([EQUAL_CUTS.call(vec![column("all_value"), column("all_rows"), lit(bins as f64)]).alias("cuts")])?;
    Ok(scalar_subquery(Arc::new(plan.build()?)))
}

/// The items of a list that is the same in every row.
fn only_list(list: &ColumnarValue, rows: usize) -> Result<ArrayRef> {
    let list = if let ColumnarValue::Scalar(list) = list { list.to_array()? } else { list.to_array(rows)? };
    let list = as_list_array(&list)?;
    Ok(canonical(&if list.is_empty() || list.is_null(0) { list.values().slice(0, 0) } else { list.value(0) }))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct BinLabel(Signature);

impl ScalarUDFImpl for BinLabel {
    fn name(&self) -> &str {
        "mra_bins"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [values, cuts] = take_function_args(self.name(), &arguments.args)?;
        let (values, cuts) =
            (canonical(&values.to_array(arguments.number_rows)?), only_list(cuts, arguments.number_rows)?);
        let is_before = make_comparator(&cuts, &cuts, SortOptions::default())?;
        if cuts.null_count() > 0 || (1..cuts.len()).any(|cut| is_before(cut - 1, cut).is_ge()) {
            return exec_err!("bins: the cuts must rise from one to the next, and none may be NULL");
        }
        let texts = value_labels(&cuts)?;
        let text = |cut: usize| {
            texts.value(cut).strip_suffix(".0").filter(|_| cuts.data_type().is_floating()).unwrap_or(texts.value(cut))
        };
        let label = |bin: usize| {
            let low = if bin == 0 { "(-inf".into() } else { format!("[{}", text(bin - 1)) };
            format!("{low}, {})", if bin == cuts.len() { "inf" } else { text(bin) })
        };
        let labels = StringArray::from_iter_values((0..=cuts.len()).map(label));
        Ok(ColumnarValue::Array(take(&labels, &bin_numbers(&values, &cuts)?, None)?))
    }
}

/// Takes the distinct values, the rows that each has, and the number of bins.
#[derive(Debug, PartialEq, Eq, Hash)]
struct EqualCuts(Signature);

impl ScalarUDFImpl for EqualCuts {
    fn name(&self) -> &str {
        "mra_equal_cuts"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [values, rows, bins] = take_function_args(self.name(), &arguments.args)?;
        let bins = bins.to_array(1)?.as_primitive::<Float64Type>().value(0);
        let (values, rows) = (only_list(values, arguments.number_rows)?, only_list(rows, arguments.number_rows)?);
        let cuts = even_cuts(&values, rows.as_primitive::<Int64Type>().values(), bins)?;
        Ok(ColumnarValue::Scalar(SingleRowListArrayBuilder::new(cuts).build_list_scalar()))
    }
}
