//! The treatment of time that all the series transformations share.

mod calendar;
mod clock;
mod series;

pub use series::{Points, Series, SeriesArguments, SeriesBatch};
