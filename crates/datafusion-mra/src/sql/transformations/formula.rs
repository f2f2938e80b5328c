//! Resolves a metric that is a function of sums and counts.

use datafusion::common::{Result, plan_err};
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::Resolver;
use crate::error::Within;
use crate::expr::{
    aggregates_in, as_sums, counted_value, divide, is_additive, replace, spelling, substitute, to_formula,
};
use crate::names::column;
use crate::sql::Term;
use crate::sql::cells::values::Shares;
use crate::transformations::{Argument, Arguments, Input, ParameterKind};

impl Resolver<'_, '_> {
    /// A formula of sums alone where `term` is one, and else a number.
    pub(super) fn metric(&mut self, parameter: &str, term: &Term) -> Result<Argument> {
        let inputs = self.resolved.inputs.len();
        match self.opened(term).and_then(|expr| self.of_sums(expr, term)) {
            Ok((expr, sums)) if to_formula(&expr, &sums.iter().map(Input::name).collect_vec()).is_ok() => {
                Ok(Argument::Formula(expr, sums))
            }
            _ => {
                self.resolved.inputs.truncate(inputs);
                self.argument(parameter, ParameterKind::Number, term)
            }
        }
    }

    /// If the call has a condition, each distinct count becomes the sum of its rows' shares on their side.
    pub(super) fn formula(&mut self, parameter: &str, term: &Term) -> Result<Argument> {
        let (mut expr, mut counts) = (self.opened(term)?, Vec::new());
        let has_distinct = aggregates_in(&expr).into_iter().any(|call| matches!(counted_value(call), Ok(Some(_))));
        if let Some((name, condition)) = self.condition.filter(|_| has_distinct) {
            let side = self.side.take().map_or_else(|| self.condition(name, condition).within(name), Ok)?;
            let (dimension, definitions) = (self.resolved.inputs[side.position].clone(), self.definitions()?);
            let of_a_row = substitute(dimension, |name| definitions.get(name).cloned())?;
            expr = replace(expr, |part| {
                let Some(value) = counted_value(part)? else { return Ok(None) };
                let Shares { rows, total, .. } = definitions.distinct_shares(value, of_a_row.clone())?;
                let shares = sum(divide(rows, total));
                counts.push((definitions.measure(shares.clone()), part.clone()));
                Ok(Some(shares))
            })?;
            self.side = Some(side);
        }
        let (expr, sums) = self.of_sums(expr, term)?;
        if !counts.is_empty() {
            let exact = |sum: &Input| match counts.iter().find(|(shares, _)| shares == sum.name()) {
                Some((_, count)) => self.hidden(count.clone()),
                None => Ok(sum.clone()),
            };
            let exact = Argument::Inputs(sums.iter().map(exact).try_collect()?);
            self.exact.push((Arguments::exact_name(parameter), exact));
        }
        Ok(Argument::Formula(expr, sums))
    }

    /// Adds an argument for each named formula.
    pub(super) fn formulas(&mut self, parameter: &str, term: &Term) -> Result<()> {
        let Some(entries) = term.entries()? else {
            return plan_err!("expected names and functions of sums, as in {{volume: sum(units)}}, not {term}");
        };
        for (entry, term) in entries {
            let name = Arguments::entry_name(parameter, &entry.text);
            let formula = self.formula(&name, &term).within(&entry.text)?;
            self.resolved.arguments.given.push((name, formula));
        }
        Ok(())
    }

    /// Opens measures up into the aggregates behind them, as far as their definitions are known.
    fn opened(&mut self, term: &Term) -> Result<Expr> {
        let expr = self.measure(term)?;
        match &self.source.definitions {
            Some(definitions) => as_sums(substitute(expr, |name| definitions.get(name).cloned())?),
            None => Ok(expr),
        }
    }

    /// `expr` over the names of its sums and counts, and those as inputs.
    fn of_sums(&mut self, mut expr: Expr, term: &Term) -> Result<(Expr, Vec<Input>)> {
        if let Some(definitions) = &mut self.source.definitions {
            expr = replace(expr, |part| match part {
                Expr::AggregateFunction(_) if is_additive(part) => Ok(Some(column(definitions.measure(part.clone())))),
                Expr::AggregateFunction(_) => {
                    plan_err!("{term} must be a function of sums and counts, and {} is neither", spelling(part))
                }
                _ => Ok(None),
            })?;
        }
        let variables = expr.column_refs().into_iter().map(|column| column.name.clone()).sorted().collect_vec();
        let sums: Vec<Input> = variables.iter().map(|name| self.input(column(name), name)).try_collect()?;
        if let Some(stored) = sums.iter().find(|sum| !sum.is_additive()) {
            return plan_err!(
                "{} is not known to be a sum or a count; spell the metric out of measures that are, as in cost / clicks",
                stored.name()
            );
        }
        match sums.iter().find(|sum| !sum.field().data_type().is_numeric()) {
            Some(sum) => plan_err!("{} is {}, not a number", sum.name(), sum.field().data_type()),
            None if sums.is_empty() => plan_err!("{term} names no measure"),
            None => Ok((expr, sums)),
        }
    }
}
