//! `crawl(input, region_schemas, slice_transformations, predicates, dimensions, aggregations, output, redundancy, nulls)`
//!
//! It is planned as the paper defines it: `represent`, `slice_transform`, `slice_select`, `flatten`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::{LogicalPlan, cast, lit};
use itertools::Itertools;
use mra_cube::Family;

use super::features::{self, redimension, regions_of_slices};
use super::{Function, represent};
use crate::error::Within;
use crate::logical::recognise;
use crate::logical::{
    Block, Flatten, Node, Operator, Population, Predicate, Redundancy, Rename, Represent, SliceProject, SliceSelect,
    SliceTransform,
};
use crate::names::{column, unused};
use crate::sql::binder::not_a_table;
use crate::sql::family::Spelt;
use crate::sql::predicates::Visible;
use crate::sql::source::{Definitions, Source};
use crate::sql::transformations::{Planned, Resolved, Written, check_clashes};
use crate::sql::{Binder, Call, Term};
use crate::types::{Attribute, DEGREE, Feature, Schemas, Slices, Space, Value, names, origin};

pub(super) const CRAWL: Function = Function {
    name: "crawl",
    summary: "Searches the regions of a family, transforms their slices, and keeps those that pass",
    parameters: &[
        "input",
        "region_schemas",
        "slice_transformations",
        "predicates",
        "dimensions",
        "aggregations",
        "output",
        "redundancy",
        "nulls",
    ],
    build,
};

pub(super) const TRANSFORMATIONS: &str = "slice_transformations";

#[derive(Clone, Copy)]
enum OutputForm {
    Space,
    Slices,
    Rows,
}

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let outputs = [("space", OutputForm::Space), ("slices", OutputForm::Slices), ("rows", OutputForm::Rows)];
    let output = call.optional("output", |term| term.choice(&outputs))?.unwrap_or(OutputForm::Space);
    let input = call.required("input", |term| binder.input(term))?;
    plan_crawl(binder, call, input, output)
}

/// Apart from `build`, so that this large frame is not on the stack once for each nested call.
fn plan_crawl(
    binder: &mut Binder,
    call: &Call,
    (input, value): (LogicalPlan, Option<Value>),
    output: OutputForm,
) -> Result<LogicalPlan> {
    if let (Some(value @ (Value::Space(_) | Value::Slices(_))), Some(_)) = (&value, call.get("aggregations")) {
        return Err(not_a_table(value)).within("aggregations");
    }
    let written = call.optional(TRANSFORMATIONS, |term| Written::list(binder, term))?.unwrap_or_default();
    let mut crawl = match value {
        Some(Value::Slices(slices)) => over_slices(binder, call, &written, input, slices)?,
        Some(Value::Space(space)) => {
            let source = Source::space(&input, &space);
            let mut over = |source| over_rows(binder, call, &written, source, Some((input.clone(), space.clone())));
            // What is materialized is read, unless a transformation needs more than the space has.
            match is_materialized(&input).then(|| over(Source { definitions: None, ..source.clone() })) {
                Some(Ok(crawl)) => crawl,
                _ => over(source)?,
            }
        }
        rows => {
            let cells = if let Some(Value::Cells(cells)) = rows { Some(cells) } else { None };
            let definitions = Definitions::of_table(binder, call, input, cells)?;
            over_rows(binder, call, &written, Source::table(definitions)?, None)?
        }
    };
    check_clashes(&crawl.calls, names(&crawl.result.attributes), &[]).within(TRANSFORMATIONS)?;
    call.optional("dimensions", |term| redimension(&mut crawl.result, term))?;
    crawl.result.check()?;
    let visible =
        Visible { attributes: &crawl.result.attributes, features: &crawl.result.features, fallbacks: &crawl.fallbacks };
    let mut predicates = call.optional("predicates", |term| visible.predicates(binder, term))?.unwrap_or_default();
    if call.optional("nulls", |term| binder.boolean(term))? == Some(false) {
        let known = names(visible.attributes).map(|name| cast(column(name).is_not_null(), DataType::Int64));
        let has_no_null = known.fold(lit(0_i64), |sum, one| sum + one).eq(column(DEGREE));
        predicates.extend(visible.predicates(binder, &Term::List(vec![has_no_null.into()]))?);
    }

    let redundancy = call.optional("redundancy", |term| {
        let keeps_finest = term.choice(&[("most_general", false), ("most_specific", true)])?;
        Ok(Redundancy {
            regions: crawl.result.regions(),
            row_count: keeps_finest.then(|| crawl.count_rows()).transpose()?,
        })
    })?;

    let result = crawl.result.clone();
    let (mut plan, slices) = crawl.select(predicates)?;
    if let Some(redundancy) = redundancy {
        let schema = plan.schema().as_arrow().clone();
        plan = Node::table(redundancy, plan, schema)?.into_plan();
    }
    match output {
        OutputForm::Space => Flatten::to_space(plan, &result, &[]),
        OutputForm::Rows => Flatten::to_rows(plan, &result),
        OutputForm::Slices => {
            let features = result.features.iter().map(|feature| Rename::new(&feature.name, &feature.name)).collect();
            SliceProject::new(&slices, slices.regions(), &slices.regions().attributes, features).over(plan, &slices)
        }
    }
}

