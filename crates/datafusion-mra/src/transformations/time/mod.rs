//! The treatment of time that all the series transformations share.

mod calendar;
mod clock;
mod holidays;
mod months;
mod series;
mod steps;
mod table_steps;

pub(crate) use holidays::dates_of;
pub use series::{Points, Series, SeriesArguments, SeriesBatch};
pub use steps::SeriesCalendar;
pub(crate) use table_steps::TableSteps;
