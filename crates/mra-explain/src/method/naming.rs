//! A segment and all the other cells are one test. This picks which of the two to speak of, and how.

use super::condition::{Condition, Cost, Segment, Test};
use super::contrast::{Contrast, Kind};
use super::partition::Table;
use super::search::Language;
use super::sums::Sides;
use super::tuning::FAR_SMALLER;

/// The smaller of `segment` and the rest of `pool`, unless it is the larger that has moved. `None` if `language` cannot say that.
pub(super) fn named(
    table: &Table,
    language: Language,
    contrast: &Contrast,
    segment: Segment,
    pool: &[u32],
) -> Option<Segment> {
    if language.direction.is_some() {
        return Some(segment);
    }
    let is_sum = contrast.kind.is_sum();
    let [own, rest] = table.split(&segment, pool).map(|cells| contrast.total_of(&cells));
    let size = |[control, test]: Sides| if is_sum { control.magnitude + test.magnitude } else { control.n + test.n };
    let change = |sides @ [control, test]: Sides| match is_sum {
        true => (test.y - control.y) / size(sides),
        false => test.y / test.n - control.y / control.n,
    };
    let is_smaller = size(own) as f32 <= size(rest) as f32;
    let [smaller, larger] = if is_smaller { [own, rest] } else { [rest, own] };
    // Periods of unlike length can make a small part of a sum look as if it had stayed.
    let can_stay = contrast.kind != Kind::Level && (!is_sum || size(smaller) > FAR_SMALLER * (size(own) + size(rest)));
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
