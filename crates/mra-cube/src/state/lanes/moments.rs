//! Sums of powers of one or two variables, as lanes.
//!
//! Each state has an *origin* of its own, which is one of its rows, and sums the powers of the distances from it. So
//! nothing large is raised to a power and then subtracted, however far a region lies from the others (Chan, Golub and
//! LeVeque, 1983). A *raw* row is only its origin, and may be stored without the sums, which come last in a state.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeListArray, Float64Array};
use arrow::datatypes::{DataType, Field, Float64Type};
use arrow::error::ArrowError;
use mra_stats::moments::Shape;

use super::{Lane, ONE, RowLanes};
use crate::Result;

/// The most inputs whose moments one search keeps.
pub const MAX_MOMENTS: usize = 4;

/// What is read from the moments of an input. Those of a pair take it as `(y, x)`, and all are as SQL defines them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Statistic {
    /// A [state](Shape::width) of the fourth order, as a list.
    State,
    /// How many rows count.
    Count,
    /// The variance, or a pair's covariance.
    Variance {
        /// Whether it is a sample's, and not a population's.
        of_sample: bool,
    },
    /// The standard deviation.
    Deviation {
        /// Whether it is a sample's, and not a population's.
        of_sample: bool,
    },
    /// Pearson's correlation.
    Correlation,
    /// Its square.
    Determination,
    /// The slope of the least-squares line.
    Slope,
    /// That line's value at 0.
    Intercept,
    /// The mean of one variable.
    Mean(usize),
    /// The sum of the products of two variables' distances from their means.
    Products(usize, usize),
}

impl Statistic {
    pub(super) fn order(self) -> usize {
        if self == Self::State { 4 } else { 2 }
    }
}

/// How many variables an input of this type has.
pub(super) fn variables(input: &DataType) -> usize {
    match input {
        DataType::Struct(fields) => fields.len(),
        DataType::FixedSizeList(_, width) if *width as usize == Shape::of(2, 4).width() => 2,
        _ => 1,
    }
}

/// Whether a column of this type has [states](Statistic::State).
pub(super) fn is_state(input: &DataType) -> bool {
    let width = Shape::of(variables(input), 4).width() as i32;
    matches!(input, DataType::FixedSizeList(item, own) if *own == width && item.data_type() == &DataType::Float64)
}

/// A column of [states](Statistic::State), whose sums are of plain distances as those of lanes are.
pub(super) struct States {
    variables: usize,
    numbers: Vec<f64>,
}

impl States {
    /// `None` for a column of another type.
    pub fn of(column: &ArrayRef) -> Result<Option<Self>> {
        if !is_state(column.data_type()) {
            return Ok(None);
        }
        let (variables, lists) = (variables(column.data_type()), column.as_fixed_size_list());
        let (shape, mut numbers) =
            (Shape::of(variables, 4), lists.values().as_primitive::<Float64Type>().values().to_vec());
        for (row, state) in numbers.chunks_exact_mut(shape.width()).enumerate() {
            match state[variables] {
                _ if lists.is_null(row) => state.fill(0.0),
                count if count >= 0.0 && count.fract() == 0.0 => shape.remove_slopes(state),
                _ => return Err(ArrowError::InvalidArgumentError("a state of moments is damaged".into())),
            }
        }
        Ok(Some(Self { variables, numbers }))
    }

    fn each(&self) -> impl Iterator<Item = &[f64]> {
        self.numbers.chunks_exact(Shape::of(self.variables, 4).width())
    }

    /// Each state's word in the lane of its count, an origin or a power.
    pub fn words(&self, lane: Lane) -> Vec<u64> {
        let word = |state: &[f64]| match lane {
            _ if state[self.variables] == 0.0 => 0,
            Lane::Origin(_, variable) => state[variable].to_bits(),
            Lane::Power(_, 0) => ONE,
            Lane::Power(_, term) => state[self.variables + term].to_bits(),
            _ => state[self.variables].to_bits(),
        };
        self.each().map(word).collect()
    }
}

/// One statistic of each row of a column of [states](Statistic::State).
pub fn statistic_of_states(states: &ArrayRef, statistic: Statistic) -> Result<ArrayRef> {
    let Some(states) = States::of(states)? else {
        return Err(ArrowError::InvalidArgumentError(format!("a column of {} holds no moments", states.data_type())));
    };
    // The count stands where lanes say that their origins are set, which no statistic reads.
    let (variables, words) = (states.variables, Vec::from_iter(states.numbers.iter().map(|number| number.to_bits())));
    let block =
        Block { count: variables as u32, origins: 0, sums: variables as u32, variables: variables as u8, order: 4 };
    column(Some(block), variables, statistic, words.chunks_exact(Shape::of(variables, 4).width()))
}

/// How many products of up to `order` distances there are, with the empty one. They go by degree, then by the second's power.
pub(super) const fn terms(variables: usize, order: usize) -> usize {
    if variables == 1 { order + 1 } else { (order + 1) * (order + 2) / 2 }
}

/// The places of one input's moments in a state.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Block {
    pub count: u32,
    pub origins: u32,
    /// The first is not a sum. It says that the origins are set, for while the count is not yet added.
    pub sums: u32,
    pub variables: u8,
    pub order: u8,
}

