//! Resolves a mean, a ratio or a percentile that is to be tested, with its covariate and its unit.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use itertools::Itertools;
use mra_cube::plain_type;

use super::{Named, Resolver, Written, not_a_condition};
use crate::error::Within;
use crate::expr::{Percentile, RowTerms, division, field_of, spelling, substitute, totals_behind};
use crate::names::column;
use crate::sql::Term;
use crate::sql::place::placed;
use crate::sql::source::Definitions;
use crate::transformations::{Argument, Input, ParameterKind};

/// Runs `resolve` on an argument, and puts any error there.
fn at<T>((name, term): Named, resolve: impl FnOnce(&Term) -> Result<T>) -> Result<T> {
    resolve(term).map_err(|error| placed(error, term)).within(name)
}

/// What each row adds to a `measure`.
fn row_terms(measure: &Expr, takes_percentile: bool) -> Result<RowTerms> {
    let kinds = if takes_percentile {
        "an avg, a ratio of sums, a median or a percentile"
    } else {
        "an avg or a ratio of sums"
    };
    RowTerms::of(measure)?.ok_or_else(|| plan_datafusion_err!("expected {kinds}, not {}", spelling(measure)))
}

impl Resolver<'_, '_> {
    /// The moments behind the `metric` of a `call`, and for a mean the totals that this `kind` of parameter has.
    pub(super) fn moments(&mut self, metric: Named, kind: ParameterKind, call: &Written) -> Result<Argument> {
        if self.source.definitions.is_none() {
            return at(metric, |term| self.stored_ratio(term));
        }
        let measure = at(metric, |term| self.of_aggregates(term))?;
        let takes_percentile = kind == ParameterKind::MomentsOrPercentile;
        let percentile = at(metric, |_| if takes_percentile { Percentile::of(&measure) } else { Ok(None) })?;
        let unit = call.of_kind(ParameterKind::Unit).map(|unit| at(unit, |term| self.unit(term))).transpose()?;
        let mut terms = match &percentile {
            Some(percentile) => at(metric, |_| self.rows_of(percentile))?,
            None => at(metric, |_| row_terms(&measure, takes_percentile))?,
        };
        if let Some(covariate) = call.of_kind(ParameterKind::Covariate) {
            terms = terms.with_covariate(at(covariate, |term| row_terms(&self.of_aggregates(term)?, false))?)?;
        }
        if let Some(unit) = &unit {
            terms = self.of_units(terms, call)?;
            self.units = percentile.is_none().then(|| (terms.clone(), unit.clone()));
        }
        let aggregates = match percentile {
            Some(percentile) => {
                let units = unit.iter().map(|unit| terms.moments(Some(unit)));
                std::iter::once(percentile.order_statistics(unit.as_ref())).chain(units).try_collect()?
            }
            None => {
                let totals = if kind == ParameterKind::MomentsWithTotals { 3 } else { 1 };
                std::iter::once(terms.moments(unit.as_ref())?)
                    .chain(totals_behind(&measure).into_iter().take(totals))
                    .collect_vec()
            }
        };
        aggregates.into_iter().map(|aggregate| self.hidden(aggregate)).try_collect().map(Argument::Inputs)
    }

    /// The `terms` as those of units, for the sides or the reference of a `call`.
    fn of_units(&mut self, terms: RowTerms, call: &Written) -> Result<RowTerms> {
        let terms = terms.into_ratio();
        if let Some(reference) = call.of_kind(ParameterKind::Reference) {
            let rows = at(reference, |term| self.condition_of_a_row(term))?;
            return terms.clone().with_covariate(terms.restricted(rows));
        }
        // A row that is on no side does not put its unit on two.
        match call.of_kind(ParameterKind::Condition).or(call.of_kind(ParameterKind::Arm)) {
            Some(side) => Ok(terms.restricted(at(side, |term| self.of_a_row(term))?.is_not_null())),
            None => Ok(terms),
        }
    }

    /// An expression of dimensions, as one of a row.
    fn of_a_row(&mut self, term: &Term) -> Result<Expr> {
        let (expr, is_table) =
            (self.binder.expr(term, &self.source.dimension_scope()?)?, self.source.dimensions.is_none());
        let definitions = self.definitions()?;
        if is_table { Ok(expr) } else { substitute(expr, |name| definitions.get(name).cloned()) }
    }

