//! A segment and all the other cells are one test. This picks which of the two to speak of, and how.

use super::condition::{Condition, Cost, Segment, Test};
use super::contrast::{Contrast, Kind};
use super::partition::Table;
use super::search::Language;
use super::sums::Sums;
use super::tuning::FAR_SMALLER;

/// The smaller of `segment` and the rest of `pool`, unless it is the larger that has moved. `None` if `language` cannot say that.
pub(super) fn named(
    table: &Table,
    language: Language,
    [metric, contrast]: [&Contrast; 2],
    segment: Segment,
    pool: &[u32],
) -> Option<Segment> {
    if language.direction.is_some() {
        return Some(segment);
    }
    let (is_sum, parts) = (contrast.kind.is_sum() || metric.kind.is_sum(), table.split(&segment, pool));
    // A small part of a sum may have become most of it, so its shares of each side and of the rows count alike.
    let [before, after] = metric.total_of(pool);
    let size = |cells: &[u32]| {
        let [control, test] = metric.total_of(cells);
        let rows = (control.n + test.n) / (before.n + after.n);
        let share = |own: Sums, all: Sums| {
            if metric.kind.is_sum() && all.magnitude > 0.0 { own.magnitude / all.magnitude } else { rows }
        };
        (share(control, before) + share(test, after) + rows) / 3.0
    };
    let change = |cells: &[u32]| {
        let divisor = |side: Sums| if contrast.kind.is_sum() { 1.0 } else { side.n };
        let [(from, before), (to, after)] =
            contrast.total_of(cells).map(|side| (side.y / divisor(side), side.magnitude / divisor(side)));
        (to - from) / if is_sum { before + after } else { 1.0 }
    };
    let is_smaller = size(&parts[0]) as f32 <= size(&parts[1]) as f32;
    let (smaller, larger) = (&parts[usize::from(!is_smaller)], &parts[usize::from(is_smaller)]);
    // Periods of unlike length can make a small part of a sum look as if it had stayed.
    let can_stay = contrast.kind != Kind::Level && (!is_sum || size(smaller) > FAR_SMALLER);
    let has_stayed = can_stay && change(smaller).abs() < FAR_SMALLER * change(larger).abs();
    if has_stayed != is_smaller {
        return Some(segment);
    }
    let [condition] = &segment[..] else { return None };
    let is_said = |own: &Condition| !language.is_plain || matches!(&own.test, Test::Among(only) if only.len() == 1);
    let kept = |segment: &Segment| Cost::of(segment, table.dimensions).kept;
    match condition.opposite(table.dimensions).filter(is_said).map(|own| vec![own]) {
        opposite if has_stayed => opposite,
        // Without a reason, a short condition does not give way to a long one.
        Some(opposite) if kept(&opposite) >= kept(&segment) => Some(opposite),
        _ => Some(segment),
    }
}

impl Table<'_> {
    /// Takes off each range the ends that are all in earlier segments, so that `x ≥ 7` after `x ≥ 10` reads `7 ≤ x < 10`.
    pub fn trim_ranges(&self, segments: &mut [Segment]) {
        let (members, all) = (self.partition(segments, None).members, Vec::from_iter(0..self.cells as u32));
        for (segment, own) in segments.iter_mut().zip(members).filter(|(_, own)| !own.is_empty()) {
            let fitting = self.members(segment, &all);
            for Condition { dimension, test } in segment {
                let Test::Range(start, end) = test else { continue };
                let [[least, most], [lowest, highest]] = [&own, &fitting].map(|cells| {
                    let codes = cells.iter().map(|&cell| self.codes[*dimension][cell as usize]);
                    codes.fold([u32::MAX, 0], |[least, most], code| [least.min(code), most.max(code)])
                });
                *start = if lowest < least { least } else { *start };
                *end = if highest > most { most + 1 } else { *end };
            }
        }
    }
}
