//! Series as small charts, one for each region.

mod words;

use std::collections::HashMap;

use crate::finding::Finding;
use crate::frame::{Column, Frame, Kind};
use crate::numbers::Format;
use crate::scale::Scale;
use crate::subject::Subject;
use crate::text::{count, label, note};

const MAX_CHARTS: usize = 24;
const TIME_NAMES: [&str; 10] = ["t", "time", "step", "minute", "hour", "day", "week", "month", "quarter", "year"];

/// A row, and its time.
type Point = (usize, f64);

/// The columns of a series chart, by role.
struct Series<'a> {
    time: &'a Column,
    metric: Option<&'a Column>,
    prediction: Option<&'a Column>,
    band: Option<(&'a Column, &'a Column)>,
    flags: Option<&'a Column>,
    /// The time of an intervention, or of the start of an incident.
    start: Option<f64>,
    format: &'a Format,
    name: String,
}

pub fn has_dates(frame: &Frame) -> bool {
    frame.columns.iter().any(|column| column.kind == Kind::Time)
}

/// One series with its own time axis.
pub fn chart(frame: &Frame, title: &str, start: Option<f64>, subject: &Subject) -> Option<String> {
    let series = Series { start, ..Series::find(frame, subject)? };
    let points = Vec::from_iter((0..frame.rows).filter_map(|row| Some((row, series.time.number(row)?))));
    let (first, last) = (*points.first()?, *points.last()?);
    let plot = series.plot(&points, &Scale { low: first.1, high: last.1 }, shortest_step([&points[..]]))?;
    Some(format!("<figure><figcaption>{}</figcaption>{plot}{}</figure>\n", label(title), series.axis(first, last)))
}

fn shortest_step<'a>(series: impl IntoIterator<Item = &'a [Point]>) -> f64 {
    let steps = series.into_iter().flat_map(|points| points.windows(2).map(|pair| pair[1].1 - pair[0].1));
    steps.fold(f64::INFINITY, f64::min)
}

pub fn find(frame: &Frame, subject: &Subject) -> Option<Finding> {
    let series = Series::find(frame, subject)?;
    let labels = frame.labels(Some(series.time));
    let mut places = HashMap::new();
    let mut regions: Vec<(&str, Vec<Point>)> = Vec::new();
    for (row, name) in labels.iter().enumerate() {
        let place = *places.entry(name).or_insert_with(|| {
            regions.push((name, Vec::new()));
            regions.len() - 1
        });
        regions[place].1.extend(series.time.number(row).map(|time| (row, time)));
    }
    for (_, points) in &mut regions {
        points.sort_by(|a, b| a.1.total_cmp(&b.1));
    }
    let step = shortest_step(regions.iter().map(|(_, points)| &points[..]));
    let timed: usize = regions.iter().map(|(_, points)| points.len()).sum();
    // A repeated time means that regions cannot be told apart, and a point or two for each is a list of events.
    if step == 0.0 || timed <= 2 * regions.iter().filter(|(_, points)| !points.is_empty()).count() {
        return None;
    }

    // The ordinary points between anomalies have been filtered out, so nothing is joined.
    let is_filtered = series.flags.is_some_and(|flags| (0..frame.rows).all(|row| flags.text(row) == Some("true")));
    let step = if is_filtered { 0.0 } else { step };

    let shown = &regions[..regions.len().min(MAX_CHARTS)];
    let points = || shown.iter().flat_map(|(_, points)| points.iter().copied());
    let (first, last) = (points().min_by(|a, b| a.1.total_cmp(&b.1))?, points().max_by(|a, b| a.1.total_cmp(&b.1))?);
    let times = Scale { low: first.1, high: last.1 };
    let axis = series.axis(first, last);
    let mut out = format!("<p class=\"caption\">{}</p><div class=\"charts\">", series.legend(shown.len()));
    for (name, points) in shown {
        let plot = series.plot(points, &times, step).map(|plot| plot + &axis);
        let plot = plot.unwrap_or_else(|| "<p>No finite values.</p>".to_owned());
        let name = if *name == "(all)" { "Overall" } else { name };
        out += &format!("<figure><figcaption>{}</figcaption>{plot}</figure>\n", label(name));
    }
    out += "</div>";
    if shown.len() < regions.len() {
        out += &note(&format!("The charts show only the first {MAX_CHARTS} of the table's {} regions.", regions.len()));
    }
    let is_infinite = |column: &Column, row| column.text(row).is_some() && column.number(row).is_none();
    let infinite = points().filter(|&(row, _)| series.values().any(|column| is_infinite(column, row))).count();
    let undrawn = frame.rows - timed + infinite;
    if undrawn > 0 {
        out += &note(&format!("Not drawn in full: {} with no time, NaN or an infinity.", count(undrawn, "row")));
    }
    let (heading, sentences) = words::of(&series, &regions, subject);
    Some(Finding { heading, sentences, picture: out })
}