/// How many valid input rows a row stands for, and its lanes.
type Counted<'a> = (f64, &'a [u64]);

macro_rules! by_shape {
    ($block:expr, $method:ident($($argument:expr),*)) => {
        match ($block.variables, $block.order) {
            (1, 2) => $block.$method::<1, 2>($($argument),*),
            (1, _) => $block.$method::<1, 4>($($argument),*),
            (_, 2) => $block.$method::<2, 2>($($argument),*),
            _ => $block.$method::<2, 4>($($argument),*),
        }
    };
}

#[inline(always)]
fn add(word: &mut u64, value: f64) {
    *word = (f64::from_bits(*word) + value).to_bits();
}

#[inline(always)]
fn add_times<const TERMS: usize>(sums: &mut [u64], count: f64, products: [f64; TERMS]) {
    let sums = &mut sums[..TERMS];
    for term in 0..TERMS {
        add(&mut sums[term], count * products[term]);
    }
}

#[inline(always)]
fn add_products<const VARIABLES: usize, const ORDER: usize>(sums: &mut [u64], count: f64, distances: [f64; VARIABLES]) {
    let (x, y) = (distances[0], distances[VARIABLES - 1]);
    let (xx, xy, yy) = (x * x, x * y, y * y);
    match (VARIABLES, ORDER) {
        (1, 2) => add_times(sums, count, [x, xx]),
        (1, _) => add_times(sums, count, [x, xx, xx * x, xx * xx]),
        (_, 2) => add_times(sums, count, [x, y, xx, xy, yy]),
        _ => add_times(
            sums,
            count,
            [x, y, xx, xy, yy, xx * x, xx * y, yy * x, yy * y, xx * xx, xx * xy, xx * yy, xy * yy, yy * yy],
        ),
    }
}

