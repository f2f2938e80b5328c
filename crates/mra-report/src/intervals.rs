//! Experiments as intervals against zero.

use std::collections::BTreeSet;

use crate::finding::Finding;
use crate::frame::{Column, Frame, within};
use crate::numbers::{relative, share};
use crate::scale::Scale;
use crate::subject::Subject;
use crate::text::{capitalized, caption, count, label, note};

const MAX_INTERVALS: usize = 30;
/// So many comparisons get a sentence of their own.
const MOST_TOLD: usize = 3;

struct Comparisons<'a> {
    frame: &'a Frame,
    subject: &'a Subject,
    lower: &'a Column,
    upper: &'a Column,
    estimate: Option<&'a Column>,
    /// A p-value that allows for the other rows.
    adjusted: Option<&'a Column>,
    regions: Vec<String>,
}

pub fn find(frame: &Frame, subject: &Subject) -> Option<Finding> {
    let (lower, upper) = (frame.numeric("lower")?, frame.numeric("upper")?);
    let has = |names: &[&str]| names.iter().any(|name| frame.column(name).is_some());
    let estimate = frame.numeric("difference").or(frame.numeric("effect"));
    let is_test = has(&["difference", "lift", "p_value", "control_value", "cumulative_effect", "relative_effect"]);
    // In a series the bounds are those of the metric, not of `effect`.
    let is_series = has(&["expected", "forecast", "is_anomaly"]) || crate::series::has_dates(frame);
    if !is_test && (is_series || estimate.is_none()) {
        return None;
    }
    let adjusted = ["q", "q_value", "adjusted_p_value"].iter().find_map(|name| frame.numeric(name));
    let all = Comparisons { frame, subject, lower, upper, estimate, adjusted, regions: frame.labels(None) };
    // Rounding can push an estimate out of its bounds, but not by more than their width.
    let is_foreign =
        |row| all.bounds(row).zip(all.point(row)).is_some_and(|((l, u), p)| p < l - (u - l) || p > u + (u - l));
    if (0..frame.rows).any(is_foreign) {
        return None;
    }
    let heading = format!("The effect on {}", subject.metric());
    Some(Finding { heading, sentences: all.sentences(), picture: all.draw()? })
}

