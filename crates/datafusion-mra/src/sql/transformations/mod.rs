//! Resolves the arguments of a transformation, and names its output.

mod formula;
mod moments;
mod series;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{DataFusionError, Result, internal_err, plan_datafusion_err, plan_err};
use datafusion::functions::core::{expr_fn::coalesce, r#struct};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::{Expr, lit};
use itertools::Itertools;

use super::place::placed;
use super::predicates::region_table;
use super::scope::Scope;
use super::source::Source;
use super::{Binder, Call, Form, Term};
use crate::error::{Within, without_panic};
use crate::expr::coerced_fields;
use crate::expr::{RowTerms, aggregates_in, field_of, has_subquery, in_seconds};
use crate::logical::TransformCall;
use crate::names::{Word, column};
use crate::transformations::{
    Argument, Arguments, FeatureQuery, Input, OutputColumn, Parameter, ParameterKind, SliceTransformation,
};
use crate::types::SliceTable;
use crate::types::{Attribute, Feature, fields_of, names};

/// An argument, with its parameter's name.
type Named<'a> = (&'a str, &'a Term);

const FEATURE: &str = "feature";
const PREFIX: &str = "prefix";

/// An item of `slice_transformations`, before its names are resolved.
pub(super) struct Written {
    transformation: Arc<dyn SliceTransformation>,
    parameters: Vec<Parameter>,
    call: Call,
}

/// A transformation with its arguments resolved.
pub(super) struct Resolved {
    transformation: Arc<dyn SliceTransformation>,
    arguments: Arguments,
    inputs: Vec<Expr>,
    time: Option<usize>,
    /// The source's attributes that the feature table must have.
    pub columns: Vec<Attribute>,
    /// The dimensions and measures that the query names, which the input itself must have together.
    pub named: Vec<String>,
    /// The query arguments, each with its place among the arguments. They wait for the region's
    /// attributes, which `cube(*)` chooses only once it is known what the other arguments read.
    queries: Vec<(usize, String, Term)>,
}

impl Written {
    pub fn list(binder: &Binder, term: &Term) -> Result<Vec<Self>> {
        term.items()?.iter().map(|item| Self::new(binder, item)).collect()
    }

    fn new(binder: &Binder, term: &Term) -> Result<Self> {
        let (name, arguments) = match term.form()? {
            Form::Call(name, arguments) => (name, arguments),
            Form::Name(_) => (Word::exact(FEATURE), vec![(None, term.clone())]),
            _ => return plan_err!("expected a transformation or a measure, not {term}"),
        };
        let transformation = binder.registry.resolve(&name)?;
        let mut parameters = transformation.parameters();
        let positional = parameters.len();
        for (name, kind) in [(FEATURE, ParameterKind::Feature), (PREFIX, ParameterKind::Name)] {
            if parameters.iter().all(|parameter| parameter.name != name) {
                parameters.push(Parameter::optional(name, kind));
            }
        }
        let call =
            Call::new(&parameters.iter().map(|parameter| parameter.name.as_str()).collect_vec(), positional, arguments);
        Ok(Self { call: call.within(transformation.name())?, transformation, parameters })
    }

    pub fn name(&self) -> &str {
        self.transformation.name()
    }

    /// The `feature` argument.
    pub fn feature(&self) -> Option<&Term> {
        self.call.get(FEATURE)
    }

    /// The name and the argument of the first parameter of this kind, if the call gives it.
    fn of_kind(&self, kind: ParameterKind) -> Option<Named<'_>> {
        let name = &self.parameters.iter().find(|parameter| parameter.kind == kind)?.name;
        Some((name, self.call.get(name)?))
    }

    /// `whole` is the feature table that `source` is made of, where one has been chosen.
    pub fn resolve(&self, binder: &mut Binder, source: &mut Source, whole: Option<&Feature>) -> Result<Resolved> {
        let (transformation, arguments) = (Arc::clone(&self.transformation), Arguments::default());
        let resolved = Resolved {
            transformation,
            arguments,
            inputs: Vec::new(),
            time: None,
            columns: Vec::new(),
            named: Vec::new(),
            queries: Vec::new(),
        };
        let mut resolver = Resolver {
            binder,
            source,
            resolved,
            units: None,
            condition: self.of_kind(ParameterKind::Condition),
            side: None,
            takes_arms: self.parameters.iter().any(|parameter| parameter.kind == ParameterKind::Arm),
            exact: Vec::new(),
        };
        for Parameter { name, kind, is_required } in &self.parameters {
            let argument = match (kind, self.call.get(name), whole) {
                (ParameterKind::Feature, term, Some(whole)) if *is_required || term.is_some() => {
                    resolver.whole_feature(term, whole)
                }
                (ParameterKind::RowCount, None, _) if resolver.source.definitions.is_some() => {
                    resolver.hidden(count_all().unalias()).map(|rows| Argument::Inputs(vec![rows]))
                }
                (_, None, _) if !is_required => continue,
                (ParameterKind::Query | ParameterKind::Dates, term, _)
                    if *kind == ParameterKind::Query || term.is_some_and(Term::is_query) =>
                {
                    let Resolved { arguments, queries, .. } = &mut resolver.resolved;
                    let term = self.call.term(name).within(self.name())?.clone();
                    queries.push((arguments.given.len() + queries.len(), name.clone(), term));
                    continue;
                }
                (
                    ParameterKind::Moments | ParameterKind::MomentsWithTotals | ParameterKind::MomentsOrPercentile,
                    Some(term),
                    _,
                ) if ["count", "variance"].iter().any(|stored| self.call.get(stored).is_some()) => {
                    resolver.argument(name, ParameterKind::Number, term)
                }
                (
                    ParameterKind::Moments | ParameterKind::MomentsWithTotals | ParameterKind::MomentsOrPercentile,
                    Some(term),
                    _,
                ) => {
                    let moments = resolver.moments((name, term), *kind, self).within(self.name())?;
                    resolver.resolved.arguments.given.push((name.clone(), moments));
                    continue;
                }
                (ParameterKind::Formulas, ..) => {
                    self.call.required(name, |term| resolver.formulas(name, term)).within(self.name())?;
                    continue;
                }
                _ => resolver.argument(name, *kind, self.call.term(name).within(self.name())?),
            };
            let argument = argument.map_err(|error| self.call.get(name).into_iter().fold(error, placed));
            resolver.resolved.arguments.given.push((name.clone(), argument.within(name).within(self.name())?));
        }
        if let Some((name, _)) = self.of_kind(ParameterKind::Unit) {
            resolver.add_overlap(name).within(self.name())?;
        }
        let mut resolved = resolver.resolved;
        resolved.arguments.given.extend(resolver.exact);
        let read = resolved.inputs.iter().flat_map(|input| input.column_refs().into_iter().sorted()).unique();
        resolved.columns = read.map(|column| source.attribute(&column.name)).try_collect()?;
        resolved.named = resolved.named.into_iter().unique().collect();
        Ok(resolved)
    }
}

