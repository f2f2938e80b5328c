//! Merged cells, whose value is stored in their top left corner alone.
//!
//! A label that is merged over several rows holds for each of them. An amount that is merged so, such as the price of
//! an order beside its items, must be counted once.
//!
//! A number is repeated in the first column. So, with a notice, are years, and whole numbers that divide the merged
//! cells on their left. Any other is read once, with a notice that suggests `fill`. A cell that is merged over columns
//! is read in the first.

use std::collections::BTreeMap;

use calamine::{Dimensions, Sheets};

use super::grid::{Cell, Grid};
use super::traces::Traces;
use super::{MOST_BYTES, Workbook, too_large};
use crate::error::Result;
use crate::source::Stop;
use crate::stored::Stored;
use crate::{Decimal, numbers};

pub(super) const UNREAD: &str = "the workbook has cells that are merged over several rows, which are read in the first \
    alone; pass fill => '…' to repeat them, or save it as .xlsx";

/// `None` if the sheet may have some, but calamine does not give them, as for OpenDocument.
pub(super) fn ranges(workbook: &mut Workbook, name: &str, traces: &Traces) -> Result<Option<Vec<Dimensions>>> {
    Ok(Some(match workbook {
        Sheets::Xlsx(_) | Sheets::Ods(_) if !traces.has_merges => Vec::new(),
        Sheets::Xlsx(workbook) => workbook.merge_cells_by_sheet_name(name).map_err(calamine::Error::from)?,
        Sheets::Xlsb(workbook) => workbook.merge_cells_by_sheet_name(name).map_err(calamine::Error::from)?,
        Sheets::Xls(workbook) => workbook.merge_cells_by_sheet_name(name).map_err(calamine::Error::from)?,
        Sheets::Ods(_) => return Ok(None),
    }))
}

/// A value, with the last row and column that it covers.
pub(super) struct Merge {
    pub cell: Cell,
    pub end: (u32, u32),
}

/// The cells that `merges` cover, in the rows and columns of `grid` that have a cell.
pub(super) fn covered(grid: &Grid, merges: &[Merge], stop: &Stop) -> Result<Vec<Cell>> {
    let rows = Vec::from_iter(grid.rows().map(|row| row[0].row));
    let (of_numbers, mut cells) = (below_numbers(grid, merges), Vec::new());
    for Merge { cell, end } in merges {
        stop.check()?;
        let below = if number(grid, cell).is_some() { of_numbers.get(&cell.column).copied() } else { None };
        for &row in within(&rows, cell.row, end.0) {
            for &column in within(&grid.columns, cell.column, end.1) {
                let stored = match below {
                    _ if column != cell.column => Stored::Beside,
                    _ if row == cell.row => continue,
                    Some(Stored::Number) | None => cell.stored,
                    // Only a number that is spelt as a stored one can be marked as repeated.
                    Some(Stored::Repeated) if grid.text(cell).parse::<i64>().is_err() && !cell.stored.is_number() => {
                        Stored::Below
                    }
                    Some(other) => other,
                };
                let place = if matches!(stored, Stored::Beside | Stored::Below) { 0..0 } else { cell.place.clone() };
                cells.push(Cell { row, column, stored, place });
            }
            if size_of_val(&cells[..]) > MOST_BYTES {
                return too_large();
            }
        }
    }
    Ok(cells)
}

fn within(sorted: &[u32], first: u32, last: u32) -> &[u32] {
    let rest = &sorted[sorted.partition_point(|known| *known < first)..];
    &rest[..rest.partition_point(|known| *known <= last)]
}

fn number(grid: &Grid, cell: &Cell) -> Option<numbers::Number> {
    let parsed = [Decimal::Point, Decimal::Comma].into_iter().find_map(|mark| numbers::parse(grid.text(cell), mark));
    parsed.filter(|number| !number.is_code)
}

/// For each column in which numbers are merged over rows, what the rows below them get. Numbers that start their
/// rows are labels, unless perhaps they have fractions. Years likely are, as are whole numbers that divide the merged
/// cells on their left.
fn below_numbers(grid: &Grid, merges: &[Merge]) -> BTreeMap<u32, Stored> {
    let tall = || merges.iter().filter(|merge| merge.end.0 > merge.cell.row);
    let by_place = BTreeMap::from_iter(tall().map(|merge| ((merge.end.1, merge.cell.row), merge.end.0)));
    let divides_left = |Merge { cell, end }: &Merge| {
        let left = *grid.columns[..grid.columns.partition_point(|column| *column < cell.column)].last()?;
        let (&(_, top), &bottom) = by_place.range((left, 0)..=(left, cell.row)).next_back()?;
        (bottom >= end.0).then_some((top, bottom) != (cell.row, end.0))
    };
    let starts_row = |cell: &Cell| {
        let first = grid.cells.get(grid.cells.partition_point(|other| other.row < cell.row));
        first.is_none_or(|first| first.row > cell.row || first.column >= cell.column)
    };
    let mut columns: BTreeMap<u32, Vec<_>> = BTreeMap::new();
    for (merge, number) in tall().filter_map(|merge| Some((merge, number(grid, &merge.cell)?))) {
        columns.entry(merge.cell.column).or_default().push((merge, number.integer.filter(|_| number.unit.is_none())));
    }
    let below = |merges: &[(&Merge, Option<i64>)]| {
        let are_years = merges.iter().all(|(_, whole)| whole.is_some_and(|year| (1900..2100).contains(&year)));
        let divisions: Option<Vec<_>> = merges.iter().map(|(merge, _)| divides_left(merge)).collect();
        let are_whole = merges.iter().all(|(_, whole)| whole.is_some());
        let are_first = merges.iter().all(|(merge, _)| starts_row(&merge.cell) && divides_left(merge).is_none());
        if are_first && (are_whole || merges.iter().all(|(merge, _)| !merge.cell.stored.is_number())) {
            Stored::Number
        } else if are_first || are_years || (are_whole && divisions.is_some_and(|divisions| divisions.contains(&true)))
        {
            Stored::Repeated
        } else {
            Stored::Below
        }
    };
    columns.iter().map(|(column, merges)| (*column, below(merges))).collect()
}
