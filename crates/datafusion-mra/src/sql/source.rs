//! What a crawl's feature tables are drawn from.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchemaRef, Result, plan_err};
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, lit};
use itertools::Itertools;
use mra_cube::Family;

use super::binder::not_a_table;
use super::cells;
use super::cells::values::{self, Shares};
use super::family::{Bins, Choices, Spelt};
use super::scope::Scope;
use super::{Binder, Call, Term};
use crate::error::Within;
use crate::expr::OpenCells;
use crate::expr::{aggregates_in, bin_label, contains, equal_cuts, field_of, is_additive, replace, spelling};
use crate::logical::recognise;
use crate::logical::{Block, Cache, CreateRelationSpace, Node, Operator, Rename, Represent};
use crate::names::{Word, column, unused};
use crate::types::{Attribute, BOOKKEEPING, Cells, Schemas, Space, Value, check_name, names, origin};

/// A table with the dimensions and measures that are wanted of it. More can be added, which is how
/// a transformation gets the sums behind a ratio.
#[derive(Clone)]
pub(super) struct Definitions {
    /// The input, and a column for each of `volatile`.
    table: LogicalPlan,
    /// The input's own columns.
    columns: DFSchemaRef,
    volatile: Vec<Expr>,
    dimensions: Vec<(String, Expr)>,
    measures: Vec<(String, Expr)>,
    /// Set if the table is cells. `columns` are then their dimensions and arguments.
    cells: Option<OpenCells>,
}

impl Definitions {
    fn new(table: LogicalPlan, cells: Option<OpenCells>) -> Self {
        let columns = Arc::clone(cells.as_ref().map_or(table.schema(), |cells| &cells.measures.scope));
        let measures = cells.as_ref().map_or_else(Vec::new, |cells| cells.measures.measures.clone());
        Self { table, columns, volatile: Vec::new(), dimensions: Vec::new(), measures, cells }
    }

    /// Those of a call's `table` and `aggregations`.
    pub fn of_call(binder: &mut Binder, call: &Call) -> Result<Self> {
        let (table, cells) = call.required("table", |term| match binder.input(term)? {
            (plan, None) => Ok((plan, None)),
            (plan, Some(Value::Cells(cells))) => Ok((plan, Some(cells))),
            (_, Some(other)) => Err(not_a_table(&other)),
        })?;
        Self::of_table(binder, call, table, cells)
    }

    /// Those of a plain table with the `aggregations` of `call`, or of `cells`.
    pub fn of_table(binder: &mut Binder, call: &Call, table: LogicalPlan, cells: Option<Cells>) -> Result<Self> {
        let (table, cells) = match cells {
            None => cells::with_derived_dimensions(table)?,
            known => (table, known),
        };
        let mut definitions = Self::new(table, cells.map(|cells| cells::open(binder, cells)).transpose()?);
        call.optional("aggregations", |term| match definitions.cells {
            Some(_) if term.entries()?.is_some_and(|entries| entries.is_empty()) => Ok(()),
            Some(_) => plan_err!("cells have their measures already, so leave this out"),
            None => definitions.add_aggregations(binder, term),
        })?;
        Ok(definitions)
    }

    pub fn cells(&self) -> Option<&OpenCells> {
        self.cells.as_ref()
    }

    pub fn all_measures(&self) -> &[(String, Expr)] {
        &self.measures
    }

    /// A measure as an expression of aggregates of the table's own columns.
    pub fn of_table_columns(&self, measure: &Expr) -> Result<Expr> {
        self.cells.iter().try_fold(measure.clone(), |measure, cells| cells.of_states(measure))
    }

