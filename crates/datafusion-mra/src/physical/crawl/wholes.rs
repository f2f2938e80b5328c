//! Each unit's totals in the population, which a test needs where a unit has rows both inside and outside a region.
//!
//! They are added up as the population's rows load, and every part of the search then looks up those of its own rows.
//!
//! They are in a few tables by hash, so that the threads seldom wait, and stay in memory while the rows spill.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, UInt32Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::common::cast::as_float64_array;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use itertools::Itertools;
use mra_cube::units::{add_to_totals, replace_by_totals, rows_by_hash, with_groups};
use mra_cube::{canonical, decoded, plain_type};
use parking_lot::Mutex;

use super::compiled::CompiledCrawl;
use crate::error::Within;
use crate::memory::{ALL_UNITS, count_if_room, share_of_half};
use crate::physical::accumulate::all_joined;
use crate::physical::run::Run;

/// More would leave each too few of a batch's rows.
const MOST_SHARDS: usize = 32;

/// The totals of some of the units.
struct Shard {
    /// Numbers each combination of a unit and the keys.
    groups: Box<dyn GroupValues>,
    /// For each variable, each group's total.
    totals: Vec<Vec<f64>>,
    reservation: MemoryReservation,
}

/// The totals for one accumulation. It reads its *arguments*: the unit, the variables, and then the keys.
struct Table {
    variables: usize,
    /// Units are divided among these by hash, so that threads seldom wait for each other.
    shards: Vec<Mutex<Shard>>,
    /// A shard's part of the half of the pool that is not the loaders'. It may hold that even while other operators have the room.
    assured_bytes: usize,
}

impl Table {
    /// Gives `visit` each shard with its rows, each with its group. Those are the `valid` rows whose unit is not NULL.
    fn for_each_shard(
        &self,
        arguments: &[ArrayRef],
        valid: Option<&NullBuffer>,
        mut visit: impl FnMut(&mut Shard, &[(u32, u32)]) -> Result<()>,
    ) -> Result<()> {
        let columns = arguments[..1].iter().chain(&arguments[1 + self.variables..]);
        let columns: Vec<ArrayRef> =
            columns.map(|column| decoded(column).map(|plain| canonical(&plain))).try_collect()?;
        let (mut hashes, mut groups) = (vec![0; columns[0].len()], Vec::new());
        create_hashes(&columns[..1], &RandomState::default(), &mut hashes)?;
        let valid = NullBuffer::union(valid, columns[0].logical_nulls().as_ref());
        for (shard, rows) in self.shards.iter().zip(rows_by_hash(&hashes, valid.as_ref(), self.shards.len())) {
            let rows = UInt32Array::from(rows);
            let columns = take_arrays(&columns, &rows, None)?;
            let shard = &mut *shard.lock();
            shard.groups.intern(&columns, &mut groups)?;
            shard.totals.iter_mut().for_each(|totals| totals.resize(shard.groups.len(), 0.0));
            visit(shard, &with_groups(rows.values(), &groups))?;
        }
        Ok(())
    }

    fn add(&self, arguments: &[ArrayRef], valid: Option<NullBuffer>) -> Result<()> {
        let variables = &arguments[1..=self.variables];
        let valid = variables.iter().fold(valid, |valid, column| NullBuffer::union(valid.as_ref(), column.nulls()));
        self.for_each_shard(arguments, valid.as_ref(), |shard, rows| {
            for (totals, values) in shard.totals.iter_mut().zip(variables) {
                add_to_totals(totals, as_float64_array(values)?.values(), rows);
            }
            let bytes = shard.groups.size() + shard.totals.iter().map(|totals| 8 * totals.capacity()).sum::<usize>();
            if bytes > self.assured_bytes {
                return shard.reservation.try_resize(bytes).within(ALL_UNITS);
            }
            count_if_room(&shard.reservation, bytes);
            Ok(())
        })
    }

    /// For each variable, the total of each row's unit. A row whose unit is NULL is a unit by itself.
    fn look_up(&self, arguments: &[ArrayRef]) -> Result<Vec<Vec<f64>>> {
        let own = arguments[1..=self.variables].iter().map(|own| Ok(as_float64_array(own)?.values().to_vec()));
        let mut wholes: Vec<Vec<f64>> = own.collect::<Result<_>>()?;
        self.for_each_shard(arguments, None, |shard, rows| {
            wholes.iter_mut().zip(&shard.totals).for_each(|(wholes, totals)| replace_by_totals(wholes, totals, rows));
            Ok(())
        })?;
        Ok(wholes)
    }

