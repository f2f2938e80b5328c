//! Change points as marks on one line of time for each region.

use crate::finding::Finding;
use crate::frame::{Frame, Kind};
use crate::scale::Scale;
use crate::subject::Subject;
use crate::text::{capitalized, count, label, note};

const MAX_REGIONS: usize = 30;

pub fn find(frame: &Frame, subject: &Subject) -> Option<Finding> {
    let (before, after) = (frame.numeric("before_mean")?, frame.numeric("after_mean")?);
    let earlier = || frame.columns.iter().take_while(|column| !std::ptr::eq(*column, before));
    let time = earlier().filter(|column| column.kind == Kind::Time).last();
    let time =
        time.or_else(|| earlier().filter(|column| column.kind == Kind::Integer && !column.is_output()).last())?;
    let (labels, mut regions) = (frame.labels(Some(time)), Vec::<(&str, Vec<(usize, f64)>)>::new());
    for (row, at) in (0..frame.rows).filter_map(|row| Some((row, time.number(row)?))) {
        match regions.iter_mut().find(|(name, _)| *name == labels[row]) {
            Some((_, changes)) => changes.push((row, at)),
            None => regions.push((&labels[row], vec![(row, at)])),
        }
    }
    let all = regions.len();
    regions.truncate(MAX_REGIONS);
    let scale = Scale::of(regions.iter().flat_map(|(_, changes)| changes).map(|(_, at)| *at))?;
    let name = label(&time.name);
    let slopes = |row: usize| {
        let [from, to] = ["before_slope", "after_slope"].map(|name| frame.numeric(name)?.number(row));
        let has_trend = from? != 0.0 || to? != 0.0;
        has_trend.then_some([from?, to?].map(|slope| subject.format.change(slope)))
    };
    let mut out = format!(
        "<p class=\"caption\">Changes of level or trend by <b>{name}</b>: ▲ the mean of the next stretch is higher, ▼ it is lower.</p><div class=\"rows marks\">"
    );
    for (name, changes) in &mut regions {
        changes.sort_by(|a, b| a.1.total_cmp(&b.1));
        let (mut marks, mut listed) = (String::new(), String::new());
        for &(row, at) in &*changes {
            let (class, mark) = if after.number(row) < before.number(row) { ("down", '▼') } else { ("up", '▲') };
            let [from, to] = [before, after]
                .map(|means| means.number(row).map_or("NULL".into(), |mean| label(&subject.format.write(mean))));
            marks += &format!(
                "<text class=\"{class}\" x=\"{:.2}%\" y=\"50%\">{mark}</text>",
                4.0 + 0.92 * scale.percent(at)
            );
            listed += &format!("<small>{}: {from} → {to}</small>", label(time.text(row).unwrap_or_default()));
            listed.extend(slopes(row).map(|both| format!("<small>{} a step</small>", label(&both.join(" → ")))));
        }
        let line = "<line class=\"zero\" x2=\"100%\" y1=\"50%\" y2=\"50%\"/>";
        out += &format!(
            "<div><span>{}</span><svg aria-hidden=\"true\">{line}{marks}</svg><span class=\"n\">{listed}</span></div>\n",
            label(name)
        );
    }
    out += "</div>";
    if all > MAX_REGIONS {
        out += &note(&format!("The chart shows only the first {MAX_REGIONS} of the table's {all} regions."));
    }
    let mut sentences =
        vec![format!("{} has {} of level or trend.", capitalized(subject.metric()), count(frame.rows, "change"))];
    let moves = (0..frame.rows).filter_map(|row| Some((row, [before.number(row)?, after.number(row)?])));
    let size = |[from, to]: [f64; 2]| (to - from).abs();
    if let Some((row, means)) = moves.max_by(|a, b| size(a.1).total_cmp(&size(b.1))) {
        let ([from, to], at) = (subject.format.pair(means), time.text(row).unwrap_or_default());
        sentences.push(format!(
            "The largest came at {at}{}: without its season and spikes, it averaged {from} over the stretch before, and {to} over the one after.",
            crate::frame::within(&labels[row])
        ));
        sentences.extend(slopes(row).map(|[from, to]| format!("Its trend went from {from} to {to} a step.")));
    }
    Some(Finding { heading: format!("When {} changed", subject.metric()), sentences, picture: out })
}
