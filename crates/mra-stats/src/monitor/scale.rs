//! Whether a series' noise and season add to its level or multiply it.

use crate::anomalies::Start;
use crate::known::{Known, quantile};

/// A residual beyond this many standard deviations is an outlier, and counts the same on either scale.
const OUTLIER: f64 = 4.0;
/// A series whose greatest value is under this many times its least looks the same on both scales.
const NARROW: f64 = 1.25;

/// The log-likelihood by which cube roots must beat logarithms, which show a collapse better.
const ROOT_HANDICAP: f64 = 2.0;

/// The scale on which a series is modelled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scale {
    /// The values themselves.
    #[default]
    Additive,
    /// Their cube roots, which suit a sum of a few skewed amounts (Wilson and Hilferty, 1931).
    CubeRoot,
    /// Their logarithms.
    Proportional,
}

impl Scale {
    /// The text of a `scale` column.
    pub fn name(self) -> &'static str {
        match self {
            Self::Additive => "additive",
            Self::CubeRoot => "cube root",
            Self::Proportional => "proportional",
        }
    }

    /// Its power in Box and Cox's (1964) family.
    pub(crate) fn power(self) -> f64 {
        match self {
            Self::Additive => 1.0,
            Self::CubeRoot => 1.0 / 3.0,
            Self::Proportional => 0.0,
        }
    }

    /// A value on this scale. It is not finite if it has no logarithm.
    pub(super) fn apply(self, value: f64) -> f64 {
        match self {
            Self::Additive => value,
            Self::CubeRoot => value.cbrt(),
            Self::Proportional => value.ln(),
        }
    }

    pub(super) fn apply_all(self, values: &[f64]) -> Vec<f64> {
        values.iter().map(|&value| self.apply(value)).collect()
    }

    pub(super) fn undo(self, value: f64) -> f64 {
        match self {
            Self::Additive => value,
            Self::CubeRoot => value.powi(3),
            Self::Proportional => value.exp(),
        }
    }

    /// The likeliest scale for `values`, with the first fit on it. Any but the additive must gain `handicap` in log-likelihood.
    pub(super) fn of(values: &[f64], season: usize, handicap: f64) -> (Self, Option<Start>) {
        let (least, most) =
            values.iter().fold((f64::MAX, 0.0_f64), |(least, most), &value| (least.min(value), most.max(value)));
        if least <= 0.0 || most < NARROW * least {
            return (Self::Additive, None);
        }
        let Some((known, start)) = Self::Proportional.fit(values, season) else { return (Self::Additive, None) };
        // A collapse is an outlier only among logarithms, and must not count against them.
        let next_lowest = *start.residuals.clone().select_nth_unstable_by(1, f64::total_cmp).1;
        let limit = outlier_limit(&known, &start);
        let limit = (-1.5 * next_lowest).clamp(limit, 1.3 * limit);
        let counted = Vec::from_iter(start.residuals.iter().map(|residual| *residual > -limit));
        let judged = |scale: Self, (known, start): (Known, Start)| {
            (
                scale.misfit(&known, &start, &counted) + if scale == Self::Additive { 0.0 } else { handicap },
                scale,
                start,
            )
        };
        let fit = |scale: Self| scale.fit(values, season).map(|fit| judged(scale, fit));
        let logged = judged(Self::Proportional, (known, start));
        let Some(plain) = fit(Self::Additive) else { return (Self::Additive, None) };
        // The misfit is about a parabola in the power, so one between can win only if neither end is far ahead.
        let is_close = (plain.0 - logged.0).abs() < 0.25 * values.len() as f64 && most > 2.0 * least;
        let between =
            is_close.then(|| fit(Self::CubeRoot)).flatten().filter(|between| between.0 + ROOT_HANDICAP < logged.0);
        let best =
            between.into_iter().chain([logged]).fold(plain, |best, other| if other.0 < best.0 { other } else { best });
        (best.1, Some(best.2))
    }

    fn fit(self, values: &[f64], season: usize) -> Option<(Known, Start)> {
        let known = Known::varying(&self.apply_all(values)).filter(|known| known.steps.len() >= 8)?;
        let start = Start::of(&known, season);
        Some((known, start))
    }

    /// The negative log-likelihood of the `counted` points about a resistant fit on this scale.
    fn misfit(self, known: &Known, start: &Start, counted: &[bool]) -> f64 {
        let (limit, mut squares, mut stretch, mut count) = (outlier_limit(known, start), 0.0, 0.0, 0.0);
        for ((value, residual), _) in
            known.values.iter().zip(&start.residuals).zip(counted).filter(|(_, counts)| **counts)
        {
            let clipped = residual.clamp(-limit, limit);
            let level = known.level(value - residual + clipped);
            (squares, count) = (squares + clipped * clipped, count + 1.0);
            stretch += match self {
                Self::Additive => 0.0,
                Self::CubeRoot => (3.0 * level * level).ln(),
                Self::Proportional => level,
            };
        }
        count * known.distance((squares / count).sqrt().max(known.resolution)).ln() + stretch
    }
}

fn outlier_limit(known: &Known, start: &Start) -> f64 {
    let mut distances = Vec::from_iter(start.residuals.iter().map(|residual| residual.abs()));
    (OUTLIER / 1.64 * quantile(&mut distances, 0.9)).max(known.resolution)
}
