//! What every series model starts from: one choice of season, of scale and of calendar effects.

use super::calendar::{Effects, has_lengths};
use super::{Choices, Scale, Timeline, zeros};
use crate::Skip;
use crate::anomalies::Start;
use crate::known::median;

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

pub(super) struct Model<'a> {
    pub scale: Scale,
    effects: Effects,
    /// Each step's length, if the values grow with it.
    lengths: &'a [f64],
    /// The resistant fit of the [scaled](Self::scaled) values, if it was made on the way.
    pub first_fit: Option<Start>,
}

impl<'a> Model<'a> {
    /// That of these `values` of a `timeline`.
    pub fn of(timeline: &'a Timeline, values: &[f64], shape: &Shape) -> Result<Self, Skip> {
        match timeline.scale {
            Some(Scale::Proportional) if timeline.limits().0 < 0.0 => Err(Skip::NoLogarithm),
            given => Ok(Self::on(given, timeline, values, shape)),
        }
    }

    /// The same on a `given` scale, or else on the likeliest.
    pub fn on(given: Option<Scale>, timeline: &'a Timeline, values: &[f64], shape: &Shape) -> Self {
        let lengths = if has_lengths(values, &timeline.lengths) { &timeline.lengths[..] } else { &[] };
        let mut model = Self { scale: Scale::Additive, effects: Effects::default(), lengths, first_fit: None };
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
        model
    }

    pub fn has_calendar(&self) -> bool {
        !self.effects.names.is_empty() || !self.lengths.is_empty()
    }

    fn length(&self, slot: usize) -> f64 {
        self.lengths.get(slot).copied().unwrap_or(1.0)
    }

    /// A value on the model's scale, without what the calendar adds at its place on the local clock.
    pub fn scaled(&self, slot: usize, value: f64) -> f64 {
        self.scale.apply(value / self.length(slot)) - self.effects.at(slot)
    }

    pub fn scaled_all(&self, values: &[f64]) -> Vec<f64> {
        values.iter().enumerate().map(|(slot, &value)| self.scaled(slot, value)).collect()
    }

    /// The inverse of [`scaled`](Self::scaled).
    pub fn restored(&self, slot: usize, scaled: f64) -> f64 {
        self.scale.undo(scaled + self.effects.at(slot)) * self.length(slot)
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
        let lengths = (!self.lengths.is_empty()).then_some("length of month");
        Choices::new(season, &Vec::from_iter(self.effects.names.iter().copied().chain(lengths)), noise)
    }
}
