//! Reduces each side's rows to one number a row: its pull on the side's value, by the delta method.
//!
//! The variables are a numerator `x`, then a denominator `y` unless that is always 1, then the same two of a covariate.

use crate::Skip;
use crate::moments::Joint;

/// With fewer rows than this in all, a covariate's slope is mostly noise.
pub(super) const FEWEST_FOR_A_COVARIATE: f64 = 10.0;
/// Units that are worth this many equal ones need no correction for their sizes.
const ENOUGH_UNITS: f64 = 200.0;

/// The mean of the denominator of the ratio whose numerator is `variable`.
pub(super) fn denominator(rows: &impl Joint, variable: usize) -> f64 {
    if rows.variables() == 1 { 1.0 } else { rows.mean(variable + 1) }
}

fn ratio(rows: &impl Joint, variable: usize) -> f64 {
    if denominator(rows, variable) == 0.0 { f64::NAN } else { rows.mean(variable) / denominator(rows, variable) }
}

/// The sum of `x` over the sum of `y`: for a plain mean, that mean. NaN if there is none.
pub fn value(rows: &impl Joint) -> f64 {
    ratio(rows, 0)
}

/// One [`value`] less another, without the rounding of either where their denominators are alike.
pub fn difference<J: Joint>(from: &J, other: &J) -> f64 {
    ratio_difference(from, other, 0)
}

pub(super) fn ratio_difference<J: Joint>(from: &J, other: &J, variable: usize) -> f64 {
    match [from, other].map(|rows| denominator(rows, variable).abs()) {
        _ if denominator(from, variable) == 1.0 && denominator(other, variable) == 1.0 => {
            from.mean_minus(other, variable)
        }
        // The error is least with the larger denominator as the divisor.
        [own, others] if own < others => 0.0 - ratio_difference(other, from, variable),
        _ if ratio(from, variable) == ratio(other, variable) => 0.0,
        _ => {
            let [above, below] = [variable, variable + 1].map(|variable| from.mean_minus(other, variable));
            (above - ratio(other, variable) * below) / denominator(from, variable)
        }
    }
}

/// One side of a comparison.
#[derive(Clone, Copy, Debug)]
pub(super) struct Side {
    pub count: f64,
    /// The mean denominator.
    pub size: f64,
    /// Its value less that of both sides together.
    pub offset: f64,
    /// The sample variance of a row's pull.
    pub variance: f64,
    /// The second, third and fourth central moments of a row's pull, were both sides' ratios the same.
    pub central: [f64; 3],
    /// The degrees of freedom of `variance`.
    pub freedom: f64,
    /// The means of the second, third and fourth powers of a row's denominator over the mean one.
    pub sizes: [f64; 3],
}

impl Side {
    /// Allows for a ratio resting on its few largest units, which pull it towards them and so hide their own spread
    /// (Bell and McCaffrey, 2002). Among many units that is too little to matter.
    pub fn with_leverage(self) -> Self {
        let ([second, third, fourth], count) = (self.sizes, self.count);
        let (effective, left) = (count * second * second / fourth, 1.0 - (2.0 * third / second - second) / count);
        match second > 1.0 && effective < ENOUGH_UNITS {
            true => Self {
                variance: self.variance * (1.0 - 1.0 / count) / left.max(0.1),
                freedom: (effective.midpoint(count / second) - 1.0).max(1.0),
                ..self
            },
            false => self,
        }
    }
}

pub(super) fn sizes(rows: &impl Joint) -> [f64; 3] {
    let [second, third, fourth] = [2, 3, 4].map(|order| rows.central(&[0.0, denominator(rows, 0).recip()], order));
    [1.0 + second, 1.0 + 3.0 * second + third, 1.0 + 6.0 * second + 4.0 * third + fourth]
}

/// The test side and then the control side.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sides {
    pub each: [Side; 2],
    pub control: f64,
    pub difference: f64,
    /// The variance of what the covariate adds to both values alike.
    pub shared_variance: f64,
    /// For each side, the weights that make a row's pull of its variables.
    pub weights: [[f64; 4]; 2],
}

