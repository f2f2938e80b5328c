//! Recognises a formula that is a weighted sum of its variables, or one such over another.

use super::{Formula, Operation};

/// The weight of each of so many `variables` above the line, and below it if there is one.
pub fn fraction(formula: &Formula, variables: usize) -> Option<(Vec<f64>, Option<Vec<f64>>)> {
    let scaled = |part: &Formula, factor: f64| {
        fraction(part, variables).map(|(above, below)| (above.iter().map(|weight| weight * factor).collect(), below))
    };
    let weights =
        |part: &Formula| fraction(part, variables).filter(|(_, below)| below.is_none()).map(|(above, _)| above);
    let (operation, left, right) = match formula {
        Formula::Variable(own) => return Some(((0..variables).map(|at| f64::from(at == *own)).collect(), None)),
        Formula::Combine(operation, left, right) => (*operation, &**left, &**right),
        _ => return None,
    };
    let sign = if operation == Operation::Subtract { -1.0 } else { 1.0 };
    match (operation, constant(left), constant(right)) {
        (Operation::Multiply, Some(factor), _) => scaled(right, factor),
        (Operation::Multiply, _, Some(factor)) => scaled(left, factor),
        (Operation::Divide, _, Some(divisor)) => scaled(left, divisor.recip()),
        (Operation::Divide, ..) => Some((weights(left)?, Some(weights(right)?))),
        (Operation::Add | Operation::Subtract, Some(0.0), _) => scaled(right, sign),
        // As in `1 - kept / all`.
        (Operation::Add | Operation::Subtract, Some(term), _) | (Operation::Add, _, Some(term)) => {
            let (above, below) = scaled(if constant(left).is_some() { right } else { left }, sign)?;
            let below = below?;
            Some((above.iter().zip(&below).map(|(above, below)| above + term * below).collect(), Some(below)))
        }
        (Operation::Add | Operation::Subtract, ..) => {
            Some((weights(left)?.iter().zip(weights(right)?).map(|(left, right)| left + sign * right).collect(), None))
        }
        _ => None,
    }
}

fn constant(formula: &Formula) -> Option<f64> {
    if let Formula::Constant(value) = formula { Some(*value) } else { None }
}
