//! The rows of one search, wherever they are kept.

use datafusion::common::Result;
use futures::{Stream, StreamExt, stream};
use mra_cube::{Cube, Goal, Regions, Spec};
use parking_lot::Mutex;

use super::message::ShuffleMessage;
use super::part::{Part, Searching};
use crate::memory::Spiller;
use crate::physical::load::loaded::{Batch, Loaded};
use crate::physical::load::spilled::{Kept, Piece, SpilledRows};
use crate::threads::block_on;

/// The loaded rows. All its methods block.
pub(crate) enum SearchInput<'a> {
    InMemory(Box<Cube>, Part<'a>),
    OnDisk(SpilledRows<'a>, Searching<'a>),
}

impl<'a> SearchInput<'a> {
    /// Each of `inputs` has what it still holds, and what it has spilled.
    pub fn new(inputs: Vec<(Loaded, Spiller)>, searching: Searching<'a>) -> Result<Self> {
        match Kept::new(inputs, &searching.crawl.spec, searching.run)? {
            Kept::InMemory(loaded) => {
                searching.part(loaded, true).map(|(cube, part)| Self::InMemory(Box::new(cube), part))
            }
            Kept::OnDisk(rows) => Ok(Self::OnDisk(rows, searching)),
        }
    }

    /// Loads the messages of a job that has these `attributes`, on all threads. With none, they are the population,
    /// and are added to the wholes.
    pub fn of_messages(
        messages: impl Stream<Item = Result<ShuffleMessage>> + Unpin + Send,
        attributes: &[usize],
        searching @ Searching { crawl, wholes, run, threads }: Searching<'a>,
    ) -> Result<Self> {
        let (spec, messages): (Spec, _) = (crawl.spec.keeping(attributes), Mutex::new(messages.fuse()));
        let open = |message: Result<ShuffleMessage>| {
            let columns = spec.partials_keeping(attributes, message?.open()?);
            if attributes.is_empty() {
                wholes.add(crawl, &columns[spec.partial_width()..])?;
            }
            Ok(Batch::Partials(columns))
        };
        let load = |_| {
            let input = stream::iter(std::iter::from_fn(|| block_on(messages.lock().next())).map(open));
            block_on(Loaded::new(spec.clone(), run.budget(threads.count()), run).load(input, run.spiller(), run))
        };
        Self::new(threads.map(0..threads.count(), load).into_iter().collect::<Result<_>>()?, searching)
    }

    pub fn has_any(&self) -> bool {
        !matches!(self, Self::InMemory(cube, _) if cube.rows() == 0)
    }

    /// Lends `read` the empty region.
    pub fn with_population<T>(&self, read: impl FnOnce(&Regions, &Part) -> Result<T>) -> Result<T> {
        match self {
            Self::InMemory(cube, part) => read(&cube.population(), part),
            Self::OnDisk(rows, searching) => {
                searching.one_region(rows, &[]).and_then(|(cube, part)| read(&cube.population(), &part))
            }
        }
    }

    /// Gives `visit` cubes that together have the regions of `goal`, each with its part of the goal.
    pub fn search(self, goal: &Goal, visit: &dyn Fn(Cube, &Part, Goal) -> Result<()>) -> Result<()> {
        match self {
            Self::InMemory(cube, part) => visit(*cube, &part, goal.clone()),
            Self::OnDisk(rows, searching) => rows.search(&goal.family, &|piece, family| {
                let (cube, part) = match piece {
                    Piece::Loaded(loaded) => searching.part(vec![*loaded], true)?,
                    Piece::OneRegion(rows, attributes) => searching.one_region(rows, attributes)?,
                };
                visit(cube, &part, Goal { family, ..goal.clone() })
            }),
        }
    }
}