impl Comparisons<'_> {
    fn bounds(&self, row: usize) -> Option<(f64, f64)> {
        self.lower.number(row).zip(self.upper.number(row))
    }

    fn point(&self, row: usize) -> Option<f64> {
        self.estimate?.number(row)
    }

    /// Whether the test side is higher, if the difference is beyond chance.
    fn verdict(&self, row: usize) -> Option<bool> {
        let (low, high) = self.bounds(row)?;
        let holds = self.adjusted.is_none_or(|p| p.number(row).is_some_and(|p| p < self.subject.alpha()));
        (holds && (low > 0.0 || high < 0.0)).then_some(low > 0.0)
    }

    /// The names of a row's control and test, if it compares two of several arms.
    fn arms(&self, row: usize) -> Option<[String; 2]> {
        let arm = |name: &str| self.frame.column(name)?.text(row);
        let kind = self.subject.call.argument("arm").map(crate::call::spelt).unwrap_or_else(|| "arm".into());
        let named = |arm: &str| if arm.len() > 2 { arm.into() } else { format!("{kind} {arm}") };
        Some([arm("control_arm")?, arm("test_arm")?].map(named))
    }

    fn range(&self, row: usize) -> Option<String> {
        let (low, high) = self.bounds(row)?;
        let [low, high] = [low, high].map(|end| self.subject.format.change(end));
        Some(format!("{} to {high}", low.trim_end_matches(" points")))
    }

    fn skip_reason(&self, row: usize) -> Option<&str> {
        self.frame.column("skip_reason")?.text(row)
    }

    fn sentences(&self) -> Vec<String> {
        let rows = self.frame.rows;
        let (mut told, others): (Vec<usize>, Vec<usize>) = (0..rows).partition(|&row| self.verdict(row).is_some());
        let mut sentences = Vec::from_iter(self.best_arm());
        if rows > MOST_TOLD {
            let some = if told.is_empty() { "None".into() } else { told.len().to_string() };
            let verb = if told.len() > 1 { "show" } else { "shows" };
            sentences.push(format!("{some} of {} {verb} a difference beyond chance.", count(rows, "comparison")));
            let size = |row: usize| (self.regions[row] == "(all)", self.point(row).unwrap_or(0.0).abs());
            told.sort_by(|&a, &b| size(b).0.cmp(&size(a).0).then(size(b).1.total_cmp(&size(a).1)));
        } else {
            told.extend(others);
        }
        sentences.extend(told.iter().take(MOST_TOLD).filter_map(|&row| self.sentence(row)));
        let are_several = self.regions.iter().any(|region| *region != self.regions[0]);
        let is_adjusted = self.adjusted.is_some_and(|column| column.name.starts_with('q'));
        if are_several && !is_adjusted && (0..rows).any(|row| self.verdict(row).is_some()) {
            let rate = share(self.subject.alpha());
            sentences.push(format!(
                "Each region is judged alone, so {rate} of those with no real difference can seem to have one."
            ));
        }
        sentences
    }

    /// The arm that is above each of several others, if all rows are of one region.
    fn best_arm(&self) -> Option<String> {
        let pairs: Vec<_> = (0..self.frame.rows).map(|row| self.arms(row)).collect::<Option<_>>()?;
        let arms = BTreeSet::from_iter(pairs.iter().flatten());
        let beats = |one: &String, other: &String| {
            let is_win = |(row, [control, test]): (usize, &[String; 2])| {
                self.verdict(row)
                    .is_some_and(|is_up| [one, other] == if is_up { [test, control] } else { [control, test] })
            };
            pairs.iter().enumerate().any(is_win)
        };
        if arms.len() < 3 || self.regions.iter().any(|region| *region != self.regions[0]) {
            return None;
        }
        let (metric, region) = (self.subject.metric(), within(&self.regions[0]));
        Some(match arms.iter().find(|one| arms.iter().all(|other| other == *one || beats(one, other))) {
            Some(best) => format!("{} has the highest {metric}{region}, by more than chance.", capitalized(best)),
            None => format!("No arm is shown to have a higher {metric}{region} than all the others."),
        })
    }

    fn sentence(&self, row: usize) -> Option<String> {
        let (Subject { format, .. }, metric) = (self.subject, capitalized(self.subject.metric()));
        let region = within(&self.regions[row]);
        let Some(range) = self.range(row) else {
            return Some(format!("Nothing could be tested{region}: {}.", self.skip_reason(row)?));
        };
        let number = |name: &str| self.frame.numeric(name)?.number(row);
        let [control, test] = self.arms(row).unwrap_or_else(|| self.subject.sides.clone());
        let finding = match (number("control_value").zip(number("test_value")), self.point(row)) {
            (Some((from, to)), _) => {
                let [old, new] = format.pair([from, to]);
                format!("{metric}{region} is {new} in {test}, against {old} in {control}{}", relative(from, to))
            }
            (_, Some(effect)) if self.subject.call.function == "causal_impact" => {
                let by = number("relative_effect").map_or_else(String::new, |by| relative(1.0, 1.0 + by));
                let since = self.subject.call.literal("intervention").unwrap_or("the intervention");
                let side = if effect < 0.0 { "below" } else { "above" };
                format!(
                    "From {since} on, {}{region} ran on average {} {side} what was expected{by}",
                    self.subject.metric(),
                    format.size(effect)
                )
            }
            (_, point) => format!("{metric}{region} differs by {} between {control} and {test}", format.change(point?)),
        };
        let verdict = if self.verdict(row).is_some() { "That is beyond chance" } else { "That could be chance" };
        if self.frame.rows > 1 {
            return Some(format!("{finding}, which{}.", verdict.trim_start_matches("That")));
        }
        Some(format!("{finding}. {verdict} ({} interval: {range}).", share(1.0 - self.subject.alpha())))
    }

    fn draw(&self) -> Option<String> {
        let shown = self.frame.rows.min(MAX_INTERVALS);
        let values = (0..shown).flat_map(|row| [self.lower.number(row), self.upper.number(row), self.point(row)]);
        let scale = Scale::of(values.flatten().chain([0.0]))?;
        let zero = scale.percent(0.0);
        let mut out = caption(
            "Each difference with its interval. The upright line is no difference, and a hollow dot could be chance.",
        );
        out += "<div class=\"rows intervals\">";
        for (row, region) in self.frame.row_labels().iter().enumerate().take(shown) {
            let name = match self.arms(row) {
                Some([control, test]) => format!("{test} against {control}{}", within(&self.regions[row])),
                None if region == "(all)" => "Overall".into(),
                None => region.clone(),
            };
            out += &format!("<div><span>{}</span><svg aria-hidden=\"true\">", label(&name));
            out += &format!("<line class=\"zero\" x1=\"{zero:.2}%\" x2=\"{zero:.2}%\" y2=\"100%\"/>");
            let (class, mark) = match self.verdict(row) {
                Some(true) => ("up", "▲ "),
                Some(false) => ("down", "▼ "),
                None => ("unsure", ""),
            };
            if let Some((low, high)) = self.bounds(row) {
                let (x1, x2) = (scale.percent(low), scale.percent(high));
                out += &format!("<line class=\"{class}\" x1=\"{x1:.2}%\" x2=\"{x2:.2}%\" y1=\"50%\" y2=\"50%\"/>");
            }
            if let Some(x) = self.point(row).map(|value| scale.percent(value)) {
                out += &format!("<circle class=\"{class}\" cx=\"{x:.2}%\" cy=\"50%\" r=\"5\"/>");
            }
            let value = label(&self.point(row).map(|value| self.subject.format.change(value)).unwrap_or_default());
            let range =
                label(&self.range(row).unwrap_or_else(|| self.skip_reason(row).unwrap_or("no interval").into()));
            out += &format!("</svg><span class=\"n\">{mark}{value}<small>{range}</small></span></div>\n");
        }
        out += "</div>";
        if shown < self.frame.rows {
            out += &note(&format!("The chart shows only the first {shown} of the table's {} rows.", self.frame.rows));
        }
        Some(out)
    }
}