struct Resolver<'a, 'b> {
    binder: &'a mut Binder<'b>,
    source: &'a mut Source,
    resolved: Resolved,
    /// The terms and the unit of a moments argument that has a unit.
    units: Option<(RowTerms, Expr)>,
    /// The call's condition argument, and its input once that has been resolved.
    condition: Option<Named<'a>>,
    side: Option<Input>,
    takes_arms: bool,
    /// The true distinct counts behind a formula's sums, under the name that [`Arguments::formula`] looks for.
    exact: Vec<(String, Argument)>,
}

impl Resolver<'_, '_> {
    fn argument(&mut self, name: &str, kind: ParameterKind, term: &Term) -> Result<Argument> {
        let has_units = self.units.is_some();
        let mut each = |read: fn(&mut Self, &str, &Term) -> Result<Input>, terms: Vec<Term>| {
            Ok(Argument::Inputs(terms.iter().map(|term| read(self, name, term)).collect::<Result<_>>()?))
        };
        match kind {
            ParameterKind::Number | ParameterKind::RowCount => each(Self::number, vec![term.clone()]),
            ParameterKind::Numbers => each(Self::number, term.items()?),
            ParameterKind::Dimension | ParameterKind::Arm => each(Self::dimension, vec![term.clone()]),
            ParameterKind::Stratum => each(Self::stratum, vec![term.clone()]),
            ParameterKind::Time => {
                let time = self.binder.time(term, &self.source.dimension_scope()?)?;
                let time = self.named_dimension(time, name_or(term, name)?)?;
                self.resolved.time = Some(time.position);
                Ok(Argument::Inputs(vec![time]))
            }
            ParameterKind::Metric => self.metric(name, term),
            ParameterKind::Weighted => self.weighted(name, term),
            ParameterKind::Dates => self.dates(term),
            ParameterKind::Covariate | ParameterKind::Unit => Ok(Argument::Inputs(Vec::new())),
            ParameterKind::Dimensions => each(Self::dimension, term.items()?),
            ParameterKind::Reference if has_units => Ok(Argument::Inputs(Vec::new())),
            ParameterKind::Condition | ParameterKind::Reference => match self.side.take() {
                Some(side) => Ok(Argument::Inputs(vec![side])),
                None => Ok(Argument::Inputs(vec![self.condition(name, term)?])),
            },
            ParameterKind::Attributes | ParameterKind::Feature => each(Self::attribute, term.items()?),
            ParameterKind::Formula => self.formula(name, term),
            ParameterKind::Constant => Ok(Argument::Constant(self.binder.constant(term)?)),
            ParameterKind::Literal => Ok(Argument::Constant(lit(self.binder.literal(term)?))),
            ParameterKind::Name => Ok(Argument::Constant(lit(term.new_name()?))),
            ParameterKind::Moments
            | ParameterKind::MomentsWithTotals
            | ParameterKind::MomentsOrPercentile
            | ParameterKind::Query
            | ParameterKind::Formulas => {
                internal_err!("{name} is resolved with the other arguments")
            }
        }
    }

