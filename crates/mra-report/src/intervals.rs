//! Experiments as intervals against zero.

use crate::frame::Frame;
use crate::scale::Scale;
use crate::text::{label, note, number, signed};

const MAX_INTERVALS: usize = 30;

pub fn draw(frame: &Frame) -> Option<String> {
    let (lower, upper) = (frame.numeric("lower")?, frame.numeric("upper")?);
    let has = |names: &[&str]| names.iter().any(|name| frame.column(name).is_some());
    let estimate = frame.numeric("difference").or(frame.numeric("effect"));
    let is_test = has(&["difference", "lift", "p_value", "control_value", "cumulative_effect", "relative_effect"]);
    // In a series the bounds are those of the metric, not of `effect`.
    let is_series = has(&["expected", "forecast", "is_anomaly"]) || crate::series::has_dates(frame);
    if !is_test && (is_series || estimate.is_none()) {
        return None;
    }
    let bounds = |row| lower.number(row).zip(upper.number(row));
    let point = |row| estimate.and_then(|column| column.number(row));
    // Rounding can push an estimate out of its bounds, but not by more than their width.
    let is_foreign = |row| bounds(row).zip(point(row)).is_some_and(|((l, u), p)| p < l - (u - l) || p > u + (u - l));
    if (0..frame.rows).any(is_foreign) {
        return None;
    }

    let shown = frame.rows.min(MAX_INTERVALS);
    let values = (0..shown).flat_map(|row| [lower.number(row), upper.number(row), point(row)]).flatten();
    let scale = Scale::of(values.chain([0.0]))?;
    let zero = scale.percent(0.0);
    let mut out = format!(
        "<p class=\"caption\"><b>{}</b> against a line at zero. Coloured intervals exclude zero.</p>\
         <div class=\"rows intervals\">",
        estimate.map_or("lower to upper", |column| &column.name)
    );
    for (row, name) in frame.row_labels().iter().enumerate().take(shown) {
        out += &format!("<div><span>{}</span><svg aria-hidden=\"true\">", label(name));
        out += &format!("<line class=\"zero\" x1=\"{zero:.2}%\" x2=\"{zero:.2}%\" y2=\"100%\"/>");
        let class = match bounds(row) {
            Some((low, _)) if low > 0.0 => "up",
            Some((_, high)) if high < 0.0 => "down",
            _ => "unsure",
        };
        let mut range = "no interval".to_owned();
        if let Some((low, high)) = bounds(row) {
            let (x1, x2) = (scale.percent(low), scale.percent(high));
            out += &format!("<line class=\"{class}\" x1=\"{x1:.2}%\" x2=\"{x2:.2}%\" y1=\"50%\" y2=\"50%\"/>");
            range = format!("{} to {}", number(low, 3), number(high, 3));
        }
        if let Some(x) = point(row).map(|value| scale.percent(value)) {
            out += &format!("<circle class=\"{class}\" cx=\"{x:.2}%\" cy=\"50%\" r=\"4\"/>");
        }
        let value = point(row).map(signed).unwrap_or_default();
        out += &format!("</svg><span class=\"n\">{value} <small>({range})</small></span></div>\n");
    }
    out += "</div>";
    if shown < frame.rows {
        out += &note(&format!("The chart shows only the first {shown} of the table's {} rows.", frame.rows));
    }
    Some(out)
}