impl<'a> Series<'a> {
    fn find(frame: &'a Frame, subject: &'a Subject) -> Option<Self> {
        let columns = &frame.columns;
        let prediction = frame.numeric("forecast").or(frame.numeric("expected"));
        let is_plain = |column: &Column| column.is_numeric() && !column.is_output();
        // A transformation gives its time after the attributes, then its metric unless it forecasts.
        let end = columns.iter().position(|c| c.name == "expected" || c.name == "forecast");
        let time = columns.iter().rposition(|column| column.kind == Kind::Time);
        let time = time.or_else(|| columns.iter().rposition(|c| is_plain(c) && TIME_NAMES.contains(&c.name.as_str())));
        let time = time.or_else(|| {
            let back = if prediction?.name == "forecast" { 1 } else { 2 };
            end?.checked_sub(back).filter(|&at| columns[at].kind == Kind::Integer && is_plain(&columns[at]))
        })?;
        let before_prediction = end.and_then(|end| columns.get(time + 1..end)?.iter().rfind(|c| is_plain(c)));
        let metric = before_prediction.or_else(|| columns[time + 1..].iter().find(|c| is_plain(c)));
        let band = frame.numeric("lower").zip(frame.numeric("upper"));
        let flags = frame.column("is_anomaly");
        let time = &columns[time];
        let start = subject.call.literal("intervention").and_then(|start| {
            let is_treated = |row: usize| match start.parse::<f64>() {
                Ok(start) => time.kind != Kind::Time && time.number(row) >= Some(start),
                Err(_) => time.text(row) >= Some(start.replace('T', " ").trim_end_matches(" 00:00:00")),
            };
            (0..frame.rows).filter(|&row| is_treated(row)).filter_map(|row| time.number(row)).min_by(f64::total_cmp)
        });
        // The band is in the metric's units, so it does not go with an effect or a score.
        let (metric, band, name) = match metric.or(prediction) {
            Some(named) => (metric, band, subject.metric_or(&named.name).to_owned()),
            None => frame.numeric("effect").or(frame.numeric("score")).map(|c| (Some(c), None, c.name.clone()))?,
        };
        let format = metric.and_then(|metric| subject.given_format(metric)).unwrap_or(&subject.format);
        Some(Self { time, metric, prediction, band, flags, start, format, name })
    }

    fn axis(&self, first: Point, last: Point) -> String {
        let [from, to] = [first, last].map(|(row, _)| label(self.time.text(row).unwrap_or_default()));
        format!("<div class=\"x\"><span>{from}</span><span>{to}</span></div>")
    }

    fn values(&self) -> impl Iterator<Item = &'a Column> {
        [self.metric, self.prediction, self.band.map(|band| band.0), self.band.map(|band| band.1)].into_iter().flatten()
    }

    fn legend(&self, charts: usize) -> String {
        let keys = [
            self.metric.map(|_| ("metric", self.name.as_str())),
            self.prediction.map(|column| (column.name.as_str(), column.name.as_str())),
            self.band.map(|_| ("band", "likely range")),
            self.flags.map(|_| ("anomaly", "outside the range")),
            self.start.map(|_| ("start", "intervention")),
        ];
        let key = |(class, name)| format!("<span class=\"key {class}\">{}</span> ", label(name));
        let keys: String = keys.into_iter().flatten().map(key).collect();
        let scales = if charts > 1 { " Each chart has its own vertical scale." } else { "" };
        format!("{keys}{scales}")
    }

    /// One region's vertical axis and drawing.
    fn plot(&self, points: &[Point], times: &Scale, step: f64) -> Option<String> {
        let scale = Scale::of(self.values().flat_map(|c| points.iter().filter_map(|&(row, _)| c.number(row))))?;
        let place = |column: &Column, (row, time): Point| {
            Some(format!("{:.2},{:.2}", times.percent(time), 100.0 - scale.percent(column.number(row)?)))
        };
        let trace = |column, run: &[Point]| run.iter().filter_map(|&point| place(column, point)).collect::<Vec<_>>();
        let mut paths = String::new();
        let mut path = |class: &str, data: String| {
            if !data.is_empty() {
                paths += &format!("<path class=\"{class}\" d=\"{data}\"/>");
            }
        };
        if let Some((lower, upper)) = self.band {
            for run in runs(points, step, |row| lower.number(row).and(upper.number(row)).is_some()) {
                let outline: Vec<_> =
                    trace(upper, run).into_iter().chain(trace(lower, run).into_iter().rev()).collect();
                path(if run.len() == 1 { "band lone" } else { "band" }, format!("M{}Z", outline.join(" ")));
            }
        }
        let lines = [self.prediction.map(|c| (c.name.as_str(), c)), self.metric.map(|c| ("metric", c))];
        for (class, column) in lines.into_iter().flatten() {
            let (lone, joined): (Vec<_>, Vec<_>) =
                runs(points, step, |row| column.number(row).is_some()).partition(|run| run.len() == 1);
            // A path of no length is drawn as its round cap, which stays round when the chart is stretched.
            let data =
                |runs: Vec<&[Point]>| runs.iter().map(|r| format!("M{}h0", trace(column, r).join(" "))).collect();
            path(class, data(joined));
            path(&format!("{class} lone"), data(lone));
        }
        if let Some((flags, column)) = self.flags.zip(self.metric.or(self.prediction)) {
            let flagged = points.iter().filter(|&&(row, _)| flags.text(row) == Some("true"));
            path("anomaly", flagged.filter_map(|&point| place(column, point)).map(|at| format!("M{at}h0")).collect());
        }
        if let Some(start) = self.start {
            path("start", format!("M{:.2},0V100", times.percent(start)));
        }
        let [low, high] = self.format.pair([scale.low, scale.high]).map(|end| label(&end));
        Some(format!(
            "<div class=\"y\"><span>{high}</span><span>{low}</span></div><svg viewBox=\"0 0 100 100\" \
             preserveAspectRatio=\"none\" role=\"img\" aria-label=\"A series from {low} to {high}\">{paths}</svg>"
        ))
    }
}

/// Stretches of known points with no step missing: a line across a gap would invent data.
fn runs(points: &[Point], step: f64, is_known: impl Fn(usize) -> bool + Copy) -> impl Iterator<Item = &[Point]> {
    let chunks = points.chunk_by(move |a, b| is_known(a.0) && is_known(b.0) && b.1 - a.1 < 1.5 * step);
    chunks.filter(move |run| run.iter().all(|point| is_known(point.0)))
}
