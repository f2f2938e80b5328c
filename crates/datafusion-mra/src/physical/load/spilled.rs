//! Rows that do not fit in memory, and are searched a piece at a time.
//!
//! All the rows of a region that has some attribute share its value. So the rows are hashed by one
//! attribute into files, each of which holds whole regions of the schemas that have it. The other
//! schemas no longer need that column, which lets more rows merge, and are searched the same way.
//!
//! A region with too many rows, such as the population, is streamed through its aggregates, after a sort on disk for a
//! distinct count or quantiles.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{BATCH_BYTES, Family, Spec};

use super::loaded::{Batch, Loaded, Stop};
use crate::memory::{Spilled, Spiller, read_all};
use crate::physical::batch::numbered;
use crate::physical::hash_split::HashSplit;
use crate::physical::run::Run;
use crate::physical::size::batch_bytes;
use crate::threads::block_on;

/// Where the rows are once they have all been loaded.
pub(crate) enum Kept<'a> {
    InMemory(Vec<Loaded>),
    OnDisk(SpilledRows<'a>),
}

impl<'a> Kept<'a> {
    /// Each of `inputs` has what it still holds, and what it has spilled. If any has spilled, all do. It blocks.
    pub fn new(inputs: Vec<(Loaded, Spiller)>, spec: &'a Spec, run: &'a Run) -> Result<Self> {
        let (loaded, mut spillers): (Vec<_>, Vec<_>) = inputs.into_iter().unzip();
        let mut files: Vec<_> = spillers.iter_mut().map(Spiller::finish).flatten_ok().try_collect()?;
        if files.is_empty() {
            return Ok(Self::InMemory(loaded));
        }
        let mut rest = run.spiller();
        loaded.into_iter().try_for_each(|mut loaded| loaded.spill(&mut rest, run))?;
        files.extend(rest.finish()?);
        Ok(Self::OnDisk(SpilledRows { spec, run, files, constant: Vec::new(), depth: 0 }))
    }
}

/// Some of the rows, which hold whole regions of some schemas.
pub(crate) enum Piece<'a> {
    Loaded(Box<Loaded>),
    /// Rows that may not fit, and that have one value of each of these attributes.
    OneRegion(&'a SpilledRows<'a>, &'a [usize]),
}

/// Files of partial aggregates. Its methods block.
pub(crate) struct SpilledRows<'a> {
    spec: &'a Spec,
    run: &'a Run,
    pub files: Vec<Spilled>,
    /// The attributes that have one value throughout.
    constant: Vec<usize>,
    /// How many splits have led to these files.
    depth: u64,
}

impl SpilledRows<'_> {
    /// Gives `visit` pieces that together have the regions of `family` but the empty one, each with its part of the family.
    pub fn search(&self, family: &Family, visit: &dyn Fn(Piece, Family) -> Result<()>) -> Result<()> {
        let mut family = family.difference(&Family::unit())?;
        while !family.is_empty() {
            let attributes = family.attributes();
            let varying =
                attributes.iter().copied().filter(|attribute| !self.constant.contains(attribute)).collect_vec();
            if varying.is_empty() {
                return visit(Piece::OneRegion(self, &attributes), family);
            }
            let (loaded, is_whole) = self.load(&attributes, self.spec.keeping(&attributes))?;
            if is_whole {
                return visit(Piece::Loaded(Box::new(loaded)), family);
            }
            // An attribute that every schema has leaves none for a later pass.
            let preference = |&attribute: &usize| {
                (family.lacking(attribute).is_ok_and(|rest| rest.is_empty()), loaded.loader.cardinality(attribute))
            };
            let attribute = varying.iter().copied().max_by_key(preference).unwrap_or_default();
            drop(loaded);
            let lacking = family.lacking(attribute)?;
            let having = family.difference(&lacking)?;
            for piece in self.split(attribute, &having.attributes())? {
                piece.search(&having, visit)?;
            }
            family = lacking;
        }
        Ok(())
    }

    /// The rows in full batches. Only `attributes` keep their values.
    pub fn batches(&self, attributes: &[usize]) -> BoxStream<'static, Result<RecordBatch>> {
        let unread = Vec::from_iter((0..self.spec.dimensions.len()).filter(|at| !attributes.contains(at)));
        let narrowed = move |batch: Result<RecordBatch>| {
            let needed = |(at, column): (usize, &ArrayRef)| -> ArrayRef {
                if unread.contains(&at) { Arc::new(NullArray::new(column.len())) } else { Arc::clone(column) }
            };
            numbered(batch?.columns().iter().enumerate().map(needed))
        };
        let (batch_size, input) = (self.run.context.session_config().batch_size(), read_all(self.files.clone()));
        let full = stream::try_unfold(input.map(narrowed).fuse(), move |mut input| async move {
            let (mut waiting, mut rows, mut bytes) = (Vec::new(), 0, 0);
            while (rows < batch_size && bytes < BATCH_BYTES / 2)
                && let Some(batch) = input.try_next().await?
            {
                (rows, bytes) = (rows + batch.num_rows(), bytes + batch_bytes(&batch));
                waiting.push(batch);
            }
            let batch = waiting.first().map(|first| concat_batches(&first.schema(), &waiting)).transpose()?;
            Ok(batch.map(|batch| (batch, input)))
        });
        full.boxed()
    }

    /// Gives `each` those [batches](Self::batches).
    pub fn read(&self, attributes: &[usize], mut each: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let each = |batch| std::future::ready(self.run.cancellation.check().and_then(|()| each(batch)));
        block_on(self.batches(attributes).try_for_each(each))
    }

    /// As many rows as fit, and whether that is all of them. `spec` may be [without values](Spec::without_values).
    pub fn load(&self, attributes: &[usize], spec: Spec) -> Result<(Loaded, bool)> {
        let unread = spec.partial_lanes_start()..self.spec.partial_lanes_start();
        let partials = self.batches(attributes).map_ok(|batch| {
            let mut columns = batch.columns().to_vec();
            columns.drain(unread.clone());
            Batch::Partials(columns)
        });
        let loaded = Loaded::new(spec, self.run.budget(1).with_reserve(), self.run);
        let (loaded, stop) = block_on(loaded.load(partials, Stop::default(), self.run))?;
        Ok((loaded, !stop.has_stopped))
    }

    fn split(&self, attribute: usize, kept: &[usize]) -> Result<Vec<Self>> {
        let mut split = HashSplit::new(self.depth, self.run);
        self.read(kept, |batch| split.write(&batch, &[attribute]))?;
        let piece = |(file, has_one_hash): (Spilled, bool)| {
            let constant = self.constant.iter().copied().chain(has_one_hash.then_some(attribute)).collect();
            Self { files: vec![file], constant, depth: self.depth + 1, ..*self }
        };
        Ok(split.finish()?.into_iter().map(piece).collect())
    }
}
