//! The baselines and the noise of all the regions, as they stood after each of the last few steps.

use std::collections::{HashMap, VecDeque};

use rayon::prelude::*;

use super::baseline::{Lesson, Level, profile, profile_seasons};
use super::departure::{Departure, magnitude, net};
use super::noise::{Noise, Noises, Residual};
use super::series::{Parts, Table, WHOLE};
use super::tuning::WINDOW;

/// One step alone, and the window that ends with it.
pub(super) const SPANS: [usize; 2] = [1, WINDOW];

/// The regions that one thread takes at a time.
pub(super) const SHARED_OUT: usize = 2048;

/// One region at one step.
#[derive(Clone, Copy, Default)]
pub(super) struct Seen {
    /// Its values without the open incidents, and what its levels are multiplied by to give those.
    pub values: Parts,
    pub bases: Parts,
    /// How much those incidents changed it.
    pub moved: f64,
    /// The variance that it had beyond the usual, as the step was uneven.
    pub unevenness: f64,
}

/// All the regions at one step.
#[derive(Clone, Default)]
pub(super) struct Snapshot {
    pub regions: Vec<Seen>,
    /// The total that the regions are shares of, and what was expected of it over that.
    pub total: Parts,
    pub to_usual: Parts,
}

#[derive(Clone)]
struct State {
    /// For each part, each region's level. Empty for a part that the table lacks.
    levels: [Vec<Level>; 2],
    /// For each span, that of the whole and that of the other regions.
    noise: [[Noises; 2]; 2],
    /// The step that led to it.
    seen: Snapshot,
}

impl State {
    /// That of a region's larger part.
    fn main_level(&self, region: usize) -> Option<&Level> {
        self.levels.iter().filter_map(|levels| levels.get(region)).max_by(|a, b| a.ahead(0).total_cmp(&b.ahead(0)))
    }
}

/// A region over a span of steps.
#[derive(Clone, Copy, Default)]
pub(super) struct Comparison {
    pub departure: Departure,
    /// The same from the slowest smoother's level.
    pub from_steady: Departure,
    /// The excess over what was expected before the steps' totals were seen.
    pub own_excess: f64,
    /// Its share of the whole's size.
    pub share: f64,
    /// The factor by which the baseline's own error and the scaling to the total change the variance.
    pub leverage: f64,
    pub moved: f64,
    pub unevenness: f64,
}

pub(super) struct Model<'a> {
    table: &'a Table<'a>,
    /// The last is that before the step which comes next.
    states: VecDeque<State>,
    /// For each part and region in turn, its seasonal factors, and the number of the season that they are for.
    factors: [Vec<f64>; 2],
    profiled: Option<usize>,
    /// By the number of a season, the regions that a long incident has moved in it.
    disturbed: HashMap<usize, Vec<bool>>,
}

/// What the model holds for each region, beside its series and its factors.
pub(super) const REGION_BYTES: usize = (2 * WINDOW + 2) * (2 * size_of::<Level>() + size_of::<Seen>() + 64);

impl<'a> Model<'a> {
    pub fn new(table: &'a Table<'a>) -> Self {
        let count = |part: usize| if table.has_part(part) { table.series.len() } else { 0 };
        let noise = [(); 2].map(|()| [Noises::new(1), Noises::new(table.series.len())]);
        let state =
            State { levels: [0, 1].map(|part| vec![Level::default(); count(part)]), noise, seen: Snapshot::default() };
        Self {
            table,
            states: [state].into(),
            factors: [0, 1].map(|part| vec![1.0; count(part) * table.season.0]),
            profiled: None,
            disturbed: HashMap::new(),
        }
    }

    /// The state so many steps before the one that is judged, from 1 on.
    fn before(&self, steps: usize) -> &State {
        &self.states[self.states.len() - steps]
    }

    pub fn noises(&self, span: usize, region: usize) -> &Noises {
        &self.before(1).noise[span][usize::from(region != WHOLE)]
    }

    /// The variance over the `size` of a region's span that ends with `step`.
    pub fn dispersion(&self, span: usize, region: usize, step: usize, size: f64) -> f64 {
        self.dispersion_by(&self.noises(span, region).all, span, region, step, size)
    }

    /// The same on the side of a `departure`.
    pub fn dispersion_of(&self, span: usize, region: usize, step: usize, departure: Departure) -> f64 {
        self.dispersion_by(self.noises(span, region).of(departure.has_grown), span, region, step, departure.size)
    }

    /// Counts vary at least as independent events do.
    fn dispersion_by(&self, noise: &Noise, span: usize, region: usize, step: usize, size: f64) -> f64 {
        let trials = || (0..SPANS[span]).map(|back| self.table.series[region].denominator(step - back)).sum::<f64>();
        let least = match (self.table.is_counted, self.table.is_ratio) {
            (false, _) => f64::MIN_POSITIVE.sqrt(),
            (true, false) => 1.0,
            (true, true) => 1.0 - size / trials(),
        };
        noise.dispersion(region, size).max(least)
    }

