//! `root_causes`: regions of single values that changed unlike the rest.

use mra_cube::Region;
use mra_stats::formula::{Formula, Operation, mean_gradient};
use mra_stats::mix_rate::{ROUNDING, change};

use crate::Result;
use crate::cells::Cells;
use crate::change::{Change, Metric};
use crate::columns::{Meaning, Ranges};
use crate::method::tuning::{FEW_DIMENSIONS, MOST_CONDITIONS};
use crate::method::{Condition, Language, Segment, Sides, Test};
use crate::own_values::{OwnValues, totals};
use crate::reader::Reader;

/// A region that explains some of a change.
pub struct Cause {
    /// Its dimensions in rising order, each with the position of its value.
    pub region: Region,
    /// Its metric on each side, and its share of the change. NaN where there is none.
    pub figures: [f64; 3],
}

impl Change<'_> {
    /// The most attributes of a cause among so many `dimensions`.
    pub fn most_attributes(dimensions: usize) -> usize {
        MOST_CONDITIONS + usize::from(dimensions <= FEW_DIMENSIONS)
    }

    /// Up to `most` regions, the strongest first. None is inside another.
    pub fn root_causes(&self, most: usize) -> Result<Vec<Cause>> {
        let Some(reader) = Reader::new(self, false)? else { return Ok(Vec::new()) };
        let cells = Cells::new(reader, std::iter::repeat_n(Ranges::Absent, self.dimensions))?;
        cells.tell_of_totals();
        let language =
            Language { most_conditions: Self::most_attributes(self.dimensions), is_plain: true, direction: None };
        let found = Vec::from_iter(
            cells.ask(language, |question| question.segments(most))?.into_iter().map(|(segment, _)| segment),
        );

        let own_values = OwnValues::new(&cells)?;
        let is_inside =
            |own: &Segment, other: &Segment| other.len() < own.len() && other.iter().all(|part| own.contains(part));
        let position = |Condition { dimension, test }: &Condition| match (&cells.views[*dimension].meaning, test) {
            (Meaning::Values(named), Test::Among(only)) => Some((*dimension, named[only[0] as usize])),
            _ => None,
        };
        let describe = |segment: &Segment| {
            let alone = std::slice::from_ref(segment);
            let sums = cells.sums_of(alone);
            let ([from, to], share) =
                (own_values.of(alone, &sums)?[0], cells.reader.share(sums[0][cells.reader.of_effects()]));
            Ok(Cause { region: segment.iter().filter_map(position).collect(), figures: [from, to, share] })
        };
        found.iter().filter(|own| !found.iter().any(|other| is_inside(own, other))).map(describe).collect()
    }
}

impl Reader<'_, '_> {
    /// The share of the change that `contribution` gives the rows with these `sums`. For a quantile it is that of their effect.
    fn share(&self, sums: Sides) -> f64 {
        let formula = match self.change.metric {
            Metric::Sum => Formula::Variable(0),
            Metric::Ratio => Formula::combine(Operation::Divide, Formula::Variable(0), Formula::Variable(1)),
            Metric::Quantile(_) => return self.figures(sums).share,
        };
        let ([control, test], [from, to]) = (totals(self.whole[0]), totals(sums));
        let slopes = mean_gradient(&formula, &control, &test).unwrap_or_else(|| vec![f64::NAN; 2]);
        let contribution: f64 = slopes.iter().enumerate().map(|(at, slope)| slope * (to[at] - from[at])).sum();
        contribution / change(formula.value(&control), formula.value(&test), ROUNDING)
    }
}