    fn condition_of_a_row(&mut self, term: &Term) -> Result<Expr> {
        let (expr, columns) = (self.of_a_row(term)?, self.definitions()?.columns());
        let expr = self.binder.flag(&expr, &columns).unwrap_or(expr);
        match field_of(&expr, &columns.schema)?.data_type() {
            DataType::Boolean => self.definitions()?.of_a_row(expr),
            other => Err(not_a_condition(term, other)),
        }
    }

    /// The rows that a percentile is of, each as a 1.
    fn rows_of(&mut self, Percentile { share, value, filter }: &Percentile) -> Result<RowTerms> {
        match plain_type(field_of(value, &self.definitions()?.columns().schema)?.data_type()) {
            _ if *share == 0.0 || *share == 1.0 => plan_err!("the least and the greatest value cannot be tested"),
            number if number.is_numeric() => Ok(filter
                .iter()
                .cloned()
                .chain([value.clone().is_not_null()])
                .fold(RowTerms::ones(), RowTerms::restricted)),
            other => plan_err!("expected a percentile of numbers, not of {other}"),
        }
    }

    /// Gives the unit argument, `name`, what a kernel needs in order to set a region against the rest of the population.
    pub(super) fn add_overlap(&mut self, name: &str) -> Result<()> {
        // The kernel is bound again later, which reports any error.
        let kernel = self.resolved.transformation.bind(&self.resolved.arguments);
        let Some((terms, unit)) = self.units.take().filter(|_| kernel.is_ok_and(|kernel| kernel.needs_population()))
        else {
            return Ok(());
        };
        let dimensions = self.resolved.arguments.all_inputs().filter(|input| input.is_dimension());
        let keys = dimensions.map(|input| self.resolved.inputs[input.position].clone()).collect_vec();
        let definitions = self.definitions()?;
        let keys: Vec<Expr> =
            keys.into_iter().map(|key| substitute(key, |name| definitions.get(name).cloned())).try_collect()?;

        let overlap = Argument::Inputs(vec![self.hidden(terms.overlap(&unit, &keys)?)?]);
        self.resolved
            .arguments
            .given
            .iter_mut()
            .filter(|(given, _)| given == name)
            .for_each(|(_, argument)| *argument = overlap.clone());
        Ok(())
    }

    pub(super) fn definitions(&mut self) -> Result<&mut Definitions> {
        self.source.definitions.as_mut().ok_or_else(|| plan_datafusion_err!("it needs the table's rows"))
    }

    /// An input for a measure that the query does not name.
    pub(super) fn hidden(&mut self, aggregate: Expr) -> Result<Input> {
        let name = self.definitions()?.measure(aggregate);
        self.input(column(&name), &name)
    }

    /// The metric as an expression of aggregates.
    fn of_aggregates(&mut self, term: &Term) -> Result<Expr> {
        let (expr, definitions) = (self.measure(term)?, self.definitions()?);
        substitute(expr, |name| definitions.get(name).cloned())
    }

    fn unit(&mut self, term: &Term) -> Result<Expr> {
        let columns = self.definitions()?.columns();
        let unit = self.one_or_several(term, &columns)?;
        if unit.as_literal().is_some_and(|value| !value.is_null()) {
            return plan_err!("{term} would make all the rows one unit; name a column, without single quotes");
        }
        if self.definitions()?.cells().is_some() {
            return plan_err!("it needs the table's rows, which cells do not keep");
        }
        self.definitions()?.of_a_row(unit)
    }

    /// The two sums of a ratio of stored measures, which is all that such a metric can give.
    fn stored_ratio(&mut self, term: &Term) -> Result<Argument> {
        let expr = self.measure(term)?;
        let sides = division(&expr).into_iter().flat_map(|(x, y)| [x, y]).flat_map(|side| side.try_as_col());
        let sums: Vec<Input> = sides.map(|side| self.input(column(&side.name), &side.name)).try_collect()?;
        if sums.len() < 2 || !sums.iter().all(Input::is_additive) {
            return plan_err!(
                "{term} is stored without its spread; name the measures that have it, with count => and variance =>"
            );
        }
        Ok(Argument::Inputs(sums))
    }
}