    /// Those of a space that is still to be computed from its table.
    pub fn of_space(plan: &LogicalPlan) -> Option<Self> {
        let origin = origin(plan);
        match Node::of(origin.plan)? {
            Node { operator: Operator::CreateRelationSpace(space), input, guard: None, .. } if !origin.is_filtered => {
                Some(Self {
                    dimensions: space.grouping_sets.attributes.iter().cloned().zip(space.dimensions.clone()).collect(),
                    measures: space.cells.as_ref().map_or(&space.measures, |(_, measures)| measures).clone(),
                    ..Self::new(input.as_ref().clone(), space.cells.as_ref().map(|(cells, _)| cells.clone()))
                })
            }
            _ => None,
        }
    }

    /// Just the dimensions and measures that `renames` lists, under their new names.
    pub fn renamed(self, renames: &[Rename]) -> Self {
        let rename = |all: &[(String, Expr)]| {
            let defined = |rename: &Rename| {
                all.iter().find(|(name, _)| *name == rename.from).map(|(_, expr)| (rename.to.clone(), expr.clone()))
            };
            renames.iter().unique().filter_map(defined).collect()
        };
        Self { dimensions: rename(&self.dimensions), measures: rename(&self.measures), ..self }
    }

    pub fn columns(&self) -> Scope {
        Scope { kind: "column", schema: Arc::clone(&self.columns) }
    }

    /// What a metric that has an aggregate can name.
    pub fn columns_and_measures(&self) -> Result<Scope> {
        let mut others = self.measures()?;
        others.retain(|measure| !self.columns.has_column_with_unqualified_name(measure.name()));
        Ok(Scope {
            kind: "column or measure",
            schema: Arc::new(self.columns.join(&Scope::of("measure", &others)?.schema)?),
        })
    }

    /// The rows that the definitions are expressions of.
    pub fn table(&self) -> &LogicalPlan {
        &self.table
    }

    pub fn into_table(self) -> LogicalPlan {
        self.table
    }

    /// An expression of a row, with each volatile call made a column. A definition is copied into
    /// several aggregates, as an `avg` is into a sum and a count, and they must all see the same `random()`.
    fn evaluated_once(&mut self, expr: Expr) -> Result<Expr> {
        replace(expr, |part| {
            if !part.is_volatile_node() {
                return Ok(None);
            }
            let name = unused(&spelling(part), |name| self.table.schema().has_column_with_unqualified_name(name));
            let columns =
                self.table.schema().columns().into_iter().map(Expr::Column).chain([part.clone().alias(&name)]);
            self.table = LogicalPlanBuilder::from(std::mem::take(&mut self.table)).project(columns)?.build()?;
            self.volatile.push(part.clone());
            Ok(Some(column(name)))
        })
    }

    /// A metric that has an aggregate, as one expression of aggregates. `None` if `term` is no such thing.
    /// Inside an aggregate a name is a column, and outside it is a measure.
    pub fn aggregated(&mut self, binder: &mut Binder, term: &Term) -> Result<Option<Expr>> {
        let measures = self.measures()?;
        let expr = binder.expr(term, &self.columns()).or_else(|_| binder.expr(term, &self.columns_and_measures()?));
        let Some(expr) = expr.ok().filter(|expr| !aggregates_in(expr).is_empty()) else { return Ok(None) };
        let expr = replace(expr, |part| match part {
            Expr::AggregateFunction(_) => {
                match part.column_refs().into_iter().find(|read| !self.columns.has_column(read)) {
                    Some(measure) => {
                        plan_err!("{term} aggregates the measure {}, which is already aggregated", measure.name)
                    }
                    None => Ok(Some(part.clone())),
                }
            }
            Expr::Column(read) => {
                let measure = Word { is_exact: false, ..Word::exact(&read.name) }.find(names(&measures));
                Ok(measure.and_then(|name| self.get(name)).cloned())
            }
            _ => Ok(None),
        })?;
        self.checked_measure(expr).map(Some)
    }

