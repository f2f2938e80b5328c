//! What the functions that explain a metric read of each row or cell of their table, beside its dimensions.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchemaRef, Result, plan_err};
use datafusion::functions::core::expr_fn::{coalesce, greatest};
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, binary_expr, cast, lit, when};
use mra_cube::plain_type;

use mra_explain::Metric;

use crate::expr::{
    Builtin, Percentile, aggregates_in, as_sums, builtin, counted_value, divide, division, field_of, is_constant,
};
use crate::expr::{OpenCells, change_products, change_sums, change_terms, replace, spelling, unguarded};
use crate::names::column;
use crate::sql::cells::values::Shares;
use crate::sql::source::Definitions;
use crate::types::StateKind;

/// The columns of a [`Change`](crate::logical::Change) that its metric and factors make.
#[derive(Default)]
pub(super) struct Terms {
    /// See [`Change::VALUES`](crate::logical::Change::VALUES).
    pub values: [Option<Expr>; 2],
    /// Expressions of the table's columns, by name.
    pub of_a_row: Vec<(String, Expr)>,
    /// The [sums](crate::logical::Change::sums), over those names.
    pub sums: Vec<Expr>,
}

fn float(expr: Expr) -> Expr {
    cast(expr, DataType::Float64)
}

impl Terms {
    /// The table of `definitions` gains the columns that they read.
    pub fn new(definitions: &mut Definitions, is_test: &Expr, metric: &Expr, factors: &[&Expr]) -> Result<Self> {
        let (mut terms, cells) = (Self::default(), definitions.cells().cloned());
        if let Some((_, value)) = quantile(metric)? {
            let (value, rows) = match cells {
                Some(_) => definitions
                    .distinct_shares(value, is_test.clone())
                    .map(|own| (own.value, coalesce(vec![own.rows, lit(0.0)])))?,
                None => (value.clone(), float(value.is_not_null())),
            };
            terms.sums = vec![terms.named(rows)];
            return Ok(Self { values: [Some(float(value)), None], ..terms });
        }
        let (metric, mut known) = (as_sums(metric.clone())?, Vec::new());
        terms.values = counted(&metric)?;
        for quantity in std::iter::once(&metric).chain(factors.iter().copied()) {
            match &cells {
                None => terms.add_of_rows(quantity, |value| {
                    let at = known.iter().position(|(own, _)| *own == value).unwrap_or(known.len());
                    if at == known.len() {
                        let Shares { rows, total, .. } = definitions.distinct_shares(value.clone(), is_test.clone())?;
                        known.push((value, [rows, total]));
                    }
                    Ok(known[at].1.clone())
                })?,
                Some(cells) if counted(quantity)? == [None, None] => terms.add_of_cells(quantity, cells)?,
                Some(cells) if factors.is_empty() => terms.add_count_of_cells(quantity, cells, definitions, is_test)?,
                Some(_) => {
                    return plan_err!("factors: a distinct count needs the table's rows, which cells do not keep");
                }
            }
        }
        Ok(terms)
    }

    /// The column that will have `expr`.
    fn named(&mut self, expr: Expr) -> Expr {
        let name = format!("__{}", self.of_a_row.len());
        self.of_a_row.push((name.clone(), expr));
        column(name)
    }

    /// `quantity` has only sums and counts. `repeats` is as [`change_products`] takes it.
    fn add(&mut self, quantity: &Expr, repeats: Option<Expr>) -> Result<()> {
        let (y, n) = change_terms(quantity)?;
        let (y, n, repeats) = (self.named(y), self.named(n.unwrap_or(lit(1.0))), repeats.map(|own| self.named(own)));
        self.sums.extend(change_products(&y, &n, repeats.as_ref()));
        Ok(())
    }

    /// `shares` gives the rows and the total of the [`Shares`] of a value that is counted.
    fn add_of_rows(&mut self, quantity: &Expr, mut shares: impl FnMut(Expr) -> Result<[Expr; 2]>) -> Result<()> {
        let mut repeats = vec![lit(1.0)];
        let quantity = replace(quantity.clone(), |part| {
            let Some([rows, total]) = counted_value(part)?.map(&mut shares).transpose()? else { return Ok(None) };
            repeats.push(total.clone());
            Ok(Some(sum(divide(rows, total))))
        })?;
        self.add(&quantity, (repeats.len() > 1).then(|| greatest(repeats)))
    }

