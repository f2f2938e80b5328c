//! Searching more rows than may fit in memory, by the means of a caller that has a memory pool and a disk.

use std::ops::Deref;

use arrow::array::AsArray;
use arrow::datatypes::UInt32Type;

use crate::regions::batch::Pair;
use crate::{Cube, Family, Goal, InputRows, Regions, Result, Sink, Spec, Strategy};

/// One thread's share of some rows.
pub type InputShare<'a> = Box<dyn Iterator<Item = Result<InputRows>> + Send + 'a>;

/// Loads rows, and spills them where they do not fit.
pub trait Host: Sync {
    /// Gives `visit` cubes of `shares` that together have the regions of `family`, each with its part of the family. The
    /// aggregates of `spec` are counts and sums.
    fn cubes(
        &self,
        spec: &Spec,
        shares: Vec<InputShare<'_>>,
        family: Family,
        visit: &dyn Fn(Cube, Family) -> Result<()>,
    ) -> Result<()>;
}

/// Gives the regions of `goal` to the sink that `sink_of` makes for each cube. Returns `false` if one has stopped the search.
pub(super) fn search<S: Deref<Target: Sink + Sized>>(
    host: &dyn Host,
    spec: &Spec,
    shares: Vec<InputShare>,
    goal: &Goal,
    sink_of: impl Fn(&Cube) -> Result<S>,
) -> Result<bool> {
    let goes_on = std::cell::Cell::new(true);
    host.cubes(spec, shares, goal.family.clone(), &|cube, family| {
        let (goal, sink) = (Goal { family, ..goal.clone() }, sink_of(&cube)?);
        goes_on.set(goes_on.get() && cube.search(&goal, Strategy::DepthFirst, &*sink).is_ok());
        Ok(())
    })?;
    Ok(goes_on.get())
}

/// The value of one attribute of one of `regions`, in a dimension whose values are themselves codes.
pub(super) fn value_of(regions: &Regions, &Pair { dimension, code }: &Pair) -> u32 {
    regions.codebook.dimensions[dimension as usize].as_primitive::<UInt32Type>().value(code as usize)
}
