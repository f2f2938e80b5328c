//! The heading and the sentences of a result of series.

use super::{Point, Series};
use crate::frame::{Column, within};
use crate::numbers::relative;
use crate::subject::Subject;
use crate::text::{capitalized, count};

/// So many regions get a sentence of their own.
const MOST_TOLD: usize = 3;

type Region<'a> = (&'a str, Vec<Point>);

pub(super) fn of(series: &Series, regions: &[Region], subject: &Subject) -> (String, Vec<String>) {
    let name = &series.name;
    let each = |tell: fn(&Series, &Region) -> Option<String>| {
        let mut sentences = Vec::from_iter(regions.iter().filter_map(|region| tell(series, region)).take(MOST_TOLD));
        let more = regions.len().checked_sub(MOST_TOLD).filter(|&more| more > 0);
        sentences.extend(more.map(|more| format!("The result has {}.", count(more, "more region"))));
        sentences
    };
    match (series.prediction, series.flags) {
        (Some(column), _) if column.name == "forecast" => (format!("Forecast of {name}"), each(forecast)),
        (Some(_), _) if series.start.is_some() => {
            let caution = "This chart does not test whether that is beyond chance.".into();
            let mut impacts = Vec::from_iter(regions.iter().filter_map(|region| impact(series, region)));
            impacts.sort_by(|a, b| b.0.total_cmp(&a.0));
            let largest = impacts.into_iter().take(MOST_TOLD).map(|(_, sentence)| sentence);
            (format!("The effect on {name}"), largest.chain([caution]).collect())
        }
        (_, Some(flags)) => (format!("Unusual points of {name}"), anomalies(series, regions, flags, subject)),
        _ => (format!("{name} by {}", series.time.name), each(course)),
    }
}

/// The first and the last of the rows that have a value in `column`, each with its time as text and that value.
fn ends<'a>(series: &Series<'a>, points: &[Point], column: &Column) -> Option<[(usize, &'a str, f64); 2]> {
    let known = || points.iter().filter_map(|&(row, _)| Some((row, series.time.text(row)?, column.number(row)?)));
    Some([known().next()?, known().next_back()?])
}

fn course(series: &Series, (region, points): &Region) -> Option<String> {
    let [(_, start, first), (_, end, last)] = ends(series, points, series.metric.or(series.prediction)?)?;
    let ([from, to], name) = (series.format.pair([first, last]), capitalized(&series.name));
    Some(format!("{name}{} went from {from} ({start}) to {to} ({end}).", within(region)))
}

fn forecast(series: &Series, (region, points): &Region) -> Option<String> {
    let [(_, start, _), (row, time, value)] = ends(series, points, series.prediction?)?;
    let range = series.band.and_then(|(lower, upper)| Some([lower.number(row)?, upper.number(row)?]));
    let range = range.map(|range| format!(", and is likely to be from {}", series.format.pair(range).join(" to ")));
    let (name, value) = (capitalized(&series.name), series.format.write(value));
    let last = format!("{name}{} is forecast at {value} for {time}{}.", within(region), range.unwrap_or_default());
    let steps = Vec::from_iter(points.iter().filter_map(|&(row, _)| series.prediction?.number(row)));
    let adds_up = steps.len() > 1 && ["total ", "number of "].iter().any(|word| series.name.starts_with(word));
    let total = series.format.write(steps.iter().sum());
    let whole = format!("{name}{} is forecast at {total} in all, from {start} to {time}.", within(region));
    Some(if adds_up { whole } else { last })
}

/// The size of a region's effect, and its sentence.
fn impact(series: &Series, (region, points): &Region) -> Option<(f64, String)> {
    let (metric, expected) = (series.metric?, series.prediction?);
    let treated = points.iter().filter(|(_, time)| Some(*time) >= series.start);
    let treated =
        Vec::from_iter(treated.filter_map(|&(row, _)| Some((row, [expected.number(row)?, metric.number(row)?]))));
    let means = [0, 1].map(|at| treated.iter().map(|(_, values)| values[at] / treated.len() as f64).sum());
    let (since, [expected, observed]) = (series.time.text(treated.first()?.0)?, series.format.pair(means));
    let (name, region, by) = (&series.name, within(region), relative(means[0], means[1]));
    let sentence = format!("From {since} on, {name}{region} ran at {observed} where {expected} was expected{by}.");
    Some(((means[1] - means[0]).abs(), sentence))
}

fn anomalies(series: &Series, regions: &[Region], flags: &Column, subject: &Subject) -> Vec<String> {
    let points = || regions.iter().flat_map(|(region, points)| points.iter().map(move |&(row, _)| (*region, row)));
    let flagged = || points().filter(|&(_, row)| flags.text(row) == Some("true"));
    let (some, all) = (flagged().count(), points().count());
    let verb = if some == 1 { "is" } else { "are" };
    let mut sentences = vec![match some == all {
        true => format!("{} {verb} outside the expected range.", count(all, "point")),
        false => format!("{some} of {} {verb} outside the expected range.", count(all, "point")),
    }];
    let values = |row: usize| Some([series.prediction?.number(row)?, series.metric?.number(row)?]);
    let size = |[expected, observed]: [f64; 2]| (observed - expected).abs();
    let known = flagged().filter_map(|(region, row)| Some((region, series.time.text(row)?, values(row)?)));
    if let Some((region, time, values)) = known.max_by(|a, b| size(a.2).total_cmp(&size(b.2))) {
        let ([expected, observed], by) = (series.format.pair(values), relative(values[0], values[1]));
        sentences.push(format!(
            "The furthest is{} on {time}: {observed} where {expected} was expected{by}.",
            within(region)
        ));
    }
    if subject.call.function == "causal_impact" {
        sentences.push(format!("About {} of ordinary points are, by chance.", crate::numbers::share(subject.alpha())));
    }
    sentences
}
