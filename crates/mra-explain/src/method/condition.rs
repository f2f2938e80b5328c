//! What a segment can say of a dimension, and the penalty for saying it.

use statrs::function::factorial::ln_binomial;

use super::tuning::{COARSE_RANGES, PER_DIGIT, SIMPLICITY};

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

impl Dimension {
    /// How many of its ranges make a coarse one.
    pub fn coarseness(&self) -> u32 {
        (self.digits.len() as u32).div_ceil(COARSE_RANGES).max(1)
    }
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
            Self::Among(codes) => codes.binary_search(&code).is_ok(),
            Self::Except(other) => code != *other,
            Self::Range(start, end) => (*start..*end).contains(&code),
        }
    }

    /// The test of the codes that meet both, if there is one.
    pub(super) fn and(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            _ if self == other => Some(self.clone()),
            (Self::Range(start, end), Self::Range(from, to)) => Some(Self::Range(*start.max(from), *end.min(to))),
            (Self::Among(codes), test) | (test, Self::Among(codes)) => {
                Some(Self::Among(codes.iter().copied().filter(|&code| test.holds(code)).collect()))
            }
            _ => None,
        }
    }
}

/// A test of one dimension.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    /// A position among the [`Dimension`]s.
    pub dimension: usize,
    pub test: Test,
}

/// Conditions that must all hold, in the order of their dimensions.
pub type Segment = Vec<Condition>;

/// Whether the conditions of `part` imply all those of `whole`.
pub(super) fn is_part(part: &[Condition], whole: &[Condition]) -> bool {
    let implies = |own: &Condition, wider: &Condition| {
        own.dimension == wider.dimension && own.test.and(&wider.test).as_ref() == Some(&own.test)
    };
    whole.iter().all(|wider| part.iter().any(|own| implies(own, wider)))
}

/// The part of `parent` that meets `more`. `None` if that takes two conditions on one column.
pub(super) fn narrowed(parent: &[Condition], more: &[Condition], dimensions: &[Dimension]) -> Option<Segment> {
    let mut all = parent.to_vec();
    for new in more {
        match all.iter_mut().find(|known| dimensions[known.dimension].source == dimensions[new.dimension].source) {
            Some(known) => known.test = known.test.and(&new.test).filter(|_| known.dimension == new.dimension)?,
            None => all.push(new.clone()),
        }
    }
    all.sort();
    Some(all)
}

impl Condition {
    /// The condition that all the other codes meet, if there is one that is not much longer.
    pub(super) fn opposite(&self, dimensions: &[Dimension]) -> Option<Self> {
        let &Dimension { codes, named, .. } = &dimensions[self.dimension];
        let test = match self.test {
            // NULL has the code after the last range.
            Test::Range(0, end) => Test::Range(end, codes),
            Test::Range(start, end) if end == codes => Test::Range(0, start),
            Test::Among(ref only) if only.len() == 1 && (codes > 2 || named < codes) => Test::Except(only[0]),
            _ => Test::Among(Vec::from_iter((0..codes).filter(|&code| !self.test.holds(code)))),
        };
        let is_named = !matches!(&test, Test::Among(others) if others.last().is_none_or(|last| *last >= named));
        is_named.then_some(Self { test, ..*self })
    }
}

/// What some conditions cost a segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cost {
    /// Twice the logarithm of how many there are like them, as in the extended BIC (Chen and Chen, 2008).
    pub penalty: f64,
    /// The share of its evidence that counts when segments are compared.
    pub kept: f64,
}

impl Cost {
    pub fn of(segment: &[Condition], dimensions: &[Dimension]) -> Self {
        let columns = dimensions.chunk_by(|a, b| a.source == b.source).count();
        let start = Self { penalty: ln_choices(columns, segment.len()), kept: 2.0_f64.powf(SIMPLICITY) };
        segment.iter().fold(start, |cost, Condition { dimension, test }| {
            let dimension = &dimensions[*dimension];
            cost.and(match *test {
                Test::Among(ref codes) => Self::of_values(codes.len(), dimension),
                Test::Except(_) => Self::of_exception(dimension),
                Test::Range(start, end) => Self::of_range(start, end, dimension),
            })
        })
    }

    pub fn of_values(count: usize, dimension: &Dimension) -> Self {
        Self { penalty: ln_choices(dimension.choices, count), kept: (2.0 * count as f64).powf(-SIMPLICITY) }
    }

    pub fn of_range(start: u32, end: u32, dimension: &Dimension) -> Self {
        Self::of_edges([start, end].map(|code| edge_penalty(code, dimension)), Self::of_ends(dimension))
    }

    /// The shares that a range with one end keeps, and one with two. A second end reads as an exception does.
    pub fn of_ends(dimension: &Dimension) -> [f64; 2] {
        [Self::of_values(1, dimension).kept, Self::of_exception(dimension).kept]
    }

    #[inline]
    pub fn of_edges([start, end]: [f64; 2], kept: [f64; 2]) -> Self {
        Self { penalty: start + end, kept: kept[usize::from(start > 0.0 && end > 0.0)] }
    }

    /// It is harder to read than one value, and easier than a group of two.
    pub fn of_exception(dimension: &Dimension) -> Self {
        let [one, two] = [1, 2].map(|count| Self::of_values(count, dimension));
        Self { penalty: one.penalty + 2.0 * 2.0_f64.ln(), kept: one.kept.midpoint(two.kept) }
    }

    pub fn and(self, other: Self) -> Self {
        Self { penalty: self.penalty + other.penalty, kept: self.kept * other.kept }
    }

    /// What segments are compared by. Sums differ in their last bits from run to run, which must not decide between equal ones.
    #[inline]
    pub fn criterion(self, evidence: f64) -> f64 {
        f64::from((self.kept * evidence - self.penalty) as f32)
    }
}

/// That of a range's starting or ending at `code`.
pub(super) fn edge_penalty(code: u32, dimension: &Dimension) -> f64 {
    let cuts = (dimension.digits.len() as f64).min(COARSE_RANGES.into());
    let digits = dimension.digits.get(code as usize).filter(|_| code > 0);
    digits.map_or(0.0, |&digits| 2.0 * cuts.ln() + PER_DIGIT * f64::from(digits))
}

/// Twice the logarithm of the ways to take `count` of `all`, where each count has a prior weight of its reciprocal.
fn ln_choices(all: usize, count: usize) -> f64 {
    2.0 * (ln_binomial(all.max(count) as u64, count as u64) + (count.max(1) as f64).ln())
}
