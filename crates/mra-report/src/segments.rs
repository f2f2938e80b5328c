//! The segments where a metric is high or low, by their sizes and their values.

use crate::finding::Finding;
use crate::frame::Frame;
use crate::numbers::share;
use crate::scale::Scale;
use crate::subject::Subject;
use crate::text::{capitalized, caption, count, label};

/// The thickness of a bar that has every row, in pixels.
const WHOLE: f64 = 140.0;

pub fn find(frame: &Frame, subject: &Subject) -> Option<Finding> {
    let (names, weights, values) = (frame.column("segment")?, frame.numeric("weight")?, frame.numeric("value")?);
    let row_of = |name: &str| (0..frame.rows).find(|&row| names.text(row) == Some(name));
    let (whole, rest) = (row_of("(all)").and_then(|row| values.number(row)), row_of("(rest)"));
    let mut rows = Vec::from_iter((0..frame.rows).filter(|&row| names.text(row) != Some("(all)")));
    let rank = |row: usize| frame.numeric("rank").and_then(|rank| rank.number(row)).unwrap_or(0.0);
    rows.sort_by(|&a, &b| rank(a).total_cmp(&rank(b)));
    let rows = rows.into_iter().filter_map(|row| Some((row, weights.number(row)?, values.number(row)?)));
    let (rows, format) = (Vec::from_iter(rows), &subject.format);

    let scale = Scale::of(rows.iter().map(|(.., value)| *value).chain(whole).chain([0.0]))?;
    let mut picture = caption(&format!(
        "A bar's length is its {}, and its thickness is its size.{}",
        subject.metric_or("value"),
        whole.map_or_else(String::new, |whole| format!(" The line is the whole, at {}.", format.write(whole)))
    ));
    picture += "<div class=\"rows segments\">";
    let line = whole.map(|whole| scale.percent(whole));
    let line =
        line.map_or_else(String::new, |x| format!("<line class=\"whole\" x1=\"{x:.2}%\" x2=\"{x:.2}%\" y2=\"100%\"/>"));
    for &(row, weight, value) in &rows {
        let class = if Some(row) == rest { "unsure" } else { "up" };
        let name = name(names.text(row).unwrap_or_default(), Some(rank(row)).filter(|&rank| rank > 0.0), rows.len());
        let (zero, end, thickness) = (scale.percent(0.0), scale.percent(value), (WHOLE * weight).clamp(2.0, WHOLE));
        let rows = frame.numeric("row_count").and_then(|counts| counts.number(row));
        let rows = rows.map_or_else(String::new, |rows| format!(", {}", count(rows as usize, "row")));
        picture += &format!(
            "<div><span>{}<small>{} of the whole{rows}</small></span><svg aria-hidden=\"true\" style=\"height:{:.0}px\">\
             <rect class=\"{class}\" x=\"{:.2}%\" width=\"{:.2}%\" y=\"8\" height=\"{thickness:.0}\"/>{line}</svg>\
             <span class=\"n\">{}</span></div>\n",
            label(&name),
            share(weight),
            thickness + 16.0,
            zero.min(end),
            (end - zero).abs(),
            label(&format.write(value)),
        );
    }

    let metric = capitalized(subject.metric());
    let mut sentences = Vec::from_iter(whole.map(|whole| format!("{metric} is {} overall.", format.write(whole))));
    let segments = Vec::from_iter(rows.iter().filter(|(row, ..)| Some(*row) != rest));
    if let Some(&&(row, weight, value)) = segments.first() {
        let elsewhere = rest.and_then(|rest| values.number(rest));
        let elsewhere = elsewhere.map(|rest| format!(", and {} outside the named segments", format.write(rest)));
        sentences.push(format!(
            "It is {} where {} ({} of the whole){}.",
            format.write(value),
            names.text(row).unwrap_or_default(),
            share(weight),
            elsewhere.unwrap_or_default()
        ));
    }
    sentences.push(match segments.len() {
        0 => "No segment differs from the rest by more than chance.".into(),
        1 => "That is more than chance.".into(),
        all => format!("Each of the {all} segments differs from the rest by more than chance."),
    });
    let kind = match subject.call.literal("direction").map(str::to_lowercase).as_deref() {
        Some("low") => "low",
        Some("both") => "high or low",
        _ => "high",
    };
    let heading = format!("Where {} is {kind}", subject.metric());
    Some(Finding { heading, sentences, picture: picture + "</div>" })
}

/// The label of one of so many `parts` of the whole. It has its rank, by which a later segment may refer to it.
pub fn name(segment: &str, rank: Option<f64>, parts: usize) -> String {
    match (segment, rank) {
        ("(rest)", _) if parts == 1 => "Everywhere".into(),
        ("(rest)", _) => "Everything else".into(),
        (_, Some(rank)) if parts > 2 => format!("{rank}. {segment}"),
        _ => segment.into(),
    }
}