fn is_materialized(space: &LogicalPlan) -> bool {
    matches!(Node::of(origin(space).plan), Some(Node { operator: Operator::CreateRelationSpace(create), .. }) if create.cache.is_some())
}

/// A feature table that the crawl reads.
struct Request {
    block: Block,
    /// What the query itself names for it, where that is not the block's columns.
    named: Vec<String>,
}

impl Request {
    fn new(name: &str, columns: &[String], named: &[String], is_required: bool) -> Self {
        let columns = columns.iter().map(|name| Rename::new(name, name)).collect();
        Self { block: Block { name: name.into(), columns, is_required }, named: named.to_vec() }
    }
}

/// Where the first slices come from.
enum CrawlInput {
    /// A space, a table's definitions, or both for a space that is still to be computed.
    Rows { space: Option<(LogicalPlan, Space)>, definitions: Option<Box<Definitions>>, requests: Vec<Request> },
    /// Slices, and the new name of each feature table that is kept.
    Slices { plan: LogicalPlan, slices: Slices, features: Vec<Rename> },
}

/// A crawl whose arguments are resolved, all but the predicates.
struct CrawlCall {
    input: CrawlInput,
    /// The input's name for each region attribute.
    sources: Vec<String>,
    calls: Vec<Planned>,
    /// The slices before they are flattened.
    result: Slices,
    /// Whole-region measures, which predicates can read and which are not output.
    fallbacks: Vec<Feature>,
    /// Tables that a later step reads, and that are not output either.
    hidden: Vec<Feature>,
}

fn outputs(calls: &[Planned]) -> Vec<Feature> {
    calls.iter().map(|planned| planned.call.output.clone()).collect()
}

/// A name for the table that a transformation reads, which no output and no earlier input has.
fn input_name(written: &Written, earlier: &[String]) -> String {
    unused(&format!("{}_input", written.name()), |name| earlier.iter().any(|taken| taken == name))
}

fn over_rows(
    binder: &mut Binder,
    call: &Call,
    written: &[Written],
    mut source: Source,
    space: Option<(LogicalPlan, Space)>,
) -> Result<CrawlCall> {
    let resolved: Vec<Resolved> = written
        .iter()
        .map(|one| one.resolve(binder, &mut source, None))
        .collect::<Result<_>>()
        .within(TRANSFORMATIONS)?;
    let used = resolved.iter().flat_map(|one| &one.named).map(String::as_str).collect_vec();
    let spelt = call.required("region_schemas", |term| match (&space, &source.definitions) {
        (Some((_, space)), _) => Spelt::regions(binder, term, &represent::choices(space, &used)),
        (None, Some(definitions)) => Spelt::regions(binder, term, &definitions.choices()),
        (None, None) => plan_err!("there is nothing to crawl"),
    })?;
    let (schemas, mut sources) = (spelt.schemas.clone(), spelt.sources.clone());
    if let (None, Some(definitions)) = (&space, &mut source.definitions) {
        let values = definitions.attributes_of(&spelt).within("region_schemas")?;
        sources = values
            .into_iter()
            .zip(schemas.names())
            .map(|(value, name)| definitions.dimension(value, name))
            .try_collect()?;
    }
    let attributes: Vec<Attribute> = sources
        .iter()
        .zip(schemas.names())
        .map(|(from, to)| Ok(source.attribute(from)?.renamed(to)))
        .collect::<Result<_>>()?;
    let read = resolved.iter().flat_map(|one| &one.columns);
    let dimensions = attributes
        .iter()
        .chain(read)
        .chain(source.dimensions.iter().flatten())
        .filter(|attribute| attribute.is_dimension());
    let dimensions = dimensions.map(|dimension| dimension.name().to_owned()).unique().collect_vec();

    let (mut calls, mut requests) = (Vec::new(), Vec::<Request>::new());
    for (written, resolved) in written.iter().zip(resolved) {
        if let Some(both) = names(&resolved.columns).find(|name| sources.iter().any(|source| source == name)) {
            return plan_err!("{both} is both a region attribute and a column that it reads; leave it out of one")
                .within(written.name())
                .within(TRANSFORMATIONS);
        }
        let name = input_name(
            written,
            &requests.iter().map(|request| request.block.name.clone()).chain(schemas.attributes.clone()).collect_vec(),
        );
        requests.push(Request::new(
            &name,
            &names(&resolved.columns).map(String::from).collect_vec(),
            &resolved.named,
            true,
        ));
        calls.push(resolved.reading(binder, &name, &attributes, &dimensions).within(TRANSFORMATIONS)?);
    }
    let mut features = outputs(&calls);
    let mut measures = source
        .measures
        .iter()
        .filter(|measure| !sources.iter().any(|name| name == measure.name()))
        .cloned()
        .collect_vec();
    let is_taken = |name: &str| features.iter().any(|feature| feature.name == name) || schemas.names().contains(&name);
    let mut fallbacks = Vec::new();
    if written.is_empty() {
        if let Some((_, space)) = &space {
            measures = shared_measures(space, &Schemas { attributes: sources.clone(), ..schemas.clone() }, measures)?;
        }
        let columns = names(&measures).map(String::from).collect_vec();
        let name = unused(&if columns.is_empty() { "region".into() } else { columns.join("_") }, is_taken);
        requests.push(Request::new(&name, &columns, &columns, true));
        features.extend((!columns.is_empty()).then_some(Feature { name, columns: measures }));
    } else {
        fallbacks.push(Feature { name: unused("region", is_taken), columns: measures });
    }
    let result = Slices { attributes, family: schemas.family, features, dimensions };
    Ok(CrawlCall {
        input: CrawlInput::Rows { space, definitions: source.definitions.map(Box::new), requests },
        sources,
        calls,
        result,
        fallbacks,
        hidden: Vec::new(),
    })
}

