//! The rows of one search, wherever they are kept.

use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::{Cube, Family, Goal, Regions, Threads};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::load::Loaded;
use super::message::ShuffleMessage;
use super::on_disk::OnDisk;
use super::part::Part;
use super::search::Search;
use super::wholes::Wholes;
use crate::memory::Spiller;
use crate::physical::run::Run;

/// The loaded rows. All its methods block.
pub(crate) enum SearchInput<'a> {
    InMemory(Box<Cube>, Part<'a>),
    OnDisk(OnDisk<'a>),
}

impl<'a> SearchInput<'a> {
    /// Each of `inputs` has what it still holds, and what it has spilled.
    pub fn new(inputs: Vec<(Loaded, Spiller)>, search: &'a Search, wholes: &'a Wholes, run: &'a Run) -> Result<Self> {
        let (loaded, mut spillers): (Vec<_>, Vec<_>) = inputs.into_iter().unzip();
        let mut files: Vec<_> = spillers.iter_mut().map(Spiller::finish).flatten_ok().try_collect()?;
        if files.is_empty() {
            return Loaded::into_cube(loaded, search, wholes, run)
                .map(|(cube, part)| Self::InMemory(Box::new(cube), part));
        }
        let mut rest = run.spiller();
        loaded.into_iter().try_for_each(|mut loaded| loaded.spill(&mut rest, run))?;
        files.extend(rest.finish()?);
        Ok(Self::OnDisk(OnDisk::new(search, wholes, run, files)))
    }

    /// Loads the messages of a job that has these `attributes`, on all threads. With none, they are the population,
    /// and are added to `wholes`.
    pub fn of_messages(
        messages: impl Iterator<Item = Result<ShuffleMessage>> + Send,
        search: &'a Search,
        attributes: &[usize],
        wholes: &'a Wholes,
        run: &'a Run,
    ) -> Result<Self> {
        let (threads, messages) = (run.context.session_config().target_partitions(), Mutex::new(messages.fuse()));
        let runtime = Handle::current();
        let load = |_| {
            let _runtime = runtime.enter();
            let (mut loaded, mut spiller) = (Loaded::new(search.spec_for(attributes), run, threads), run.spiller());
            let next = || messages.lock().next();
            for message in std::iter::from_fn(next) {
                run.cancellation.check()?;
                loaded.push_portable(&message?.open()?, None)?;
                if attributes.is_empty() {
                    wholes.add(search, loaded.last_operands())?;
                }
                if !loaded.fits() {
                    loaded.make_room(&mut spiller, run)?;
                }
            }
            Ok((loaded, spiller))
        };
        let inputs = Threads::new(threads)?.map(0..threads, load);
        Self::new(inputs.into_iter().collect::<Result<_>>()?, search, wholes, run)
    }

    pub fn has_any(&self) -> bool {
        !matches!(self, Self::InMemory(cube, _) if cube.rows() == 0)
    }

    /// Lends `read` the empty region.
    pub fn with_population<T>(&self, read: impl FnOnce(&Regions, &Part) -> Result<T>) -> Result<T> {
        match self {
            Self::InMemory(cube, part) => read(&cube.population(), part),
            Self::OnDisk(files) => files.one_region(&[]).and_then(|(cube, part)| read(&cube.population(), &part)),
        }
    }

    /// Gives `visit` cubes that together have the regions of `goal`, each with its part of the goal.
    pub fn search(self, goal: &Goal, visit: &dyn Fn(Cube, &Part, Goal) -> Result<()>) -> Result<()> {
        match self {
            Self::InMemory(cube, part) => visit(*cube, &part, goal.clone()),
            Self::OnDisk(files) => files.search(goal.family.difference(&Family::unit())?, &|cube, part, family| {
                visit(cube, part, Goal { family, ..goal.clone() })
            }),
        }
    }
}
