//! Opens a workbook, and chooses its sheet.

mod formulas;
mod grid;
mod merges;
mod traces;

use std::io::{Cursor, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use calamine::{Reader, SheetType, SheetVisible, Sheets, open_workbook_auto_from_rs};
pub(crate) use grid::Grid;
use traces::Traces;

use crate::archive::archive;
use crate::change::checksum;
use crate::error::{Error, Result, fail, fail_with_option};
use crate::source::Stop;
use crate::{Options, Sheet};

/// The most that a workbook may unpack to, and that its sheet may take in memory.
const MOST_BYTES: usize = 1 << 30;

const MOST_COVER_LINES: usize = 20;

type Workbook = Sheets<Cursor<Arc<[u8]>>>;

pub(crate) fn read(path: &Path, options: &Options, stop: &Stop) -> Result<Arc<Grid>> {
    let traces = unpack(path, stop)?;
    let bytes: Arc<[u8]> = std::fs::read(path)?.into();
    let checksum = checksum(&bytes);
    let read = || {
        let mut workbook = open_workbook_auto_from_rs(Cursor::new(bytes))
            .map_err(|_| Error::new("the workbook is damaged, needs a password, or is no workbook".into()))?;
        Ok(Arc::new(Grid { checksum, ..first_table(&mut workbook, &traces, options, stop)? }))
    };
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| fail!("the workbook is damaged"))
}

fn too_large<T>() -> Result<T> {
    fail!("the workbook unpacks to more than the limit of {} MiB; save its sheet as CSV", MOST_BYTES >> 20)
}

/// An archive may understate its sizes, so its members are counted as they unpack.
fn unpack(path: &Path, stop: &Stop) -> Result<Traces> {
    let (mut left, mut traces) = (MOST_BYTES as u64, Traces::default());
    if path.metadata()?.len() > left {
        return too_large();
    }
    let Ok(mut archive) = archive(path) else { return Ok(traces) };
    if archive.decompressed_size().is_some_and(|size| size > left.into()) {
        return too_large();
    }
    for position in 0..archive.len() {
        stop.check()?;
        let size = std::io::copy(&mut archive.by_index(position)?.take(left + 1), &mut traces)?;
        left = left.checked_sub(size).map_or_else(too_large, Ok)?;
    }
    Ok(traces)
}

fn first_table(workbook: &mut Workbook, traces: &Traces, options: &Options, stop: &Stop) -> Result<Grid> {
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
        let grid = Grid::read(workbook, name, traces, options.range.as_deref(), stop)?;
        let is_table =
            grid.rows().filter(|row| row.iter().filter(|cell| cell.has_value()).count() > 1).nth(1).is_some();
        // A cover sheet has a few lines of text, and one column of data has many.
        if is_table || grid.cells.iter().filter(|cell| cell.has_value()).count() > MOST_COVER_LINES {
            first = Some((name, grid));
            break;
        }
        first = first.or((!grid.cells.is_empty()).then_some((name, grid)));
    }
    if let Some((name, mut grid)) = first {
        let others = Vec::from_iter(tried.iter().filter(|other| *other != name).map(String::as_str)).join("', '");
        let notice = format!("read the sheet '{name}', and not '{others}'; sheet => '…' picks another");
        grid.notices.splice(..0, (tried.len() > 1).then_some(notice));
        return Ok(grid);
    }
    let message = format!("there are no cells in '{}'", tried.join("', '"));
    if options.range.is_some() { fail!("{message} in that range") } else { Err(Error::empty(&message)) }
}
