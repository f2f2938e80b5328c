//! Has the database add up the cells of a search or an aggregate.
//!
//! ```text
//! Crawl: cube(a, dayname(day))       Crawl, which merges the states
//!   Filter: b > 1 AND f(c)      =>     Filter: f(c)
//!     read_database                      SELECT a, day, c, count(*) FROM … WHERE b > 1 GROUP BY 1, 2, 3
//! ```
//!
//! A key or a filter that cannot be spelt there is computed here, from the cells of the columns that it reads.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, TableReference};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableType, ident};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::expressions::col;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion_mra::pushdown::over_cells;
use itertools::Itertools;

use crate::scan::Query;
use crate::settings::pushes_down;
use crate::sql::Speller;
use crate::table::DatabaseTable;

#[derive(Debug)]
pub(crate) struct AddUpThere;

impl OptimizerRule for AddUpThere {
    fn name(&self) -> &str {
        "mra_add_up_in_database"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let adds_up = matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Extension(_));
        if !adds_up || !pushes_down(&config.options()) || !plan.exists(|node| Ok(table_of(node).is_some()))? {
            return Ok(Transformed::no(plan));
        }
        let pushed = over_cells(&plan, &|rows, keys, states| cells(rows, keys, states, config))?;
        Ok(pushed.map_or(Transformed::no(plan), Transformed::yes))
    }
}

/// The database's table that `plan` scans.
fn table_of(plan: &LogicalPlan) -> Option<Arc<dyn TableProvider>> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    source_as_provider(&scan.source).ok().filter(|table| table.is::<DatabaseTable>() && scan.fetch.is_none())
}

/// Some of a table's rows, with columns that are computed from each.
struct Rows {
    scan: TableReference,
    table: Arc<dyn TableProvider>,
    /// These are expressions of the table's columns.
    columns: Vec<Expr>,
    filters: Vec<Expr>,
}

impl Rows {
    fn of(plan: &LogicalPlan) -> Option<Self> {
        match plan {
            LogicalPlan::SubqueryAlias(alias) => Self::of(&alias.input),
            LogicalPlan::Projection(projection) => {
                let rows = Self::of(&projection.input)?;
                let columns = rows.of_table(&projection.expr, projection.input.schema())?;
                Some(Self { columns, ..rows })
            }
            LogicalPlan::Filter(filter) => {
                let mut rows = Self::of(&filter.input)?;
                rows.filters.extend(rows.of_table(split_conjunction(&filter.predicate), filter.input.schema())?);
                Some(rows)
            }
            // Its own filters are only hints, which a `Filter` above repeats.
            LogicalPlan::TableScan(scan) => Some(Self {
                scan: scan.table_name.clone(),
                table: table_of(plan)?,
                columns: scan.projected_schema.fields().iter().map(|field| ident(field.name())).collect(),
                filters: Vec::new(),
            }),
            _ => None,
        }
    }

    /// `exprs` of these rows, which have this `schema`, as expressions of the table. `None` if one could differ between equal rows.
    fn of_table<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> Option<Vec<Expr>> {
        let defined = |part: Expr| {
            Ok(match part {
                Expr::Column(read) => Transformed::yes(self.columns[schema.index_of_column(&read)?].clone()),
                other => Transformed::yes(other.unalias()),
            })
        };
        let is_of_more = |part: &Expr| {
            use Expr::{Exists, InSubquery, OuterReferenceColumn, Placeholder, ScalarSubquery};
            Ok(matches!(
                part,
                Exists(_) | InSubquery(_) | OuterReferenceColumn(..) | Placeholder(_) | ScalarSubquery(_)
            ))
        };
        let of_table = |expr: &Expr| {
            let is_plain = !expr.is_volatile() && !expr.exists(is_of_more).ok()?;
            is_plain.then(|| expr.clone().transform_up(defined).ok().map(|own| own.data))?
        };
        exprs.into_iter().map(of_table).collect()
    }
}

/// The columns of the cells: their fields and their SQL.
struct Items<'a> {
    speller: Speller<'a>,
    all: Vec<(Field, String)>,
}

