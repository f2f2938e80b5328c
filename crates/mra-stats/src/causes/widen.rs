//! Widens causes to their parent, since a cause that hits its region unevenly looks like a few of its children.

use super::pairs::Pair;
use super::{Cause, Region, are_nested, covers};

/// How far the rest of a parent must move to join the cause, as a fraction of the child's movement on a log scale.
const LEAST_MOVEMENT: f64 = 0.3;
/// The evidence that the rest of a parent needs to join the cause.
const LEAST_EVIDENCE: f64 = 11.0;

/// Replaces causes by their parent for as long as the rest of it moved with them, or there is no rest.
pub(super) fn widen(causes: &mut Vec<Cause>, codes: &[Vec<u32>], pairs: &[Pair], dispersion: f64) {
    let total = |is_in: &dyn Fn(usize) -> bool| {
        (0..pairs.len()).filter(|&cell| is_in(cell)).map(|cell| pairs[cell]).sum::<Pair>()
    };
    loop {
        let is_free: Vec<bool> =
            (0..pairs.len()).map(|cell| !causes.iter().any(|cause| covers(&cause.region, codes, cell))).collect();
        let free = total(&|cell| is_free[cell]);
        let merit = |child: &Region, parent: &Region| {
            let (inside, rest) = (
                total(&|cell| covers(child, codes, cell)),
                total(&|cell| is_free[cell] && covers(parent, codes, cell)),
            );
            let outside = free - rest;
            let change = |pair: Pair| (pair.after / pair.before * outside.before / outside.after).ln();
            let evidence = (rest.fit() + outside.fit() - free.fit()) / dispersion;
            let children = causes.iter().filter(|cause| are_nested(&cause.region, parent)).count();
            let is_filled = children > 1 && rest.size() < inside.size() / 10.0;
            let joins_in = change(rest) / change(inside) > LEAST_MOVEMENT && evidence > LEAST_EVIDENCE;
            (is_filled || joins_in).then_some(evidence)
        };
        let parents = causes.iter().filter(|cause| cause.region.len() > 1).flat_map(|Cause { region, .. }| {
            (0..region.len()).map(move |dropped| (region, [&region[..dropped], &region[dropped + 1..]].concat()))
        });
        let best = parents
            .filter_map(|(child, parent)| Some((merit(child, &parent)?, parent)))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, region)) = best else { return };
        let evidence =
            causes.extract_if(.., |cause| are_nested(&cause.region, &region)).map(|cause| cause.evidence).sum();
        causes.push(Cause { region, evidence });
    }
}
