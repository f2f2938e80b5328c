//! Each unit's totals in the population, which a test needs where a unit has rows both inside and outside a region.
//!
//! They are added up as the population's rows load, and every part of the search then looks up those of its own rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::common::cast::as_float64_array;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use itertools::Itertools;
use mra_cube::units::{add_to_totals, own_or_totals, valid_rows};
use mra_cube::{canonical, decoded, plain_type};
use parking_lot::Mutex;

use super::search::Search;
use crate::error::Within;
use crate::memory::ALL_UNITS;
use crate::physical::run::Run;

/// The totals for one accumulation. It reads its *arguments*: the unit, the variables, and then the keys.
struct Table {
    /// Numbers each combination of a unit and the keys.
    groups: Box<dyn GroupValues>,
    /// For each variable, each group's total.
    totals: Vec<Vec<f64>>,
    reservation: MemoryReservation,
}

impl Table {
    /// The `valid` rows whose unit is not NULL, each with its group.
    fn rows(&mut self, arguments: &[ArrayRef], valid: Option<&NullBuffer>) -> Result<Vec<(u32, u32)>> {
        let columns = arguments[..1].iter().chain(&arguments[1 + self.totals.len()..]);
        let columns: Vec<ArrayRef> =
            columns.map(|column| decoded(column).map(|plain| canonical(&plain))).try_collect()?;
        let mut groups = Vec::new();
        self.groups.intern(&columns, &mut groups)?;
        self.totals.iter_mut().for_each(|totals| totals.resize(self.groups.len(), 0.0));
        Ok(valid_rows(&groups, NullBuffer::union(valid, columns[0].logical_nulls().as_ref()).as_ref()))
    }

    fn add(&mut self, arguments: &[ArrayRef], valid: Option<NullBuffer>) -> Result<()> {
        let variables = &arguments[1..=self.totals.len()];
        let valid = variables.iter().fold(valid, |valid, column| NullBuffer::union(valid.as_ref(), column.nulls()));
        let rows = self.rows(arguments, valid.as_ref())?;
        for (totals, values) in self.totals.iter_mut().zip(variables) {
            add_to_totals(totals, as_float64_array(values)?.values(), &rows);
        }
        let bytes = self.groups.size() + self.totals.iter().map(|totals| 8 * totals.capacity()).sum::<usize>();
        self.reservation.try_resize(bytes).within(ALL_UNITS)
    }
}

/// For each accumulation, its table if it needs one.
pub(crate) struct Wholes(Vec<Option<Mutex<Table>>>);

impl Wholes {
    /// Those of no rows.
    pub fn new(search: &Search, run: &Run) -> Result<Self> {
        let table = |at: usize| {
            let accumulation = search.aggregates.accumulation(at);
            let Some(variables @ 1..) = accumulation.over().map(|over| over.wholes()) else { return Ok(None) };
            let operands = accumulation.no_operands(&search.input)?;
            let (arguments, _) = accumulation.split(&operands);
            let field = |column: &ArrayRef| Field::new("key", plain_type(column.data_type()).clone(), true);
            let fields = arguments[..1].iter().chain(&arguments[1 + variables..]).map(field).collect_vec();
            Ok(Some(Mutex::new(Table {
                groups: new_group_values(Arc::new(Schema::new(fields)), &GroupOrdering::None)?,
                totals: vec![Vec::new(); variables],
                reservation: MemoryConsumer::new("CrawlExec").register(run.context.memory_pool()),
            })))
        };
        (0..search.aggregates.accumulations().len()).map(table).collect::<Result<_>>().map(Self)
    }

    pub fn are_needed(search: &Search) -> bool {
        search
            .aggregates
            .accumulations()
            .any(|(accumulation, _)| accumulation.over().is_some_and(|over| over.wholes() > 0))
    }

    /// Adds a batch of the population, given what all the accumulations read of it.
    pub fn add(&self, search: &Search, operands: &[ArrayRef]) -> Result<()> {
        for (table, (accumulation, columns)) in self.0.iter().zip(search.aggregates.accumulations()) {
            let Some(table) = table else { continue };
            let (arguments, filter) = accumulation.split(&operands[columns]);
            table.lock().add(arguments, filter.map(|passes| passes.as_boolean().values().clone().into()))?;
        }
        Ok(())
    }

    /// The operands of the accumulation `at` for a batch, with the wholes in place of any keys.
    pub fn filled_in(&self, search: &Search, at: usize, operands: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
        let Some(mut table) = self.0[at].as_ref().map(Mutex::lock) else { return Ok(operands.to_vec()) };
        let (arguments, filter) = search.aggregates.accumulation(at).split(operands);
        let (rows, mut columns) = (table.rows(arguments, None)?, arguments[..=table.totals.len()].to_vec());
        for (totals, own) in table.totals.iter().zip(&arguments[1..]) {
            columns.push(Arc::new(Float64Array::from(own_or_totals(totals, as_float64_array(own)?.values(), &rows))));
        }
        Ok(columns.into_iter().chain(filter.cloned()).collect())
    }

    /// The form in which they travel: the arguments of each table in turn, with a row for each group.
    pub fn into_arrays(self) -> Result<Vec<ArrayRef>> {
        let mut arrays = Vec::new();
        for Table { mut groups, totals, .. } in self.0.into_iter().flatten().map(Mutex::into_inner) {
            let mut keys = groups.emit(EmitTo::All)?;
            keys.splice(1..1, totals.into_iter().map(|totals| Arc::new(Float64Array::from(totals)) as ArrayRef));
            arrays.extend(keys);
        }
        Ok(arrays)
    }

    /// Adds those that another task has found.
    pub fn add_arrays(&self, search: &Search, mut arrays: &[ArrayRef]) -> Result<()> {
        for (table, (accumulation, _)) in self.0.iter().zip(search.aggregates.accumulations()) {
            let Some(table) = table else { continue };
            let arguments = accumulation.split(&accumulation.no_operands(&search.input)?).0.len();
            table.lock().add(arrays.split_off(..arguments).unwrap_or_default(), None)?;
        }
        Ok(())
    }
}
