//! An explained change as a waterfall, from the metric on one side to the metric on the other.

use crate::finding::Finding;
use crate::frame::Frame;
use crate::numbers::{relative, share};
use crate::scale::Scale;
use crate::segments::name;
use crate::subject::Subject;
use crate::text::{capitalized, caption, label, listed};

/// One segment, and the level that its bar starts from.
struct Step<'a> {
    row: usize,
    rank: Option<f64>,
    name: &'a str,
    start: f64,
    effect: f64,
    /// Its metric on each side on which it has rows.
    values: [Option<f64>; 2],
    /// The named parts that the effect is the sum of.
    parts: Vec<(&'a str, f64)>,
}

impl Step<'_> {
    fn is_rest(&self) -> bool {
        self.name == "(rest)"
    }

    /// A sum of no rows is 0, which a reader would take for a figure.
    fn shown(&self, subject: &Subject) -> [String; 2] {
        match self.values {
            [Some(from), Some(to)] => subject.format.pair([from, to]),
            values => values.map(|value| value.map_or("no data".into(), |value| subject.format.write(value))),
        }
    }

    /// Each part, with the level that it starts from.
    fn stacked(&self) -> impl Iterator<Item = (&str, f64, f64)> {
        self.parts.iter().scan(self.start, |level, &(name, part)| {
            *level += part;
            Some((name, *level - part, part))
        })
    }
}

pub fn find(frame: &Frame, subject: &Subject) -> Option<Finding> {
    let (names, effects) = (frame.column("segment")?, frame.numeric("effect")?);
    let sides = [frame.numeric("control_value")?, frame.numeric("test_value")?];
    let whole = (0..frame.rows).find(|&row| names.text(row) == Some("(all)"))?;
    let ends = [sides[0].number(whole)?, sides[1].number(whole)?];
    let mut rows = Vec::from_iter((0..frame.rows).filter(|&row| row != whole));
    if let Some(rank) = frame.numeric("rank") {
        rows.sort_by(|&a, &b| rank.number(a).unwrap_or(0.0).total_cmp(&rank.number(b).unwrap_or(0.0)));
    }
    let (mut steps, mut level) = (Vec::new(), ends[0]);
    for row in rows {
        let effect = effects.number(row)?;
        let rank = frame.numeric("rank").and_then(|rank| rank.number(row));
        let weights =
            ["control_weight", "test_weight"].map(|name| frame.numeric(name).and_then(|weights| weights.number(row)));
        let values =
            [0, 1].map(|side| sides[side].number(row).filter(|&value| value != 0.0 || weights[side] != Some(0.0)));
        steps.push(Step {
            values,
            row,
            rank,
            name: names.text(row)?,
            start: level,
            effect,
            parts: parts(frame, row, effect),
        });
        level += effect;
    }
    let mut picture = String::new();
    if steps.iter().any(|step| step.parts.iter().any(|(name, _)| *name == "mix")) {
        picture += &caption(
            "Mix is the part that comes from a segment's growing or shrinking. The other parts come from within it.",
        );
    }
    if names.metric.as_deref().is_some_and(|metric| metric.to_lowercase().contains("distinct")) {
        picture += &caption(
            "A value that is in several segments is shared among them, so that the steps add up. A step can therefore differ from its segment's own counts.",
        );
    }
    picture += &draw(&steps, ends, subject)?;
    let [from, to] = subject.format.pair(ends);
    let ([control, test], metric) = (&subject.sides, subject.metric());
    let verb = if ends[1] > ends[0] { "rose" } else { "fell" };
    let (heading, mut sentences) = if ends[0] == ends[1] {
        (format!("What moved within {metric}"), vec![format!("{} stayed at {to}.", capitalized(metric))])
    } else {
        let by = relative(ends[0], ends[1]).replace(['(', ')', '+', '−'], "");
        let change = format!("{} {verb}{by}, from {from} ({control}) to {to} ({test}).", capitalized(metric));
        (format!("Why {metric} {verb}"), vec![change])
    };
    sentences.extend(causes(&steps, ends[1] - ends[0], subject));
    sentences.extend(chance(&steps, frame, subject));
    Some(Finding { heading, sentences, picture })
}

/// A row's factors, after its mix if they do not add up without it. Failing those, its mix and its rate.
fn parts(frame: &Frame, row: usize, effect: f64) -> Vec<(&str, f64)> {
    let all =
        frame.columns.iter().filter_map(|column| Some((column.name.strip_suffix("_effect")?, column.number(row)?)));
    let (own, factors): (Vec<_>, Vec<_>) = all.partition(|(name, _)| ["mix", "rate"].contains(name));
    let mix = own.iter().filter(|(name, _)| *name == "mix").copied();
    let with_mix = Vec::from_iter(mix.chain(factors.iter().copied()));
    let adds_up = |parts: &Vec<(&str, f64)>| {
        let (sum, size) = parts.iter().fold((0.0, 0.0), |(sum, size), (_, part)| (sum + part, size + part.abs()));
        // The query may have rounded them.
        parts.len() > 1 && (sum - effect).abs() <= 0.01 * size
    };
    // A lone part would only repeat its step.
    let own = Vec::from_iter(own.iter().copied().filter(|(_, part)| part.abs() > 0.005 * effect.abs()));
    [factors, with_mix, own].into_iter().find(adds_up).unwrap_or_default()
}