    /// That of the negative binomial which a region's falls are measured by.
    pub fn shape(&self, span: usize, region: usize) -> f64 {
        self.noises(span, region).of(false).shape(f64::from(self.table.is_counted))
    }

    /// See [`Level::wander`].
    pub fn wander(&self, region: usize) -> f64 {
        self.before(1).main_level(region).map_or(0.0, |level| level.wander(self.table.season))
    }

    /// Makes the seasonal factors those that hold at `step`.
    pub fn turn_to(&mut self, step: usize) {
        let (season, mut factors) = (self.table.season.0, std::mem::take(&mut self.factors));
        if season > 1 && self.profiled.replace(step / season) != Some(step / season) {
            for (part, factors) in factors.iter_mut().enumerate() {
                factors.par_chunks_exact_mut(season).enumerate().for_each(|(region, factors)| {
                    let noise = &self.noises(0, region).all;
                    let dispersion = |size: f64| {
                        noise.is_known().then(|| {
                            noise.dispersion(region, size).max(f64::from(self.table.is_counted && !self.table.is_ratio))
                        })
                    };
                    let is_usual = |number: &usize| self.disturbed.get(number).is_none_or(|regions| !regions[region]);
                    profile(
                        self.table,
                        [region, part],
                        (0..(step / season).max(1)).rev().filter(is_usual),
                        dispersion,
                        factors,
                    );
                });
            }
        }
        self.factors = factors;
    }

    /// Keeps the season of `step`, and the one before, out of the factors of the regions that have been moved. Such seasons could
    /// otherwise be most of those that are remembered.
    pub fn disturb(&mut self, step: usize, compared: &[Comparison]) {
        let is_moved = |(region, own): (usize, &Comparison)| {
            own.moved.powi(2) > own.departure.size * self.dispersion(0, region, step, own.departure.size)
        };
        let (moved, number) = (Vec::from_iter(compared.iter().enumerate().map(is_moved)), step / self.table.season.0);
        for number in [number - 1, number] {
            let known = self.disturbed.entry(number).or_insert_with(|| vec![false; moved.len()]);
            known.iter_mut().zip(&moved).for_each(|(known, is_moved)| *known |= is_moved);
        }
    }

    /// Lets those seasons into the factors again, as a new normal may have a profile of its own.
    pub fn accept_disturbed(&mut self, step: usize) {
        self.disturbed.clear();
        self.profiled = None;
        self.turn_to(step);
    }

    /// What a region's level is multiplied by to give its share of the step's total, or for the whole to give that total.
    pub fn scale(&self, region: usize, step: usize) -> Parts {
        let (season, table) = (self.table.season.0, self.table);
        let weight = if region == WHOLE { table.exposure(step) } else { table.weight(region, step) };
        self.factors
            .each_ref()
            .map(|factors| factors.get(region * season + step % season).map_or(0.0, |factor| factor * weight))
    }

    /// The whole's expected values at `step`, and each other region's share of them.
    pub fn shares(&self, step: usize) -> Vec<Parts> {
        let of_region = |region: usize| expected(self.before(1), region, self.scale(region, step), 1);
        (0..self.table.series.len()).map(of_region).collect()
    }

    /// The last `length` steps of a region, up to the one that is `now`, against its levels before the last `span` steps.
    pub fn compare(&self, now: &Snapshot, region: usize, step: usize, span: usize, length: usize) -> Comparison {
        let (origin, mut own) = (self.before(span), Comparison::default());
        let [mut observed, mut scaled, mut steady, mut usual, mut whole] = [[0.0; 2]; 5];
        for back in 0..length {
            let snapshot = if back == 0 { now } else { &self.before(back).seen };
            let Some(seen) = snapshot.regions.get(region) else { continue };
            let expected = expected(origin, region, seen.bases, span - back);
            for part in 0..2 {
                observed[part] += seen.values[part];
                scaled[part] += expected[part];
                let level = origin.levels[part].get(region);
                steady[part] += level.map_or(0.0, |level| level.steady_ahead(span - back) * seen.bases[part]);
                usual[part] += expected[part] * if region == WHOLE { 1.0 } else { snapshot.to_usual[part] };
                whole[part] += snapshot.total[part];
            }
            (own.moved, own.unevenness) = (own.moved + seen.moved, own.unevenness + seen.unevenness);
        }
        let (departure, season) = (Departure::new(observed, scaled), self.table.season.0);
        let gain = origin.main_level(region).map_or(0.0, |level| level.gain(self.table.season));
        let share = if region == WHOLE { 0.0 } else { (departure.size / magnitude(whole)).min(1.0) };
        // The errors of a season's factors cancel over all of it.
        let of_profile = (1.0 - length as f64 / season as f64).max(0.0) / profile_seasons(step, season) as f64;
        let of_level = (length - 1) as f64 * gain / (2.0 - gain);
        let leverage = (1.0 + of_profile + of_level) * (1.0 - share).max(super::tuning::LARGE_SHARE);
        let from_steady = Departure::new(observed, steady);
        Comparison { departure, from_steady, own_excess: net(observed) - net(usual), share, leverage, ..own }
    }

