//! Loads the searches that `mra-explain` makes, as a crawl's is loaded.

use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result, resources_err};
use futures::stream;
use mra_cube::{Cube, Family, Host, InputShare, Spec, Threads};

use super::loaded::{Batch, Loaded};
use super::spilled::{Kept, Piece};
use crate::memory::ONE_SLICE;
use crate::physical::run::Run;
use crate::threads::block_on;

pub(crate) struct SpillingHost<'a> {
    pub run: &'a Run,
    pub threads: &'a Threads,
}

type Visit<'a> = dyn Fn(Cube, Family) -> Result<(), ArrowError> + 'a;

/// The error that has been through a leaf crate as `error`.
pub(crate) fn unwrapped(error: ArrowError) -> DataFusionError {
    match error {
        ArrowError::ExternalError(inner) => inner.downcast().map_or_else(DataFusionError::External, |own| *own),
        other => other.into(),
    }
}

impl Host for SpillingHost<'_> {
    fn cubes(&self, spec: &Spec, shares: Vec<InputShare>, family: Family, visit: &Visit) -> Result<(), ArrowError> {
        Ok(self.search(spec, shares, family, visit)?)
    }
}

impl SpillingHost<'_> {
    fn search(&self, spec: &Spec, shares: Vec<InputShare>, family: Family, visit: &Visit) -> Result<()> {
        let (&Self { run, threads }, sharers) = (self, shares.len());
        let load = |share: InputShare| {
            let input = stream::iter(share.map(|rows| rows.map(Batch::Rows).map_err(unwrapped)));
            block_on(Loaded::new(spec.clone(), run.budget(sharers), run).load(input, run.spiller(), run))
        };
        let search = |loaded: Vec<Loaded>, family: Family| {
            let (cube, _remains) = Loaded::into_cube(loaded, spec, threads)?;
            visit(cube, family).map_err(unwrapped)
        };
        match Kept::new(threads.map(shares, load).into_iter().collect::<Result<_>>()?, spec, run)? {
            Kept::InMemory(loaded) => search(loaded, family),
            Kept::OnDisk(rows) => rows.search(&family, &|piece, family| match piece {
                Piece::Loaded(loaded) => search(vec![*loaded], family),
                Piece::OneRegion(rows, attributes) => match rows.load(attributes, spec.keeping(attributes))? {
                    (loaded, true) => search(vec![loaded], family),
                    (_, false) => resources_err!("{ONE_SLICE}"),
                },
            }),
        }
    }
}
