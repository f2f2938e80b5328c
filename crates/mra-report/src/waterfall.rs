//! An explained change as a waterfall, from the metric before to the metric after.

use crate::frame::{Column, Frame};
use crate::scale::Scale;
use crate::text::{label, number, signed};

/// One segment, and the level that its bar starts from.
struct Step {
    row: usize,
    start: f64,
    effect: f64,
}

pub fn draw(frame: &Frame) -> Option<String> {
    let (names, effects) = (frame.column("segment")?, frame.numeric("effect")?);
    let sides = [frame.numeric("control_value")?, frame.numeric("test_value")?];
    let whole = (0..frame.rows).find(|&row| names.text(row) == Some("(all)"))?;
    let [before, after] = [sides[0].number(whole)?, sides[1].number(whole)?];
    let mut rows = Vec::from_iter((0..frame.rows).filter(|&row| row != whole));
    if let Some(rank) = frame.numeric("rank") {
        rows.sort_by(|&a, &b| rank.number(a).unwrap_or(0.0).total_cmp(&rank.number(b).unwrap_or(0.0)));
    }
    let (mut steps, mut level) = (Vec::new(), before);
    for row in rows {
        steps.push(Step { row, start: level, effect: effects.number(row)? });
        level += effects.number(row)?;
    }
    let parts = frame.numeric("mix_effect").zip(frame.numeric("rate_effect"));
    let parts = |row: usize| parts.and_then(|(mix, rate)| mix.number(row).zip(rate.number(row)));
    let turns = steps.iter().filter_map(|step| Some(step.start + parts(step.row)?.0));
    let levels = steps.iter().map(|step| step.start).chain(turns).chain([before, level, after]);
    let scale = Scale::of(levels.filter(|level| level.is_finite()))?;
    // Close values need more digits to differ.
    let digits = (4..16).find(|&digits| number(before, digits - 1) != number(after, digits - 1)).unwrap_or(4);
    let x = |level: f64| scale.percent(level).clamp(0.0, 100.0);

    let mut out = format!("<p class=\"lead\">{}</p>", sentence(names, [before, after], digits, &steps));
    if steps.iter().any(|step| parts(step.row).is_some()) {
        out += "<p class=\"caption\"><span class=\"key mix\">mix: the segment grew or shrank</span><span class=\"key rate\">rate: its own value moved</span></p>";
    }
    if names.metric.as_deref().is_some_and(|metric| metric.to_lowercase().contains("distinct")) {
        out += "<p class=\"caption\">A value that is in several segments is shared among them, so that the steps add up. A step can therefore differ from its segment's own counts.</p>";
    }
    let total = |name: &str, value: f64| {
        let mark = format!("<line class=\"total\" x1=\"{0:.2}%\" x2=\"{0:.2}%\" y2=\"100%\"/>", x(value));
        format!(
            "<div><b>{name}</b><svg aria-hidden=\"true\">{mark}</svg><b class=\"n\">{}</b></div>\n",
            number(value, digits)
        )
    };
    out += &format!("<div class=\"rows waterfall\">{}", total("Before", before));
    for &Step { row, start, effect } in &steps {
        let bar = |class: &str, from: f64, change: f64, place: &str| {
            let (left, width) = (x(from).min(x(from + change)), (x(from + change) - x(from)).abs());
            format!(
                "<rect class=\"{class}{}\" x=\"{left:.2}%\" width=\"{width:.2}%\" {place}/>",
                if change < 0.0 { "down" } else { "up" }
            )
        };
        let (bars, split) = match parts(row) {
            Some((mix, rate)) => (
                bar("mix ", start, mix, "y=\"12%\" height=\"38%\"")
                    + &bar("", start + mix, rate, "y=\"50%\" height=\"38%\""),
                format!("<small>mix {} · rate {}</small>", part(mix, effect), part(rate, effect)),
            ),
            None => (bar("", start, effect, "y=\"15%\" height=\"70%\""), String::new()),
        };
        let joins = format!(
            "<line class=\"zero\" x1=\"{0:.2}%\" x2=\"{0:.2}%\" y2=\"50%\"/><line class=\"zero\" x1=\"{1:.2}%\" x2=\"{1:.2}%\" y1=\"50%\" y2=\"100%\"/>",
            x(start),
            x(start + effect)
        );
        let [from, to] = sides.map(|side| side.number(row).map_or("none".into(), |value| number(value, 3)));
        let name = names.text(row).map(|name| if name == "(rest)" { "Everything else".into() } else { label(name) });
        out += &format!("<div><span>{}<small>{from} → {to}</small></span>", name.unwrap_or_default());
        out += &format!(
            "<svg aria-hidden=\"true\">{bars}{joins}</svg><span class=\"n\">{}{split}</span></div>\n",
            signed(effect)
        );
    }
    Some(out + &total("After", after) + "</div>")
}

/// A part of an effect, to the effect's own last digit.
fn part(value: f64, effect: f64) -> String {
    let unit = 10_f64.powf(effect.abs().log10().floor() - 2.0);
    signed(if unit > 0.0 { (value / unit).round() * unit + 0.0 } else { value })
}

/// States the change, and where the largest part of it is.
fn sentence(names: &Column, [before, after]: [f64; 2], digits: usize, steps: &[Step]) -> String {
    let metric = names.metric.as_deref().map_or("The metric".into(), label);
    let [from, to] = [before, after].map(|value| number(value, digits));
    if from == to {
        return format!("<b>{metric}</b> stayed at <b>{to}</b>.");
    }
    let relative = if before * after > 0.0 {
        format!(" ({}%)", signed(100.0 * (after - before) / before.abs()))
    } else {
        String::new()
    };
    let change = format!(
        "<b>{metric}</b> {} from <b>{from}</b> to <b>{to}</b>{relative}",
        if after > before { "rose" } else { "fell" }
    );
    let share = |step: &Step| step.effect / (after - before);
    let segments = steps.iter().filter(|step| names.text(step.row) != Some("(rest)"));
    match segments.max_by(|a, b| share(a).total_cmp(&share(b))) {
        Some(_)
            if steps.iter().any(|step| names.text(step.row) == Some("(rest)") && (0.8..1.0).contains(&share(step))) =>
        {
            format!("{change}, mostly outside the segments that stand out.")
        }
        Some(step) if share(step) > 0.0 => {
            let name = label(names.text(step.row).unwrap_or_default());
            format!("{change}, and <b>{name}</b> accounts for {}% of that.", number(100.0 * share(step), 2))
        }
        Some(_) => format!("{change}, though the segments that stand out went the other way."),
        None => format!("{change}, and no segment stands out."),
    }
}
