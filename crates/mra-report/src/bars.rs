//! Contributions as ranked bars.

use crate::frame::Frame;
use crate::scale::Scale;
use crate::text::{label, note, number, signed};

const MAX_BARS: usize = 30;

pub fn draw(frame: &Frame) -> Option<String> {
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
    let mut out = format!(
        "<p class=\"caption\"><b>{}</b>, {}{}</p><div class=\"rows bars\">",
        values.name,
        if rank.is_some() { "by rank" } else { "largest first" },
        if sides.is_some() { " (control → test)" } else { "" },
    );
    for &row in &rows {
        out += &format!("<div><span>{}", label(&labels[row]));
        if let Some((control, test)) = sides.and_then(|(control, test)| control.number(row).zip(test.number(row))) {
            out += &format!(" <small>({} → {})</small>", number(control, 4), number(test, 4));
        }
        out += "</span><svg aria-hidden=\"true\">";
        if let Some(value) = values.number(row) {
            let (end, class) = (scale.percent(value), if value < 0.0 { "down" } else { "up" });
            let (x, width) = (end.min(zero), (end - zero).abs());
            out += &format!("<rect class=\"{class}\" x=\"{x:.2}%\" width=\"{width:.2}%\" y=\"15%\" height=\"70%\"/>");
        }
        let value = values.number(row).map_or_else(|| label(values.text(row).unwrap_or("NULL")), signed);
        out += &format!("<line class=\"zero\" x1=\"{zero:.2}%\" x2=\"{zero:.2}%\" y2=\"100%\"/></svg>");
        out += &format!("<span class=\"n\">{value}</span></div>\n");
    }
    out += "</div>";
    if rows.len() < frame.rows {
        out += &note(&format!("The chart shows only the top {MAX_BARS} of the table's {} rows.", frame.rows));
    }
    Some(out)
}
