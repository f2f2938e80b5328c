//! What every series model starts from: one choice of season, of scale and of calendar effects.

use super::calendar::{Effects, has_lengths};
use super::{Choices, Scale, Timeline, zeros};
use crate::Skip;
use crate::anomalies::Start;
use crate::known::{Known, median};

/// Demand is intermittent if over this share of its steps are 0, which is a mean interval of 1.32 (Syntetos, Boylan and Croston, 2005).
pub(super) const INTERMITTENT: f64 = 1.0 - 1.0 / 1.32;
/// Counts whose median is above this are treated as any other amounts are.
const LARGE_COUNT: f64 = 100.0;
/// A count of this mean is 0 once in 3,000 steps.
const FEW_EVENTS: f64 = 8.0;
/// Counts keep their own model unless logarithms gain this much log-likelihood for each point.
const COUNT_HANDICAP: f64 = 0.2;

/// A series on the local clock, before any of its points are set aside.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub season: usize,
    /// The share of its values that are 0, if zeros are ordinary.
    pub zero_share: Option<f64>,
    /// How many of its values are above 0, and the median of those times their denominators.
    pub events: usize,
    pub usual: f64,
    /// Whether it is of small counts, or is a rate.
    pub is_count: bool,
}

impl Shape {
    pub fn of(timeline: &Timeline, values: &[f64], season: usize) -> Self {
        let ((least, most), weights) = (timeline.limits(), timeline.localised(&timeline.weights, f64::NAN));
        let count =
            |(step, value): (usize, &f64)| Some(value * weights.get(step).unwrap_or(&1.0)).filter(|count| *count > 0.0);
        let mut positive = Vec::from_iter(values.iter().enumerate().filter_map(count));
        let usual = median(&mut positive);
        Self {
            season,
            zero_share: zeros::ordinary_zeros(values, season).filter(|_| least == 0.0),
            events: positive.len(),
            usual,
            is_count: timeline.is_counted() && (usual <= LARGE_COUNT || most == 1.0),
        }
    }

    /// Whether it is of counts so small that chance often brings them to 0.
    pub fn is_of_few_events(&self) -> bool {
        self.is_count && self.usual < FEW_EVENTS
    }

    /// Whether it is mostly zero, or else of a size that chance would hardly ever bring to 0.
    pub fn is_intermittent(&self) -> bool {
        self.events >= 8
            && self.zero_share.is_some_and(|share| !self.is_count || (!self.is_of_few_events() && share > 0.15))
    }
}

pub(super) struct Model {
    pub scale: Scale,
    /// What the calendar adds on that scale.
    effects: Effects,
    /// What it multiplies each step by, and the names of those cycles. Empty for none.
    factors: Vec<f64>,
    factor_names: Vec<&'static str>,
    /// The resistant fit of the [scaled](Self::scaled) values, if it was made on the way.
    pub first_fit: Option<Start>,
}

impl Model {
    /// That of these `values` of a `timeline`.
    pub fn of(timeline: &Timeline, values: &[f64], shape: &Shape) -> Result<Self, Skip> {
        match timeline.scale {
            Some(Scale::Proportional) if timeline.limits().0 < 0.0 => Err(Skip::NoLogarithm),
            given => Ok(Self::on(given, timeline, values, shape)),
        }
    }

