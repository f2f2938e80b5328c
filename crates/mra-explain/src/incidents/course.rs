//! The course of one incident: what it did at each step, and when it ends.

use std::collections::BTreeMap;

use mra_stats::mix_rate::{ROUNDING, change};

use super::Incident;
use super::departure::{Departure, magnitude, net};
use super::members::Rows;
use super::series::{Parts, Table};
use super::steps::Season;
use super::tuning::{CLOSING_ODDS, OWN_MOVE};

/// An incident's series starts at least so many steps before it.
const FEWEST_AROUND: usize = 14;

/// One step of an incident.
#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    /// The region's values and those expected of it, without the rises of other incidents.
    pub values: [Parts; 2],
    /// The size of the whole metric's numerator that was expected.
    pub whole: f64,
}

pub(super) struct Course {
    pub region: usize,
    pub first: usize,
    /// The step at which it was significant, and its p-value there.
    pub opened: usize,
    pub p_value: f64,
    /// That of its excess.
    pub sign: f64,
    /// The first step by which the baseline could well have wandered as far.
    pub within_reach: Option<usize>,
    /// The family of its test, and the threshold that it passed.
    pub passed: (usize, f64),
    /// The step at which it was also large enough to be told.
    pub detected: Option<usize>,
    /// Its last step so far, and the step at which it was closed.
    last: usize,
    pub closed: Option<usize>,
    /// Whether it was closed as the new normal.
    pub is_normal: bool,
    /// From `first` on.
    records: Vec<Record>,
    /// The log-likelihood that the steps after `last` have lost by it.
    doubt: f64,
    /// The sums of the excess, of its size and of the whole's, from `first` to `last`.
    sums: [f64; 3],
    /// Its rows at the steps that are needed next.
    pub rows: BTreeMap<usize, Rows>,
    /// As it is about to be the new normal: for each region and part, the sums of the values and of the bases, with its effect and without.
    pub last_season: Vec<[[f64; 4]; 2]>,
}

impl Course {
    pub fn new(region: usize, first: usize, opened: usize, sign: f64, p_value: f64, passed: (usize, f64)) -> Self {
        let (rows, last_season) = Default::default();
        Self {
            region,
            first,
            opened,
            sign,
            within_reach: None,
            p_value,
            passed,
            detected: None,
            last: opened,
            closed: None,
            is_normal: false,
            records: Vec::new(),
            doubt: 0.0,
            sums: [0.0; 3],
            rows,
            last_season,
        }
    }

    pub fn holds_at(&self, step: usize) -> bool {
        self.first <= step && self.closed.is_none_or(|closed| step < closed)
    }

    /// Whether it holds at `step`, and has for a whole season.
    pub fn is_long_at(&self, step: usize, season: Season) -> bool {
        self.holds_at(step) && step >= self.first + season.0
    }

    /// Keeps what it did at a step, unless that is known. So a step's figures never change once it has passed.
    pub fn note(&mut self, step: usize, record: Record) {
        if self.records.len() == step - self.first {
            self.records.push(record);
            if step <= self.opened {
                self.count(step..=step);
            }
        }
    }

    fn count(&mut self, steps: std::ops::RangeInclusive<usize>) {
        for Record { values: [observed, expected], whole } in steps.map(|step| self.records[step - self.first]) {
            let own = [net(observed) - net(expected), magnitude(expected), whole];
            self.sums = [0, 1, 2].map(|at| self.sums[at] + own[at]);
        }
    }

    /// Its share of the whole metric so far.
    pub fn share(&self) -> f64 {
        self.sums[0].abs() / self.sums[2]
    }

    /// The step from which it is the new normal, if it lasts. That level is learnt in the season before.
    pub fn normal_from(&self, season: Season) -> usize {
        self.within_reach.map_or(usize::MAX, |step| step + season.cycle()).min(self.first + season.memory())
    }