    /// Reads an `aggregations` argument.
    fn add_aggregations(&mut self, binder: &mut Binder, term: &Term) -> Result<()> {
        let Some(entries) = term.entries()? else {
            return plan_err!(
                "expected names and aggregates, as in {{n: count(*)}} or measures(n => count(*)), not {term}"
            );
        };
        for (name, term) in entries {
            check_name(&name.text)?;
            let measure =
                binder.expr(&term, &self.columns()).and_then(|expr| self.checked_measure(expr)).within(&name.text)?;
            self.measures.push((name.text, measure));
        }
        Ok(())
    }

    pub fn checked_measure(&mut self, expr: Expr) -> Result<Expr> {
        let expr = replace(expr, |part| match part {
            Expr::AggregateFunction(call) if call.func.name() == "grouping" => {
                plan_err!("grouping() has no meaning here; read _schema")
            }
            Expr::AggregateFunction(call) => {
                let order = call.params.order_by.iter().map(|sort| &sort.expr);
                let mut parts = call.params.args.iter().chain(call.params.filter.as_deref()).chain(order);
                if parts.any(|part| !aggregates_in(part).is_empty()) {
                    return plan_err!("{} has an aggregate inside an aggregate", spelling(part));
                }
                self.evaluated_once(part.clone()).map(Some)
            }
            Expr::Column(Column { name, .. }) => {
                plan_err!("the column {name} must be inside an aggregate, as in sum({name})")
            }
            // As an aggregate's argument, a subquery is computed by DataFusion below the search.
            Expr::ScalarSubquery(_) => Ok(Some(datafusion::functions_aggregate::min_max::min(part.clone()))),
            Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) => {
                plan_err!("only a scalar subquery can stand outside an aggregate")
            }
            _ => Ok(None),
        })?;
        field_of(&self.of_table_columns(&expr)?, self.table.schema())?;
        Ok(expr)
    }

    /// The expression behind a measure or dimension.
    pub fn get(&self, name: &str) -> Option<&Expr> {
        self.measures.iter().chain(&self.dimensions).find(|(known, _)| known == name).map(|(_, expr)| expr)
    }

    pub fn attribute(&self, name: &str) -> Result<Attribute> {
        let Some(expr) = self.get(name) else { return plan_err!("there is no measure or dimension named {name}") };
        let field = Arc::unwrap_or_clone(field_of(&self.of_table_columns(expr)?, self.table.schema())?).with_name(name);
        let is_dimension = self.dimensions.iter().any(|(known, _)| known == name);
        Ok(if is_dimension {
            Attribute::dimension(&field)
        } else {
            Attribute { is_additive: is_additive(expr), ..Attribute::value(&field) }
        })
    }

    pub fn measures(&self) -> Result<Vec<Attribute>> {
        self.measures.iter().map(|(name, _)| self.attribute(name)).collect()
    }

    /// The name of the measure with this definition, which is added if there is none.
    pub fn measure(&mut self, expr: Expr) -> String {
        let name = self.name_for(&self.measures, &expr, &spelling(&expr));
        self.measures.extend(self.get(&name).is_none().then(|| (name.clone(), expr)));
        name
    }

    /// The name of the dimension with this definition, which is added as `wanted` if there is none.
    pub fn dimension(&mut self, expr: Expr, wanted: &str) -> Result<String> {
        let expr = self.of_a_row(expr)?;
        let name = self.name_for(&self.dimensions, &expr, wanted);
        self.dimensions.extend(self.get(&name).is_none().then(|| (name.clone(), expr)));
        Ok(name)
    }

    /// `expr`, which must have one value for each row.
    pub fn of_a_row(&mut self, expr: Expr) -> Result<Expr> {
        if contains(&expr, |part| matches!(part, Expr::AggregateFunction(_))) {
            return plan_err!("expected an expression of a row, but {} has an aggregate", spelling(&expr));
        }
        self.cells.iter().try_for_each(|cells| cells.check_of_a_cell(&expr))?;
        self.evaluated_once(expr)
    }

    /// Gives the table what tells each row's share of its `value`'s 1 in a distinct count on its `side`.
    pub fn distinct_shares(&mut self, value: Expr, side: Expr) -> Result<Shares> {
        let (table, shares) = match &self.cells {
            Some(cells) => values::of_cells(self.table.clone(), cells, value, side)?,
            None => values::of_rows(self.table.clone(), value, side)?,
        };
        self.table = table;
        Ok(shares)
    }

    fn name_for(&self, known: &[(String, Expr)], expr: &Expr, wanted: &str) -> String {
        match known.iter().find(|(_, known)| known == expr) {
            Some((name, _)) => name.clone(),
            None => unused(wanted, |name| self.get(name).is_some() || BOOKKEEPING.contains(&name)),
        }
    }

    /// An expression of a row for each attribute of a family over the table's columns.
    pub fn attributes_of(&self, spelt: &Spelt) -> Result<Vec<Expr>> {
        let attribute = |(position, name): (usize, &String)| {
            let (table, field) = self.columns.qualified_field_with_unqualified_name(name)?;
            let value = Expr::Column((table, field).into());
            match spelt.bins.iter().find(|(binned, _)| *binned == position) {
                Some((_, bins)) => {
                    self.binned(value, mra_cube::plain_type(field.data_type()), bins).within(&format!("bins: {name}"))
                }
                None => Ok(value),
            }
        };
        spelt.sources.iter().enumerate().map(attribute).collect()
    }

    fn binned(&self, value: Expr, data_type: &DataType, bins: &Bins) -> Result<Expr> {
        if !data_type.is_numeric() && !data_type.is_temporal() {
            return plan_err!("only numbers and times can be cut into ranges, not {data_type}");
        }
        let cuts = match bins {
            Bins::AtMost(count) => {
                let value = cast(value, data_type.clone());
                let rows = self.cells.as_ref().map_or(lit(1_i64), OpenCells::rows);
                return Ok(bin_label(value.clone(), equal_cuts(self.table.clone(), [value, rows], *count)?));
            }
            Bins::Cuts(cuts) => cuts,
        };
        // Only a cut that is no whole number needs whole numbers to be widened.
        let is_fraction = |cut: &Expr| {
            cut.get_type(self.table.schema()).is_ok_and(|data_type| data_type.is_numeric() && !data_type.is_integer())
        };
        let common = match data_type.is_integer() {
            true if cuts.iter().any(is_fraction) => DataType::Float64,
            true if *data_type != DataType::UInt64 => DataType::Int64,
            _ => data_type.clone(),
        };
        Ok(bin_label(
            cast(value, common.clone()),
            make_array(cuts.iter().map(|cut| cast(cut.clone(), common.clone())).collect()),
        ))
    }

    /// The table's columns, of which `*` stands for those that nothing uses yet.
    pub fn choices(&self) -> Choices<'_> {
        // The measures of cells have no bearing on which of their dimensions are left.
        let used = (self.measures.iter().filter(|_| self.cells.is_none()))
            .chain(&self.dimensions)
            .map(|(_, expr)| expr)
            .chain(&self.volatile)
            .flat_map(Expr::column_refs)
            .map(|c| c.name.as_str())
            .collect_vec();
        let (kind, names) = match &self.cells {
            Some(cells) => ("dimension", names(&cells.cells.dimensions).collect_vec()),
            None => ("column", self.columns.fields().iter().map(|field| field.name().as_str()).collect_vec()),
        };
        let rest = names.iter().copied().filter(|name| !used.contains(name) && !BOOKKEEPING.contains(name)).collect();
        Choices { kind, names, rest, is_table: true }
    }

    /// The space with these grouping sets, over these dimensions, and with every measure.
    pub fn into_space(
        self,
        grouping_sets: Schemas,
        dimensions: Vec<Expr>,
        cache: Option<Cache>,
    ) -> Result<LogicalPlan> {
        let measure =
            |(name, measure): &(String, Expr)| self.of_table_columns(measure).map(|measure| (name.clone(), measure));
        let measures = self.measures.iter().map(measure).try_collect()?;
        let cells = self.cells.map(|cells| (cells, self.measures));
        CreateRelationSpace { grouping_sets, dimensions, measures, cache, cells }.over(self.table)
    }

    /// `represent` of just the space that it reads. `sources` and `blocks` use the names defined here.
    pub fn represent(self, regions: Schemas, sources: Vec<String>, blocks: Vec<Block>) -> Result<LogicalPlan> {
        let is_read = |name: &String| {
            sources.contains(name) || blocks.iter().flat_map(|block| &block.columns).any(|column| column.from == *name)
        };
        let (attributes, dimensions): (Vec<_>, Vec<_>) =
            self.dimensions.iter().filter(|(name, _)| is_read(name)).cloned().unzip();
        Schemas::check_names(&attributes.iter().map(String::as_str).collect_vec())?;
        let measures = self.measures.iter().filter(|(name, _)| is_read(name)).cloned().collect();
        let mut represent =
            Represent { relations: Schemas { attributes, family: Family::none() }, regions, sources, blocks };
        represent.relations.family = represent.relations_read()?;
        let plan = Self { measures, ..self }.into_space(represent.relations.clone(), dimensions, None)?;
        let Some(Value::Space(space)) = recognise(&plan)? else { return plan_err!("the table did not become a space") };
        represent.over(plan, &space)
    }
}

