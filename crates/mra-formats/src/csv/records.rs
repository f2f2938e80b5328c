//! The records of a text or of a sheet, so that both get the same care for titles, totals and types.

use std::sync::Arc;

use super::record::Record;
use super::split::Splitter;
use crate::error::Result;
use crate::stored::Stored;
use crate::workbook::Grid;

pub(crate) enum Records {
    Text(Box<Splitter>),
    Sheet(SheetRows),
}

impl Records {
    /// Reads the next record into `record`. Returns `false` after the last.
    #[inline]
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        match self {
            Self::Text(text) => text.read(record),
            Self::Sheet(sheet) => Ok(sheet.read(record)),
        }
    }

    pub fn skip_lines(&mut self, count: usize) -> Result<()> {
        match self {
            Self::Text(text) => text.skip_lines(count)?,
            Self::Sheet(sheet) => {
                sheet.next = sheet.grid.cells.partition_point(|cell| (cell.row as usize) < count);
                sheet.line = count.saturating_add(1);
            }
        }
        Ok(())
    }

    /// The line on which the next record starts.
    pub fn line(&self) -> usize {
        match self {
            Self::Text(text) => text.line,
            Self::Sheet(sheet) => sheet.line,
        }
    }

    /// The first line with a quote that the other way of escaping would explain.
    pub fn odd_quote(&self) -> Option<usize> {
        if let Self::Text(text) = self { text.odd_quote } else { None }
    }

    /// Those of the text that has been read.
    pub fn checksums(&self) -> Vec<u32> {
        match self {
            Self::Text(text) => text.checksums(),
            Self::Sheet(_) => Vec::new(),
        }
    }
}

/// A row's number is its line. Columns without a cell are left out.
pub(crate) struct SheetRows {
    grid: Arc<Grid>,
    /// The position of the next cell.
    next: usize,
    line: usize,
    /// The columns whose numbers are given as dates.
    pub serials: Vec<usize>,
}

impl SheetRows {
    pub fn new(grid: &Arc<Grid>) -> Self {
        Self { grid: Arc::clone(grid), next: 0, line: 1, serials: Vec::new() }
    }

    fn read(&mut self, record: &mut Record) -> bool {
        let grid = &*self.grid;
        let Some(row) = grid.cells.get(self.next).map(|cell| cell.row) else { return false };
        record.clear(self.line);
        record.stored.clear();
        // One blank record stands for all the empty rows above this one.
        if self.line <= row as usize {
            self.line = row as usize + 1;
            return true;
        }
        for (position, column) in grid.columns.iter().enumerate() {
            let cell = grid.cells.get(self.next).filter(|cell| (cell.row, cell.column) == (row, *column));
            self.next += usize::from(cell.is_some());
            let (text, stored) = cell.map_or(("", Stored::Text), |cell| (grid.text(cell), cell.stored));
            let date = (stored.is_number() && self.serials.contains(&position)).then(|| grid.date(text)).flatten();
            let start = record.text.len() as u32;
            record.text.push_str(date.as_deref().unwrap_or(text));
            record.spans.push((start, record.text.len() as u32));
            record.stored.push(if date.is_some() { Stored::Date } else { stored });
        }
        self.line += 1;
        true
    }
}