    /// The columns that `term` lists, or all of them if it only names the table.
    fn whole_feature(&mut self, term: Option<&Term>, whole: &Feature) -> Result<Argument> {
        if let Some(term) = term
            && let Form::List(_) = term.form()?
        {
            return self.argument(FEATURE, ParameterKind::Feature, term);
        }
        Ok(Argument::Inputs(names(&whole.columns).map(|name| self.input(column(name), name)).try_collect()?))
    }

    /// Makes an input of an expression over the source's attributes.
    fn input(&mut self, expr: Expr, name: &str) -> Result<Input> {
        if has_subquery(&expr) {
            return plan_err!("a subquery cannot be used here; put it in aggregations or in the input");
        }
        let attribute = match expr.try_as_col() {
            Some(column) => self.source.attribute(&column.name)?.renamed(name),
            None => {
                let read: Vec<Attribute> =
                    expr.column_refs().into_iter().map(|column| self.source.attribute(&column.name)).try_collect()?;
                let field =
                    Arc::unwrap_or_clone(field_of(&expr, &Scope::of("attribute", &read)?.schema)?).with_name(name);
                Attribute { is_computed: true, ..Attribute::value(&field) }
            }
        };
        self.resolved.inputs.push(expr);
        Ok(Input { position: self.resolved.inputs.len() - 1, attribute })
    }

    /// An expression of measures. Over a plain table it may also be spelt with aggregates.
    fn measure(&mut self, term: &Term) -> Result<Expr> {
        let (mut of_columns, mut misspelt) = (None, None);
        if let (None, Some(definitions)) = (&self.source.dimensions, &mut self.source.definitions) {
            if let Some(measure) = definitions.aggregated(self.binder, term)? {
                return Ok(column(definitions.measure(measure)));
            }
            of_columns = self.binder.expr(term, &definitions.columns()).ok();
            if !matches!(term.form()?, Form::Name(_)) {
                misspelt = self.binder.expr(term, &definitions.columns_and_measures()?).err();
            }
        }
        let expr = match (self.binder.expr(term, &Scope::of("measure", &self.source.measures)?), of_columns) {
            (Err(_), Some(Expr::Column(column))) => {
                return plan_err!(
                    "{0} is a column, not a measure; add one such as {{{0}: sum({0})}} to aggregations, or write an aggregate such as avg({0})",
                    column.name
                );
            }
            (expr, _) => expr.map_err(|error| misspelt.unwrap_or(error))?,
        };
        if !aggregates_in(&expr).is_empty() {
            return plan_err!("{term} aggregates what is already aggregated; name the measures themselves");
        }
        self.note_names(&expr);
        Ok(expr)
    }