    /// The sums are those of the cells' rows where the cells keep enough for that. Otherwise each cell is one row, of totals.
    fn add_of_cells(&mut self, quantity: &Expr, cells: &OpenCells) -> Result<()> {
        let is_same =
            |(_, measure): &&(String, Expr)| as_sums(measure.clone()).is_ok_and(|measure| measure == *quantity);
        let mut equal = cells.measures.measures.iter().filter(is_same);
        let (state, merged) = (
            equal.find_map(|(name, _)| cells.state(StateKind::ChangeSums, &[name])),
            cells.of_states(quantity.clone())?,
        );
        let sums: Vec<Expr> = match (state, builtin(quantity), builtin(&merged)) {
            (Some(state), ..) => [float(cells.rows())].into_iter().chain(change_sums(&state)).collect(),
            // Each row adds 1 to the denominator, and 0 or 1 to the numerator.
            (_, Some((Builtin::Count, _, params)), Some((_, count, _))) if params.filter.is_none() => {
                [float(cells.rows()), float(count.clone()), lit(0.0)]
                    .iter()
                    .flat_map(|part| [part; 3])
                    .cloned()
                    .collect()
            }
            _ => return self.add(&merged, None),
        };
        let sums = Vec::from_iter(sums.into_iter().map(|sum| self.named(sum)));
        self.sums.extend(sums);
        Ok(())
    }

    /// Those of a `metric` that has a distinct count. A value stands for the rows that have it, and its cell for those that have none.
    fn add_count_of_cells(
        &mut self,
        metric: &Expr,
        cells: &OpenCells,
        definitions: &mut Definitions,
        is_test: &Expr,
    ) -> Result<()> {
        let (1, [Some(value), None]) = (aggregates_in(metric).len(), counted(metric)?) else {
            return plan_err!("metric: a ratio with a distinct count needs the table's rows, which cells do not keep");
        };
        let Some(with_value) = value.try_as_col().and_then(|argument| cells.state(StateKind::Count, &[&argument.name]))
        else {
            return plan_err!("metric: these cells keep no distinct count of {}", spelling(&value));
        };
        let Shares { value, rows, total } = definitions.distinct_shares(value, is_test.clone())?;
        let share = sum(divide(lit(1.0), total.clone()));
        let metric = replace(metric.clone(), |part| Ok(counted_value(part)?.map(|_| share.clone())))?;
        self.add(&metric, Some(greatest(vec![total, lit(1.0)])))?;
        let rows = self.named(coalesce(vec![rows, float(cells.rows() - with_value)]));
        self.sums.iter_mut().for_each(|sum| *sum = sum.clone() * rows.clone());
        self.values = [Some(value), None];
        Ok(())
    }
}

/// Refuses a `metric`, of the columns in `scope`, that has no such form.
pub(super) fn form_of(metric: &Expr, scope: &DFSchemaRef) -> Result<Metric> {
    if let Some((share, value)) = quantile(metric)? {
        return match plain_type(field_of(&value, scope)?.data_type()) {
            number if number.is_numeric() => Ok(Metric::Quantile(share.to_bits())),
            other => plan_err!("{} is {other}, not a number", spelling(&value)),
        };
    }
    let metric = as_sums(metric.clone())?;
    counted(&metric)?;
    Ok(if change_terms(&metric)?.1.is_some() { Metric::Ratio } else { Metric::Sum })
}

/// For a median or a percentile, its share, and its argument where its filter holds.
fn quantile(metric: &Expr) -> Result<Option<(f64, Expr)>> {
    let Some(Percentile { share, value, filter }) = Percentile::of(metric)? else { return Ok(None) };
    Ok(Some((share, filter.into_iter().try_fold(value, |value, filter| when(filter, value).end())?)))
}

/// A factor as a sum or a ratio of sums. One such as `1 - discounts / sales` is put over one denominator.
pub(super) fn factor_as_sums(factor: Expr) -> Result<Expr> {
    let factor = as_sums(factor)?;
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Plus | Operator::Minus), right }) = &factor else {
        return Ok(factor);
    };
    Ok(match division(right).filter(|_| is_constant(left)) {
        Some((above, below)) => {
            let whole = *left.clone() * unguarded(below).clone();
            divide(binary_expr(whole, *op, above.clone()), below.clone())
        }
        None => factor,
    })
}

/// The values whose distinct count is the numerator, and those whose count is the denominator.
pub(super) fn counted(metric: &Expr) -> Result<[Option<Expr>; 2]> {
    let of_term = |term: &Expr| match aggregates_in(term)[..] {
        [only] => counted_value(only),
        ref several if several.iter().any(|call| matches!(builtin(call), Some((Builtin::CountDistinct, ..)))) => {
            plan_err!("a distinct count cannot be added to anything, as it is in {}", spelling(term))
        }
        _ => Ok(None),
    };
    let is_scaled = |left: &Expr, right: &Expr| is_constant(left) || is_constant(right);
    match (metric, division(metric)) {
        (_, Some((above, below))) if is_constant(below) => counted(above),
        (_, Some((above, below))) => Ok([of_term(above)?, of_term(below)?]),
        (Expr::Alias(alias), _) => counted(&alias.expr),
        (Expr::Cast(inner), _) => counted(&inner.expr),
        (Expr::Negative(inner), _) => counted(inner),
        (Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }), _) if is_scaled(left, right) => {
            counted(if is_constant(left) { right } else { left })
        }
        _ => Ok([of_term(metric)?, None]),
    }
}
