//! Incidents on a timeline, and the series of each against what was expected.

use crate::finding::Finding;
use crate::frame::{Column, Frame, within};
use crate::numbers::relative;
use crate::scale::Scale;
use crate::series;
use crate::subject::Subject;
use crate::text::{capitalized, caption, count, label, note};

const MAX_INCIDENTS: usize = 24;

struct Incident {
    row: usize,
    region: String,
    /// When it was, in words.
    span: String,
    /// Its first time and its last.
    times: [f64; 2],
    /// What was expected, and what was observed.
    values: [f64; 2],
    size: f64,
    is_open: bool,
    is_new_normal: bool,
}

pub fn find(frame: &Frame, subject: &Subject) -> Option<Finding> {
    let first = frame.column("first_time")?;
    let (last, observed, expected) =
        (frame.column("last_time").unwrap_or(first), frame.numeric("observed")?, frame.numeric("expected")?);
    let (regions, format) = (frame.labels(None), &subject.format);
    let incident = |row: usize| {
        let (from, to) = (first.text(row)?, last.text(row)?);
        let [is_open, is_new_normal] = ["is_open", "is_new_normal"]
            .map(|name| frame.column(name).is_some_and(|flags| flags.text(row) == Some("true")));
        let values = [expected.number(row)?, observed.number(row)?];
        let span = match (is_open, from == to) {
            (true, _) => format!("since {from}"),
            _ if is_new_normal => format!("from {from}, and the new normal after {to}"),
            (_, true) => format!("on {from}"),
            _ => format!("from {from} to {to}"),
        };
        let size = frame.numeric("impact").and_then(|impact| impact.number(row)).unwrap_or(values[1] - values[0]).abs();
        let times = [first.number(row)?, last.number(row)?];
        Some(Incident { row, region: regions[row].clone(), span, times, values, size, is_open, is_new_normal })
    };
    let mut incidents = Vec::from_iter((0..frame.rows).filter_map(incident));
    incidents.sort_by(|a, b| b.size.total_cmp(&a.size));
    let told = |Incident { region, span, values, .. }: &Incident| {
        let [expected, observed] = format.pair(*values);
        format!(
            "{} {span}: {observed} where {expected} was expected{}.",
            within(region),
            relative(values[0], values[1])
        )
    };
    let (largest, all) = (incidents.first()?, incidents.len());
    let open = Vec::from_iter(incidents.iter().filter(|incident| incident.is_open));
    let lasting = Vec::from_iter(incidents.iter().filter(|incident| incident.is_new_normal));
    let ended = if frame.column("is_new_normal").is_some() { "ended" } else { "ended or become the new normal" };
    let kinds = [
        (open.len(), ["is", "are"], "still open"),
        (lasting.len(), ["has", "have"], "become the new normal"),
        (all - open.len() - lasting.len(), ["has", "have"], ended),
    ];
    let state = |(some, [one, more], state): (usize, [&str; 2], &str)| match some {
        0 => None,
        _ if all == 1 => Some(format!("it {one} {state}")),
        _ if some == all => Some(format!("each {one} {state}")),
        _ => Some(format!("{some} {} {state}", if some == 1 { one } else { more })),
    };
    let still = Vec::from_iter(kinds.into_iter().filter_map(state)).join("; ");
    let mut sentences = vec![
        format!("{} had {} beyond chance, and {still}.", capitalized(subject.metric()), count(all, "incident")),
        format!("{}{}", if all == 1 { "It is" } else { "The largest is" }, told(largest)),
    ];
    sentences.extend(open.first().filter(|_| !largest.is_open).map(|open| format!("Still open{}", told(open))));

    incidents.truncate(MAX_INCIDENTS);
    incidents.sort_by(|a, b| a.times[0].total_cmp(&b.times[0]));
    let mut picture = timeline(&incidents, [first, last], subject)?;
    picture += &charts(&incidents, frame, first, subject).unwrap_or_default();
    if all > MAX_INCIDENTS {
        picture += &note(&format!("The charts show only the {MAX_INCIDENTS} largest of the table's {all} incidents."));
    }
    Some(Finding { heading: format!("Incidents in {}", subject.metric()), sentences, picture })
}

fn name(incident: &Incident) -> &str {
    if matches!(incident.region.as_str(), "" | "(all)") { "Everywhere" } else { &incident.region }
}

fn timeline(incidents: &[Incident], [first, last]: [&Column; 2], subject: &Subject) -> Option<String> {
    let scale = Scale::of(incidents.iter().flat_map(|incident| incident.times))?;
    let latest = incidents.iter().max_by(|a, b| a.times[1].total_cmp(&b.times[1]))?;
    let (from, to) = (first.text(incidents.first()?.row)?, last.text(latest.row)?);
    let mut out =
        caption(&format!("From {from} on the left to {to} on the right. ▲ is above what was expected, and ▼ below."));
    out += "<div class=\"rows timeline\">";
    for incident @ Incident { times, values: [expected, observed], span, .. } in incidents {
        let (class, mark) = if observed < expected { ("down", '▼') } else { ("up", '▲') };
        let [start, end] = times.map(|time| 0.99 * scale.percent(time));
        let change = relative(*expected, *observed).replace(['(', ')'], "");
        let change = if change.is_empty() { subject.format.change(observed - expected) } else { change };
        out += &format!(
            "<div><span>{}<small>{}</small></span><svg aria-hidden=\"true\"><line class=\"zero\" x2=\"100%\" y1=\"50%\" y2=\"50%\"/>\
             <rect class=\"{class}\" x=\"{start:.2}%\" width=\"{:.2}%\" y=\"15%\" height=\"70%\"/></svg>\
             <span class=\"n\">{mark} {}</span></div>\n",
            label(name(incident)),
            label(span),
            end - start + 1.0,
            label(change.trim()),
        );
    }
    Some(out + "</div>")
}

fn charts(incidents: &[Incident], frame: &Frame, first: &Column, subject: &Subject) -> Option<String> {
    let series = frame.column("series")?;
    let chart = |incident: &Incident| {
        let title = format!("{}, {}", name(incident), incident.span);
        series::chart(&series.table(incident.row)?, &title, first.number(incident.row), subject)
    };
    let charts = String::from_iter(incidents.iter().filter_map(chart));
    Some(format!(
        "<p class=\"caption\"><span class=\"key metric\">observed</span> <span class=\"key expected\">expected</span> \
         <span class=\"key start\">first step</span> Each chart has its own scales.</p><div class=\"charts\">{charts}</div>"
    ))
}
