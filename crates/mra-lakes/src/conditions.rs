//! The part of a query's filters that a table's partitions and statistics can rule files out by.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

/// It holds for every row that the filter keeps. A column is known by its position.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Condition {
    /// The value is of the column's type, and not NULL.
    Compare(usize, Comparison, ScalarValue),
    IsNull(usize),
    IsNotNull(usize),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Comparison {
    Eq,
    Lt,
    LtEq,
    Gt,
    GtEq,
}

impl Condition {
    /// That of a `filter` on a table with this `schema`. One that rules nothing out is an empty `All`.
    pub fn of(filter: &Expr, schema: &Schema) -> Self {
        Self::try_of(filter, schema).unwrap_or(Self::All(Vec::new()))
    }

    fn try_of(filter: &Expr, schema: &Schema) -> Option<Self> {
        let column = |expr: &Expr| {
            let (at, field) = schema.column_with_name(&expr.try_as_col()?.name)?;
            (!field.data_type().is_nested()).then_some(at)
        };
        let compare = |left: &Expr, comparison: Comparison, right: &Expr| {
            let (at, value) = (column(left)?, right.as_literal()?);
            // Writers leave NaN out of a range, and DataFusion takes it as the greatest number.
            let is_fit = value.data_type() == *schema.field(at).data_type() && !value.data_type().is_floating();
            (is_fit && !value.is_null()).then(|| Self::Compare(at, comparison, value.clone()))
        };
        match filter {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let both = || Vec::from([left, right].map(|side| Self::of(side, schema)));
                let by = |op: Operator, left, right| match op {
                    Operator::Eq => compare(left, Comparison::Eq, right),
                    Operator::Lt => compare(left, Comparison::Lt, right),
                    Operator::LtEq => compare(left, Comparison::LtEq, right),
                    Operator::Gt => compare(left, Comparison::Gt, right),
                    Operator::GtEq => compare(left, Comparison::GtEq, right),
                    Operator::NotEq => Some(Self::Any(vec![
                        compare(left, Comparison::Lt, right)?,
                        compare(left, Comparison::Gt, right)?,
                    ])),
                    _ => None,
                };
                match op {
                    Operator::And => Some(Self::All(both())),
                    Operator::Or => Some(Self::Any(both())),
                    _ => by(*op, left, right).or_else(|| by(op.swap()?, right, left)),
                }
            }
            Expr::InList(list) if !list.negated => list
                .list
                .iter()
                .map(|item| compare(&list.expr, Comparison::Eq, item))
                .collect::<Option<_>>()
                .map(Self::Any),
            Expr::IsNull(inner) => column(inner).map(Self::IsNull),
            Expr::IsNotNull(inner) => column(inner).map(Self::IsNotNull),
            Expr::Column(_) => compare(filter, Comparison::Eq, &Expr::Literal(true.into(), None)),
            Expr::Not(inner) => compare(inner, Comparison::Eq, &Expr::Literal(false.into(), None)),
            _ => None,
        }
    }

    /// A format's own predicate, from what `simple` makes of each comparison and its `and` and `or`. `None` rules nothing out.
    pub fn spelt<P>(&self, simple: &impl Fn(&Self) -> Option<P>, joins @ [and, or]: [fn(P, P) -> P; 2]) -> Option<P> {
        match self {
            Self::All(parts) => balanced(parts.iter().filter_map(|part| part.spelt(simple, joins)).collect(), and),
            Self::Any(parts) => {
                balanced(parts.iter().map(|part| part.spelt(simple, joins)).collect::<Option<_>>()?, or)
            }
            other => simple(other),
        }
    }
}

/// The formats walk a predicate by recursion, so a long list must not be a deep one.
fn balanced<P>(mut parts: Vec<P>, join: fn(P, P) -> P) -> Option<P> {
    if parts.len() < 2 {
        return parts.pop();
    }
    let later = parts.split_off(parts.len() / 2);
    Some(join(balanced(parts, join)?, balanced(later, join)?))
}
