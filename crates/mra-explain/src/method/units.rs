//! The test of a segment where the rows of one unit move together: a sandwich estimate that is clustered by unit (Liang and Zeger, 1986).

use super::contrast::{Kind, Scale};
use super::significance::evidence_of;
use super::sums::{Sides, Sums, quotient, total};

/// For each unit, its sums in a segment and in the rest.
pub type ByUnit = Vec<[Sides; 2]>;

/// The evidence, as -2 ln p, that the segment's change is unlike the rest's.
pub(super) fn test(kind: Kind, units: &[[Sides; 2]]) -> f64 {
    let units = Vec::from_iter(units.iter().map(|parts| parts.map(|sides| kind.view(sides))));
    let totals = [0, 1].map(|part| total(units.iter().map(|parts| parts[part])));
    let pool = total(totals.into_iter());
    let sides: &[(usize, f64)] = if kind == Kind::Level { &[(1, 1.0)] } else { &[(0, -1.0), (1, 1.0)] };
    let on_scale = |&scale: &Scale| {
        let (mut difference, mut influences, mut counts, mut pooled) = (0.0, vec![0.0; units.len()], Vec::new(), 0.0);
        let mut lacking = 0.0;
        for &(side, sign) in sides {
            let ([own, rest], all) = (totals.map(|sides| sides[side]), pool[side]);
            let per_unit = if scale == Scale::Proportional && !kind.is_sum() { quotient(all.n, all.y) } else { 1.0 };
            let rates = [own, rest].map(|sums| sums.y / sums.n);
            // A sum is compared by the segment's share of it.
            let share = own.y / all.magnitude;
            difference += sign * if kind.is_sum() { share } else { per_unit * (rates[0] - rates[1]) };
            let (mut count, mut squares) = (0.0, 0.0);
            for (influence, parts) in influences.iter_mut().zip(&units) {
                let [inside, outside] = parts.map(|sides| sides[side]);
                let added = match kind.is_sum() {
                    true => (inside.y - share * (inside.magnitude + outside.magnitude)) / all.magnitude,
                    false => {
                        per_unit
                            * ((inside.y - rates[0] * inside.n) / own.n - (outside.y - rates[1] * outside.n) / rest.n)
                    }
                };
                let is_present = inside.rows > 0.0 || (kind.is_sum() && outside.rows > 0.0);
                (*influence, count, squares) =
                    (*influence + sign * added, count + f64::from(is_present), squares + added * added);
            }
            if !kind.is_sum() {
                lacking += per_unit * per_unit * lent_variance(&units, side, [own, rest]);
            }
            pooled += squares * count * count;
            counts.push(count);
        }
        // Each side has lost a degree of freedom to its mean. The pooled variance makes up for that, even for a side of one unit.
        let degrees_of_freedom = counts.iter().map(|count| count - 1.0).sum::<f64>();
        let lost = counts.iter().map(|count| pooled / degrees_of_freedom / (count * count)).sum::<f64>();
        let variance = influences.iter().map(|own| own * own).sum::<f64>() + lost + lacking;
        evidence_of(difference * difference / variance, degrees_of_freedom)
    };
    Scale::all_for(kind, &pool).iter().map(on_scale).fold(f64::INFINITY, f64::min)
}

/// A part's few units can be alike by chance, as when all of them have converted. So its ratio is given as much of the other part's
/// variance for each row as it lacks of the units. This is what that adds on one `side`, where the parts have these `totals`.
fn lent_variance(units: &[[Sides; 2]], side: usize, totals: [Sums; 2]) -> f64 {
    let [own, rest] = [0, 1].map(|part| {
        let (present, all) = (units.iter().map(|parts| parts[part][side]).filter(|own| own.rows > 0.0), totals[part]);
        [
            present.clone().map(|own| (own.y - all.y / all.n * own.n).powi(2)).sum::<f64>() / all.n,
            present.count() as f64,
            all.n,
        ]
    });
    let lent =
        |[own, count, n]: [f64; 3], [other, more, _]: [f64; 3]| ((1.0 - count / more) * other - own).max(0.0) / n;
    lent(own, rest) + lent(rest, own)
}
