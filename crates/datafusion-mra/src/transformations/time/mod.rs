//! The treatment of time that all the series transformations share.

mod calendar;
mod clock;
mod series;

pub(super) use series::{MAX_STEPS, Points, Series, SeriesArguments, SeriesBatch};
