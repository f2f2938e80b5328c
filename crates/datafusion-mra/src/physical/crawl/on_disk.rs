//! Searches an input that does not fit in memory, a part at a time.
//!
//! All the rows of a region that has some attribute share its value. So the rows are hashed by one
//! attribute into files, each of which holds whole regions of the schemas that have it. The other
//! schemas no longer need that column, which lets more rows merge, and are searched the same way.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::EmitTo;
use futures::TryStreamExt;
use itertools::Itertools;
use mra_cube::{BATCH_BYTES, Cube, Family, Groups, Spec, array_bytes, split_by_hash};
use tokio::runtime::Handle;

use super::external_ranks;
use super::load::{Loaded, numbered};
use super::measures::Source;
use super::part::Part;
use super::search::Search;
use super::wholes::Wholes;
use crate::error::Within;
use crate::expr::Over;
use crate::memory::{ALL_UNITS, ONE_SLICE, Spilled, Spiller, read_all};
use crate::physical::run::Run;
use crate::physical::size::batch_bytes;

/// How many files one is split into.
const FAN_OUT: usize = 16;

/// Searches one part for the regions of a family.
type Visit<'v> = dyn Fn(Cube, &Part, Family) -> Result<()> + 'v;

/// Files of partial aggregates. All its methods block.
pub(crate) struct OnDisk<'a> {
    search: &'a Search,
    wholes: &'a Wholes,
    run: &'a Run,
    files: Vec<Spilled>,
    /// The attributes that have one value throughout.
    constant: Vec<usize>,
    /// How many splits have led to these files.
    depth: u64,
}

impl<'a> OnDisk<'a> {
    pub fn new(search: &'a Search, wholes: &'a Wholes, run: &'a Run, files: Vec<Spilled>) -> Self {
        Self { search, wholes, run, files, constant: Vec::new(), depth: 0 }
    }

    /// `family` lacks the empty schema.
    pub fn search(&self, mut family: Family, visit: &Visit) -> Result<()> {
        while !family.is_empty() {
            let attributes = family.attributes();
            let varying =
                attributes.iter().copied().filter(|attribute| !self.constant.contains(attribute)).collect_vec();
            if varying.is_empty() {
                let (cube, part) = self.one_region(&attributes)?;
                return visit(cube, &part, family);
            }
            let (loaded, is_whole) = self.load(&attributes, self.search.spec_for(&attributes))?;
            if is_whole {
                let (cube, part) = Loaded::into_cube(vec![loaded], self.search, self.wholes, self.run)?;
                return visit(cube, &part, family);
            }
            // An attribute that every schema has leaves none for a later pass.
            let merit = |&attribute: &usize| {
                (family.lacking(attribute).is_ok_and(|rest| rest.is_empty()), loaded.loader.cardinality(attribute))
            };
            let attribute = varying.iter().copied().max_by_key(merit).unwrap_or_default();
            drop(loaded);
            let lacking = family.lacking(attribute)?;
            let having = family.difference(&lacking)?;
            for piece in self.split(attribute, &having.attributes())? {
                piece.search(having.clone(), visit)?;
            }
            family = lacking;
        }
        Ok(())
    }

    /// Gives `each` the rows in full batches, until it returns `false`. Only `attributes` keep their values.
    fn read(&self, attributes: &[usize], mut each: impl FnMut(RecordBatch) -> Result<bool>) -> Result<bool> {
        let (mut batches, mut waiting, mut rows, mut bytes) = (read_all(self.files.clone()), Vec::new(), 0, 0);
        let needed = |(at, column): (usize, &ArrayRef)| -> ArrayRef {
            let is_unread = at < self.search.spec.dimensions.len() && !attributes.contains(&at);
            if is_unread { Arc::new(NullArray::new(column.len())) } else { Arc::clone(column) }
        };
        loop {
            self.run.cancellation.check()?;
            let next = Handle::current().block_on(batches.try_next())?;
            if let Some(batch) = &next {
                let batch = numbered(batch.columns().iter().enumerate().map(needed))?;
                (rows, bytes) = (rows + batch.num_rows(), bytes + batch_bytes(&batch));
                waiting.push(batch);
            }
            let is_full = rows >= self.run.context.session_config().batch_size() || bytes >= BATCH_BYTES / 2;
            if is_full || (next.is_none() && rows > 0) {
                if !each(concat_batches(&waiting[0].schema(), &waiting)?)? {
                    return Ok(false);
                }
                (waiting, rows, bytes) = (Vec::new(), 0, 0);
            }
            if next.is_none() {
                return Ok(true);
            }
        }
    }

    /// As many rows as fit, and whether that is all of them. `spec` may be [without values](Spec::without_values).
    fn load(&self, attributes: &[usize], spec: Spec) -> Result<(Loaded, bool)> {
        let unread = spec.partial_row_counts()..self.search.spec.partial_row_counts();
        let mut loaded = Loaded::new(spec, self.run, 1);
        let is_whole = self.read(attributes, |batch| {
            let columns = Vec::from_iter((0..batch.num_columns()).filter(|column| !unread.contains(column)));
            loaded.push_partial(&batch.project(&columns)?).map(|()| loaded.fits() || loaded.shrinks())
        })?;
        Ok((loaded, is_whole))
    }

