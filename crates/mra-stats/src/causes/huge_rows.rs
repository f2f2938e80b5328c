//! A few huge events, such as orders of a thousand times the usual, can be most of a metric's noise.

use super::Sums;
use super::pairs::are_events;

/// The most cells that are left out.
const MOST_CELLS: usize = 64;
/// A side of a cell is taken to be a huge row if it has under this many effective rows,
const FEW_ROWS: f64 = 3.0;
/// and this share of the squares of all the cells that stay.
const LEAST_SHARE: f64 = 0.1;
/// The effective rows that must stay.
const MANY_ROWS: f64 = 30.0;
/// A second search is worth it if the squares fall by this factor.
const LEAST_GAIN: f64 = 2.0;

/// `cells`, with nothing in those that have a huge row on either side. `None` unless that makes them far less noisy.
pub fn without_huge_rows(cells: &[[Sums; 2]]) -> Option<Vec<[Sums; 2]>> {
    let huge_square = |sides: &[Sums; 2]| {
        sides.iter().filter(|sums| sums.y * sums.y < FEW_ROWS * sums.yy).map(|sums| sums.yy).fold(0.0, f64::max)
    };
    let mut largest = Vec::from_iter(cells.iter().map(huge_square).zip(0..).filter(|(square, _)| *square > 0.0));
    largest.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    largest.truncate(MOST_CELLS);

    let add = |(size, squares): (f64, f64), sums: &Sums| (size + sums.y.abs(), squares + sums.yy);
    let (mut kept, (_, all_squares)) = (cells.to_vec(), cells.iter().flatten().fold((0.0, 0.0), add));
    largest
        .iter()
        .for_each(|&(_, cell)| kept[cell] = cells[cell].map(|sums| Sums { rows: sums.rows, ..Sums::default() }));
    // They are put back from the smallest on, since subtracting huge squares would leave only rounding.
    let (mut size, mut squares) = kept.iter().flatten().fold((0.0, 0.0), add);
    for &(square, cell) in largest.iter().rev() {
        if square > LEAST_SHARE * squares && size * size > MANY_ROWS * squares {
            return (all_squares > LEAST_GAIN * squares && are_events(cells)).then_some(kept);
        }
        kept[cell] = cells[cell];
        (size, squares) = cells[cell].iter().fold((size, squares), add);
    }
    None
}