    /// The same on a `given` scale, or else on the likeliest.
    pub fn on(given: Option<Scale>, timeline: &Timeline, values: &[f64], shape: &Shape) -> Self {
        let mut model = if has_lengths(values, &timeline.lengths) {
            Self::of_factors(Scale::Additive, timeline.lengths.clone(), vec!["length of month"])
        } else {
            Self::of_factors(Scale::Additive, Vec::new(), Vec::new())
        };
        let values = model.scaled_all(values);
        // A lone zero is an outage, and must not rule logarithms out.
        let is_outage = |value: f64| value == 0.0 && shape.zero_share.is_none() && !shape.is_count;
        let usual = Vec::from_iter(values.iter().map(|&value| if is_outage(value) { f64::NAN } else { value }));
        let handicap = if shape.is_count { COUNT_HANDICAP * shape.events as f64 } else { 0.0 };
        let (scale, first_fit) = match given {
            Some(given) => (given, None),
            None if timeline.limits().1 == 1.0 => (Scale::Additive, None),
            None => Scale::of(&usual, shape.season, handicap),
        };
        let scaled = scale.apply_all(&values);
        let first_fit =
            first_fit.filter(|fit| fit.residuals.len() == scaled.iter().filter(|value| value.is_finite()).count());
        (model.scale, model.effects) = (scale, Effects::of(timeline, &scaled, shape.season, first_fit.as_ref()));
        model.first_fit = first_fit.filter(|_| model.effects.names.is_empty());
        if model.effects.names.is_empty() || scale == Scale::Proportional || usual.iter().any(|value| *value <= 0.0) {
            return model;
        }
        // Noise of one size does not mean effects of one size: a slow week takes less from a Sunday than from a Monday.
        let logged = Effects::of(timeline, &Scale::Proportional.apply_all(&usual), shape.season, None);
        let multiplied = Self::of_factors(scale, logged.factors(), logged.names);
        if multiplied.misfit(&usual, shape.season) < model.misfit(&usual, shape.season) { multiplied } else { model }
    }

    fn of_factors(scale: Scale, factors: Vec<f64>, factor_names: Vec<&'static str>) -> Self {
        Self { scale, effects: Effects::default(), factors, factor_names, first_fit: None }
    }

    /// The sum of the absolute errors of a resistant fit, in the metric's own units.
    fn misfit(&self, values: &[f64], season: usize) -> f64 {
        Known::varying(&self.scaled_all(values)).map_or(0.0, |known| {
            let error = |((&slot, value), residual): ((&usize, &f64), f64)| {
                (values[slot] - self.restored(slot, known.level(value - residual))).abs()
            };
            known.steps.iter().zip(&known.values).zip(Start::of(&known, season).residuals).map(error).sum()
        })
    }

    pub fn has_calendar(&self) -> bool {
        !self.effects.names.is_empty() || !self.factor_names.is_empty()
    }

    fn factor(&self, slot: usize) -> f64 {
        self.factors.get(slot).copied().unwrap_or(1.0)
    }

    /// A value on the model's scale, without what the calendar adds at its place on the local clock.
    pub fn scaled(&self, slot: usize, value: f64) -> f64 {
        self.scale.apply(value / self.factor(slot)) - self.effects.at(slot)
    }

    pub fn scaled_all(&self, values: &[f64]) -> Vec<f64> {
        values.iter().enumerate().map(|(slot, &value)| self.scaled(slot, value)).collect()
    }

    /// The inverse of [`scaled`](Self::scaled).
    pub fn restored(&self, slot: usize, scaled: f64) -> f64 {
        self.scale.undo(scaled + self.effects.at(slot)) * self.factor(slot)
    }

    /// `values` without the calendar, in the metric's own units.
    pub fn adjusted(&self, values: &[f64]) -> Vec<f64> {
        if self.has_calendar() {
            self.scaled_all(values).into_iter().map(|own| self.scale.undo(own)).collect()
        } else {
            values.to_vec()
        }
    }

    /// The inverse of that, for one value.
    pub fn with_calendar(&self, slot: usize, adjusted: f64) -> f64 {
        match self.scale {
            _ if !self.has_calendar() => adjusted,
            Scale::Proportional => self.restored(slot, adjusted.max(0.0).ln()),
            scale => self.restored(slot, scale.apply(adjusted)),
        }
    }

    /// What `details` shows, for the `season` that was fitted and a kind of noise.
    pub fn choices(&self, season: usize, noise: &'static str) -> Choices {
        Choices::new(season, &[&self.effects.names[..], &self.factor_names].concat(), noise)
    }
}
