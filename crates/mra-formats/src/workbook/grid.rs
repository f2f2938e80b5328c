//! The cells of one sheet, each as text with the type that it was stored in.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::ops::{Range, RangeInclusive};

use calamine::{Data, ExcelDateTime, ExcelDateTimeType, Reader, Sheets};
use chrono::NaiveTime;
use foldhash::HashMap;

use super::formulas::Formulas;
use super::merges::{self, Merge};
use super::traces::Traces;
use super::{MOST_BYTES, Workbook, too_large};
use crate::dates;
use crate::error::{Result, fail};
use crate::source::Stop;
use crate::stored::Stored;

#[derive(Clone, Debug)]
pub(crate) struct Cell {
    /// Both count from 0.
    pub row: u32,
    pub column: u32,
    pub stored: Stored,
    /// Where it is in the grid's text.
    pub(super) place: Range<u32>,
}

impl Cell {
    pub(super) fn has_value(&self) -> bool {
        !self.place.is_empty()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Grid {
    pub(super) text: String,
    /// Those that have a value or are merged with one, row by row.
    pub cells: Vec<Cell>,
    /// The columns that have a cell, in order.
    pub columns: Vec<u32>,
    pub(super) counts_from_1904: bool,
    /// That of the whole file.
    pub checksum: u32,
    pub notices: Vec<String>,
}

impl Grid {
    pub(super) fn read(
        workbook: &mut Workbook,
        name: &str,
        traces: &Traces,
        range: Option<&str>,
        stop: &Stop,
    ) -> Result<Self> {
        let Some([rows, columns]) = rectangle(range.unwrap_or("A1:XFD")) else {
            return fail!("range: expected two corners, as in 'B3:F20' or 'B3:F'");
        };
        let mut grid = Self { counts_from_1904: counts_from_1904(workbook), ..Self::default() };
        let is_wanted = |row: u32, column: u32| rows.contains(&row) && columns.contains(&column);
        let merged = merges::ranges(workbook, name, traces)?;
        // A range may start inside merged cells.
        let corners: HashMap<_, _> = merged.iter().flatten().map(|range| (range.start, range.end)).collect();
        let (mut merges, mut formulas) = (Vec::new(), Formulas::default());
        each_cell(workbook, name, |(row, column), value, is_formula| {
            let (is_wanted, end) = (is_wanted(row, column), corners.get(&(row, column)));
            if is_wanted && is_formula {
                formulas.add((row, column), value);
            }
            if let Some(cell) = (is_wanted || end.is_some()).then(|| grid.cell(row, column, value)).flatten() {
                merges.extend(end.map(|end| Merge { cell: cell.clone(), end: *end }));
                grid.cells.extend(is_wanted.then_some(cell));
            }
            if grid.text.len() > MOST_BYTES { too_large() } else { stop.check() }
        })?;
        grid.sort();
        let reaches_in = |merge: &&Merge| {
            merge.cell.row < *rows.start() && is_wanted(merge.end.0.min(*rows.end()), merge.cell.column)
        };
        let with_values = grid.cells.iter().chain(merges.iter().filter(reaches_in).map(|merge| &merge.cell));
        grid.columns = Vec::from_iter(BTreeSet::from_iter(with_values.map(|cell| cell.column)));
        // Each row is read with a field for every column.
        if grid.rows().count().saturating_mul(grid.columns.len()) > MOST_BYTES {
            return too_large();
        }
        grid.cells.extend(merges::covered(&grid, &merges, stop)?);
        grid.sort();
        grid.notices.extend(formulas.notice(traces.asks_to_compute));
        grid.notices.extend(merged.is_none().then(|| merges::UNREAD.into()));
        Ok(grid)
    }

    /// Adds its text, unless it is empty.
    fn cell(&mut self, row: u32, column: u32, value: &Data) -> Option<Cell> {
        let start = self.text.len();
        if write(&mut self.text, value).is_err() || self.text.len() == start {
            return None;
        }
        let is_date = || dates::readings(&self.text[start..]).iter().all(Option::is_some);
        let stored = match value {
            Data::Int(_) => Stored::Number,
            Data::Float(number) if number.is_finite() => Stored::Number,
            Data::DateTime(_) | Data::DateTimeIso(_) if is_date() => Stored::Date,
            _ => Stored::Text,
        };
        Some(Cell { row, column, stored, place: start as u32..self.text.len() as u32 })
    }

    /// Of the cells in one place, the first stays.
    fn sort(&mut self) {
        self.cells.sort_by_key(|cell| (cell.row, cell.column));
        self.cells.dedup_by_key(|cell| (cell.row, cell.column));
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &[Cell]> {
        self.cells.chunk_by(|a, b| a.row == b.row)
    }

    pub fn text(&self, cell: &Cell) -> &str {
        &self.text[cell.place.start as usize..cell.place.end as usize]
    }

    /// The date that a count of days stands for in this workbook, to the second.
    pub fn date(&self, days: &str) -> Option<String> {
        dates::serial(days)?;
        let (days, mut text) = ((days.parse::<f64>().ok()? * 86_400.0).round() / 86_400.0, String::new());
        write_moment(&mut text, &ExcelDateTime::new(days, ExcelDateTimeType::DateTime, self.counts_from_1904)).ok()?;
        Some(text)
    }

    /// About how many bytes this holds.
    pub fn memory(&self) -> usize {
        self.text.len() + size_of_val(&self.cells[..])
    }
}

fn counts_from_1904(workbook: &Workbook) -> bool {
    match workbook {
        Sheets::Xlsx(workbook) => workbook.has_1904_epoch(),
        Sheets::Xlsb(workbook) => workbook.has_1904_epoch(),
        Sheets::Xls(workbook) => workbook.has_1904_epoch(),
        Sheets::Ods(_) => false,
    }
}

/// Gives `add` each cell's place and value, and whether it is known to be a formula. It streams them where the format
/// allows, since calamine's ranges are dense, and one stray cell in the far corner would fill the memory.
fn each_cell(
    workbook: &mut Workbook,
    name: &str,
    mut add: impl FnMut((u32, u32), &Data, bool) -> Result<()>,
) -> Result<()> {
    match workbook {
        Sheets::Xlsx(workbook) => {
            let mut cells = workbook.worksheet_cells_reader(name).map_err(calamine::Error::from)?;
            while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(calamine::Error::from)? {
                add(cell.pos, &cell.value.into(), cell.formula.is_some())?;
            }
        }
        Sheets::Xlsb(workbook) => {
            let mut cells = workbook.worksheet_cells_reader(name).map_err(calamine::Error::from)?;
            while let Some(cell) = cells.next_cell().map_err(calamine::Error::from)? {
                add(cell.get_position(), &cell.get_value().clone().into(), false)?;
            }
        }
        _ => {
            let cells = workbook.worksheet_range(name)?;
            let (top, left) = cells.start().unwrap_or_default();
            for (row, column, value) in cells.used_cells() {
                add((top + row as u32, left + column as u32), value, false)?;
            }
            let formulas = workbook.worksheet_formula(name)?;
            let (top, left) = formulas.start().unwrap_or_default();
            let places =
                Vec::from_iter(formulas.used_cells().map(|(row, column, _)| (top + row as u32, left + column as u32)));
            // OpenDocument may store a result of "" as no value, so only a sheet with no result at all was never computed.
            if places.iter().all(|place| cells.get_value(*place).is_none_or(|value| *value == Data::Empty)) {
                places.into_iter().try_for_each(|place| add(place, &Data::Empty, true))?;
            }
        }
    }
    Ok(())
}

/// The rows and the columns, from 0, of `B3:F20`, `B3:F` or `B:F`.
fn rectangle(range: &str) -> Option<[RangeInclusive<u32>; 2]> {
    let corner = |text: &str, default: u32| {
        let text = text.trim().replace('$', "").to_ascii_uppercase();
        let (letters, digits) = text.split_at(text.bytes().take_while(u8::is_ascii_uppercase).count());
        let column = letters
            .bytes()
            .try_fold(0_u32, |sum, letter| sum.checked_mul(26)?.checked_add(u32::from(letter - b'A') + 1))?;
        let row = if digits.is_empty() { default } else { digits.parse::<u32>().ok()?.checked_sub(1)? };
        (!text.is_empty()).then_some((row, column.checked_sub(1).unwrap_or(default)))
    };
    let (first, last) = range.split_once(':')?;
    let (first, last) = (corner(first, 0)?, corner(last, u32::MAX)?);
    Some([first.0..=last.0, first.1..=last.1])
}

fn write(text: &mut String, value: &Data) -> std::fmt::Result {
    match value {
        Data::String(string) => text.write_str(string.trim()),
        Data::Float(number) if number.abs() >= 1e18 => write!(text, "{number:e}"),
        Data::DateTime(moment) => write_moment(text, moment),
        other => write!(text, "{other}"),
    }
}

/// A time of day or a duration is `H:MM:SS`, which stays text.
fn write_moment(text: &mut String, moment: &ExcelDateTime) -> std::fmt::Result {
    match moment.as_datetime().filter(|_| moment.is_datetime() && moment.as_f64() >= 1.0) {
        Some(at) if at.time() == NaiveTime::MIN => write!(text, "{}", at.date()),
        Some(at) => write!(text, "{at}"),
        None => {
            let (sign, seconds) =
                (if moment.as_f64() < 0.0 { "-" } else { "" }, (moment.as_f64().abs() * 86_400.0).round() as u64);
            write!(text, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        }
    }
}
