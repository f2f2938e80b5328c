//! `slice_join(left, right, join_conditions, dimensions)`: an ordinary join on a key for each region.

use datafusion::common::{Column, Result, plan_err};
use datafusion::functions::string::expr_fn::concat;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, lit, when};
use itertools::Itertools;
use mra_cube::Family;

use super::Function;
use super::features::redimension;
use crate::logical::{Declare, RegionKey, Rename, SliceProject};
use crate::names::unused;
use crate::sql::{Binder, Call};
use crate::types::{Attribute, DEGREE, Feature, REGION, SCHEMA, Schemas, Slices, Value, common_type, named, names};

pub(super) const SLICE_JOIN: Function = Function {
    name: "slice_join",
    summary: "Joins two sets of slices by region",
    parameters: &["left", "right", "join_conditions", "dimensions"],
    build,
};

/// With more shared attributes than this, the family of a `region_finer` join is every pair of schemas.
const MAX_EXACT_ATTRIBUTES: usize = 10;
const CONDITIONS: [(&str, bool); 2] = [("region_equal", false), ("region_finer", true)];

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (left_input, left) = call.required("left", |term| binder.slices(term))?;
    let (right_input, right) = call.required("right", |term| binder.slices(term))?;
    let is_finer = call.optional("join_conditions", |term| term.choice(&CONDITIONS))?.unwrap_or(false);

    let mut shared = Vec::new();
    for (position, attribute) in left.attributes.iter().enumerate() {
        let Some((other_position, other)) =
            right.attributes.iter().find_position(|other| other.name() == attribute.name())
        else {
            continue;
        };
        let Some(data_type) = common_type(&[attribute.data_type().clone(), other.data_type().clone()]) else {
            return plan_err!(
                "the region attribute {} is {} on the left and {} on the right",
                attribute.name(),
                attribute.data_type(),
                other.data_type()
            );
        };
        shared.push(([position, other_position], data_type));
    }
    let on =
        |side: usize| shared.iter().map(|(positions, data_type)| (positions[side], data_type.clone())).collect_vec();
    // The right side's schemas that have only shared attributes.
    let keys =
        right.family.intersection(&Family::subsets(&shared.iter().map(|(positions, _)| positions[1]).collect_vec()))?;
    let keys = right
        .regions()
        .with_family(keys)
        .over(shared.iter().map(|(positions, _)| left.attributes[positions[0]].name()))?;

    let taken: Vec<String> = [&left, &right].into_iter().flat_map(all_names).collect();
    let [left_features, right_features] = [(&left, &right, "_l"), (&right, &left, "_r")]
        .map(|(side, other, suffix)| renamed_features(side, other, suffix, &taken));
    let right_name = |name: &str| if is_finer { fresh(name, "_r", &taken) } else { name.into() };
    let right_regions =
        Schemas { attributes: names(&right.attributes).map(right_name).collect(), family: right.family.clone() };
    let side = |input, slices: &Slices, regions: Schemas, features: &[Feature], side: usize| {
        let key = RegionKey {
            regions: regions.clone(),
            shared: on(side),
            keys: keys.clone(),
            includes_coarser: is_finer && side == 0,
        };
        let keyed = key.over(renaming(slices, regions, features).over(input, slices)?)?;
        LogicalPlanBuilder::from(keyed).alias(["left", "right"][side])
    };
    let joined = side(left_input, &left, left.regions(), &left_features, 0)?.join(
        side(right_input, &right, right_regions.clone(), &right_features, 1)?.build()?,
        JoinType::Inner,
        (vec![Column::new(Some("left"), RegionKey::COLUMN)], vec![Column::new(Some("right"), RegionKey::COLUMN)]),
        None,
    )?;

    let added =
        right.attributes.iter().zip(right_regions.names()).filter(|(_, name)| named(&left.attributes, name).is_none());
    let attributes =
        left.attributes.iter().cloned().chain(added.map(|(attribute, name)| attribute.renamed(name))).collect_vec();
    Schemas::check_names(&names(&attributes).collect_vec())?;
    let right_family = right_regions.over(names(&attributes))?;
    let family = match is_finer {
        true => containing(&left, &right_family, shared.iter().map(|(positions, _)| *positions))?,
        false => left.family.intersection(&right_family)?,
    };
    let features = [&left_features[..], &right_features].concat();
    let new = attributes
        .iter()
        .chain(features.iter().flat_map(|feature| &feature.columns))
        .filter(|attribute| attribute.is_dimension());
    let dimensions = new
        .map(|attribute| attribute.name().into())
        .chain(left.dimensions.clone())
        .chain(right.dimensions.clone())
        .unique()
        .collect();
    let mut output = Slices { attributes, family, features, dimensions };
    call.optional("dimensions", |term| redimension(&mut output, term))?;
    output.check()?;

    let is_left = |name: &str| {
        named(&left.attributes, name).is_some() || left_features.iter().any(|feature| feature.name == name)
    };
    let listed = names(&output.attributes).chain(output.features.iter().map(|feature| feature.name.as_str()));
    let columns = bookkeeping(is_finer)?.into_iter().chain(listed.map(|name| of_side(is_left(name), name).alias(name)));
    let details = vec![("on", CONDITIONS[usize::from(is_finer)].0.into())];
    Declare { name: "SliceJoin", details }.over(joined.project(columns.collect_vec())?.build()?, Value::Slices(output))
}

