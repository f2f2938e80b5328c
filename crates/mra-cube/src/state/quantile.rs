//! Which order statistics a quantile needs, and its value from them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Float64Array, ListArray};
use arrow::datatypes::{DataType, Decimal128Type, Float64Type};
use mra_stats::experiment::quantile::{ORDER_STATISTICS, OrderStatistics, positions};

/// Which quantile is wanted. All interpolate as DataFusion does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Quantile {
    /// The middle value, or the mean of the two.
    Median,
    /// `percentile_cont` at the share from 0 to 1 that has these bits.
    Share(u64),
    /// The same with what a test of it needs, as [a list](order_statistics_type).
    ForTest(u64),
}

/// The type of a column that has the [numbers](OrderStatistics::numbers) of each group's order statistics.
pub fn order_statistics_type() -> DataType {
    DataType::new_list(DataType::Float64, true)
}

/// Such a column.
pub(crate) fn order_statistics_column(groups: impl Iterator<Item = OrderStatistics>) -> ArrayRef {
    Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(groups.map(|own| Some(own.numbers().map(Some)))))
}

impl Quantile {
    /// The share of the values that are below it.
    pub fn share(self) -> f64 {
        if let Self::Share(bits) | Self::ForTest(bits) = self { f64::from_bits(bits) } else { 0.5 }
    }

    /// Where it lies among `count` sorted values.
    fn position(self, count: f64) -> f64 {
        (count - 1.0) * self.share()
    }

    /// How many order statistics it needs.
    pub(crate) fn width(self) -> usize {
        2 + if let Self::ForTest(_) = self { ORDER_STATISTICS } else { 0 }
    }

    /// Their positions among `count` sorted values. The first two are on either side of it.
    pub(crate) fn positions(self, count: f64) -> impl Iterator<Item = f64> {
        let around = (self.width() > 2).then(|| positions(self.share(), count, 1.0));
        [self.position(count).floor(), self.position(count).ceil()].into_iter().chain(around.into_iter().flatten())
    }

    /// Its value among `count`, from the two on either side of it.
    pub(crate) fn between(self, count: f64, [low, high]: [f64; 2]) -> f64 {
        match self.position(count).fract() {
            0.0 => low,
            _ if self == Quantile::Median => (low + high) / 2.0,
            share => low + (high - low) * ((share * 1e6).trunc() / 1e6),
        }
    }

    /// Its value in each group, from the group's count and the places of its order statistics among `values`, from 1 on.
    pub(crate) fn interpolate<'a>(self, values: &ArrayRef, groups: impl Iterator<Item = (f64, &'a [u32])>) -> ArrayRef {
        let groups = groups.map(|group| Some(group).filter(|(count, _)| *count > 0.0));
        if let Some(decimals) = values.as_primitive_opt::<Decimal128Type>() {
            let value = |place: u32| decimals.value(place as usize - 1);
            let middles = groups.map(|group| group.map(|(_, places)| value(places[0]).midpoint(value(places[1]))));
            return Arc::new(middles.collect::<Decimal128Array>().with_data_type(decimals.data_type().clone()));
        }
        let value = |place: u32| values.as_primitive::<Float64Type>().value(place as usize - 1);
        let between = |(count, places): (f64, &[u32])| self.between(count, [value(places[0]), value(places[1])]);
        let for_test = |group @ (count, places): (f64, &[u32])| OrderStatistics {
            share: self.share(),
            count,
            design_effect: 1.0,
            value: between(group),
            around: std::array::from_fn(|at| value(places[2 + at])),
        };
        match self {
            Self::ForTest(_) => {
                order_statistics_column(groups.map(|group| group.map_or(OrderStatistics::EMPTY, for_test)))
            }
            _ => Arc::new(groups.map(|group| group.map(between)).collect::<Float64Array>()),
        }
    }
}
