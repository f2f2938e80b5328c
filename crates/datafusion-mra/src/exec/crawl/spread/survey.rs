//! The second phase. The first part's task works out the population and the roster, once, for all.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::TryStreamExt;
use mra_cube::spread::Census;

use super::Spread;
use super::inbox::Inbox;
use super::parcel::{Kind, Parcel};
use crate::exec::crawl::totals::Totals;
use crate::exec::plan::{Outlet, Run, joined};

pub(super) async fn run(spread: Arc<Spread>, run: Arc<Run>, outlet: Outlet) -> Result<()> {
    let (mut parcels, mut inbox, mut census) = (Parcel::all_for(&run)?, Inbox::new(spread.phase.name(), &run), None);
    while let Some(parcel) = parcels.try_next().await? {
        match parcel.kind() {
            Kind::Census => {
                census.get_or_insert_with(|| Census::new(&spread.crawling.search.spec)).merge(&parcel.open()?)?
            }
            Kind::Population => inbox.push(0, parcel, &run)?,
            _ => outlet.send(parcel.0).await?,
        }
    }
    let Some(census) = census else { return Ok(()) };
    joined(SpawnedTask::spawn_blocking(move || announce(&spread, &census, inbox, &run, &outlet))).await?
}

fn announce(spread: &Spread, census: &Census, mut inbox: Inbox, run: &Run, outlet: &Outlet) -> Result<()> {
    let _timer = run.baseline.elapsed_compute().timer();
    let population = inbox.take(0);
    let search = spread.search_of(population.is_some());
    let mut totals = Totals::new(search, &super::gather::rows(population.into_iter().flatten(), search, &[], run)?)?;
    let roster = census.roster(&search.within(&census.values()?, search.goal(&totals, None)?))?.to_arrays();
    for part in 0..spread.post.parts() {
        outlet.blocking_send(spread.post.parcel(part, Kind::Roster, roster.clone())?)?;
        outlet.blocking_send(spread.post.parcel(part, Kind::Totals, totals.to_arrays())?)?;
        // The empty region is the first part's slice.
        totals.slice = None;
    }
    Ok(())
}
