//! The records that are rows of the table.

use crate::Options;
use crate::error::{Result, fail_with_option};
use crate::layout::Layout;
use crate::records::{Record, Records};

const TOTALS: [&str; 7] = ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale"];

pub(crate) struct RowReader {
    records: Records,
    record: Record,
    required: usize,
    width: usize,
    count: usize,
    limit: Option<usize>,
    is_regular: bool,
    /// The number and line of the first row that is labelled as a total.
    total: Option<(usize, usize)>,
}

impl RowReader {
    pub fn new(mut records: Records, layout: &Layout, options: &Options) -> Result<Self> {
        let mut record = Record::default();
        records.skip_lines(layout.skip)?;
        if layout.has_header {
            records.read(&mut record)?;
        }
        let (required, width) = (if options.pad { 0 } else { layout.required }, layout.names.len());
        Ok(Self {
            records,
            record,
            required,
            width,
            count: 0,
            total: None,
            limit: options.rows,
            is_regular: options.rows.is_none(),
        })
    }

    /// Whether any reader would have found the same rows so far.
    pub fn is_plain(&self) -> bool {
        self.is_regular && self.records.is_plain()
    }

    pub fn read(&mut self) -> Result<Option<&Record>> {
        while self.limit != Some(self.count) && self.records.read(&mut self.record)? {
            let (line, found, width, count) = (self.record.line, self.record.width(), self.width, self.count);
            if self.record.is_blank() {
                self.is_regular = false;
                continue;
            }
            if found != width {
                self.is_regular = false;
                if found < self.required {
                    return fail_with_option!(
                        "line {line} has {found} of the table's {width} fields; pass pad => true to fill it with \
                         NULLs, rows => {count} to stop above it, or the right delimiter or skip"
                    );
                }
                if self.record.filled_width() > width {
                    return fail_with_option!(
                        "line {line} has {found} fields, but the table has {width}; quote the values that hold the \
                         delimiter, or pass the right delimiter or skip"
                    );
                }
            }
            self.count += 1;
            let label = self.record.fields().find(|field| !field.is_empty()).unwrap_or("").trim_end_matches(':');
            if self.total.is_none() && TOTALS.iter().any(|total| total.eq_ignore_ascii_case(label)) {
                self.total = Some((self.count, line));
            }
            return Ok(Some(&self.record));
        }
        // A label that only the last row has is no category, and its row would double every sum.
        match self.total {
            Some((row, line)) if row == self.count && row > 2 && self.width > 1 && self.limit.is_none() => {
                fail_with_option!(
                    "line {line} looks like a row of totals; pass rows => {} to leave it out, or rows => {row} to keep it",
                    row - 1
                )
            }
            _ => Ok(None),
        }
    }
}
