//! From a SQL expression to a formula that can be differentiated.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use mra_stats::formula::{Formula, Function, Operation};

use super::{division, is_constant, spelling};

const FUNCTIONS: [(&str, Function); 10] = [
    ("exp", Function::Exp),
    ("ln", Function::Ln),
    ("sqrt", Function::Sqrt),
    ("cbrt", Function::Cbrt),
    ("sin", Function::Sin),
    ("cos", Function::Cos),
    ("atan", Function::Atan),
    ("sinh", Function::Sinh),
    ("cosh", Function::Cosh),
    ("tanh", Function::Tanh),
];

/// `variables` names the columns. A constant that is not yet a literal counts as unknown.
pub(crate) fn to_formula(expr: &Expr, variables: &[&str]) -> Result<Formula> {
    let formula = |expr: &Expr| to_formula(expr, variables);
    let combine =
        |operation, left: &Expr, right: &Expr| Ok(Formula::combine(operation, formula(left)?, formula(right)?));
    let logarithm = |base: Formula, expr: &Expr| {
        let ln = |argument| Formula::Apply(Function::Ln, Box::new(argument));
        Ok(Formula::combine(Operation::Divide, ln(formula(expr)?), ln(base)))
    };
    let refuse =
        || plan_err!("{} is not differentiable; use + - * /, power, sqrt, exp, ln and their kin", spelling(expr));
    if let Some((dividend, divisor)) = division(expr) {
        return combine(Operation::Divide, dividend, divisor);
    }
    match expr {
        Expr::Literal(value, _) => match value.cast_to(&DataType::Float64)? {
            ScalarValue::Float64(Some(value)) => Ok(Formula::Constant(value)),
            _ => Ok(Formula::Constant(f64::NAN)),
        },
        constant if is_constant(constant) => Ok(Formula::Constant(f64::NAN)),
        Expr::Column(column) => {
            variables.iter().position(|name| *name == column.name).map_or_else(refuse, |at| Ok(Formula::Variable(at)))
        }
        Expr::Alias(alias) => formula(&alias.expr),
        Expr::Cast(cast) if cast.field.data_type().is_floating() => formula(&cast.expr),
        Expr::Negative(operand) => Ok(Formula::combine(Operation::Subtract, Formula::Constant(0.0), formula(operand)?)),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus, right }) => combine(Operation::Add, left, right),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) => combine(Operation::Subtract, left, right),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }) => {
            combine(Operation::Multiply, left, right)
        }
        Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
            ("power", [base, exponent]) => combine(Operation::Power, base, exponent),
            ("log", [base, argument]) => logarithm(formula(base)?, argument),
            ("log" | "log10", [argument]) => logarithm(Formula::Constant(10.0), argument),
            ("log2", [argument]) => logarithm(Formula::Constant(2.0), argument),
            // Two guards that SQL habit adds. A zero denominator gives NULL anyway, and an empty sum is 0.
            ("nullif" | "coalesce", [guarded, zero])
                if formula(zero).is_ok_and(|zero| zero == Formula::Constant(0.0)) =>
            {
                formula(guarded)
                    .and_then(|inner| if matches!(inner, Formula::Variable(_)) { Ok(inner) } else { refuse() })
            }
            (name, [argument]) => match FUNCTIONS.iter().find(|(known, _)| *known == name) {
                Some(&(_, function)) => Ok(Formula::Apply(function, Box::new(formula(argument)?))),
                None => refuse(),
            },
            _ => refuse(),
        },
        _ => refuse(),
    }
}
