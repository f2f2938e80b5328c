//! Contributions as ranked bars.

use crate::finding::Finding;
use crate::frame::Frame;
use crate::numbers::{self, Format};
use crate::scale::Scale;
use crate::subject::Subject;
use crate::text::{caption, label, note};

const MAX_BARS: usize = 30;

pub fn find(frame: &Frame, subject: &Subject) -> Option<Finding> {
    // A plain `share` over time is a series.
    let share = frame.numeric("share").filter(|_| !crate::series::has_dates(frame));
    let candidates =
        [frame.numeric("surprise"), frame.numeric("contribution"), frame.numeric("contribution_share"), share];
    let values = candidates.into_iter().flatten().find(|c| (0..frame.rows).any(|row| c.number(row).is_some()))?;
    let rank = frame.numeric("rank");
    let key = |row| match rank {
        Some(rank) => rank.number(row).unwrap_or(f64::INFINITY),
        None => values.number(row).map_or(f64::INFINITY, |value| -value.abs()),
    };
    let mut rows: Vec<usize> = (0..frame.rows).collect();
    rows.sort_by(|&a, &b| key(a).total_cmp(&key(b)));
    rows.truncate(MAX_BARS);

    let scale = Scale::of(rows.iter().filter_map(|&row| values.number(row)).chain([0.0]))?;
    let zero = scale.percent(0.0);
    let labels = frame.row_labels();
    let sides = frame.numeric("control_value").zip(frame.numeric("test_value"));
    let (meaning, format) = match values.name.as_str() {
        "surprise" => ("part of the change beyond the common trend", subject.format.clone()),
        "contribution" => ("part of the change", subject.format.clone()),
        "contribution_share" => ("share of the change", Format::percent()),
        _ => ("share", Format::percent()),
    };
    let write = |value: f64| match subject.given_format(values) {
        Some(given) => given.change(value),
        None if values.name.ends_with("share") => numbers::share(value),
        None => format.change(value),
    };
    let [control, test] = &subject.sides;
    let order = if rank.is_some() { "by rank" } else { "largest first" };
    let within = if sides.is_some() { format!(" In brackets: {control} → {test}.") } else { String::new() };
    let mut out = caption(&format!("Each region's {meaning}, {order}.{within}")) + "<div class=\"rows bars\">";
    for &row in &rows {
        out += &format!("<div><span>{}", label(&labels[row]));
        if let Some((control, test)) = sides.and_then(|(control, test)| control.number(row).zip(test.number(row))) {
            out += &format!(" <small>({})</small>", label(&subject.format.pair([control, test]).join(" → ")));
        }
        out += "</span><svg aria-hidden=\"true\">";
        if let Some(value) = values.number(row) {
            let (end, class) = (scale.percent(value), if value < 0.0 { "down" } else { "up" });
            let (x, width) = (end.min(zero), (end - zero).abs());
            out += &format!("<rect class=\"{class}\" x=\"{x:.2}%\" width=\"{width:.2}%\" y=\"15%\" height=\"70%\"/>");
        }
        let value = label(&values.number(row).map_or_else(|| values.text(row).unwrap_or("NULL").into(), write));
        out += &format!("<line class=\"zero\" x1=\"{zero:.2}%\" x2=\"{zero:.2}%\" y2=\"100%\"/></svg>");
        out += &format!("<span class=\"n\">{value}</span></div>\n");
    }
    out += "</div>";
    if rows.len() < frame.rows {
        out += &note(&format!("The chart shows only the top {MAX_BARS} of the table's {} rows.", frame.rows));
    }
    let unit = if values.name == "contribution_share" { " of it" } else { "" };
    let regions = rows.iter().filter(|&&row| labels[row] != "(all)" || frame.rows == 1);
    let first = regions.filter_map(|&row| Some(format!("{} ({}{unit})", labels[row], write(values.number(row)?))));
    let lead =
        if rank.is_some() { "The change is best explained by".into() } else { format!("The largest {meaning} is in") };
    let sentences = vec![format!("{lead} {}.", Vec::from_iter(first.take(3)).join(", then "))];
    let heading = match values.name.as_str() {
        "share" => "The largest shares".into(),
        _ => format!("What moved {}", subject.metric()),
    };
    Some(Finding { heading, sentences, picture: out })
}