fn draw(steps: &[Step], ends: [f64; 2], subject: &Subject) -> Option<String> {
    let levels = steps.iter().flat_map(|step| step.stacked().map(|part| part.1).chain([step.start + step.effect]));
    let (scale, format) = (Scale::of(levels.chain(ends).filter(|level| level.is_finite()))?, &subject.format);
    let x = |level: f64| scale.percent(level).clamp(0.0, 100.0);
    let join = |level: f64, from: u8, to: u8| {
        format!("<line class=\"zero\" x1=\"{0:.2}%\" x2=\"{0:.2}%\" y1=\"{from}%\" y2=\"{to}%\"/>", x(level))
    };
    let bar = |from: f64, change: f64| {
        let (left, width) = (x(from).min(x(from + change)), (x(from + change) - x(from)).abs());
        let class = if change < 0.0 { "down" } else { "up" };
        format!("<rect class=\"{class}\" x=\"{left:.2}%\" width=\"{width:.2}%\" y=\"20%\" height=\"60%\"/>")
    };
    let total = |side: usize| {
        let mark = format!("<line class=\"total\" x1=\"{0:.2}%\" x2=\"{0:.2}%\" y2=\"100%\"/>", x(ends[side]));
        let (name, value) = (label(&capitalized(&subject.sides[side])), label(&format.pair(ends)[side]));
        format!("<div><b>{name}</b><svg aria-hidden=\"true\">{mark}</svg><b class=\"n\">{value}</b></div>\n")
    };
    let mut out = format!("<div class=\"rows waterfall\">{}", total(0));
    for step in steps {
        let (end, values) = (step.start + step.effect, step.shown(subject));
        out += &format!(
            "<div><span>{}<small>{}</small></span><svg aria-hidden=\"true\">{}{}{}</svg><span class=\"n\">{}</span></div>\n",
            label(&name(step.name, step.rank, steps.len())),
            label(&values.join(" → ")),
            bar(step.start, step.effect),
            join(step.start, 0, 50),
            join(end, 50, 100),
            label(&format.change(step.effect)),
        );
        // A part that is rounding error, or is written as 0, would be noise.
        let is_seen =
            |part: f64| part.abs() > 1e-9 * (scale.high - scale.low) && format.change(part).starts_with(['+', '−']);
        for (factor, from, part) in step.stacked().filter(|(.., part)| is_seen(*part)) {
            out += &format!(
                "<div class=\"part\"><span>{}</span><svg aria-hidden=\"true\">{}{}</svg><span class=\"n\">{}</span></div>\n",
                label(&factor.replace('_', " ")),
                bar(from, part),
                join(end, 0, 100),
                label(&format.change(part)),
            );
        }
    }
    Some(out + &total(1) + "</div>")
}

/// The most telling segment, where the largest part of the change is, and how its factors split it.
fn causes(steps: &[Step], change: f64, subject: &Subject) -> Vec<String> {
    let (format, mut sentences) = (&subject.format, Vec::new());
    let part = |step: &Step| step.effect / change;
    let segments = Vec::from_iter(steps.iter().filter(|step| !step.is_rest()));
    // The question is why it moved, so a segment that went the other way leads only if all did.
    let Some(first) = segments.iter().find(|step| part(step) > 0.0).or(segments.first()) else {
        sentences.push("No segment stands out from the rest by more than chance.".into());
        return sentences.into_iter().chain(by_factor(steps, subject)).collect();
    };
    let ([from, to], effect) = (first.shown(subject), format.change(first.effect));
    let own = if let [Some(from), Some(to)] = first.values { relative(from, to) } else { String::new() };
    let weight = match part(first) {
        part if part > 1.0 || !part.is_finite() => "more than the whole change".into(),
        part if part < 0.0 => "against the change".into(),
        part => format!("{} of the change", share(part)),
    };
    sentences
        .push(format!("What stands out is {}, from {from} to {to}{own}. That makes {effect}, {weight}.", first.name));
    let largest = steps.iter().max_by(|a, b| part(a).total_cmp(&part(b)));
    if let Some(step) = largest.filter(|step| step.row != first.row && change != 0.0) {
        let most = if part(step) > 1.0 { "More than all".into() } else { share(part(step)) };
        let place = if step.is_rest() { "outside the named segments".into() } else { format!("in {}", step.name) };
        sentences.push(format!("{most} of the change is {place}."));
    }
    sentences.into_iter().chain(by_factor(steps, subject)).collect()
}

fn by_factor(steps: &[Step], subject: &Subject) -> Option<String> {
    let is_factor = |(name, _): &(&str, f64)| !["mix", "rate"].contains(name);
    let parts = &steps.first()?.parts;
    let factor = |(at, (name, _)): (usize, &(&str, f64))| {
        let effect = steps.iter().map(|step| step.parts[at].1).sum();
        format!("{} {}", name.replace('_', " "), subject.format.change(effect))
    };
    (parts.iter().any(is_factor) && steps.iter().all(|step| step.parts.len() == parts.len()))
        .then(|| format!("By factor: {}.", listed(parts.iter().enumerate().map(factor), usize::MAX)))
}

/// `explain_change` gives only segments that are beyond chance, unless it is asked for a least number.
fn chance(steps: &[Step], frame: &Frame, subject: &Subject) -> Option<String> {
    let segments = Vec::from_iter(steps.iter().filter(|step| !step.is_rest()));
    if subject.call.function != "explain_change" || segments.is_empty() {
        return None;
    }
    if subject.call.argument("min_segments").is_some() {
        let Some(p_values) = frame.numeric("p_value") else {
            return Some("A least number of segments was asked for, so some may be chance.".into());
        };
        let doubtful = segments.iter().filter(|step| p_values.number(step.row).is_none_or(|p| p >= subject.alpha()));
        let doubtful = listed(doubtful.map(|step| format!("“{}”", step.name)), 3);
        if !doubtful.is_empty() {
            return Some(format!("{doubtful} could be chance."));
        }
    }
    Some("Each named segment stands out from the rest by more than chance.".into())
}