/// Those of `measures` that every relation with a region's dimensions has.
fn shared_measures(space: &Space, regions: &Schemas, measures: Vec<Attribute>) -> Result<Vec<Attribute>> {
    let read = regions.over(names(&space.dimensions))?;
    let is_everywhere = |measure: Attribute| {
        Ok(read.difference(&space.schemas_with(&[measure.name()])?.family)?.is_empty().then_some(measure))
    };
    measures.into_iter().map(is_everywhere).flatten_ok().collect()
}

fn over_slices(
    binder: &mut Binder,
    call: &Call,
    written: &[Written],
    plan: LogicalPlan,
    slices: Slices,
) -> Result<CrawlCall> {
    let Spelt { mut schemas, sources, .. } = regions_of_slices(binder, call.get("region_schemas"), &slices)?;
    if call.get("region_schemas").is_none() && schemas.family != Family::unit() {
        schemas.family = schemas.family.difference(&Family::unit())?;
    }
    let attribute = |(from, to): (&String, &str)| {
        crate::types::named(&slices.attributes, from).map(|attribute| attribute.renamed(to))
    };
    let attributes = sources.iter().zip(schemas.names()).filter_map(attribute).collect_vec();
    let (mut calls, mut features) = (Vec::new(), Vec::<Rename>::new());
    for written in written {
        let (resolved, feature) = features::resolve(binder, written, &slices, None).within(TRANSFORMATIONS)?;
        let name = input_name(
            written,
            &features.iter().map(|feature| feature.to.clone()).chain(schemas.attributes.clone()).collect_vec(),
        );
        calls.push(resolved.reading(binder, &name, &attributes, &slices.dimensions).within(TRANSFORMATIONS)?);
        features.push(Rename::new(&feature.name, name));
    }
    let made = outputs(&calls);
    let mut others = Vec::new();
    for feature in &slices.features {
        let name = unused(&feature.name, |name| {
            made.iter().any(|made| made.name == name) || features.iter().any(|kept| kept.to == name)
        });
        features.push(Rename::new(&feature.name, &name));
        others.push(Feature { name, ..feature.clone() });
    }
    let (result, fallbacks) = if written.is_empty() { (others, Vec::new()) } else { (made, others) };
    let result = Slices { attributes, family: schemas.family, features: result, dimensions: slices.dimensions.clone() };
    Ok(CrawlCall {
        input: CrawlInput::Slices { plan, slices, features },
        sources,
        calls,
        result,
        fallbacks,
        hidden: Vec::new(),
    })
}

impl CrawlCall {
    /// Adds a table with each region's count of rows, and gives its name and the column's.
    fn count_rows(&mut self) -> Result<(String, String)> {
        let CrawlInput::Rows { definitions: Some(definitions), .. } = &mut self.input else {
            return plan_err!(
                "most_specific compares regions by their rows, which a stored or filtered input no longer has; crawl the table"
            );
        };
        let column = definitions.measure(count(lit(1_i64)));
        let name = unused("rows", |name| {
            self.result.feature(name).is_some() || names(&self.result.attributes).contains(&name)
        });
        self.hidden.push(Feature { name: name.clone(), columns: vec![definitions.attribute(&column)?] });
        Ok((name, column))
    }

