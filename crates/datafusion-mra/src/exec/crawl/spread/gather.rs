//! The last phase: searches, job by job, the rows that every task has sent to this one.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::TryStreamExt;
use mra_cube::Goal;
use mra_cube::spread::Roster;

use super::Spread;
use super::inbox::Inbox;
use super::parcel::{Kind, Parcel};
use crate::exec::crawl::Search;
use crate::exec::crawl::load::Loaded;
use crate::exec::crawl::output::Output;
use crate::exec::crawl::rows::Rows;
use crate::exec::crawl::totals::Totals;
use crate::exec::plan::{Outlet, Run, joined};

pub(super) async fn run(spread: Arc<Spread>, run: Arc<Run>, outlet: Outlet) -> Result<()> {
    let (mut parcels, mut inbox) = (Parcel::all_for(&run)?, Inbox::new(spread.phase.name(), &run));
    let (search, mut roster, mut totals) = (&spread.crawling.search, None, None::<Totals>);
    while let Some(parcel) = parcels.try_next().await? {
        match parcel.kind() {
            Kind::Job(job) => inbox.push(job, parcel, &run)?,
            Kind::Roster => roster = Some(Roster::from_arrays(&search.spec, &parcel.open()?)),
            // A task that has several parts gets the totals of each, and only one has the slice.
            _ if totals.as_ref().is_some_and(|totals| totals.slice.is_some()) => {}
            _ => totals = Some(Totals::from_arrays(search, parcel.open()?)?),
        }
    }
    let Some((roster, totals)) = roster.zip(totals) else { return Ok(()) };
    joined(SpawnedTask::spawn_blocking(move || search_all(&spread, &roster, &totals, inbox, &run, outlet))).await?
}

/// A top-k search keeps one floor across the jobs. Whatever is below it is not among the best of all tasks either.
fn search_all(
    spread: &Spread,
    roster: &Roster,
    totals: &Totals,
    mut inbox: Inbox,
    run: &Run,
    outlet: Outlet,
) -> Result<()> {
    let _timer = run.baseline.elapsed_compute().timer();
    let output = Output::begin(&spread.crawling, run, outlet, totals)?;
    for (number, job) in spread.jobs(roster)?.into_iter().enumerate() {
        let (Some(parcels), search) = (inbox.take(number), spread.search_of(job.merges)) else { continue };
        let rows = rows(parcels, search, &job.family.attributes(), run)?;
        rows.search(
            &Goal { family: job.family, ..search.goal(totals, output.best.as_ref())? },
            &|cube, part, goal| {
                let mut goal = search.within(cube.values(), goal);
                goal.allowed.extend(roster.allowed(&cube)?);
                output.search(cube, part, &goal)
            },
        )?;
    }
    Ok(())
}

/// Loads the parcels of a job that has these `attributes`.
pub(super) fn rows<'a>(
    parcels: impl Iterator<Item = Result<Parcel>>,
    search: &'a Search,
    attributes: &[usize],
    run: &'a Run,
) -> Result<Rows<'a>> {
    let (mut loaded, mut spiller) = (Loaded::new(search.spec_for(attributes), run, 1), run.spiller());
    for parcel in parcels {
        run.check_cancelled()?;
        loaded.push_portion(&parcel?.open()?)?;
        if !loaded.fits() {
            loaded.make_room(&mut spiller, run)?;
        }
    }
    Rows::new(vec![(loaded, spiller)], search, run)
}
