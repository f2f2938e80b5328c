//! The fields of a line of text, or the cells of a row.

use crate::stored::Stored;

#[derive(Clone, Debug, Default)]
pub(crate) struct Record {
    pub(super) text: String,
    /// Where each field starts and ends in `text`.
    pub(super) spans: Vec<(u32, u32)>,
    pub(super) has_quotes: bool,
    /// How a sheet stores each field. It is empty for text.
    pub(super) stored: Vec<Stored>,
    /// The line on which the record starts, from 1.
    pub line: usize,
}

impl Record {
    #[inline]
    pub(super) fn clear(&mut self, line: usize) {
        self.text.clear();
        self.spans.clear();
        (self.line, self.has_quotes) = (line, false);
    }

    pub fn width(&self) -> usize {
        self.spans.len()
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    /// The field at `index`, or an empty string past the last one.
    #[inline]
    pub fn field(&self, index: usize) -> &str {
        self.spans.get(index).map_or("", |&(start, end)| &self.text[start as usize..end as usize])
    }

    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.spans.iter().map(|&(start, end)| &self.text[start as usize..end as usize])
    }

    #[inline]
    pub fn stored(&self, index: usize) -> Stored {
        self.stored.get(index).copied().unwrap_or_default()
    }

    /// The first four bytes from a field's start, as a number. They may reach into the next field.
    #[inline]
    pub fn start_of(&self, index: usize) -> u32 {
        let bytes = self.spans.get(index).and_then(|(start, _)| self.text.as_bytes().get(*start as usize..));
        bytes.and_then(<[u8]>::first_chunk).map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    #[inline]
    pub fn has_empty_field(&self) -> bool {
        self.spans.iter().fold(false, |has, (start, end)| has | (start == end))
    }

    /// Gives an empty field this text.
    pub fn fill(&mut self, index: usize, text: &str, stored: Stored) {
        if let Some(own) = self.stored.get_mut(index) {
            *own = stored;
        }
        self.spans.resize(self.spans.len().max(index + 1), (0, 0));
        self.spans[index] = (self.text.len() as u32, (self.text.len() + text.len()) as u32);
        self.text.push_str(text);
    }

    /// The width without the empty fields at the end.
    #[inline]
    pub fn filled_width(&self) -> usize {
        self.spans.iter().rposition(|(start, end)| start < end).map_or(0, |last| last + 1)
    }

    /// A lone `""` is how a table of one column writes NULL, so it is a row.
    #[inline]
    pub fn is_blank(&self) -> bool {
        self.filled_width() == 0 && !(self.has_quotes && self.width() == 1)
    }
}