fn of_side(is_left: bool, name: &str) -> Expr {
    Expr::Column(Column::new(Some(if is_left { "left" } else { "right" }), name))
}

/// Equal regions have the left one's labels. A finer region's are followed by the coarser one's.
fn bookkeeping(is_finer: bool) -> Result<[Expr; 3]> {
    let label = |name: &str, separator: &str| {
        let both = concat(vec![of_side(true, name), lit(separator), of_side(false, name)]);
        if is_finer {
            when(of_side(false, DEGREE).eq(lit(0_i64)), of_side(true, name)).otherwise(both)
        } else {
            Ok(of_side(true, name))
        }
    };
    let degree = if is_finer { of_side(true, DEGREE) + of_side(false, DEGREE) } else { of_side(true, DEGREE) };
    Ok([label(SCHEMA, ",")?.alias(SCHEMA), label(REGION, ", ")?.alias(REGION), degree.alias(DEGREE)])
}

/// Each left schema, joined with each right schema inside it. The right's attributes follow the left's.
fn containing(left: &Slices, right: &Family, shared: impl ExactSizeIterator<Item = [usize; 2]>) -> Result<Family> {
    // The diagram doubles with each shared attribute. Schemas that never occur do no harm in a family.
    if shared.len() > MAX_EXACT_ATTRIBUTES {
        return Ok(left.family.product(right)?);
    }
    let mut allowed = Family::subsets(&(0..left.attributes.len()).collect_vec());
    for [in_left, other] in shared {
        allowed =
            allowed.product(&Family::single(&[in_left, left.attributes.len() + other]).union(&Family::unit())?)?;
    }
    Ok(left.family.product(right)?.intersection(&allowed)?)
}

fn all_names(slices: &Slices) -> Vec<String> {
    let features = slices.features.iter().flat_map(|feature| names(&feature.columns).chain([feature.name.as_str()]));
    names(&slices.attributes).chain(features).map(Into::into).collect()
}

/// `name` with `suffix`, and a number too if an earlier join has taken that.
fn fresh(name: &str, suffix: &str, taken: &[String]) -> String {
    unused(&format!("{name}{suffix}"), |name| taken.iter().any(|taken| taken == name))
}

/// A table whose schema the other side has too gets `suffix` on its name and on every attribute.
/// Any other gets it only on a name or a value that clashes.
fn renamed_features(side: &Slices, other: &Slices, suffix: &str, taken: &[String]) -> Vec<Feature> {
    let has_twin = |feature: &Feature, side: &Slices| {
        side.features.iter().any(|twin| names(&twin.columns).sorted().eq(names(&feature.columns).sorted()))
    };
    let rivals = other.features.iter().filter(|feature| !has_twin(feature, side)).collect_vec();
    let rename = |feature: &Feature| {
        let is_twin = has_twin(feature, other);
        let column = |column: &Attribute| {
            let clashes = !column.is_dimension()
                && (rivals.iter().any(|rival| rival.column(column.name()).is_some())
                    || named(&other.attributes, column.name()).is_some());
            // A renamed dimension is still the same dimension.
            if is_twin || clashes {
                Attribute {
                    dimension: column.dimension.clone(),
                    ..column.renamed(&fresh(column.name(), suffix, taken))
                }
            } else {
                column.clone()
            }
        };
        let clashes = other.feature(&feature.name).is_some() || named(&other.attributes, &feature.name).is_some();
        let name = if is_twin || clashes { fresh(&feature.name, suffix, taken) } else { feature.name.clone() };
        Feature { name, columns: feature.columns.iter().map(column).collect() }
    };
    side.features.iter().map(rename).collect()
}

/// Gives the attributes and tables of `slices` their new names.
fn renaming(slices: &Slices, regions: Schemas, features: &[Feature]) -> SliceProject {
    let pairs = || slices.features.iter().zip(features);
    let mut project = SliceProject::new(
        slices,
        regions,
        &slices.regions().attributes,
        pairs().map(|(old, new)| Rename::new(&old.name, &new.name)).collect(),
    );
    for (old, new) in pairs() {
        let changed = names(&old.columns).zip(names(&new.columns)).filter(|(from, to)| from != to);
        project.columns.extend(changed.map(|(from, to)| (new.name.clone(), Rename::new(from, to))));
    }
    project
}
