//! Gives a cube the units of its tests.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::error::ArrowError;

use crate::state::ranks::Ranked;
use crate::state::row_ranks::Ranks;
use crate::state::units::{UnitColumns, Units};
use crate::{Cube, Grouping, Result};

impl Cube {
    /// Has the search find the moments of each of `columns`, for [`Groups::unit_moments`](crate::Groups::unit_moments).
    /// The cube must [track its rows](crate::Spec::tracks_rows), and goes on reporting them only if `needs_rows`.
    /// The moments will be read by these `groupings` alone.
    pub fn add_units(
        &mut self,
        columns: Vec<UnitColumns>,
        needs_rows: bool,
        groupings: &[Option<Grouping>],
    ) -> Result<()> {
        let Some(codebook) = Arc::get_mut(&mut self.codebook).filter(|_| self.spec.tracks_rows) else {
            return Err(ArrowError::InvalidArgumentError("units need a new cube that tracks its rows".into()));
        };
        let orders = &mut codebook.orders;
        let mut coded: Vec<(ArrayRef, Arc<Ranks>)> = Vec::new();
        for columns in columns {
            let mut ranks_of = |units: &ArrayRef| -> Result<Arc<Ranks>> {
                if let Some((_, ranks)) = coded.iter().find(|(known, _)| known == units) {
                    return Ok(Arc::clone(ranks));
                }
                let ranks = self.threads.run(|| Ranks::of_column(units, &self.spec.thresholds))?;
                // A distinct count of the units has sorted the rows already.
                let position = orders.iter().position(|known| known.groups_as(&ranks)).unwrap_or(orders.len());
                orders.extend((position == orders.len()).then(|| Arc::new(ranks)));
                coded.push((Arc::clone(units), Arc::clone(&orders[position])));
                Ok(Arc::clone(&orders[position]))
            };
            let ranks = columns.units.as_ref().map(&mut ranks_of).transpose()?;
            codebook.units.push(Units::new(columns, ranks, &codebook.row_keys));
        }
        self.keeps_cells = groupings.iter().flatten().all(|grouping| grouping.is_identity);
        self.sorts_rows = codebook.ranked.iter().all(Ranked::can_be_tallied) && !needs_rows && self.keeps_cells;
        Ok(())
    }
}
