//! What a segment can say of a dimension, and the price of saying it.

/// The most values in one condition.
pub(super) const MOST_VALUES: usize = 5;
/// The share of its evidence that a segment keeps for each condition after the first, and for each value after the first.
const PER_CONDITION: f64 = 0.9;
const PER_VALUE: f64 = 0.98;

/// A column of codes.
#[derive(Clone, Debug, Default)]
pub struct Dimension {
    /// The table's column. Two dimensions may show one, by its values and by its ranges, and a segment then uses just one of them.
    pub source: usize,
    /// How many codes there are.
    pub codes: u32,
    /// The codes below this each stand for one value, and can be named.
    pub named: u32,
    /// How many values there were to choose from, before any were merged.
    pub choices: usize,
    /// For each of the first codes that are in order, the digits that it takes to write where it starts. Empty unless there are ranges.
    pub digits: Vec<u8>,
}

/// Which codes meet a condition.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Test {
    /// These, in ascending order.
    Among(Vec<u32>),
    /// All but this.
    Except(u32),
    /// From the first up to the second, which is left out.
    Range(u32, u32),
}

impl Test {
    /// Whether `code` meets it.
    #[inline]
    pub fn holds(&self, code: u32) -> bool {
        match self {
            Self::Among(codes) => codes.contains(&code),
            Self::Except(other) => code != *other,
            Self::Range(start, end) => (*start..*end).contains(&code),
        }
    }
}

/// A test of one dimension.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    /// A position among the [`Dimension`]s.
    pub dimension: usize,
    /// What its code must meet.
    pub test: Test,
}

/// Conditions that must all hold, in the order of their dimensions.
pub type Segment = Vec<Condition>;

impl Condition {
    /// The condition that all the other codes meet, if there is one.
    pub(super) fn opposite(&self, dimensions: &[Dimension]) -> Option<Self> {
        let Dimension { codes, named, .. } = &dimensions[self.dimension];
        let others = || Vec::from_iter((0..*codes).filter(|&code| !self.test.holds(code)));
        let test = match self.test {
            // NULL has the code after the last range.
            Test::Range(0, end) => Test::Range(end, *codes),
            Test::Range(start, end) if end == *codes => Test::Range(0, start),
            Test::Among(ref only) if only.len() == 1 && (*codes > 2 || named < codes) => Test::Except(only[0]),
            _ => Test::Among(Some(others()).filter(|others| {
                (1..=MOST_VALUES).contains(&others.len()) && others.iter().all(|code| code < named)
            })?),
        };
        Some(Self { test, ..*self })
    }
}

/// Twice the logarithm of how many tests like this one there are, which is about the evidence that the best has by chance.
pub(super) fn price(test: &Test, dimension: &Dimension) -> f64 {
    let choices = dimension.choices as f64;
    match test {
        Test::Among(codes) => (0..codes.len()).map(|taken| 2.0 * (choices / (taken + 1) as f64).max(2.0).ln()).sum(),
        Test::Except(_) => 2.0 * choices.ln() + 0.5,
        Test::Range(start, end) => {
            // Neighbouring cuts are nearly the same test. Of those that fit about as well, the roundest wins.
            let edge = |code: u32| match dimension.digits.get(code as usize).filter(|_| code > 0) {
                Some(&digits) => 2.0 * (dimension.digits.len().min(12) as f64).ln() + 0.7 * f64::from(digits),
                None => 0.0,
            };
            edge(*start) + edge(*end)
        }
    }
}

/// The share of a segment's evidence that this test leaves it.
pub(super) fn discount(test: &Test) -> f64 {
    PER_CONDITION * if let Test::Among(codes) = test { PER_VALUE.powi(codes.len() as i32 - 1) } else { 1.0 }
}

/// The share of its evidence that a segment keeps, and its price.
pub(super) fn terms(segment: &[Condition], dimensions: &[Dimension]) -> (f64, f64) {
    let with = |(kept, total): (f64, f64), Condition { dimension, test }: &Condition| {
        (kept * discount(test), total + price(test, &dimensions[*dimension]) + choice_of(dimensions))
    };
    segment.iter().fold((1.0 / PER_CONDITION, 0.0), with)
}

/// The price of choosing a dimension and a kind of test.
pub(super) fn choice_of(dimensions: &[Dimension]) -> f64 {
    2.0 * (2.0 * dimensions.len() as f64).ln()
}

/// What is left of a segment's `evidence` once its conditions are paid for.
pub(super) fn merit(evidence: f64, segment: &[Condition], dimensions: &[Dimension]) -> f64 {
    let (kept, price) = terms(segment, dimensions);
    kept * evidence - price
}