    fn note_names(&mut self, expr: &Expr) {
        self.resolved.named.extend(expr.column_refs().into_iter().map(|column| column.name.clone()).sorted());
    }

    fn number(&mut self, parameter: &str, term: &Term) -> Result<Input> {
        let expr = self.measure(term)?;
        let mut expr = in_seconds(expr, &Scope::of("measure", &self.source.measures)?.schema);
        // A measure that is written in the call is only among the definitions so far.
        if let Some(definitions) = &self.source.definitions {
            expr = in_seconds(expr, &definitions.columns_and_measures()?.schema);
        }
        let input = self.input(expr, &name_or(term, parameter)?)?;
        match input.field().data_type() {
            numeric if numeric.is_numeric() || numeric.is_null() => Ok(input),
            other => plan_err!("{term} is {other}, not a number"),
        }
    }

    fn dimension(&mut self, parameter: &str, term: &Term) -> Result<Input> {
        let name = name_or(term, parameter)?;
        let expr = self.binder.expr(term, &self.source.dimension_scope()?)?;
        self.named_dimension(expr, name)
    }

    /// The call around a column makes it a dimension of its own, and is simplified away.
    fn stratum(&mut self, parameter: &str, term: &Term) -> Result<Input> {
        let expr = self.one_or_several(term, &self.source.dimension_scope()?)?;
        self.named_dimension(coalesce(vec![expr]), parameter.into())
    }