    /// Every region over a span. Empty in the first season, which has nothing before it.
    pub fn compare_all(&self, now: &Snapshot, step: usize, span: usize) -> Vec<Comparison> {
        let length = SPANS[span];
        let count = if step + 1 < self.table.season.cycle() + length { 0 } else { now.regions.len() };
        (0..count)
            .into_par_iter()
            .with_min_len(SHARED_OUT)
            .map(|region| self.compare(now, region, step, length, length))
            .collect()
    }

    /// Goes on to the step after `step`, which was `seen`, and whose spans were `compared`. With no regions, nothing is learnt.
    pub fn learn(&mut self, step: usize, seen: Snapshot, compared: [&[Comparison]; 2]) {
        let (last, season, Snapshot { total, to_usual, .. }) = (self.before(1), self.table.season, &seen);
        let (mut levels, mut noise) = (last.levels.clone(), last.noise.clone());
        let errors = (step + 1).saturating_sub(season.cycle()).min(season.memory()) as f64;
        for (part, levels) in levels.iter_mut().enumerate() {
            levels.par_iter_mut().zip(&seen.regions).enumerate().with_min_len(SHARED_OUT).for_each(
                |(region, (level, seen))| {
                    let least_base = if region == WHOLE {
                        self.table.exposure(step)
                    } else {
                        self.table.weight(region, step) * total[part]
                    };
                    let lesson =
                        Lesson { least_base, is_seen: true, season, errors, deviation: f64::INFINITY, weight: 1.0 };
                    let with_noise = |&Comparison { departure: Departure { size, .. }, leverage, .. }: &Comparison| {
                        let usual = if region == WHOLE { size } else { size * to_usual[part] };
                        let [dispersion, usual] = [size, usual].map(|size| self.dispersion(0, region, step, size));
                        Lesson {
                            deviation: (dispersion * (size * leverage + dispersion)).sqrt(),
                            weight: (usual / dispersion).min(1.0),
                            is_seen: seen.moved.powi(2) <= size * dispersion,
                            ..lesson
                        }
                    };
                    let has_level = !self.table.is_ratio || level.has_learnt();
                    let known = compared[0].get(region).filter(|_| has_level && self.noises(0, region).all.is_known());
                    level.learn(seen.values[part], seen.bases[part], known.map_or(lesson, with_noise));
                },
            );
        }
        for (span, (noise, compared)) in
            noise.iter_mut().zip(compared).enumerate().filter(|(_, (_, all))| !all.is_empty())
        {
            let residual = |region: usize| {
                let Comparison {
                    departure: Departure { excess, size, has_grown }, leverage, moved, unevenness, ..
                } = compared[region];
                // What is left once an incident is taken out is not the region's usual noise.
                let is_usual = moved * moved + unevenness <= size * self.dispersion(span, region, step, size);
                let weight = 1.0 / SPANS[span] as f64;
                (is_usual && self.table.series[region].watched_from <= step).then_some(Residual {
                    region,
                    has_grown,
                    square: excess * excess / leverage,
                    size,
                    weight,
                })
            };
            for (noise, regions) in noise.iter_mut().zip([0..1, 1..compared.len()]) {
                noise.learn(regions.filter_map(residual).collect(), season.discount());
            }
        }
        self.states.push_back(State { levels, noise, seen });
        // A window is gone through again when an incident turns out to have begun in it.
        if self.states.len() > 2 * WINDOW {
            self.states.pop_front();
        }
    }

    /// Forgets the last so many steps, and gives what was seen at each.
    pub fn rewind(&mut self, steps: usize) -> Vec<Snapshot> {
        self.states.drain(self.states.len() - steps..).map(|state| state.seen).collect()
    }

    /// Sets the level that a region's incident, whose excess has this `sign`, is [measured from](Level::revert_towards).
    pub fn revert(&mut self, region: usize, sign: f64) {
        for (levels, sign) in self.states.iter_mut().flat_map(|state| state.levels.iter_mut().zip([sign, -sign])) {
            levels.get_mut(region).into_iter().for_each(|level| level.revert_towards(sign, self.table.season));
        }
    }

    /// Moves each region's levels to a new normal, which no window then reaches back before.
    pub fn shift(&mut self, by: &[Parts]) {
        for state in &mut self.states {
            for (part, levels) in state.levels.iter_mut().enumerate() {
                levels.iter_mut().zip(by).for_each(|(level, by)| level.shift(by[part]));
            }
            state.seen.regions.clear();
        }
    }
}

fn expected(state: &State, region: usize, bases: Parts, ahead: usize) -> Parts {
    [0, 1].map(|part| state.levels[part].get(region).map_or(0.0, |level| level.ahead(ahead) * bases[part]))
}
