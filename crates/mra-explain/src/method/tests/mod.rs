//! The method on simulated tables of four dimensions.

mod causes;
mod segments;

use std::collections::BTreeMap;

use rand::prelude::*;

use super::*;

/// A cell, whether it is on the test side, a numerator and a denominator.
type Row = ([u32; 4], bool, f64, f64);

fn normal(rng: &mut StdRng) -> f64 {
    (0..12).map(|_| rng.random::<f64>()).sum::<f64>() - 6.0
}

/// The segments of `rows`. Unless the language `is_plain`, the last dimension has ranges.
fn selected(rows: &[Row], kind: Kind, is_plain: bool) -> Vec<Segment> {
    let mut cells: BTreeMap<[u32; 4], Sides> = BTreeMap::new();
    for &(cell, is_test, y, n) in rows {
        let sums = &mut cells.entry(cell).or_default()[usize::from(is_test)];
        *sums = *sums + Sums::of_equal_rows(1.0, y, if kind == Kind::Numerator { 1.0 } else { n });
    }
    let codes: Vec<Vec<u32>> = (0..4).map(|at| cells.keys().map(|cell| cell[at]).collect()).collect();
    let dimension = |source: usize| {
        let (codes, is_ordered) = (codes[source].iter().max().unwrap() + 1, source == 3 && !is_plain);
        let digits = vec![2; if is_ordered { codes as usize } else { 0 }];
        Dimension { source, codes, named: if is_ordered { 0 } else { codes }, choices: codes as usize, digits }
    };
    let (dimensions, sides) = ([0, 1, 2, 3].map(dimension), Vec::from_iter(cells.into_values()));
    let language = Language { most_conditions: 3 + usize::from(is_plain), is_plain, direction: None };
    let question = Question::new(
        Table { dimensions: &dimensions, codes: &codes, cells: sides.len() },
        language,
        &[(kind, &sides)],
    );
    question.segments(5).unwrap().into_iter().map(|(segment, _)| segment).collect()
}

fn kind(is_ratio: bool) -> Kind {
    if is_ratio { Kind::Ratio } else { Kind::Numerator }
}

fn fits(segment: &Segment, cell: [u32; 4]) -> bool {
    segment.iter().all(|own| own.test.holds(cell[own.dimension]))
}