    /// An expression, or a list of them as one value. Their types need not be alike, as those of SQL's lists must.
    fn one_or_several(&mut self, term: &Term, scope: &Scope) -> Result<Expr> {
        match term.form()? {
            Form::List(items) => {
                Ok(r#struct().call(items.iter().map(|item| self.binder.expr(item, scope)).try_collect()?))
            }
            _ => self.binder.expr(term, scope),
        }
    }

    fn named_dimension(&mut self, expr: Expr, name: String) -> Result<Input> {
        self.note_names(&expr);
        let expr = self.source.dimension(expr, &name)?;
        let mut input = self.input(expr, &name)?;
        input.attribute.dimension.get_or_insert(name);
        Ok(input)
    }

    fn condition(&mut self, parameter: &str, term: &Term) -> Result<Input> {
        let scope = self.source.dimension_scope()?;
        let expr = self.binder.expr(term, &scope)?;
        let input = match self.binder.flag(&expr, &scope) {
            Some(flag) => self.named_dimension(flag, parameter.into())?,
            None => self.named_dimension(expr, name_or(term, parameter)?)?,
        };
        match input.field().data_type() {
            DataType::Boolean => Ok(input),
            _ if self.takes_arms => Ok(input),
            other => Err(not_a_condition(term, other)),
        }
    }

    /// A measure hides a dimension of the same name.
    fn attribute(&mut self, _parameter: &str, term: &Term) -> Result<Input> {
        let name = name_or(term, &term.to_string())?;
        if let Form::Name(word) = term.form()?
            && word.find(names(&self.source.measures)).is_none()
        {
            let dimensions = self.source.dimension_scope()?;
            word.resolve("measure or dimension", names(&self.source.measures).chain(dimensions.names()))?;
            return self.dimension(&name, term);
        }
        let expr = self.measure(term)?;
        self.input(expr, &name)
    }
}

fn not_a_condition(term: &Term, data_type: &DataType) -> DataFusionError {
    let example = if term.to_string().starts_with('\'') { format!("… = {term}") } else { format!("{term} = …") };
    plan_datafusion_err!("{term} is {data_type}, not true or false; compare it with something, as in {example}")
}

/// A query over the feature table that has these `inputs`, in regions that have these `attributes`.
fn query(binder: &mut Binder, term: &Term, inputs: Vec<Input>, attributes: &[Attribute]) -> Result<Argument> {
    if let Some(twice) = inputs.iter().map(Input::name).duplicates().next() {
        return plan_err!("the feature table has {twice} twice");
    }
    let slice =
        SliceTable::new(SliceTable::SLICE, inputs.iter().map(|input| Arc::clone(&input.attribute.field)).collect());
    let population = SliceTable { name: SliceTable::POPULATION.into(), is_shared: true, ..slice.clone() };
    let tables = vec![
        (slice.name.clone(), slice.scan()?),
        (population.name.clone(), population.scan()?),
        region_table(attributes)?,
    ];
    let plan = binder.query(term, tables).map_err(|error| match error.find_root() {
        DataFusionError::Plan(message) if message.starts_with("table '") && message.ends_with("not found") => {
            plan_datafusion_err!("{message}; to read the feature table, write FROM slice")
        }
        _ => error,
    })?;
    let fields = coerced_fields(&plan, &binder.options)?;
    Ok(Argument::Query(Box::new(FeatureQuery { plan, fields, inputs, prepared: None })))
}

/// The word that `term` is, or else `fallback`.
fn name_or(term: &Term, fallback: &str) -> Result<String> {
    Ok(match term.form()? {
        Form::Name(word) => word.text,
        _ => fallback.into(),
    })
}

/// A call, and the names of the columns that it adds.
pub(super) struct Planned {
    pub call: TransformCall,
    added: Vec<String>,
}

impl Resolved {
    /// The call that reads the table named `feature`. The regions have these `attributes`, and a new
    /// column named in `dimensions` is a dimension.
    pub fn reading(
        self,
        binder: &mut Binder,
        feature: &str,
        attributes: &[Attribute],
        dimensions: &[String],
    ) -> Result<Planned> {
        let Self { transformation, mut arguments, inputs, columns, time, queries, .. } = self;
        for (position, name, term) in queries {
            let table = match arguments.inputs(FEATURE) {
                [] => arguments.all_inputs().filter(|input| Some(input.position) == time).cloned().collect(),
                columns => columns.to_vec(),
            };
            let query = query(binder, &term, table, attributes).within(&name).within(transformation.name())?;
            arguments.given.insert(position, (name, query));
        }
        let table = Arc::new(Schema::new(fields_of(&columns)));
        let bound = without_panic(|| transformation.bind(&arguments).map(|kernel| (kernel.output(), kernel)));
        let (made, kernel) = bound.within(transformation.name())?;
        let prefix = arguments.text(PREFIX)?.unwrap_or_default();
        let mut added = Vec::new();
        let attribute = |OutputColumn { field, source, is_added }| match source {
            Some(input) if !is_added => input.attribute,
            source => {
                let name = format!("{}{}", if is_added { prefix } else { "" }, field.name());
                let dimension = dimensions.contains(&name).then(|| name.clone());
                added.extend((is_added && dimension.is_none()).then(|| name.clone()));
                let is_additive = source.is_some_and(|input| input.is_additive());
                Attribute { dimension, is_additive, is_computed: true, ..Attribute::value(&field.with_name(name)) }
            }
        };
        let mut output = Feature::unnamed(made.into_iter().map(attribute).collect());
        if output.columns.is_empty() {
            return plan_err!("{}: it makes no columns", transformation.name());
        }
        if !kernel.is_named_by_columns() {
            output.name = format!("{prefix}{}", transformation.name());
        }
        let (needs_population, rows, is_cheap) = (kernel.needs_population(), kernel.rows(), kernel.is_cheap());
        Ok(Planned {
            call: TransformCall {
                transformation,
                arguments,
                feature: feature.into(),
                table,
                inputs,
                needs_population,
                time,
                output,
                rows,
                is_cheap,
            },
            added,
        })
    }
}

/// Refuses an added column whose name is in use: by a region attribute, another output or one of `others`.
pub(super) fn check_clashes<'a>(
    planned: &[Planned],
    attributes: impl Iterator<Item = &'a str> + Clone,
    others: &[Feature],
) -> Result<()> {
    for (position, Planned { call, added }) in planned.iter().enumerate() {
        let siblings =
            planned.iter().enumerate().filter(|(other, _)| *other != position).map(|(_, other)| &other.call.output);
        let is_used = |name: &&String| {
            attributes.clone().any(|known| known == *name)
                || siblings.clone().chain(others).any(|f| f.column(name).is_some())
        };
        let is_twice = |name: &&String| names(&call.output.columns).filter(|known| known == *name).count() > 1;
        if let Some(name) = added.iter().find(|name| is_used(name) || is_twice(name)) {
            return plan_err!(
                "{}: it adds a column {name}, and that name is in use; add prefix => 'x_'",
                call.transformation.name()
            );
        }
    }
    Ok(())
}
