//! A workbook's sheet as CSV text, so that it gets the same care for titles, totals and types.

use std::fmt::Write;
use std::io::{Cursor, Read};
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use calamine::{Data, ExcelDateTime, Reader, SheetType, SheetVisible, Sheets, open_workbook_auto_from_rs};
use chrono::NaiveTime;

use crate::archive::archive;
use crate::error::{Error, Result, fail, fail_with_option};
use crate::source::Stop;
use crate::{Options, Sheet};

/// The most that a workbook may unpack to, and that its sheet may take as text.
const MOST_BYTES: usize = 1 << 30;

const MOST_COVER_LINES: usize = 20;

type Workbook = Sheets<Cursor<Arc<[u8]>>>;

/// The sheet's text, with a line for each row, and a notice if other sheets were passed over.
pub(crate) fn read(path: &Path, options: &Options, stop: &Stop) -> Result<(Arc<[u8]>, Option<String>)> {
    check_size(path, stop)?;
    let bytes: Arc<[u8]> = std::fs::read(path)?.into();
    let read = || {
        let mut workbook = open_workbook_auto_from_rs(Cursor::new(bytes))
            .map_err(|_| Error::new("the workbook is damaged, needs a password, or is no workbook".into()))?;
        first_table(&mut workbook, options, stop)
    };
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| fail!("the workbook is damaged"))
}

fn too_large<T>() -> Result<T> {
    fail!("the workbook unpacks to more than the limit of {} MiB; save its sheet as CSV", MOST_BYTES >> 20)
}

/// An archive may understate its sizes, so its members are counted as they unpack.
fn check_size(path: &Path, stop: &Stop) -> Result<()> {
    let mut left = MOST_BYTES as u64;
    if path.metadata()?.len() > left {
        return too_large();
    }
    let Ok(mut archive) = archive(path) else { return Ok(()) };
    if archive.decompressed_size().is_some_and(|size| size > left.into()) {
        return too_large();
    }
    for position in 0..archive.len() {
        stop.check()?;
        let size = std::io::copy(&mut archive.by_index(position)?.take(left + 1), &mut std::io::sink())?;
        left = left.checked_sub(size).map_or_else(too_large, Ok)?;
    }
    Ok(())
}

fn first_table(workbook: &mut Workbook, options: &Options, stop: &Stop) -> Result<(Arc<[u8]>, Option<String>)> {
    let names = workbook.sheet_names();
    let named = |is_wanted: &dyn Fn(&String) -> bool| names.iter().find(|name| is_wanted(name)).cloned();
    let tried: Vec<String> = match &options.sheet {
        Some(Sheet::Named(wanted)) => Vec::from_iter(
            named(&|name| name == wanted).or_else(|| named(&|name| name.trim().eq_ignore_ascii_case(wanted))),
        ),
        Some(Sheet::Numbered(number)) => Vec::from_iter(names.get(number.wrapping_sub(1)).cloned()),
        None => {
            let sheets = workbook.sheets_metadata().iter();
            let shown =
                sheets.filter(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible);
            shown.map(|sheet| sheet.name.clone()).collect()
        }
    };
    if tried.is_empty() {
        return fail_with_option!("there is no such sheet; the sheets are '{}'", names.join("', '"));
    }
    let mut first = None;
    for name in &tried {
        let grid = Grid::read(workbook, name, options.range.as_deref(), stop)?;
        let is_table = grid.cells.chunk_by(|a, b| a.0 == b.0).filter(|row| row.len() > 1).nth(1).is_some();
        // A cover sheet has a few lines of text, and one column of data has many.
        if is_table || grid.cells.len() > MOST_COVER_LINES {
            first = Some((name, grid));
            break;
        }
        first = first.or((!grid.cells.is_empty()).then_some((name, grid)));
    }
    if let Some((name, grid)) = first {
        let others = Vec::from_iter(tried.iter().filter(|other| *other != name).map(String::as_str)).join("', '");
        let notice = format!("read the sheet '{name}', and not '{others}'; sheet => '…' picks another");
        return Ok((grid.into_csv()?, (tried.len() > 1).then_some(notice)));
    }
    fail!(
        "there are no cells in '{}'{}",
        tried.join("', '"),
        if options.range.is_some() { " in that range" } else { "" }
    )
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

/// The cells that are not empty, each with its row, its column and its place in `text`.
#[derive(Default)]
struct Grid {
    text: String,
    cells: Vec<(u32, u32, std::ops::Range<u32>)>,
}

impl Grid {
    fn read(workbook: &mut Workbook, name: &str, range: Option<&str>, stop: &Stop) -> Result<Self> {
        let Some([rows, columns]) = rectangle(range.unwrap_or("A1:XFD")) else {
            return fail!("range: expected two corners, as in 'B3:F20' or 'B3:F'");
        };
        let mut grid = Self::default();
        let mut add = |(row, column): (u32, u32), value: &Data| {
            let start = grid.text.len();
            if rows.contains(&row)
                && columns.contains(&column)
                && write(&mut grid.text, value).is_ok()
                && grid.text.len() > start
            {
                grid.cells.push((row, column, start as u32..grid.text.len() as u32));
            }
            if grid.text.len() > MOST_BYTES { too_large() } else { stop.check() }
        };
        // A `Range` is dense, so one stray cell in the far corner would fill the memory.
        macro_rules! stream {
            ($workbook:expr) => {{
                let mut cells = $workbook.worksheet_cells_reader(name).map_err(calamine::Error::from)?;
                while let Some(cell) = cells.next_cell().map_err(calamine::Error::from)? {
                    add(cell.get_position(), &cell.get_value().clone().into())?;
                }
            }};
        }
        match workbook {
            Sheets::Xlsx(workbook) => stream!(workbook),
            Sheets::Xlsb(workbook) => stream!(workbook),
            _ => {
                let cells = workbook.worksheet_range(name)?;
                let (top, left) = cells.start().unwrap_or_default();
                cells
                    .used_cells()
                    .try_for_each(|(row, column, value)| add((top + row as u32, left + column as u32), value))?;
            }
        }
        Ok(grid)
    }

    /// Columns without a cell are left out.
    fn into_csv(mut self) -> Result<Arc<[u8]>> {
        self.cells.sort_by_key(|(row, column, _)| (*row, *column));
        self.cells.dedup_by_key(|(row, column, _)| (*row, *column));
        let columns = Vec::from_iter(std::collections::BTreeSet::from_iter(self.cells.iter().map(|cell| cell.1)));
        let (mut csv, mut next_row) = (Vec::new(), 0);
        for row in self.cells.chunk_by(|a, b| a.0 == b.0) {
            let gap = row[0].0 as usize - next_row;
            if csv.len() + gap > MOST_BYTES {
                return too_large();
            }
            csv.resize(csv.len() + gap, b'\n');
            let mut cells = row.iter().peekable();
            for column in &columns {
                if let Some((_, _, place)) = cells.next_if(|cell| cell.1 == *column) {
                    csv.extend(&self.text.as_bytes()[place.start as usize..place.end as usize]);
                }
                csv.push(b',');
            }
            csv.pop();
            csv.push(b'\n');
            next_row += gap + 1;
        }
        Ok(csv.into())
    }
}

fn write(text: &mut String, value: &Data) -> std::fmt::Result {
    match value {
        Data::String(string) if string.contains([',', '"', '\n', '\r']) => {
            write!(text, "\"{}\"", string.trim().replace('"', "\"\""))
        }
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
