//! Arguments that refer to the feature tables of slices.

use datafusion::common::{Result, plan_err};
use itertools::Itertools;

use crate::error::Within;
use crate::names::Word;
use crate::sql::family::{Choices, Spelt};
use crate::sql::source::{Definitions, Source};
use crate::sql::transformations::{Resolved, Written};
use crate::sql::{Binder, Call, Form, Term};
use crate::types::{Attribute, Feature, Slices, names};

/// The table that `term` gives by name or by its list of attributes.
pub(super) fn feature<'a>(slices: &'a Slices, term: &Term) -> Result<&'a Feature> {
    let words = match term.form()? {
        Form::Name(word) => return named(slices, &word),
        Form::Text(text) => return named(slices, &Word::exact(text)),
        _ => term.names()?,
    };
    let has_all = |feature: &&Feature| words.iter().all(|word| word.find(names(&feature.columns)).is_some());
    match slices.features.iter().filter(has_all).filter(|feature| feature.columns.len() == words.len()).collect_vec()[..]
    {
        [feature] => Ok(feature),
        [] => {
            plan_err!("no feature table has just the attributes {term}; they are {}", slices.features.iter().join(", "))
        }
        [first, second, ..] => {
            plan_err!("both {} and {} have the attributes {term}; give the name", first.name, second.name)
        }
    }
}

pub(super) fn named<'a>(slices: &'a Slices, word: &Word) -> Result<&'a Feature> {
    let names = || slices.features.iter().map(|feature| feature.name.as_str());
    word.find_leniently(names())
        .and_then(|name| slices.feature(name))
        .ok_or_else(|| word.unknown("feature table", names()))
}

/// The tables that a `feature_schemas` argument lists, or all if it is left out or `*`.
pub(super) fn features<'a>(call: &Call, slices: &'a Slices) -> Result<Vec<&'a Feature>> {
    let listed = |term: &Term| {
        (!term.is_star()?)
            .then(|| term.items()?.iter().map(|item| feature(slices, item)).collect::<Result<Vec<_>>>())
            .transpose()
    };
    Ok(call
        .optional("feature_schemas", listed)?
        .flatten()
        .unwrap_or_else(|| slices.features.iter().collect())
        .into_iter()
        .unique()
        .collect())
}

/// Resolves a transformation over slices, and finds the table that it reads. If the table's own
/// columns do not suffice, `definitions` may supply more.
pub(super) fn resolve<'a>(
    binder: &mut Binder,
    written: &Written,
    slices: &'a Slices,
    definitions: Option<&mut Definitions>,
) -> Result<(Resolved, &'a Feature)> {
    let source = |columns: &mut dyn Iterator<Item = &Attribute>, definitions: Option<&Definitions>| Source {
        definitions: definitions.cloned(),
        ..Source::columns(columns)
    };
    let chosen = match (written.feature().map(|term| (feature(slices, term), term)), &slices.features[..]) {
        (Some((Ok(feature), _)), _) | (None, [feature]) => feature,
        (Some((Err(error), term)), _) if !matches!(term.form()?, Form::List(_)) => {
            return Err(error).within("feature").within(written.name());
        }
        _ => {
            let mut all =
                source(&mut slices.features.iter().flat_map(|feature| &feature.columns), definitions.as_deref());
            holding(slices, &written.resolve(binder, &mut all, None)?.named).within(written.name())?
        }
    };
    match (written.resolve(binder, &mut source(&mut chosen.columns.iter(), None), Some(chosen)), definitions) {
        (Err(_), Some(definitions)) => {
            let mut extended = source(&mut chosen.columns.iter(), Some(definitions));
            let resolved = written.resolve(binder, &mut extended, Some(chosen))?;
            *definitions = extended.definitions.unwrap_or_else(|| definitions.clone());
            Ok((resolved, chosen))
        }
        (resolved, _) => Ok((resolved?, chosen)),
    }
}

/// The one table that has all of `columns`. One with no further dimensions is preferred.
fn holding<'a>(slices: &'a Slices, columns: &[String]) -> Result<&'a Feature> {
    let columns = columns.iter().map(String::as_str).collect_vec();
    let has_all = |feature: &&Feature| columns.iter().all(|name| feature.column(name).is_some());
    let has_more = |feature: &&Feature| feature.dimensions().any(|dimension| !columns.contains(&dimension.name()));
    match slices.features.iter().filter(has_all).min_set_by_key(has_more)[..] {
        [feature] => Ok(feature),
        [] => plan_err!(
            "no one feature table has all of {}; they are {}",
            columns.join(", "),
            slices.features.iter().join(", ")
        ),
        [first, second, ..] => {
            plan_err!("it could read {} or {}; add feature => {}", first.name, second.name, first.name)
        }
    }
}

/// Applies a `dimensions` argument, and returns the names in its order.
pub(super) fn redimension(slices: &mut Slices, term: &Term) -> Result<Vec<String>> {
    let known = {
        let columns = slices.features.iter().flat_map(|feature| names(&feature.columns));
        names(&slices.attributes).chain(columns).chain(slices.dimensions.iter().map(String::as_str)).collect_vec()
    };
    let resolve = |word: &Word| Ok(word.resolve("attribute", known.iter().copied())?.to_owned());
    let dimensions: Vec<String> = term.names()?.iter().map(resolve).collect::<Result<_>>()?;
    let mark = |attribute: &mut Attribute| {
        let (name, shared) = (attribute.name().to_owned(), attribute.dimension.take());
        let is_listed = dimensions.contains(&name) || shared.as_ref().is_some_and(|shared| dimensions.contains(shared));
        attribute.dimension = is_listed.then(|| shared.unwrap_or(name));
    };
    slices
        .attributes
        .iter_mut()
        .chain(slices.features.iter_mut().flat_map(|feature| &mut feature.columns))
        .for_each(mark);
    slices.dimensions = dimensions.iter().unique().cloned().collect();
    Ok(dimensions)
}

/// Reads a `region_schemas` argument over slices, where `*` keeps them all.
pub(super) fn regions_of_slices(binder: &mut Binder, term: Option<&Term>, slices: &Slices) -> Result<Spelt> {
    let all = names(&slices.attributes).collect_vec();
    match term {
        Some(term) if !term.is_star()? => Spelt::regions(
            binder,
            term,
            &Choices { kind: "region attribute", names: all.clone(), rest: all, is_table: false },
        ),
        _ => Ok(Spelt {
            schemas: slices.regions(),
            sources: all.into_iter().map(Into::into).collect(),
            bins: Vec::new(),
        }),
    }
    .within("region_schemas")
}
