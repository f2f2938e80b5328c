//! The effect of an intervention, on a business calendar.

use super::calendar::{Holiday, holiday_level};
use super::{Choices, Scale, Timeline};
use crate::Skip;
use crate::causal_impact::{Pointwise, Summary, pointwise, summary};

/// A series and its controls on the local clock, without its holidays.
struct Prepared {
    values: Vec<f64>,
    controls: Vec<Vec<f64>>,
    treated: Option<usize>,
    season: usize,
}

impl Prepared {
    fn new(timeline: &Timeline, controls: &[Vec<f64>], treated: Option<usize>) -> Self {
        let values = timeline.ordinary();
        let treated = treated.map(|step| timeline.slot(step).min(values.len()));
        let season = timeline
            .season
            .unwrap_or_else(|| crate::season::infer(&values[..treated.unwrap_or(values.len())], &timeline.seasons));
        Self {
            controls: controls.iter().map(|control| timeline.localised(control, f64::NAN)).collect(),
            values,
            treated,
            season,
        }
    }

    fn controls(&self) -> Vec<&[f64]> {
        self.controls.iter().map(Vec::as_slice).collect()
    }

    fn choices(&self) -> Choices {
        let season = if self.season <= self.treated.unwrap_or(self.values.len()) / 2 { self.season } else { 1 };
        Choices::new(season, &[], Scale::Additive.name())
    }
}

/// The effect on the ordinary steps from `treated` on.
pub fn impact_summary(
    timeline: &Timeline,
    controls: &[Vec<f64>],
    treated: Option<usize>,
    level: f64,
) -> Result<(Summary, Choices), Skip> {
    let series = Prepared::new(timeline, controls, treated);
    let treated = series.treated.ok_or(Skip::NothingAfter)?;
    Ok((summary(&series.values, &series.controls(), treated, series.season, level)?, series.choices()))
}

/// What is expected of each step. A holiday is expected to be like the earlier, untreated ones.
pub fn impact_by_step(
    timeline: &Timeline,
    controls: &[Vec<f64>],
    treated: Option<usize>,
    level: f64,
) -> Result<(Pointwise, Choices), Skip> {
    let series = Prepared::new(timeline, controls, treated);
    let found = pointwise(&series.values, &series.controls(), series.treated, series.season, level)?;
    let [mut expected, mut lower, mut upper] =
        [found.expected, found.lower, found.upper].map(|column| timeline.by_step(&column));
    let mut earlier = Vec::new();
    for (step, name) in (0..timeline.values.len()).filter_map(|step| Some((step, timeline.holiday(step)?))) {
        let usual = expected[step];
        let (level, spread, _) = holiday_level(earlier.iter().rev(), name, usual).unwrap_or((f64::NAN, f64::NAN, 0));
        let margin = ((upper[step] - lower[step]) / 2.0).hypot(1.5 * spread);
        (expected[step], lower[step], upper[step]) = (level, level - margin, level + margin);
        if treated.is_none_or(|treated| step < treated) {
            earlier.push(Holiday { name, value: timeline.values[step], usual });
        }
    }
    let least = timeline.limits().0;
    [&mut expected, &mut lower, &mut upper]
        .into_iter()
        .flatten()
        .for_each(|value| *value = value.clamp(least, f64::INFINITY));
    Ok((Pointwise { expected, lower, upper }, series.choices()))
}
