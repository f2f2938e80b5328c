//! Arguments that refer to the feature tables of slices.

use datafusion::common::{Result, plan_err};
use itertools::Itertools;

use crate::error::Within;
use crate::names::Word;
use crate::sql::source::Source;
use crate::sql::transformations::{Resolved, Written};
use crate::sql::{Binder, Form, Term};
use crate::value::{Attribute, Feature, Slices, names};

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
    word.find(names()).and_then(|name| slices.feature(name)).ok_or_else(|| word.unknown("feature table", names()))
}

/// Resolves a transformation over slices, and finds the table that it reads.
pub(super) fn resolve<'a>(
    binder: &mut Binder,
    written: &Written,
    slices: &'a Slices,
) -> Result<(Resolved, &'a Feature)> {
    let chosen = match (written.feature().map(|term| (feature(slices, term), term)), &slices.features[..]) {
        (Some((Ok(feature), _)), _) | (None, [feature]) => feature,
        (Some((Err(error), term)), _) if !matches!(term.form()?, Form::List(_)) => {
            return Err(error).within("feature").within(written.name());
        }
        _ => {
            let mut all = Source::columns(slices.features.iter().flat_map(|feature| &feature.columns));
            holding(slices, &written.resolve(binder, &mut all, None)?.columns).within(written.name())?
        }
    };
    Ok((written.resolve(binder, &mut Source::columns(&chosen.columns), Some(chosen))?, chosen))
}

/// The one table that has all of `columns`. One with no further dimensions is preferred.
fn holding<'a>(slices: &'a Slices, columns: &[Attribute]) -> Result<&'a Feature> {
    let columns = names(columns).collect_vec();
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