    /// What a step would be at its mean factor so far.
    pub fn mean_departure(&self, Record { values: [_, expected], .. }: Record) -> Departure {
        let ([excess, all, _], size) = (self.sums, magnitude(expected));
        Departure { excess: excess / all * size, size, has_grown: excess * net(expected) > 0.0 }
    }

    /// Judges a step after it opened by Page's (1954) cumulative sum, between its mean factor so far and none.
    pub fn follow(&mut self, step: usize, record: Record, [dispersion, shape]: [f64; 2], to_usual: Parts) {
        self.note(step, record);
        let [observed, expected] = record.values;
        let (seen, excess) = (Departure::new(observed, expected), self.sums[0]);
        let score = |own: Departure| (own.deviance(shape) / dispersion).sqrt().copysign(own.excess * excess);
        // A step that could have opened it counts for it, however much worse it has been. So one that eases goes on.
        let shift = Some(score(self.mean_departure(record)))
            .filter(|shift| !shift.is_nan())
            .map_or(0.0, |shift| shift.min(2.0 * self.passed.1.sqrt()));
        // A region that is off only because the total has moved shows neither.
        let own_excess = net(observed) - net([0, 1].map(|part| expected[part] * to_usual[part]));
        let stood_still = score(seen) > shift / 2.0 && own_excess / seen.excess < OWN_MOVE;
        let evidence = if shift > 0.0 && !stood_still { shift * (score(seen) - shift / 2.0) } else { 0.0 };
        // A step that is far out on the other side tells against it, however little was expected of that step.
        self.doubt -= evidence.min(if score(seen) < 0.0 { -score(seen).powi(2) / 2.0 } else { f64::INFINITY });
        if self.doubt < 0.0 {
            self.count(self.last + 1..=step);
            (self.last, self.doubt) = (step, 0.0);
        } else if self.doubt > CLOSING_ODDS.ln() {
            self.closed = Some(step);
        }
    }

    /// `None` unless it was detected.
    pub fn incident(&self, table: &Table) -> Option<Incident> {
        let (series, detected) = (&table.series[self.region], self.detected?);
        let (mut numerator, mut excess, mut denominators) = (0.0, 0.0, [0.0; 2]);
        let (last, margin) = (self.last.max(detected), (2 * table.season.cycle()).max(FEWEST_AROUND));
        let metric = |step: usize, sum: f64| if table.is_ratio { sum / series.denominator(step) } else { sum };
        let around = self.first.saturating_sub(margin)..table.steps.count().min(last + margin / 2 + 1);
        let around = around.filter(|step| !table.steps.is_skipped(*step));
        let mut points =
            BTreeMap::from_iter(around.map(|step| (step, [metric(step, series.numerator(step)), f64::NAN])));
        for (step, Record { values: [observed, expected], .. }) in
            (self.first..=last).zip(&self.records).filter(|(step, _)| !table.steps.is_skipped(*step))
        {
            // Other incidents multiply this one's effect too.
            let of_part = |part: usize| {
                let others =
                    if observed[part] > 0.0 { table.parts(self.region, step)[part] / observed[part] } else { 1.0 };
                others * (observed[part] - expected[part])
            };
            let own = net([0, 1].map(of_part));
            (numerator, excess) = (numerator + series.numerator(step), excess + own);
            points.entry(step).and_modify(|point| point[1] = metric(step, series.numerator(step) - own));
            denominators = [denominators[0] + series.denominator(step), denominators[1] + table.exposure(step)];
        }
        let expected = Some(change(excess, numerator, ROUNDING)).filter(|own| !own.is_nan()).unwrap_or(0.0);
        let [own, whole] = if table.is_ratio { denominators } else { [1.0; 2] };
        Some(Incident {
            region: series.region.clone(),
            steps: [self.first, detected, last],
            is_open: self.closed.is_none(),
            is_new_normal: self.is_normal,
            figures: [numerator / own, expected / own, excess / whole, self.p_value],
            series: points.into_iter().collect(),
        })
    }
}
