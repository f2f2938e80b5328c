//! The third phase: deals this task's rows out for every job.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::TryStreamExt;
use itertools::Itertools;
use mra_cube::spread::{Job, Roster, Share};

use super::Spread;
use super::deal::Hand;
use super::inbox::Inbox;
use super::parcel::{Kind, Parcel};
use crate::exec::crawl::load::Loaded;
use crate::exec::plan::{Outlet, Run, joined};

/// Rows and groups are numbered in 32 bits.
const MOST_ROWS: usize = 1 << 31;

pub(super) async fn run(spread: Arc<Spread>, run: Arc<Run>, outlet: Outlet) -> Result<()> {
    let (mut parcels, mut inbox, mut roster) = (Parcel::all_for(&run)?, Inbox::new(spread.phase.name(), &run), None);
    while let Some(parcel) = parcels.try_next().await? {
        match parcel.kind() {
            Kind::Share => inbox.push(0, parcel, &run)?,
            kind => {
                if kind == Kind::Roster {
                    roster = Some(Roster::from_arrays(&spread.crawling.search.spec, &parcel.open()?));
                }
                outlet.send(parcel.0).await?;
            }
        }
    }
    let Some(roster) = roster else { return Ok(()) };
    joined(SpawnedTask::spawn_blocking(move || scatter(&spread, &roster, inbox, &run, &outlet))).await?
}

/// Takes as many rows at a time as fit, since the more there are, the better they merge.
fn scatter(spread: &Spread, roster: &Roster, mut inbox: Inbox, run: &Run, outlet: &Outlet) -> Result<()> {
    let (_timer, spec) = (run.baseline.elapsed_compute().timer(), &spread.crawling.search.spec);
    let (jobs, mut parcels) = (spread.jobs(roster)?, inbox.take(0).into_iter().flatten().peekable());
    let rows_sent = MetricBuilder::new(&run.metrics).counter("rows_sent", run.partition);
    let mut loaded = Loaded::new(spec.clone(), run, 2);
    while parcels.peek().is_some() {
        loaded.loader = roster.loader(spec)?;
        for parcel in parcels.by_ref() {
            run.check_cancelled()?;
            loaded.push_portion(&parcel?.open()?)?;
            if !loaded.fits() || loaded.loader.rows() >= MOST_ROWS {
                break;
            }
        }
        let (loader, operands) = loaded.take();
        let share = Share::new(spec, loader, spread.post.parts())?;
        rows_sent.add(deal_all(&Hand { spread, run, share: &share, operands: &operands }, &jobs, outlet)?);
    }
    Ok(())
}

/// Each thread takes the next job, from the finest down, as those take longest.
fn deal_all(hand: &Hand, jobs: &[Job], outlet: &Outlet) -> Result<usize> {
    let taken = AtomicUsize::new(0);
    let next = || jobs.len().checked_sub(1 + taken.fetch_add(1, Ordering::Relaxed));
    let work =
        || std::iter::from_fn(next).map(|job| hand.deal(&jobs[job], Kind::Job(job), outlet)).sum::<Result<usize>>();
    std::thread::scope(|scope| {
        let threads = hand.run.context.session_config().target_partitions().min(jobs.len());
        let others = (1..threads).map(|_| scope.spawn(work)).collect_vec();
        let others =
            others.into_iter().map(|other| other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        std::iter::once(work()).chain(others).sum()
    })
}