    /// Arguments with a row for each group.
    fn into_arguments(self) -> Result<Vec<ArrayRef>> {
        let of_shard = |Shard { mut groups, totals, .. }| {
            let mut keys = groups.emit(EmitTo::All)?;
            keys.splice(1..1, totals.into_iter().map(floats));
            Ok(keys)
        };
        let each: Vec<_> = self.shards.into_iter().map(Mutex::into_inner).map(of_shard).collect::<Result<_>>()?;
        all_joined(&each)
    }
}

fn floats(values: Vec<f64>) -> ArrayRef {
    Arc::new(Float64Array::from(values))
}

/// For each accumulation, its table if it needs one.
pub(crate) struct Wholes(Vec<Option<Table>>);

impl Wholes {
    /// Those of no rows.
    pub fn new(crawl: &CompiledCrawl, run: &Run) -> Result<Self> {
        let table = |at: usize| {
            let accumulation = crawl.aggregates.accumulation(at);
            let Some(variables @ 1..) = accumulation.over().map(|over| over.wholes()) else { return Ok(None) };
            let operands = accumulation.no_operands(&crawl.input)?;
            let (arguments, _) = accumulation.split(&operands);
            let field = |column: &ArrayRef| Field::new("key", plain_type(column.data_type()).clone(), true);
            let fields = arguments[..1].iter().chain(&arguments[1 + variables..]).map(field).collect_vec();
            let schema = Arc::new(Schema::new(fields));
            let shard = |_| {
                Ok(Mutex::new(Shard {
                    groups: new_group_values(Arc::clone(&schema), &GroupOrdering::None)?,
                    totals: vec![Vec::new(); variables],
                    reservation: MemoryConsumer::new("CrawlExec").register(run.context.memory_pool()),
                }))
            };
            let shards = (2 * run.context.session_config().target_partitions()).clamp(1, MOST_SHARDS);
            let assured_bytes =
                share_of_half(&run.context, shards * crawl.aggregates.accumulations().len()).unwrap_or(0);
            Ok(Some(Table { variables, shards: (0..shards).map(shard).collect::<Result<_>>()?, assured_bytes }))
        };
        (0..crawl.aggregates.accumulations().len()).map(table).collect::<Result<_>>().map(Self)
    }

    pub fn are_needed(crawl: &CompiledCrawl) -> bool {
        crawl
            .aggregates
            .accumulations()
            .any(|(accumulation, _)| accumulation.over().is_some_and(|over| over.wholes() > 0))
    }

    /// Adds a batch of the population, given what all the accumulations read of it.
    pub fn add(&self, crawl: &CompiledCrawl, operands: &[ArrayRef]) -> Result<()> {
        for (table, (accumulation, columns)) in self.0.iter().zip(crawl.aggregates.accumulations()) {
            let Some(table) = table else { continue };
            let (arguments, filter) = accumulation.split(&operands[columns]);
            table.add(arguments, filter.map(|passes| passes.as_boolean().values().clone().into()))?;
        }
        Ok(())
    }

    /// The operands of the accumulation `at` for a batch, with the wholes in place of any keys.
    pub fn filled_in(&self, crawl: &CompiledCrawl, at: usize, operands: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
        let Some(table) = &self.0[at] else { return Ok(operands.to_vec()) };
        let (arguments, filter) = crawl.aggregates.accumulation(at).split(operands);
        let wholes = table.look_up(arguments)?.into_iter().map(floats);
        Ok(arguments[..=table.variables].iter().cloned().chain(wholes).chain(filter.cloned()).collect())
    }

    /// The form in which they travel: the arguments of each table in turn, with a row for each group.
    pub fn into_arrays(self) -> Result<Vec<ArrayRef>> {
        self.0.into_iter().flatten().map(Table::into_arguments).flatten_ok().collect()
    }

    /// Adds those that another task has found.
    pub fn add_arrays(&self, crawl: &CompiledCrawl, mut arrays: &[ArrayRef]) -> Result<()> {
        for (table, (accumulation, _)) in self.0.iter().zip(crawl.aggregates.accumulations()) {
            let Some(table) = table else { continue };
            let arguments = accumulation.split(&accumulation.no_operands(&crawl.input)?).0.len();
            table.add(arrays.split_off(..arguments).unwrap_or_default(), None)?;
        }
        Ok(())
    }
}