    fn split(&self, attribute: usize, kept: &[usize]) -> Result<Vec<Self>> {
        let (mut spillers, mut seen) =
            ((0..FAN_OUT).map(|_| self.run.spiller()).collect_vec(), vec![Vec::new(); FAN_OUT]);
        self.read(kept, |batch| {
            let mut hashes = vec![0; batch.num_rows()];
            create_hashes([batch.column(attribute)], &RandomState::with_seed(self.depth), &mut hashes)?;
            for (spiller, rows) in
                spillers.iter_mut().zip(split_by_hash(&hashes, &mut seen)).filter(|(_, rows)| !rows.is_empty())
            {
                spiller.write(&take_record_batch(&batch, &UInt32Array::from(rows))?)?;
            }
            Ok(true)
        })?;
        let piece = |(mut spiller, seen): (Spiller, Vec<u64>)| {
            let constant = self.constant.iter().copied().chain((seen.len() == 1).then_some(attribute)).collect();
            Ok(Self { files: Vec::from_iter(spiller.finish()?), constant, depth: self.depth + 1, ..*self })
        };
        spillers.into_iter().zip(seen).filter(|(_, seen)| !seen.is_empty()).map(piece).collect()
    }

    /// All the rows as one region, whose `attributes` have one value each. Only its feature tables need to fit.
    pub fn one_region(&self, attributes: &[usize]) -> Result<(Cube, Part<'a>)> {
        let spec = Spec { tracks_rows: false, ..self.search.spec_for(attributes) };
        let (mut loaded, mut is_whole) = self.load(attributes, spec.clone())?;
        let sorts_values = !is_whole && spec.partial_values().next().is_some();
        if sorts_values {
            drop(loaded);
            (loaded, is_whole) = self.load(attributes, spec.without_values())?;
        }
        // Unequal values can have equal hashes, which no split tells apart.
        let is_mixed = attributes.iter().any(|&attribute| loaded.loader.cardinality(attribute) > 1);
        if !is_whole || (is_mixed && (self.search.spec.tracks_rows || sorts_values)) {
            return resources_err!("{ONE_SLICE}");
        }
        if sorts_values {
            // The sort needs the memory of the rows that have not been merged yet.
            loaded.merge();
        }
        let (cube, mut part) = Loaded::into_cube(vec![loaded], self.search, self.wholes, self.run)?;
        let region = cube.population();
        let groups = part.groupings.iter().map(|grouping| Groups::new(&region, grouping.as_ref())).collect_vec();
        let mut known = match sorts_values {
            true => external_ranks::evaluate(&self.files, self.search, &groups, self.run)?,
            false => vec![Vec::new(); groups.len()],
        };
        for ((feature, groups), known) in self.search.features.iter().zip(&groups).zip(&mut known) {
            for at in feature.measures.accumulations() {
                known.push((Source::Accumulated(at), self.accumulate(at, &feature.keys, groups)?));
            }
        }
        part.known = known;
        Ok((cube, part))
    }

    /// Streams the rows through one accumulation. `groups` are those of the `keys` of one region.
    fn accumulate(&self, at: usize, keys: &[usize], groups: &Groups) -> Result<ArrayRef> {
        let Search { spec, aggregates, .. } = self.search;
        let (accumulation, columns) = (aggregates.accumulation(at), aggregates.operand_columns(at));
        let groups_of = groups.finder()?;
        let reservation = MemoryConsumer::new("CrawlExec").register(self.run.context.memory_pool());
        let mut accumulator = accumulation.accumulator()?;
        // An aggregate that counts on sorted rows gets them all at once.
        let (mut batches, mut members) = (Vec::new(), Vec::new());
        self.read(&[], |batch| {
            let all = spec.keys_in(spec.partial_key().map(|key| batch.column(key)));
            let row_groups = groups_of(&keys.iter().map(|&key| Arc::clone(&all[key])).collect_vec(), batch.num_rows())?;
            let operands =
                &self.wholes.filled_in(self.search, at, &batch.columns()[spec.partial_width()..][columns.clone()])?;
            if accumulation.is_ordered() {
                let bytes: usize = operands.iter().map(|column| array_bytes(column)).sum();
                reservation.try_grow(2 * bytes + 32 * row_groups.len()).within(ONE_SLICE)?;
                batches.push(operands.to_vec());
                members.extend(row_groups);
            } else {
                accumulation.feed(accumulator.as_mut(), operands, &row_groups, groups.count())?;
                let has_units = accumulation.over().is_some_and(|over| over != Over::Rows);
                reservation.try_resize(accumulator.size()).within(if has_units { ALL_UNITS } else { ONE_SLICE })?;
            }
            Ok(true)
        })?;
        if !accumulation.is_ordered() {
            return accumulator.evaluate(EmitTo::All);
        }
        let rows = (0..members.len() as u32).collect_vec();
        accumulation.evaluate(&accumulation.operands(&batches)?, &rows, &members, groups.count())
    }
}
