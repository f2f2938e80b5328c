//! The largest movers, which give an account of a change where too few segments stand out from chance.

use super::condition::{Condition, Segment, Test};
use super::partition::Table;
use super::sums::{Sides, total};
use super::tuning::FAR_SMALLER;

struct Mover {
    segment: Segment,
    effect: f64,
    /// Its share of the rows that are left.
    share: f64,
}

/// The one of the greatest `size`. One that has most of the rows says little, and comes after all others.
fn largest(movers: &[Mover], size: impl Fn(f64) -> f64) -> Option<&Mover> {
    let key = |own: &Mover| (own.share as f32 <= 0.5, size(own.effect) as f32);
    movers
        .iter()
        .filter(|own| size(own.effect) >= 0.0)
        .reduce(|best, own| if key(own) > key(best) { own } else { best })
}

impl Table<'_> {
    /// Adds single values and ranges to `segments` until there are `least`, or no more. The largest rise and the largest fall go first.
    pub fn add_movers(
        &self,
        segments: &mut Vec<Segment>,
        least: usize,
        sides: &[Sides],
        effect: impl Fn(Sides) -> f64,
    ) {
        let found = segments.len();
        while segments.len() < least {
            let pool = self.partition(segments, None).pool;
            let movers = self.movers(&pool, sides, &effect);
            let Some(first) = largest(&movers, f64::abs) else { break };
            let is_first_pair = segments.len() == found && least - found > 1;
            let other_way = largest(&movers, |effect| -effect * first.effect.signum())
                .filter(|own| is_first_pair && own.effect != 0.0);
            let mut next = Vec::from_iter([first].into_iter().chain(other_way));
            let both = Vec::from_iter(next.iter().flat_map(|own| own.segment.clone()));
            if !self.members(&both, &pool).is_empty() {
                // The larger would have the other's rows.
                next.sort_by(|a, b| a.share.total_cmp(&b.share));
            }
            segments.extend(next.into_iter().map(|own| own.segment.clone()));
        }
    }

    /// Each value, and each run of coarse ranges that is far smaller than `pool`. None has all of it.
    fn movers(&self, pool: &[u32], sides: &[Sides], effect: impl Fn(Sides) -> f64) -> Vec<Mover> {
        let rows = |[control, test]: Sides| control.rows + test.rows;
        let (all, mut movers) = (rows(total(pool.iter().map(|&cell| sides[cell as usize]))), Vec::new());
        for (position, dimension) in self.dimensions.iter().enumerate() {
            let mut by_code = vec![Sides::default(); dimension.codes as usize];
            for &cell in pool {
                let sum = &mut by_code[self.codes[position][cell as usize] as usize];
                *sum = total([*sum, sides[cell as usize]].into_iter());
            }
            let mover = |start: u32, end: u32, test: Test| {
                let sums = total(by_code[start as usize..end as usize].iter().copied());
                Mover {
                    segment: vec![Condition { dimension: position, test }],
                    effect: effect(sums),
                    share: rows(sums) / all,
                }
            };
            movers.extend((0..dimension.named).map(|code| mover(code, code + 1, Test::Among(vec![code]))));
            let (ordered, step) = (dimension.digits.len() as u32, dimension.coarseness());
            for start in (0..ordered).step_by(step as usize) {
                let ends = (start..ordered).step_by(step as usize).map(|last| (last + step).min(ordered));
                let runs = ends.map(|end| mover(start, end, Test::Range(start, end))).enumerate();
                movers.extend(
                    runs.take_while(|(further, own)| *further == 0 || own.share <= FAR_SMALLER).map(|(_, own)| own),
                );
            }
        }
        movers.retain(|own| own.share > 0.0 && own.share < 1.0);
        movers
    }
}
