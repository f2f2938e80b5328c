//! Resolves a mean or a ratio that is to be tested, with its covariate and its unit.

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::{Named, Resolver};
use crate::error::Within;
use crate::expr::{RowTerms, division, spelling, substitute, totals_behind};
use crate::names::column;
use crate::sql::Term;
use crate::sql::place::placed;
use crate::sql::source::Definitions;
use crate::transformations::{Argument, Input, ParameterKind};

/// Runs `resolve` on an argument, and puts any error there.
fn at<T>((name, term): Named, resolve: impl FnOnce(&Term) -> Result<T>) -> Result<T> {
    resolve(term).map_err(|error| placed(error, term)).within(name)
}

impl Resolver<'_, '_> {
    /// The moments behind `metric`, and for a mean the totals that this `kind` of parameter has.
    pub(super) fn moments(
        &mut self,
        metric: Named,
        kind: ParameterKind,
        covariate: Option<Named>,
        unit: Option<Named>,
    ) -> Result<Argument> {
        if self.source.definitions.is_none() {
            return at(metric, |term| self.stored_ratio(term));
        }
        let (measure, mut terms) = at(metric, |term| self.row_terms(term))?;
        if let Some(covariate) = covariate {
            terms = terms.with_covariate(at(covariate, |term| self.row_terms(term))?.1)?;
        }
        let unit = unit.map(|unit| at(unit, |term| self.unit(term))).transpose()?;
        if let Some(unit) = &unit {
            terms = terms.into_ratio();
            self.units = Some((terms.clone(), unit.clone()));
        }
        let totals = totals_behind(&measure).into_iter().take(if kind == ParameterKind::Moments { 1 } else { 3 });
        let aggregates = std::iter::once(terms.moments(unit.as_ref())?).chain(totals);
        aggregates.map(|aggregate| self.hidden(aggregate)).try_collect().map(Argument::Inputs)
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

    /// The metric as an expression of aggregates, and what each row adds to it.
    fn row_terms(&mut self, term: &Term) -> Result<(Expr, RowTerms)> {
        let (expr, definitions) = (self.measure(term)?, self.definitions()?);
        let measure = substitute(expr, |name| definitions.get(name).cloned())?;
        match RowTerms::of(&measure)? {
            Some(terms) => Ok((measure, terms)),
            None => plan_err!("expected an avg or a ratio of sums, not {}", spelling(&measure)),
        }
    }

    fn unit(&mut self, term: &Term) -> Result<Expr> {
        let columns = self.definitions()?.columns();
        let unit = self.binder.expr(term, &columns)?;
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
