//! From bytes to text.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_16BE, UTF_16LE};

use crate::error::{Error, Result, fail, fail_with_option};
use crate::source::Source;

pub(crate) const ADVICE: &str = "pass the file's encoding, as in encoding => 'windows-1252' or 'shift_jis'";

pub(crate) fn named(label: &str) -> Result<&'static Encoding> {
    let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    find(label)
        .or_else(|| find(&label.replace(['-', '_'], "")))
        .ok_or_else(|| Error::with_option(format!("there is no encoding named '{label}'; {ADVICE}")))
}

/// The encoding that the first bytes show, which takes precedence if they are a byte-order mark.
pub(crate) fn at_start(mut source: Source, given: Option<&str>) -> Result<Option<&'static Encoding>> {
    let (mut bytes, given) = (Vec::new(), given.map(named).transpose()?);
    source.read(&mut bytes)?;
    if let [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] = bytes[..] {
        return fail!("this is UTF-32; save it as UTF-8");
    }
    Ok(Encoding::for_bom(&bytes).map(|(encoding, _)| encoding).or(given).or_else(|| utf16(&bytes)))
}

/// In UTF-16, every delimiter, digit and line end has a zero byte on the same side.
fn utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let zeros = |side| bytes.iter().skip(side).step_by(2).filter(|byte| **byte == 0).count();
    let is_high = |side: usize| zeros(side) > 1 + bytes.len() / 16 && zeros(side) > 4 * zeros(1 - side);
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|(side, _)| is_high(*side)).map(|(_, encoding)| encoding)
}

/// Decodes a source chunk by chunk, and never replaces a character.
pub(crate) struct Text {
    source: Source,
    decoder: Decoder,
    bytes: Vec<u8>,
    is_done: bool,
    is_damaged: bool,
    has_zero: bool,
}

impl Text {
    /// `is_start` says whether the source starts where its file does.
    pub fn new(source: Source, encoding: &'static Encoding, is_start: bool) -> Self {
        let decoder = if is_start {
            encoding.new_decoder_with_bom_removal()
        } else {
            encoding.new_decoder_without_bom_handling()
        };
        Self { source, decoder, bytes: Vec::new(), is_done: false, is_damaged: false, has_zero: false }
    }

    /// Those of the bytes that have been read.
    pub fn checksums(&self) -> Vec<u32> {
        self.source.checksums.clone()
    }

    /// Replaces `text` with the next chunk, and says whether there was one. `line` is where it starts.
    pub fn read(&mut self, text: &mut String, line: usize) -> Result<bool> {
        text.clear();
        while text.is_empty() {
            if self.has_zero {
                return fail_with_option!(
                    "line {line} has a NUL character; remove it, or pass the encoding if this is UTF-16"
                );
            }
            if self.is_damaged {
                return fail_with_option!("line {line} is not {} text; {ADVICE}", self.decoder.encoding().name());
            }
            if self.is_done {
                return Ok(false);
            }
            self.bytes.clear();
            self.is_done = !self.source.read(&mut self.bytes)?;

            text.reserve(self.decoder.max_utf8_buffer_length_without_replacement(self.bytes.len()).unwrap_or(0));
            let (result, _) = self.decoder.decode_to_string_without_replacement(&self.bytes, text, self.is_done);
            self.is_damaged = result != DecoderResult::InputEmpty;
            // The least byte is found with vector instructions, and a search is not.
            if text.bytes().min() == Some(0)
                && let Some(zero) = text.find('\0')
            {
                text.truncate(zero);
                self.has_zero = true;
            }
        }
        Ok(true)
    }
}
