//! Resolves the arguments of the series models: a metric with its denominator, and dates.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, lit};
use itertools::Itertools;

use super::Resolver;
use crate::expr::{denominator, is_additive, substitute};
use crate::sql::{Form, Term};
use crate::transformations::{Argument, dates_of};

impl Resolver<'_, '_> {
    /// A number, and then its denominator if that is a sum or a count.
    pub(super) fn weighted(&mut self, parameter: &str, term: &Term) -> Result<Argument> {
        let metric = self.number(parameter, term)?;
        let mut expr = self.resolved.inputs[metric.position].clone();
        if let Some(definitions) = &self.source.definitions {
            expr = substitute(expr, |name| definitions.get(name).cloned())?;
        }
        let weight = match denominator(expr)? {
            Some(sum @ Expr::AggregateFunction(_)) if is_additive(&sum) => Some(self.hidden(sum)?),
            Some(Expr::Column(stored))
                if self.source.attribute(&stored.name).is_ok_and(|stored| stored.is_additive) =>
            {
                Some(self.input(Expr::Column(stored.clone()), &stored.name)?)
            }
            _ => None,
        };
        Ok(Argument::Inputs([metric].into_iter().chain(weight).collect()))
    }

    /// A list of constants, which may each spell a date in another way, or else one constant.
    pub(super) fn dates(&mut self, term: &Term) -> Result<Argument> {
        let Form::List(items) = term.form()? else { return Ok(Argument::Constant(self.binder.constant(term)?)) };
        let date = |item: &Term| ScalarValue::try_from_array(&dates_of(&self.binder.literal(item)?.to_array()?)?, 0);
        let dates: Vec<ScalarValue> = items.iter().map(date).try_collect()?;
        Ok(Argument::Constant(lit(ScalarValue::List(ScalarValue::new_list_nullable(&dates, &DataType::Date32)))))
    }
}
