//! Causes among events that move together, such as the rooms of a group booking.
//!
//! One level of noise for all the cells would take a few such groups for a cause, and would hide a real one among the quiet
//! cells. [Segments](crate::segments) allow for that, so the causes are segments whose conditions are single values.

use super::pairs::{self, Pairing};
use super::{Cause, Cells, Lattice, PROPOSALS, Region, are_nested, covers};
use crate::segments::{self, Condition, Dimension, Table, Test};

/// `None` unless the rows outside the causes that were `found` are such events.
pub(super) fn causes<E>(
    cells: &Cells,
    found: &[Cause],
    most: usize,
    lattice: &Lattice<E>,
) -> Result<Option<Vec<Cause>>, E> {
    let dimension = |(source, (codes, &choices)): (usize, (&Vec<u32>, &usize))| {
        let count = codes.iter().max().map_or(0, |last| last + 1);
        Dimension { source, codes: count, named: count.min(cells.named[source]), choices, digits: Vec::new() }
    };
    let dimensions = Vec::from_iter(cells.codes.iter().zip(cells.cardinalities).enumerate().map(dimension));
    let table = Table {
        dimensions: &dimensions,
        codes: cells.codes,
        sides: &cells.sides,
        is_ratio: cells.is_ratio,
        is_plain: true,
        least_excess: 1.0,
    };
    let is_outside = |cell: &u32| !found.iter().any(|cause| covers(&cause.region, cells.codes, *cell as usize));
    if !segments::has_clusters(&table, (0..cells.sides.len() as u32).filter(is_outside).collect()) {
        return Ok(None);
    }
    let pairs = pairs::of(cells, Pairing::WithPopulation);
    let regions = lattice(&pairs::scoring(&pairs, &vec![0; pairs.len()]), PROPOSALS)?;
    let condition = |&(dimension, code): &(usize, u32)| Condition { dimension, test: Test::Among(vec![code]) };
    let proposals = Vec::from_iter(
        regions.iter().filter(|region| region.len() <= 3).map(|region| region.iter().map(condition).collect()),
    );
    let value = |Condition { dimension, test }: &Condition| {
        if let Test::Among(codes) = test { Some((*dimension, codes[0])) } else { None }
    };
    let mut causes: Vec<Cause> = Vec::new();
    for (segment, evidence) in segments::explain(&table, &proposals, most) {
        let region: Region = segment.iter().filter_map(value).collect();
        // A later segment leaves out the rows of an earlier one, so of two that are nested it is the wider.
        let within =
            causes.extract_if(.., |cause| are_nested(&cause.region, &region)).map(|cause| cause.evidence).sum::<f64>();
        causes.push(Cause { region, evidence: evidence + within });
    }
    causes.sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
    Ok(Some(causes))
}
