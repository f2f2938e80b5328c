//! A metric as a differentiable function of sums, and its Aumann-Shapley attribution.
//!
//! Move every sum along the straight line from the population's control totals to its test
//! totals. The change in the metric is then the dot product of the sums' changes with the *mean
//! gradient* along that line, and a region's contribution is the same product with its own changes.

mod fraction;
mod path;

pub use fraction::fraction;
pub use path::mean_gradient;

/// A function of one argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Function {
    Exp,
    Ln,
    Sqrt,
    Cbrt,
    Sin,
    Cos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
}

impl Function {
    /// The value and the derivative at `x`.
    fn at(self, x: f64) -> (f64, f64) {
        match self {
            Self::Exp => (x.exp(), x.exp()),
            Self::Ln => (if x > 0.0 { x.ln() } else { f64::NAN }, x.recip()),
            Self::Sqrt => (x.sqrt(), 0.5 / x.sqrt()),
            Self::Cbrt => (x.cbrt(), x.cbrt() / x / 3.0),
            Self::Sin => (x.sin(), x.cos()),
            Self::Cos => (x.cos(), -x.sin()),
            Self::Atan => (x.atan(), x.mul_add(x, 1.0).recip()),
            Self::Sinh => (x.sinh(), x.cosh()),
            Self::Cosh => (x.cosh(), x.sinh()),
            Self::Tanh => (x.tanh(), x.cosh().powi(-2)),
        }
    }
}

/// A function of two arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
}

/// An expression over numbered variables.
#[derive(Clone, Debug, PartialEq)]
pub enum Formula {
    /// A number.
    Constant(f64),
    /// One of the sums.
    Variable(usize),
    /// A function of a formula.
    Apply(Function, Box<Formula>),
    /// Two formulas combined.
    Combine(Operation, Box<Formula>, Box<Formula>),
}

impl Formula {
    /// `left` and `right` under `operation`.
    pub fn combine(operation: Operation, left: Self, right: Self) -> Self {
        Self::Combine(operation, Box::new(left), Box::new(right))
    }

    /// The value at `point`: NaN where it is undefined, as for a zero denominator.
    pub fn value(&self, point: &[f64]) -> f64 {
        self.dual(point, usize::MAX).0
    }

    /// The partial derivatives at `point`, by forward automatic differentiation.
    pub fn gradient(&self, point: &[f64]) -> Vec<f64> {
        (0..point.len()).map(|variable| self.dual(point, variable).1).collect()
    }

    /// The value, and the derivative by one variable.
    fn dual(&self, point: &[f64], by: usize) -> (f64, f64) {
        // A factor that does not move adds nothing, even where its partner is infinite.
        let chain = |outer: f64, inner: f64| if inner == 0.0 { 0.0 } else { outer * inner };
        match self {
            Self::Constant(value) => (*value, 0.0),
            Self::Variable(variable) => (point[*variable], f64::from(*variable == by)),
            Self::Apply(function, argument) => {
                let (x, dx) = argument.dual(point, by);
                let (value, slope) = function.at(x);
                (value, chain(slope, dx))
            }
            Self::Combine(operation, left, right) => {
                let ((a, da), (b, db)) = (left.dual(point, by), right.dual(point, by));
                match operation {
                    Operation::Add => (a + b, da + db),
                    Operation::Subtract => (a - b, da - db),
                    Operation::Multiply => (a * b, chain(b, da) + chain(a, db)),
                    Operation::Divide if b == 0.0 => (f64::NAN, f64::NAN),
                    Operation::Divide => (a / b, (da - chain(a / b, db)) / b),
                    Operation::Power if a == 0.0 && b < 0.0 => (f64::NAN, f64::NAN),
                    Operation::Power => {
                        let value = a.powf(b);
                        let by_exponent = if db == 0.0 { 0.0 } else { value * a.ln() * db };
                        (value, by_exponent + if da == 0.0 || b == 0.0 { 0.0 } else { b * a.powf(b - 1.0) * da })
                    }
                }
            }
        }
    }
}
