//! What several arms need beside the tests of their pairs.

use statrs::function::gamma::checked_gamma_ur;

use super::binomial_test;
use crate::Skip;

/// Pearson's test needs so many in each arm (Cochran, 1954).
const FEWEST_EXPECTED: f64 = 5.0;

/// Holm's (1979) adjustment, under which a false find among all the `p_values` has the chance that one has. NaN is no test.
pub fn holm(p_values: &[f64]) -> Vec<f64> {
    let mut order = Vec::from_iter((0..p_values.len()).filter(|&at| !p_values[at].is_nan()));
    order.sort_unstable_by(|&a, &b| p_values[a].total_cmp(&p_values[b]));
    let (mut adjusted, mut least) = (p_values.to_vec(), 0.0_f64);
    for (smaller, &at) in order.iter().enumerate() {
        least = least.max(p_values[at] * (order.len() - smaller) as f64).min(1.0);
        adjusted[at] = least;
    }
    adjusted
}

/// Each arm's count less what its planned share would give, in standard deviations (Haberman, 1973).
pub fn residuals<'a>(counts: &'a [f64], shares: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    let total: f64 = counts.iter().sum();
    counts
        .iter()
        .zip(shares)
        .map(move |(count, share)| (count - total * share) / (total * share * (1.0 - share)).sqrt())
}

/// The p-value of the arms' `counts`, given their planned `shares`: by Pearson's test, or for two arms by the exact one.
pub fn split_test(counts: &[f64], shares: &[f64]) -> Result<f64, Skip> {
    let total: f64 = counts.iter().sum();
    let square = |(count, share): (&f64, &f64)| (count - total * share).powi(2) / (total * share);
    match counts {
        _ if counts.iter().any(|count| count.fract() != 0.0 || *count < 0.0) => Err(Skip::NotCounts),
        [] | [_] => Err(Skip::OneArm),
        [first, _] if total > 0.0 => Ok(binomial_test(*first, total, shares[0])),
        _ if shares.iter().any(|share| total * share < FEWEST_EXPECTED) => Err(Skip::TooFewPoints),
        _ => {
            let squares: f64 = counts.iter().zip(shares).map(square).sum();
            Ok(checked_gamma_ur((counts.len() - 1) as f64 / 2.0, squares / 2.0).unwrap_or(1.0))
        }
    }
}
