//! The encoding of text that is not UTF-8 and has no byte-order mark.
//!
//! Chardetng is made for pages of prose. Of a few names it takes one Western list in ten for another language's, and
//! reads `£5` as `Ł5`. So Windows-1252 stands wherever it is plausible, unless there is more evidence against it.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252, WINDOWS_1254};
use foldhash::HashSet;

use crate::encoding::ADVICE;
use crate::error::{Result, fail_with_option};
use crate::source::Source;

/// The detector is slow, so it gets only so many bytes of distinct words.
const SAMPLE_BYTES: usize = 1 << 16;
const LONGEST_WORD: usize = 1 << 12;
/// How many words must differ between two Latin readings for the other to be mentioned, and for it to be chosen.
const SOME_WORDS: usize = 2;
const MANY_WORDS: usize = 8;
/// Fewer letters than this do not show which alphabet they are of.
const LEAST_LETTERS: usize = 6;
/// What Western text has between letters.
const PUNCTUATION: &str = "\u{a0}\u{ad}‘’‚“”„´«»‹›–—…•·¿¡°×®™©";

/// The encoding, with a notice if it is a guess. It reads the whole file, since its one accent may be on the last line.
pub(crate) fn detect(mut source: Source) -> Result<(&'static Encoding, Option<String>)> {
    let (mut bytes, mut sample) = (Vec::new(), Sample::default());
    while source.read(&mut bytes)? {
        // A word may continue in the next chunk.
        let last = bytes.iter().rev().take(LONGEST_WORD).position(ends_word);
        let end = bytes.len() - last.unwrap_or(0);
        sample.add(&bytes[..end]);
        bytes.drain(..end);
    }
    sample.add(&bytes);
    sample.verdict()
}

/// No encoding has such a byte inside a character.
fn ends_word(byte: &u8) -> bool {
    *byte < b'0' || *byte == b';'
}

#[derive(Default)]
struct Sample {
    /// Well-formed UTF-8 characters beyond ASCII.
    valid: usize,
    invalid: usize,
    /// Bytes beyond ASCII that follow two others. Western words have few, and other scripts little else.
    crowded: usize,
    /// The first distinct words that are not ASCII, each followed by a line end.
    words: Vec<u8>,
    known: HashSet<Vec<u8>>,
}

impl Sample {
    fn add(&mut self, bytes: &[u8]) {
        if bytes.is_ascii() {
            return;
        }
        for word in bytes.split(ends_word).filter(|word| !word.is_ascii()) {
            for chunk in word.utf8_chunks() {
                self.valid += chunk.valid().bytes().filter(|byte| *byte >= 0xc0).count();
                self.invalid += chunk.invalid().len();
            }
            self.crowded += word.windows(3).filter(|three| three.iter().all(|byte| !byte.is_ascii())).count();
            if self.words.len() < SAMPLE_BYTES && word.len() < LONGEST_WORD && !self.known.contains(word) {
                self.known.insert(word.into());
                self.words.extend(word.iter().chain(b"\n"));
            }
        }
    }

    fn verdict(&self) -> Result<(&'static Encoding, Option<String>)> {
        // If it is damaged UTF-8, decoding will name the line.
        if self.invalid <= self.valid {
            return Ok((UTF_8, None));
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.words, true);
        // Told that the text is from a Western domain, it leaves Windows-1252 only for a strong reason.
        let [open, western] = [None, Some(&b"fr"[..])].map(|domain| detector.guess(domain, Utf8Detection::Deny));
        let guess = if open.is_single_byte() && !western.is_single_byte() { western } else { open };
        // Only characters of two bytes often form UTF-8 by chance.
        if guess.is_single_byte() && self.valid * 10 > self.invalid {
            return Ok((UTF_8, None));
        }
        let [usual, guessed] =
            [WINDOWS_1252, guess].map(|encoding| encoding.decode_without_bom_handling(&self.words).0);
        let differing = Vec::from_iter(usual.lines().zip(guessed.lines()).filter(|(usual, guessed)| usual != guessed));
        let in_letters = Vec::from_iter(differing.iter().filter(|(usual, _)| usual.chars().all(char::is_alphabetic)));
        let is_crowded = self.crowded * 10 > self.invalid;
        let is_western = western == WINDOWS_1252
            && !is_crowded
            && !differing.iter().any(|(usual, _)| is_garbled(usual))
            && in_letters.len() < if guess == WINDOWS_1254 { 1 } else { MANY_WORDS };
        let foreign = guessed.chars().filter(|letter| letter.is_alphabetic() && *letter > '\u{36f}').count();
        let is_too_short = guess.is_single_byte() && (1..LEAST_LETTERS).contains(&foreign);
        match (differing.first(), in_letters.first()) {
            (_, Some((usual, other))) if is_western && in_letters.len() >= SOME_WORDS => {
                let (usual, other, name) = (short(usual), short(other), guess.name());
                let notice =
                    format!("read it as Windows-1252; if '{usual}' should be '{other}', pass encoding => '{name}'");
                Ok((WINDOWS_1252, Some(notice)))
            }
            // The detector knows no code page of DOS or of the old Mac.
            _ if is_western || (differing.is_empty() && !is_crowded) => {
                Ok((WINDOWS_1252, usual.lines().find(|word| is_garbled(word)).map(|word| gives(WINDOWS_1252, word))))
            }
            (Some((_, word)), _) if !is_too_short => Ok((guess, Some(gives(guess, word)))),
            _ => fail_with_option!("the text is not UTF-8, and its encoding is not clear; {ADVICE}"),
        }
    }
}

fn short(word: &str) -> String {
    word.chars().take(20).collect()
}

fn gives(encoding: &'static Encoding, word: &str) -> String {
    format!("read it as {}, which gives '{}'; if that is wrong, pass encoding => '…'", encoding.name(), short(word))
}

/// Whether a symbol stands where a letter would, as in `Wroc³aw` or `£ódŸ`.
fn is_garbled(word: &str) -> bool {
    let is_symbol = |c: char| !c.is_ascii() && !PUNCTUATION.contains(c) && (!c.is_alphabetic() || "ƒºª".contains(c));
    let letters = Vec::from_iter([' '].into_iter().chain(word.chars()));
    letters.windows(3).any(|three| {
        is_symbol(three[1]) && three[2].is_alphabetic() && (three[0].is_alphabetic() || !three[2].is_ascii())
    })
}