impl Sides {
    pub fn new<J: Joint>(test: &J, control: &J) -> Result<Self, Skip> {
        let both = [test, control];
        if both.iter().any(|rows| rows.count() < 2.0) {
            return Err(Skip::OneSided);
        }
        if both.iter().any(|rows| denominator(*rows, 0) == 0.0) {
            return Err(Skip::ZeroDenominator);
        }
        // The test side's share of a ratio's denominator.
        let share = |variable: usize| {
            let [test, control] = both.map(|rows| rows.count() * denominator(rows, variable).abs());
            test / (test + control)
        };
        let pooled = |variable: usize| {
            ratio(control, variable) + share(variable) * (ratio(test, variable) - ratio(control, variable))
        };
        let (slope, covariate_squares) = covariate_slope(both);
        let (imbalance, count) = (
            if slope == 0.0 { 0.0 } else { slope * ratio_difference(test, control, 2) },
            test.count() + control.count(),
        );
        let gap = difference(test, control) - imbalance;
        // Fitting the slope takes a degree of freedom, and its error moves the difference.
        let inflation = if slope == 0.0 { 1.0 } else { ((count - 2.0) / (count - 3.0)).powi(2) };
        let side = |rows: &J, offset: f64| {
            let (apart, together) = (pull(rows, value(rows), slope), pull(rows, pooled(0), slope));
            let (squares, central) = (rows.central(&apart, 2), [2, 3, 4].map(|order| rows.central(&together, order)));
            Side {
                count: rows.count(),
                size: denominator(rows, 0).abs(),
                offset,
                freedom: rows.count() - 1.0,
                sizes: sizes(rows),
                variance: inflation * squares * rows.count() / (rows.count() - 1.0),
                central: if central[0] == 0.0 { central.map(|moment| moment * 0.0) } else { central },
            }
        };
        let sides = Self {
            each: [side(test, (1.0 - share(0)) * gap), side(control, -share(0) * gap)],
            control: value(control) + if slope == 0.0 { 0.0 } else { share(2) * imbalance },
            difference: gap,
            shared_variance: slope * slope * covariate_squares / count / count,
            weights: both.map(|rows| pull(rows, value(rows), slope)),
        };
        sides.checked()
    }

    /// These sides, if they can be tested.
    pub fn checked(self) -> Result<Self, Skip> {
        match self.each[0].variance + self.each[1].variance {
            sum if !(sum + self.difference).is_finite() => Err(Skip::NotFinite),
            0.0 => Err(Skip::Flat),
            _ => Ok(self),
        }
    }
}

/// The weights that make a row's pull of its variables, if their ratio is `metric` and the covariate has this `slope`.
pub(super) fn pull(rows: &impl Joint, metric: f64, slope: f64) -> [f64; 4] {
    let of_covariate = || [-1.0, ratio(rows, 2)].map(|weight| weight * slope / denominator(rows, 2));
    let (y, covariate) = (denominator(rows, 0), if slope == 0.0 { [0.0; 2] } else { of_covariate() });
    [y.recip(), -metric / y, covariate[0], covariate[1]]
}

/// CUPED's slope of the metric on the covariate within the sides (Deng, Xu, Kohavi and Walker, 2013), and the covariate's
/// sum of squares. Both are 0 where there is no usable covariate.
fn covariate_slope<J: Joint>(both: [&J; 2]) -> (f64, f64) {
    if both[0].variables() < 4 || both[0].count() + both[1].count() < FEWEST_FOR_A_COVARIATE {
        return (0.0, 0.0);
    }
    let total = |slope: f64, of_metric: f64| {
        let squares = |rows: &J| {
            let [x, y, above, below] = pull(rows, value(rows), slope);
            rows.count() * rows.central(&[of_metric * x, of_metric * y, above, below], 2)
        };
        both.into_iter().map(squares).sum::<f64>()
    };
    let covariate = total(1.0, 0.0);
    let slope = slope_of_squares(|slope| total(slope, 1.0), covariate);
    (slope, if slope == 0.0 { 0.0 } else { covariate })
}

/// The slope that leaves the least sum of `squares`, where the `covariate` has this one. 0 if there is none.
pub(super) fn slope_of_squares(squares: impl Fn(f64) -> f64, covariate: f64) -> f64 {
    // The cross term comes from two sums of squares, in which the two parts must be of one size.
    let scale = (squares(0.0) / covariate).sqrt();
    Some((squares(-scale) - squares(scale)) / (4.0 * scale * covariate))
        .filter(|slope| slope.is_finite())
        .unwrap_or(0.0)
}