impl Block {
    /// Merges each row, which may be raw, into the state that starts where it says. It must come before the counts are added.
    #[inline]
    pub fn scatter<'a>(self, rows: impl Iterator<Item = (usize, &'a [u64])>, lanes: RowLanes, states: &mut [u64]) {
        let rows = rows.map(|(start, row)| (start, self.counted(row, lanes))).filter(|(_, (count, _))| *count != 0.0);
        match self.are_raw(lanes) {
            true => by_shape!(self, add_rows(rows, states)),
            false => by_shape!(self, merge_states(rows, states)),
        }
    }

    /// Whether rows end before the sums.
    #[inline(always)]
    pub fn are_raw(self, lanes: RowLanes) -> bool {
        lanes.width() <= self.sums as usize
    }

    #[inline(always)]
    pub fn counted(self, row: &[u64], lanes: RowLanes) -> Counted<'_> {
        (f64::from_bits(lanes.get(row, self.count as usize)), &row[lanes.start..])
    }

    /// How far the origins of `from` are from those of `into`, which takes them if it has none.
    #[inline(always)]
    fn distances<const VARIABLES: usize>(self, into: &mut [u64], from: &[u64]) -> [f64; VARIABLES] {
        let (origins, from) = (self.origins as usize, &from[self.origins as usize..][..VARIABLES]);
        if into[self.sums as usize] == 0 {
            into[self.sums as usize] = ONE;
            if into[self.count as usize] == 0 {
                into[origins..][..VARIABLES].copy_from_slice(from);
            }
        }
        std::array::from_fn(|variable| f64::from_bits(from[variable]) - f64::from_bits(into[origins + variable]))
    }

    #[inline(never)]
    fn add_rows<'a, const VARIABLES: usize, const ORDER: usize>(
        self,
        rows: impl Iterator<Item = (usize, Counted<'a>)>,
        states: &mut [u64],
    ) {
        for (start, (count, row)) in rows {
            let into = &mut states[start..];
            let distances = self.distances::<VARIABLES>(into, row);
            add_products::<VARIABLES, ORDER>(&mut into[self.sums as usize + 1..], count, distances);
        }
    }

    /// How many sums of products it has.
    pub fn products(self) -> usize {
        terms(self.variables.into(), self.order.into()) - 1
    }

    /// Adds the products of each raw row's distances from `origins` to the start of its partner.
    pub fn add_about<'a>(self, origins: [f64; 2], rows: impl Iterator<Item = (Counted<'a>, &'a mut [u64])>) {
        by_shape!(self, add_each_about(origins, rows))
    }

    fn add_each_about<'a, const VARIABLES: usize, const ORDER: usize>(
        self,
        origins: [f64; 2],
        rows: impl Iterator<Item = (Counted<'a>, &'a mut [u64])>,
    ) {
        for ((count, row), sums) in rows {
            let distance = |variable: usize| {
                if count == 0.0 {
                    0.0
                } else {
                    f64::from_bits(row[self.origins as usize + variable]) - origins[variable]
                }
            };
            add_products::<VARIABLES, ORDER>(sums, count, std::array::from_fn(distance));
        }
    }

    fn merge_states<'a, const VARIABLES: usize, const ORDER: usize>(
        self,
        rows: impl Iterator<Item = (usize, Counted<'a>)>,
        states: &mut [u64],
    ) {
        let (count, first) = (terms(VARIABLES, ORDER), self.sums as usize);
        let seconds = |degree: usize| 0..=if VARIABLES == 1 { 0 } else { degree };
        let term =
            |degree: usize, second: usize| if VARIABLES == 1 { degree } else { degree * (degree + 1) / 2 + second };
        for (start, (valid, from)) in rows {
            let (into, mut sums) = (&mut states[start..], [0.0; terms(2, 4)]);
            sums.iter_mut().zip(&from[first..][..count]).for_each(|(sum, &word)| *sum = f64::from_bits(word));
            sums[0] = valid;
            // Moves the sums to the other origin, by the binomial theorem.
            for (variable, distance) in self.distances::<VARIABLES>(into, from).into_iter().enumerate() {
                for pass in 1..=ORDER {
                    for degree in (pass..=ORDER).rev() {
                        for second in seconds(degree) {
                            if [degree - second, second][variable] >= pass {
                                sums[term(degree, second)] += distance * sums[term(degree - 1, second - variable)];
                            }
                        }
                    }
                }
            }
            into[first + 1..][..count - 1].iter_mut().zip(&sums[1..]).for_each(|(word, &sum)| add(word, sum));
        }
    }

    /// NULL where SQL has it.
    fn statistic(self, statistic: Statistic, state: &[u64]) -> Option<f64> {
        let at = |place: u32, offset: usize| f64::from_bits(state[place as usize + offset]);
        let (count, last) = (Some(at(self.count, 0)).filter(|count| *count > 0.0)?, usize::from(self.variables) - 1);
        let (origin, sum) = (|variable| at(self.origins, variable), |variable: usize| at(self.sums, 1 + variable));
        let mean = |variable: usize| origin(variable) + sum(variable) / count;
        let products = |a: usize, b: usize| {
            // A single row may be raw, with sums of 0 even though its origin is not finite.
            let products = at(self.sums, 2 + last + a + b) - sum(a) * (sum(b) / count) + origin(a) * 0.0 * origin(b);
            if a == b && products < 0.0 { 0.0 } else { products }
        };
        let divisor = |of_sample: bool| Some(count - f64::from(of_sample)).filter(|divisor| *divisor > 0.0);
        let varies = |variable: usize| count > 1.0 && products(variable, variable) != 0.0;
        let correlation = || (products(0, 1) / products(0, 0).sqrt() / products(1, 1).sqrt()).clamp(-1.0, 1.0);
        let slope = || varies(1).then(|| products(0, 1) / products(1, 1));
        let has_nan = |variable: usize| mean(variable).is_nan() && !origin(variable).is_infinite();
        match statistic {
            Statistic::State => None,
            Statistic::Count => Some(count),
            Statistic::Variance { of_sample } => Some(products(0, last) / divisor(of_sample)?),
            Statistic::Deviation { of_sample } => Some((products(0, 0) / divisor(of_sample)?).sqrt()),
            // DataFusion gives NaN if both variables have one, and NULL if just one does.
            Statistic::Correlation if has_nan(0) || has_nan(1) => (has_nan(0) && has_nan(1)).then_some(f64::NAN),
            Statistic::Correlation => (varies(0) && varies(1)).then(correlation),
            Statistic::Determination => (varies(0) && varies(1)).then(|| correlation().powi(2)),
            Statistic::Slope => slope(),
            Statistic::Intercept => Some(mean(0) - slope()? * mean(1)),
            Statistic::Mean(variable) => Some(mean(variable)),
            Statistic::Products(a, b) => Some(products(a, b)),
        }
    }
}

/// The statistic of each of `states`. `block` is `None` if no row at all counts.
pub(super) fn column<'a>(
    block: Option<Block>,
    variables: usize,
    statistic: Statistic,
    states: impl Iterator<Item = &'a [u64]>,
) -> Result<ArrayRef> {
    if statistic != Statistic::State {
        // A NaN's sign decides how it compares, and is otherwise an accident of the order of the rows.
        let value =
            |state| block?.statistic(statistic, state).map(|value| if value.is_nan() { f64::NAN } else { value });
        let of_no_rows = (statistic == Statistic::Count).then_some(0.0);
        return Ok(Arc::new(states.map(|state| value(state).or(of_no_rows)).collect::<Float64Array>()));
    }
    // The slopes come last, and are 0.
    let (width, mut numbers) = (Shape::of(variables, 4).width(), Vec::new());
    for state in states {
        let end = numbers.len() + width;
        if let Some(Block { count, origins, sums, .. }) = block {
            let parts = [
                &state[origins as usize..][..variables],
                &[state[count as usize]],
                &state[sums as usize + 1..][..terms(variables, 4) - 1],
            ];
            numbers.extend(parts.into_iter().flatten().map(|&word| f64::from_bits(word)));
        }
        numbers.resize(end, 0.0);
    }
    let item = Arc::new(Field::new_list_field(DataType::Float64, true));
    Ok(Arc::new(FixedSizeListArray::try_new(item, width as i32, Arc::new(Float64Array::from(numbers)), None)?))
}
