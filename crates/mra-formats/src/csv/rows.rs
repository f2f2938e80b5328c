//! The records that are rows of the table.

use super::layout::Layout;
use super::record::Record;
use super::records::Records;
use crate::error::{Result, fail_with_option};
use crate::stored::Stored;
use crate::{Options, Part};

pub(crate) struct RowReader {
    pub records: Records,
    pub record: Record,
    required: usize,
    width: usize,
    /// The records so far, with those of earlier parts and those left out.
    pub count: usize,
    limit: Option<usize>,
    /// The line after the header, or 0.
    below_header: usize,
    /// The lines to leave out, the next one last.
    left_out: Vec<usize>,
    /// Whether a row with too few or too many fields is an error.
    pub is_strict: bool,
    /// Whether `record` is such a row.
    pub is_misfit: bool,
    /// Whether a blank line came before `record`.
    pub follows_gap: bool,
    /// The columns that are filled down, each with its last value. That may be from a row that was left out.
    pub filled: Vec<(usize, String, Stored)>,
}

impl RowReader {
    pub fn new(mut records: Records, part: &Part, layout: &Layout, options: &Options) -> Result<Self> {
        let mut record = Record::default();
        match &mut records {
            Records::Text(text) => text.line = part.line,
            Records::Sheet(sheet) => sheet.serials.clone_from(&layout.serials),
        }
        if part.bytes.start == 0 {
            records.skip_lines(layout.skip)?;
            if layout.has_header {
                records.read(&mut record)?;
                for _ in 0..options.more_header_rows {
                    while records.read(&mut record)? && record.is_blank() {}
                }
            }
        }
        Ok(Self {
            below_header: if part.bytes.start == 0 && layout.has_header { records.line() } else { 0 },
            records,
            record,
            required: if options.pad { 0 } else { layout.required },
            width: layout.names.len(),
            count: part.before,
            limit: options.rows,
            left_out: part.left_out.iter().rev().copied().collect(),
            is_strict: true,
            is_misfit: false,
            follows_gap: false,
            filled: Vec::new(),
        })
    }

    /// Reads the next row into `record`. Returns `false` after the last.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        self.follows_gap = false;
        while self.limit != Some(self.count) && self.records.read(&mut self.record)? {
            // Below a header, dashes are a rule, or stand for units that there are none of.
            let is_rule = |record: &Record| {
                record.width() > 1 && record.fields().all(|field| field.bytes().all(|byte| byte == b'-'))
            };
            if self.record.is_blank() || (self.record.line == self.below_header && is_rule(&self.record)) {
                self.follows_gap = true;
                continue;
            }
            self.count += 1;
            for (column, last, stored) in &mut self.filled {
                match self.record.field(*column) {
                    "" => self.record.fill(*column, last, *stored),
                    text => {
                        text.clone_into(last);
                        *stored = self.record.stored(*column);
                    }
                }
            }
            if self.left_out.pop_if(|line| *line == self.record.line).is_none() {
                let found = self.record.width();
                self.is_misfit =
                    found < self.required || (found > self.width && self.record.filled_width() > self.width);
                return if self.is_misfit && self.is_strict { self.misfit() } else { Ok(true) };
            }
        }
        Ok(false)
    }

    fn misfit<T>(&self) -> Result<T> {
        let (line, found, width, count) = (self.record.line, self.record.width(), self.width, self.count - 1);
        if found < width {
            return fail_with_option!(
                "line {line} has {found} of the table's {width} fields; pass pad => true to fill it with \
                 NULLs, rows => {count} to stop above it, or the right delimiter or skip"
            );
        }
        fail_with_option!(
            "line {line} has {found} fields, but the table has {width}; quote the values that hold the \
             delimiter, or pass the right delimiter or skip"
        )
    }
}
