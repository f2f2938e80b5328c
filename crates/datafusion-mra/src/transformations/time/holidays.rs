//! The `holidays` argument.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, AsArray, Date32Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Date32Type, Int64Type};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err, plan_datafusion_err, plan_err};
use itertools::Itertools;

use super::clock::spelt_date;
use crate::error::Within;
use crate::transformations::{Arguments, FeatureBatch, FeatureQuery, KernelArgs};
use crate::types::{SliceTable, strict_cast};

const NAME: &str = "holidays";

/// Days since 1970 in ascending order, each with the number of its name.
pub(super) type Days = Arc<[(i32, u32)]>;

/// Dates, timestamps, text or YYYYMMDD integers, as dates.
pub(crate) fn dates_of(values: &ArrayRef) -> Result<Date32Array> {
    match values.data_type() {
        DataType::Dictionary(_, inner) => dates_of(&strict_cast(values, inner)?),
        integer if integer.is_integer() => {
            strict_cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().try_unary(|number| {
                spelt_date(number)
                    .map(|date| date.to_epoch_days())
                    .ok_or_else(|| plan_datafusion_err!("{number} is not a date"))
            })
        }
        DataType::Date32
        | DataType::Date64
        | DataType::Timestamp(..)
        | DataType::Null
        | DataType::Utf8
        | DataType::LargeUtf8
        | DataType::Utf8View => Ok(strict_cast(values, &DataType::Date32)?.as_primitive::<Date32Type>().clone()),
        other => plan_err!("expected dates, not {other}"),
    }
}

/// A date that has several `names` takes the least.
pub(super) fn days(values: &ArrayRef, names: Option<&ArrayRef>) -> Result<Days> {
    let names = names.map(|names| strict_cast(names, &DataType::Utf8)).transpose().within(NAME)?;
    let names =
        names.as_ref().map_or_else(|| vec![None; values.len()], |names| names.as_string::<i32>().iter().collect());
    let distinct = names.iter().sorted_unstable().dedup().collect_vec();
    let number = |name| distinct.partition_point(|other| *other < name) as u32;
    let dates = dates_of(values).within(NAME)?;
    let known = dates.iter().zip(&names).filter_map(|(date, name)| Some((date?, number(name))));
    Ok(known.sorted_unstable().dedup_by(|a, b| a.0 == b.0).collect())
}

#[derive(Debug)]
pub(super) enum Holidays {
    Listed(Days),
    /// A query that is the same for every slice, and its result once it has run.
    Shared(FeatureQuery, OnceLock<Days>),
    /// A query that reads the slice's region.
    BySlice(FeatureQuery),
}

impl Holidays {
    pub fn new(arguments: &Arguments) -> Result<Option<Self>> {
        if let Ok(query) = arguments.query(NAME) {
            return match (query.fields.len(), SliceTable::all_in(&query.plan).is_empty()) {
                (1 | 2, true) => Ok(Some(Self::Shared(query, OnceLock::new()))),
                (1 | 2, false) => Ok(Some(Self::BySlice(query))),
                (columns, _) => {
                    plan_err!("{NAME} must select a column of dates, and perhaps one of names, not {columns} columns")
                }
            };
        }
        let listed = |value: &ScalarValue| match value {
            ScalarValue::List(list) => days(&list.value(0), None),
            one => days(&one.to_array()?, None),
        };
        Ok(arguments.constant(NAME).map(listed).transpose()?.map(Self::Listed))
    }

    /// Each slice's holidays.
    pub fn of(&self, args: &KernelArgs) -> Result<Vec<Days>> {
        let run = |query: &FeatureQuery, args: &KernelArgs| -> Result<Vec<Days>> {
            let found = query.run(args).within(NAME)?;
            let of_slice = |rows: std::ops::Range<usize>| {
                let columns = found.columns().iter().map(|column| column.slice(rows.start, rows.len())).collect_vec();
                days(&columns[0], columns.get(1))
            };
            found.ranges().map(of_slice).collect()
        };
        let shared = match self {
            _ if args.slices.is_empty() => return Ok(Vec::new()),
            Self::Listed(days) => days,
            Self::BySlice(query) => return run(query, args),
            Self::Shared(query, known) => match known.get() {
                Some(days) => days,
                None => {
                    let days = run(query, &first_slice(args)?)?
                        .pop()
                        .ok_or_else(|| exec_datafusion_err!("{NAME} gave no table"))?;
                    known.get_or_init(|| days)
                }
            },
        };
        Ok(vec![Arc::clone(shared); args.slices.len()])
    }
}

fn first_slice(args: &KernelArgs) -> Result<KernelArgs> {
    let rows = args.slices.ranges().next().unwrap_or_default();
    let columns = args.slices.columns().iter().map(|column| column.slice(rows.start, rows.len())).collect();
    Ok(KernelArgs {
        slices: FeatureBatch::try_new(OffsetBuffer::from_lengths([rows.len()]), columns)?,
        regions: args.regions.slice(0, args.regions.num_rows().min(1)),
        population: None,
        all_times: None,
        context: Arc::clone(&args.context),
        cancellation: args.cancellation.clone(),
    })
}