/// The names that a transformation's arguments can use.
#[derive(Clone)]
pub(super) struct Source {
    /// `None` over a plain table, where any column can become a dimension.
    pub dimensions: Option<Vec<Attribute>>,
    pub measures: Vec<Attribute>,
    /// `None` over stored aggregates.
    pub definitions: Option<Definitions>,
}

impl Source {
    pub fn table(definitions: Definitions) -> Result<Self> {
        Ok(Self { dimensions: None, measures: definitions.measures()?, definitions: Some(definitions) })
    }

    pub fn space(plan: &LogicalPlan, space: &Space) -> Self {
        Self {
            dimensions: Some(space.dimensions.clone()),
            measures: space.values.clone(),
            definitions: Definitions::of_space(plan),
        }
    }

    /// The columns of some feature tables. A name that several have counts once.
    pub fn columns<'a>(columns: impl IntoIterator<Item = &'a Attribute>) -> Self {
        let (dimensions, measures) =
            columns.into_iter().unique_by(|column| column.name()).cloned().partition(Attribute::is_dimension);
        Self { dimensions: Some(dimensions), measures, definitions: None }
    }

    pub fn dimension_scope(&self) -> Result<Scope> {
        match (&self.dimensions, &self.definitions) {
            (None, Some(definitions)) => Ok(definitions.columns()),
            (dimensions, _) => Scope::of("dimension", dimensions.as_deref().unwrap_or_default()),
        }
    }

    /// A measure or dimension, which may have been added to the definitions.
    pub fn attribute(&self, name: &str) -> Result<Attribute> {
        let mut given = self.measures.iter().chain(self.dimensions.iter().flatten());
        match (given.find(|attribute| attribute.name() == name), &self.definitions) {
            (Some(attribute), _) => Ok(attribute.clone()),
            (None, Some(definitions)) => definitions.attribute(name),
            (None, None) => plan_err!("there is no measure or dimension named {name}"),
        }
    }

    /// An expression over the [dimension scope](Self::dimension_scope), as one over a feature table's columns.
    /// Where the table is at hand, it becomes a dimension of its own, so that regions have fewer cells.
    pub fn dimension(&mut self, expr: Expr, wanted: &str) -> Result<Expr> {
        let Some(definitions) = &mut self.definitions else { return Ok(expr) };
        let of_a_row = match self.dimensions {
            Some(_) => crate::expr::substitute(expr, |name| definitions.get(name).cloned())?,
            None => expr,
        };
        Ok(column(definitions.dimension(of_a_row, wanted)?))
    }
}
