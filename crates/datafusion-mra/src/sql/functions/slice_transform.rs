//! `slice_transform(slices, slice_transformations, dimensions)`

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::Function;
use super::crawl::{TRANSFORMATIONS, no_population};
use super::features::{self, redimension};
use crate::error::Within;
use crate::logical::{Block, Node, Operator, Population, Rename, SliceTransform};
use crate::names::unused;
use crate::sql::source::Definitions;
use crate::sql::transformations::{Written, check_clashes};
use crate::sql::{Binder, Call};
use crate::types::{Attribute, Feature, Slices, Value, names, origin};

pub(super) const SLICE_TRANSFORM: Function = Function {
    name: "slice_transform",
    summary: "Applies transformations to each slice",
    parameters: &["slices", TRANSFORMATIONS, "dimensions"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (mut input, slices) = call.required("slices", |term| binder.slices(term))?;
    let written = call.required(TRANSFORMATIONS, |term| Written::list(binder, term))?;
    let mut live = Live::of(&input);
    let (mut planned, mut replaced, mut extended) = (Vec::new(), Vec::new(), slices.clone());
    for written in &written {
        let definitions = live.as_mut().map(|live| &mut live.definitions);
        let (resolved, feature) = features::resolve(binder, written, &slices, definitions).within(TRANSFORMATIONS)?;
        let mut read = feature.name.clone();
        if names(&resolved.columns).any(|name| feature.column(name).is_none()) {
            read = unused(&format!("{}_input", written.name()), |name| extended.feature(name).is_some());
            extended.features.push(Feature { name: read.clone(), columns: resolved.columns.clone() });
        }
        planned.push(resolved.reading(binder, &read, &slices.attributes, &slices.dimensions).within(TRANSFORMATIONS)?);
        replaced.push(&feature.name);
    }
    if let Some(live) = live.filter(|_| extended.features.len() > slices.features.len()) {
        input = live.represent(&extended)?;
    }

    let untouched = slices.features.iter().filter(|feature| !replaced.contains(&&feature.name)).cloned().collect_vec();
    check_clashes(&planned, names(&slices.attributes), &untouched).within(TRANSFORMATIONS)?;
    let calls = planned.into_iter().map(|planned| planned.call).collect_vec();
    let in_place_of = |feature: &Feature| {
        let made = calls
            .iter()
            .zip(&replaced)
            .filter(|(_, read)| ***read == feature.name)
            .map(|(call, _)| call.output.clone());
        made.chain(untouched.iter().filter(|same| *same == feature).cloned()).collect_vec()
    };
    let mut output = slices.with_features(slices.features.iter().flat_map(in_place_of).collect());
    let made = calls.iter().flat_map(|call| call.output.dimensions()).map(Attribute::name).map(String::from);
    output.dimensions = output.dimensions.iter().cloned().chain(made).unique().collect();
    call.optional("dimensions", |term| redimension(&mut output, term))?;

    if let Some(needy) = calls.iter().find(|call| call.needs_population && !slices.family.contains(&[])) {
        return no_population().within(needy.transformation.name());
    }
    let input = Population::for_calls(&calls, true).over(input, &extended)?;
    Ok(Node::value(SliceTransform::new(calls, &output), input, Value::Slices(output))?.into_plan())
}

/// Slices that are still to be computed from their table, so a transformation can have more of it
/// than they hold: the sums behind a ratio, say.
struct Live {
    /// Under the slices' own names.
    definitions: Definitions,
    blocks: Vec<Block>,
}

impl Live {
    fn of(slices: &LogicalPlan) -> Option<Self> {
        let origin = origin(slices);
        let Node { operator: Operator::Represent(represent), input, .. } =
            Node::of(origin.plan).filter(|_| !origin.is_filtered)?
        else {
            return None;
        };
        represent.sources.iter().all(|source| represent.dimension(source).is_some()).then_some(())?;
        let attributes =
            represent.sources.iter().zip(represent.regions.names()).map(|(from, to)| Rename::new(from, to));
        let renames = attributes.chain(represent.blocks.iter().flat_map(|block| block.columns.clone())).collect_vec();
        Some(Self { definitions: Definitions::of_space(input)?.renamed(&renames), blocks: represent.blocks.clone() })
    }

    fn represent(self, slices: &Slices) -> Result<LogicalPlan> {
        let block = |feature: &Feature| Block {
            name: feature.name.clone(),
            columns: names(&feature.columns).map(|name| Rename::new(name, name)).collect(),
            is_required: self.blocks.iter().any(|block| block.name == feature.name && block.is_required),
        };
        let blocks = slices.features.iter().map(block).collect();
        self.definitions.represent(slices.regions(), slices.regions().attributes, blocks)
    }
}
