//! Integer arithmetic that never wraps around, which is what `+`, `-` and `*` mean in an argument.
//!
//! DataFusion's operators wrap in their operands' type, and no setting changes that. Here a formula is computed in 64 bits,
//! and its result is then narrowed to the type that DataFusion gives it, unless it was to be widened anyway, as by `sum`.
//!
//! The rules recognise operators, so an expression is rewritten only as it leaves them, to be compiled or handed to DataFusion.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, DFSchemaRef, Result, ScalarValue};
use datafusion::logical_expr::binary::BinaryTypeCoercer;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};
use datafusion::logical_expr::{ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use mra_cube::IntegerOperation;

use super::{coerced, contains};

pub(super) static ADD: LazyLock<ScalarUDF> = LazyLock::new(|| Checked::function(IntegerOperation::Add));
pub(super) static SUBTRACT: LazyLock<ScalarUDF> = LazyLock::new(|| Checked::function(IntegerOperation::Subtract));
pub(super) static MULTIPLY: LazyLock<ScalarUDF> = LazyLock::new(|| Checked::function(IntegerOperation::Multiply));
pub(super) static NARROW: LazyLock<ScalarUDF> =
    LazyLock::new(|| Narrow(Signature::any(2, Volatility::Immutable)).into());

/// `expr` with the same type, and with integer arithmetic that gives the right value or an error. Subqueries are left alone.
pub(crate) fn without_wrapping(expr: Expr, schema: &DFSchemaRef) -> Result<Expr> {
    if !contains(&expr, is_arithmetic) {
        return Ok(expr);
    }
    // An expression that cannot be coerced gets its error when it is planned.
    let Ok(typed) = coerced(&expr, schema) else { return Ok(expr) };
    let rewritten = typed.transform_up(|part| rewrite(part, schema))?;
    Ok(if rewritten.transformed { rewritten.data } else { expr })
}

/// An optimised plan, with every expression [`without_wrapping`].
pub(crate) fn plan_without_wrapping(plan: LogicalPlan) -> Result<LogicalPlan> {
    let of_node = |node: LogicalPlan| {
        if node.inputs().is_empty() || matches!(node, LogicalPlan::Extension(_) | LogicalPlan::Limit(_)) {
            return Ok(Transformed::no(node));
        }
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            let rewritten = expr.transform_up(|part| rewrite(part, &schema))?;
            Ok(if rewritten.transformed { rewritten.update_data(|expr| name.restore(expr)) } else { rewritten })
        })
    };
    Ok(plan.transform_up_with_subqueries(of_node)?.data)
}

fn function_of(operator: Operator) -> Option<&'static ScalarUDF> {
    match operator {
        Operator::Plus => Some(&ADD),
        Operator::Minus => Some(&SUBTRACT),
        Operator::Multiply => Some(&MULTIPLY),
        _ => None,
    }
}

fn is_arithmetic(expr: &Expr) -> bool {
    match expr {
        Expr::BinaryExpr(binary) => function_of(binary.op).is_some(),
        other => matches!(other, Expr::Negative(_)),
    }
}

/// One node of a coerced expression, whose children have been rewritten.
fn rewrite(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    // A placeholder's value may turn out to be of another type than was inferred for it.
    let is_known = |operand: &Expr| !contains(operand, |part| matches!(part, Expr::Placeholder(_)));
    let integer = |operand: &Expr| operand.get_type(schema).ok().filter(|own| own.is_integer() && is_known(operand));
    let new = match &expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (function_of(*op), integer(left)) {
            (Some(function), Some(own)) if integer(right).as_ref() == Some(&own) => {
                Some(operation(function, [left, right], &own)?)
            }
            _ => None,
        },
        Expr::Negative(operand) => match integer(operand) {
            Some(own) => Some(operation(&SUBTRACT, [&lit(ScalarValue::new_zero(&own)?), operand], &own)?),
            None => None,
        },
        Expr::IsNull(operand) => before_narrowing(operand).cloned().map(Expr::is_null),
        Expr::IsNotNull(operand) => before_narrowing(operand).cloned().map(Expr::is_not_null),
        Expr::Cast(outer) => match (before_narrowing(&outer.expr), integer(&outer.expr), outer.field.data_type()) {
            (Some(wide), _, DataType::Int64) => Some(wide.clone()),
            (Some(wide), _, to) if to.is_floating() || to.is_decimal() => Some(cast(wide.clone(), to.clone())),
            (Some(wide), Some(from), to) if to.is_integer() && to.primitive_width() > from.primitive_width() => {
                Some(narrowed(wide.clone(), to)?)
            }
            _ => None,
        },
        _ => None,
    };
    Ok(new.map_or(Transformed::no(expr), Transformed::yes))
}

