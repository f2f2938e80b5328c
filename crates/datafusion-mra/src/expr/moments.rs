//! Spells the hidden aggregates that give a test the moments behind a mean or a ratio.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, cast, lit, when};

use super::aggregates::uncast;
use super::moments_function::Over;
use super::{Builtin, builtin, division, restricted};

/// What each row adds to a metric, and to its covariate if it has one.
#[derive(Clone, Debug)]
pub(crate) struct RowTerms {
    /// A numerator; then a denominator, unless the metric is a plain mean; then the covariate's two.
    variables: Vec<Expr>,
    /// The rows that count. Those in which a variable is NULL never do.
    filter: Option<Expr>,
}

impl RowTerms {
    /// `None` unless `measure` is an `avg` or a ratio of sums or counts.
    pub fn of(measure: &Expr) -> Result<Option<Self>> {
        let float = |expr: &Expr| cast(expr.clone(), DataType::Float64);
        if let Some((Builtin::Avg, argument, params)) = builtin(uncast(measure)) {
            return Ok(Some(Self { variables: vec![float(argument)], filter: params.filter.as_deref().cloned() }));
        }
        // What one row adds to a sum or count, or NULL.
        let term = |side: &Expr| {
            let (kind @ (Builtin::Sum | Builtin::Count), argument, params) = builtin(uncast(side))? else {
                return None;
            };
            let value = if kind == Builtin::Sum {
                Ok(float(argument))
            } else {
                when(argument.clone().is_not_null(), lit(1.0)).end()
            };
            Some(value.and_then(|value| {
                params.filter.as_deref().map_or(Ok(value.clone()), |filter| when(filter.clone(), value).end())
            }))
        };
        let Some((x, y)) = division(uncast(measure)).and_then(|(x, y)| Some((term(x)?, term(super::unguarded(y))?)))
        else {
            return Ok(None);
        };
        let (x, y) = (x?, y?);
        let filter = Some(x.clone().is_not_null().or(y.clone().is_not_null()));
        Ok(Some(Self { variables: [x, y].map(|term| coalesce(vec![term, lit(0.0)])).into(), filter }))
    }

    /// The same terms with a denominator, and a filter that says all.
    pub fn into_ratio(mut self) -> Self {
        if let [value] = &self.variables[..] {
            self.filter = self.filter.into_iter().chain([value.clone().is_not_null()]).reduce(Expr::and);
            self.variables.push(lit(1.0));
        }
        self
    }

    /// Those that count the rows.
    pub fn ones() -> Self {
        Self { variables: vec![lit(1.0); 2], filter: None }
    }

    /// The same terms, of the rows where `condition` holds.
    pub fn restricted(self, condition: Expr) -> Self {
        Self { filter: self.filter.into_iter().chain([condition]).reduce(Expr::and), ..self }
    }

    /// The variables, with 0 in the rows that do not count.
    fn or_zeros(&self) -> Result<Vec<Expr>> {
        let counts = self.filter.clone().unwrap_or(lit(true));
        self.variables.iter().map(|variable| when(counts.clone(), variable.clone()).otherwise(lit(0.0))).collect()
    }

    /// A row that lacks the covariate adds nothing to it, and so is not adjusted.
    pub fn with_covariate(self, covariate: Self) -> Result<Self> {
        let mut terms = self.into_ratio();
        terms.variables.extend(covariate.into_ratio().or_zeros()?);
        Ok(terms)
    }

    /// The moments of the rows, or of the totals of each `unit`.
    pub fn moments(&self, unit: Option<&Expr>) -> Result<Expr> {
        let over = if unit.is_some() { Over::Units } else { Over::Rows };
        self.call(over, unit.into_iter().chain(&self.variables))
    }

    /// The moments of each `unit`'s totals, and of its totals in the population under the same `keys`.
    pub fn overlap(&self, unit: &Expr, keys: &[Expr]) -> Result<Expr> {
        self.call(
            Over::UnitsAndTheirWholes(self.variables.len()),
            [unit].into_iter().chain(&self.variables).chain(keys),
        )
    }

    fn call<'a>(&self, over: Over, arguments: impl Iterator<Item = &'a Expr>) -> Result<Expr> {
        self.filter.iter().try_fold(over.function().call(arguments.cloned().collect()), restricted)
    }
}
