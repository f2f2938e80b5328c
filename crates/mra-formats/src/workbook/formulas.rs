//! Formulas whose values were never computed, as in a workbook that a script wrote.

use calamine::Data;

const ADVICE: &str = "open the workbook in a spreadsheet and save it";

#[derive(Default)]
pub(super) struct Formulas {
    count: usize,
    zeros: usize,
    without_value: usize,
    /// The row and column of the first without a value.
    first: Option<(u32, u32)>,
}

impl Formulas {
    pub fn add(&mut self, place: (u32, u32), value: &Data) {
        self.count += 1;
        self.zeros += usize::from(*value == Data::Float(0.0));
        if *value == Data::Empty {
            self.without_value += 1;
            self.first.get_or_insert(place);
        }
    }

    /// XlsxWriter, which pandas uses, saves 0 for each formula, and asks for them to be computed.
    pub fn notice(&self, asks_to_compute: bool) -> Option<String> {
        match (self.first.map(address), self.without_value) {
            (Some(cell), 1) => {
                Some(format!("read the formula in {cell} as NULL, since it has no saved value; {ADVICE}"))
            }
            (Some(cell), count) => Some(format!(
                "read {count} formulas, from {cell} on, as NULL, since they have no saved value; {ADVICE}"
            )),
            (None, _) => (asks_to_compute && self.count > 0 && self.zeros == self.count)
                .then(|| format!("every formula's saved value is 0, so they may never have been computed; {ADVICE}")),
        }
    }
}

/// As in `AB12`.
fn address((row, column): (u32, u32)) -> String {
    let rests = std::iter::successors(Some(column), |rest| (rest / 26).checked_sub(1));
    let letters = Vec::from_iter(rests.map(|rest| char::from(b'A' + (rest % 26) as u8)));
    format!("{}{}", String::from_iter(letters.iter().rev()), u64::from(row) + 1)
}