/// A call for two `operands` of the type `own`, which its result has too.
fn operation(function: &ScalarUDF, operands: [&Expr; 2], own: &DataType) -> Result<Expr> {
    if IntegerOperation::result_type(own) == *own {
        return Ok(function.call(operands.map(Expr::clone).into()));
    }
    // Only the end result need fit, so that `a - b + c` holds for unsigned columns.
    let is_nested = operands.iter().any(|operand| before_narrowing(operand).is_some());
    let operand = |operand: &Expr| match before_narrowing(operand) {
        Some(wide) => wide.clone(),
        None if is_nested => cast(operand.clone(), DataType::Int64),
        None => operand.clone(),
    };
    narrowed(function.call(operands.map(operand).into()), own)
}

fn narrowed(wide: Expr, to: &DataType) -> Result<Expr> {
    Ok(NARROW.call(vec![wide, lit(ScalarValue::new_zero(to)?)]))
}

/// The `Int64` that `expr` is [`narrowed`] from.
fn before_narrowing(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::ScalarFunction(call) if *call.func == *NARROW => call.args.first(),
        _ => None,
    }
}

/// The result of a function that is NULL just where an argument is.
fn result_field(function: &dyn ScalarUDFImpl, arguments: &[FieldRef]) -> Result<FieldRef> {
    let types = Vec::from_iter(arguments.iter().map(|field| field.data_type().clone()));
    let is_nullable = arguments.iter().any(|field| field.is_nullable());
    Ok(Arc::new(Field::new(function.name(), function.return_type(&types)?, is_nullable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked(IntegerOperation, Signature);

impl Checked {
    fn function(operation: IntegerOperation) -> ScalarUDF {
        Self(operation, Signature::user_defined(Volatility::Immutable)).into()
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.0 {
            IntegerOperation::Add => "mra_add",
            IntegerOperation::Subtract => "mra_subtract",
            IntegerOperation::Multiply => "mra_multiply",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        let [left, right] = take_function_args(self.name(), arguments)?;
        Ok(<[_; 2]>::from(BinaryTypeCoercer::new(left, &Operator::Plus, right).get_input_types()?).into())
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(IntegerOperation::result_type(take_function_args::<2, _>(self.name(), arguments)?[0]))
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        result_field(self, arguments.arg_fields)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [left, right] = take_function_args(self.name(), &arguments.args)?;
        let (left, right) = (left.to_array(arguments.number_rows)?, right.to_array(arguments.number_rows)?);
        Ok(ColumnarValue::Array(self.0.apply(&left, &right)?))
    }
}

/// Casts its first argument to the type of its second. Unlike a `CAST`, its error says what has overflowed and what to do.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Narrow(Signature);

impl ScalarUDFImpl for Narrow {
    fn name(&self) -> &str {
        "mra_narrow"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(take_function_args::<2, _>(self.name(), arguments)?[1].clone())
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        result_field(self, arguments.arg_fields)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [wide, _] = take_function_args(self.name(), &arguments.args)?;
        let (to, options) = (arguments.return_type(), CastOptions { safe: false, ..CastOptions::default() });
        let overflow = |_| {
            ArrowError::ArithmeticOverflow(format!(
                "a result of +, - or * does not fit in {to}; cast an operand to BIGINT"
            ))
        };
        let narrow = cast_with_options(&wide.to_array(arguments.number_rows)?, to, &options).map_err(overflow)?;
        Ok(ColumnarValue::Array(narrow))
    }
}
