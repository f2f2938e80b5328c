//! The empty region.

use crate::state::lanes::Fold;
use crate::{Cube, Regions};

impl Cube {
    /// The empty region, which exists even when there are no rows.
    pub fn population(&self) -> Regions {
        let shape = self.codebook.lanes.shape;
        let places: Vec<usize> = (0..shape.width).collect();
        let key = self.codebook.key_count().map(|_| self.codebook.dimensions.len());
        let states = self.threads.run(|| self.states_by(key, &places, 1));
        let mut population = Regions::new(&self.codebook);
        let mut total = vec![0; shape.width];
        for (state, code) in states.chunks_exact(shape.width).zip(0..).filter(|(state, _)| state[0] != 0) {
            shape.fold(&mut total, state);
            if key.is_some() {
                population.push_cell(code, state);
            }
        }
        if self.tracks_rows {
            population.push_rows(0..self.rows as u32);
        }
        for (at, units) in self.codebook.units.iter().enumerate().filter(|_| self.keeps_cells) {
            let states_in = |groups: &[u32], count: usize| {
                self.threads.run(|| units.of_all(self.rows, groups, count, &self.spec.thresholds))
            };
            if units.is_wanted[0] {
                population.tallied[0].units[at] = states_in(&[], 1);
            }
            if let Some(keys) = self.codebook.key_count().filter(|_| units.is_wanted[1]) {
                let states = states_in(&self.codebook.row_keys, keys);
                let filled = population
                    .cell_keys
                    .iter()
                    .flat_map(|&key| &states[key as usize * units.width()..][..units.width()]);
                population.tallied[1].units[at].extend(filled);
                population.tallied[1].shared[at].push(units.spans_keys);
            }
        }
        population.finish_region(&[], &total);
        population
    }
}