impl Items<'_> {
    /// The column that has `expr`, which is spelt as `sql`.
    fn add(&mut self, expr: &Expr, sql: String) -> Result<Expr> {
        let data_type = expr.get_type(self.speller.schema)?;
        let at = self.all.iter().position(|(field, known)| (field.data_type(), known) == (&data_type, &sql));
        let at = at.unwrap_or_else(|| {
            self.all.push((Field::new(format!("cell_{}", self.all.len() + 1), data_type, true), sql));
            self.all.len() - 1
        });
        Ok(ident(self.all[at].0.name()))
    }

    /// `expr` of the cells, whose keys gain the largest parts of it that can be spelt.
    fn of_keys(&mut self, expr: Expr) -> Result<Option<Expr>> {
        let mut is_whole = true;
        let keyed = expr.transform_down(|part| match self.speller.key(&part).filter(|_| part.any_column_refs()) {
            Some(sql) => Ok(Transformed::new(self.add(&part, sql)?, true, TreeNodeRecursion::Jump)),
            None => {
                is_whole &= !matches!(part, Expr::Column(_));
                Ok(Transformed::no(part))
            }
        })?;
        Ok(is_whole.then_some(keyed.data))
    }
}

/// See [`AddUp`](datafusion_mra::pushdown::AddUp).
fn cells(
    input: &LogicalPlan,
    keys: &[Expr],
    states: &[Expr],
    config: &dyn OptimizerConfig,
) -> Result<Option<LogicalPlan>> {
    let Some(rows) = Rows::of(input) else { return Ok(None) };
    let table = rows.table.downcast_ref::<DatabaseTable>().filter(|table| table.database.dialect.is_known());
    let Some((table, (keys, states))) =
        table.zip(rows.of_table(keys, input.schema()).zip(rows.of_table(states, input.schema())))
    else {
        return Ok(None);
    };
    let (speller, mut conditions, mut filters, mut outputs) = (table.speller(), Vec::new(), Vec::new(), Vec::new());
    let mut items = Items { speller, all: Vec::new() };
    for filter in &rows.filters {
        let exact = speller.value(filter);
        conditions.extend(speller.wider_filter(filter).into_iter().chain(exact.clone()).dedup());
        if exact.is_none() {
            filters.push(items.of_keys(filter.clone())?);
        }
    }
    for key in keys {
        outputs.push(items.of_keys(key)?);
    }
    let groups = (1..=items.all.len()).join(", ");
    // A crawl's measures are hidden from DataFusion's rules, so their constants have not been folded.
    let context = SimplifyContext::builder()
        .with_schema(Arc::new(table.schema.clone()))
        .with_config_options(config.options())
        .with_query_execution_start_time(config.query_execution_start_time());
    let simplifier = ExprSimplifier::new(context.build());
    for state in states {
        let folded =
            state.clone().map_children(|part| simplifier.simplify(part).map(Transformed::yes)).map(|own| own.data);
        let sql = folded.ok().and_then(|folded| speller.aggregate(&folded));
        outputs.push(sql.map(|sql| items.add(&state, sql)).transpose()?);
    }
    let [Some(filters), Some(outputs)] = [filters, outputs].map(Option::<Vec<Expr>>::from_iter) else {
        return Ok(None);
    };
    if items.all.is_empty() {
        return Ok(None);
    }
    let ending = if groups.is_empty() { "HAVING count(*) > 0".into() } else { format!("GROUP BY {groups}") };
    let query = Query::new(&table.database, items.all, &format!("{} {ending}", table.rows_where(&conditions)));
    // Scans are compared by name, so different queries need different ones.
    let name = TableReference::bare(format!("{}: {}", rows.scan.table(), query.sql));
    let scan = LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(Cells(query))), None)?.alias("cells")?;
    let named = outputs.into_iter().enumerate().map(|(at, output)| output.alias(format!("__{at}")));
    conjunction(filters).into_iter().try_fold(scan, LogicalPlanBuilder::filter)?.project(named)?.build().map(Some)
}

/// The result of a `GROUP BY`, into which nothing more is pushed.
#[derive(Debug)]
struct Cells(Query);

#[async_trait]
impl TableProvider for Cells {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (schema, plan) = (self.schema(), self.0.clone().into_plan());
        let Some(projection) = projection else { return Ok(plan) };
        let column = |&at: &usize| Ok((col(schema.field(at).name(), &schema)?, schema.field(at).name().clone()));
        Ok(Arc::new(ProjectionExec::try_new(projection.iter().map(column).collect::<Result<Vec<_>>>()?, plan)?))
    }
}