    /// The first three steps. The slices also have the fallback tables that the predicates read.
    fn select(self, predicates: Vec<Predicate>) -> Result<(LogicalPlan, Slices)> {
        let Self { input, sources, calls, mut result, mut fallbacks, hidden } = self;
        let read = predicates.iter().flat_map(Predicate::columns_read).collect_vec();
        for Feature { name, columns } in &mut fallbacks {
            columns.retain(|column| {
                read.iter().any(|(feature, only)| feature == name && only.is_none_or(|only| only == column.name()))
            });
        }
        fallbacks.retain(|feature| !feature.columns.is_empty());
        fallbacks.extend(hidden);

        let calls = calls.into_iter().map(|planned| planned.call).collect_vec();
        let population = Population::for_calls(&calls, result.family.contains(&[]));
        let mut regions = result.regions();
        if let Some(needy) = calls.iter().find(|call| call.needs_population) {
            input.check_population(&population.features).within(needy.transformation.name())?;
            regions.family = regions.family.union(&Family::unit())?;
        }
        let plan = input.slices(regions, sources, &fallbacks)?;
        let Some(Value::Slices(slices)) = recognise(&plan)? else {
            return plan_err!("the input did not become slices");
        };
        let mut plan = population.over(plan, &slices)?;
        result.features.extend(fallbacks);
        if !calls.is_empty() {
            plan = Node::value(SliceTransform::new(calls, &result), plan, Value::Slices(result.clone()))?.into_plan();
        }
        if !predicates.is_empty() {
            plan = Node::value(SliceSelect { predicates }, plan, Value::Slices(result.clone()))?.into_plan();
        }
        Ok((plan, result))
    }
}

impl CrawlInput {
    /// Refuses an input that has no empty region for the tables named `features`.
    fn check_population(&self, features: &[String]) -> Result<()> {
        let has_population = match self {
            Self::Slices { slices, .. } => slices.family.contains(&[]),
            Self::Rows { space: None, .. } => true,
            Self::Rows { space: Some((_, space)), requests, .. } => {
                let all = space.schemas_with(&[])?;
                let mut needy = requests.iter().filter(|request| features.contains(&request.block.name));
                needy.all(|request| {
                    all.family.contains(
                        &all.names().positions(|name| request.named.iter().any(|named| named == name)).collect_vec(),
                    )
                })
            }
        };
        if has_population { Ok(()) } else { no_population() }
    }

    fn slices(self, regions: Schemas, sources: Vec<String>, fallbacks: &[Feature]) -> Result<LogicalPlan> {
        let (space, definitions, mut requests) = match self {
            Self::Rows { space, definitions, requests } => (space, definitions, requests),
            Self::Slices { plan, slices, features } => {
                return SliceProject::new(&slices, regions, &sources, features).over(plan, &slices);
            }
        };
        for feature in fallbacks {
            let columns = names(&feature.columns).map(String::from).collect_vec();
            let is_named = |name: &&String| space.as_ref().is_none_or(|(_, space)| space.attribute(name).is_some());
            requests.push(Request::new(
                &feature.name,
                &columns,
                &columns.iter().filter(is_named).cloned().collect_vec(),
                false,
            ));
        }
        let as_named =
            |Request { block, named }: &Request| Request::new(&block.name, named, &[], block.is_required).block;
        let has_only_dimensions =
            |space: &Space| sources.iter().all(|source| names(&space.dimensions).contains(&source.as_str()));
        // Also where the space is made anew from its table, the query may read only what the space has.
        let of_space = space.as_ref().map(|(input, space)| {
            let blocks = requests
                .iter()
                .map(|request| if definitions.is_some() { as_named(request) } else { request.block.clone() })
                .collect();
            Represent {
                relations: space.schemas_with(&[])?,
                regions: regions.clone(),
                sources: sources.clone(),
                blocks,
            }
            .over(input.clone(), space)
        });
        match (of_space.transpose()?, definitions) {
            (Some(plan), None) => Ok(plan),
            (Some(plan), _)
                if requests
                    .iter()
                    .all(|request| request.block.columns.iter().all(|column| request.named.contains(&column.from))) =>
            {
                Ok(plan)
            }
            (_, Some(definitions)) if space.as_ref().is_none_or(|(_, space)| has_only_dimensions(space)) => {
                definitions.represent(regions, sources, requests.into_iter().map(|request| request.block).collect())
            }
            _ => plan_err!(
                "with a value as a region attribute, transformations can read only the space's own measures and dimensions"
            ),
        }
    }
}

pub(super) fn no_population<T>() -> Result<T> {
    plan_err!(
        "it needs the population, and the input has no [] region with its feature table; add [] to the input's schemas"
    )
}
