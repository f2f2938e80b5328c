//! Correlations that depend only on the order of the values.

use super::{Correlation, pearson};
use crate::order::{Ties, compare, count_inversions, pairs_among, score_variance};
use crate::{Skip, student};

/// The most untied pairs that always get Kendall's exact p-value, as in SciPy.
const EXACT_LIMIT: usize = 33;

/// Spearman's (1904) rho of finite pairs: Pearson's r of their ranks, where ties share their mean rank.
pub fn spearman(pairs: &[(f64, f64)]) -> Result<Correlation, Skip> {
    let x_ranks = mean_ranks(pairs.iter().map(|pair| pair.0));
    let y_ranks = mean_ranks(pairs.iter().map(|pair| pair.1));
    pearson(&x_ranks.into_iter().zip(y_ranks).collect::<Vec<_>>())
}

/// Kendall's (1945) tau-b of finite pairs, in n log n.
///
/// Without ties the p-value is exact for up to 33 pairs, or at most one swap from a perfect order.
/// Otherwise it is the normal approximation, corrected for ties.
pub fn kendall(pairs: &[(f64, f64)]) -> Result<Correlation, Skip> {
    if pairs.len() < 2 {
        return Err(Skip::TooFewPoints);
    }
    let Concordance { concordant, discordant, x_ties, y_ties } = Concordance::of(pairs.to_vec());
    let total = pairs_among(pairs.len());
    if x_ties.pairs >= total || y_ties.pairs >= total {
        return Err(Skip::Flat);
    }
    let score = concordant as f64 - discordant as f64;
    let coefficient = score / ((total - x_ties.pairs) as f64 * (total - y_ties.pairs) as f64).sqrt();
    let fewer = concordant.min(discordant);
    let p_value = if x_ties.pairs + y_ties.pairs == 0 && (pairs.len() <= EXACT_LIMIT || fewer <= 1) {
        (2.0 * chance_of_at_most(fewer as usize, pairs.len())).min(1.0)
    } else {
        student::two_sided_p(score / score_variance(pairs.len(), x_ties, y_ties).sqrt(), f64::INFINITY)
    };
    Ok(Correlation { coefficient: coefficient.clamp(-1.0, 1.0), p_value })
}

/// The MRA paper's cross-rank correlation of finite pairs, in n log n: the mean sign of Δx · Δy between a test point
/// and a control point.
pub fn cross_rank(test: &[(f64, f64)], control: &[(f64, f64)]) -> Result<f64, Skip> {
    if test.is_empty() || control.is_empty() {
        return Err(Skip::OneSided);
    }
    let score = |points| {
        let Concordance { concordant, discordant, .. } = Concordance::of(points);
        concordant as i64 - discordant as i64
    };
    let across = score([test, control].concat()) - score(test.to_vec()) - score(control.to_vec());
    Ok(across as f64 / (test.len() as f64 * control.len() as f64))
}

fn mean_ranks(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut sorted: Vec<(usize, f64)> = values.enumerate().collect();
    sorted.sort_unstable_by(|a, b| compare(a.1, b.1));
    let mut ranks = vec![0.0; sorted.len()];
    let mut smaller = 0;
    for group in sorted.chunk_by(|a, b| a.1 == b.1) {
        for &(position, _) in group {
            ranks[position] = smaller as f64 + (group.len() + 1) as f64 / 2.0;
        }
        smaller += group.len();
    }
    ranks
}

/// How many pairs of points x and y order alike, order oppositely, or leave tied.
struct Concordance {
    concordant: u64,
    discordant: u64,
    x_ties: Ties,
    y_ties: Ties,
}

impl Concordance {
    fn of(mut points: Vec<(f64, f64)>) -> Self {
        points.sort_unstable_by(|a, b| compare(a.0, b.0).then_with(|| compare(a.1, b.1)));
        let x_ties = Ties::in_sorted(&points, |a, b| a.0 == b.0);
        let joint_ties = Ties::in_sorted(&points, PartialEq::eq);
        let mut y: Vec<f64> = points.iter().map(|point| point.1).collect();
        let discordant = count_inversions(&mut y);
        let y_ties = Ties::in_sorted(&y, PartialEq::eq);
        let concordant =
            (pairs_among(points.len()) + joint_ties.pairs).saturating_sub(x_ties.pairs + y_ties.pairs + discordant);
        Self { concordant, discordant, x_ties, y_ties }
    }
}

/// The chance that a random order of `count` things has no more than `inversions`.
fn chance_of_at_most(inversions: usize, count: usize) -> f64 {
    let mut at_most = vec![1.0; inversions + 1];
    // The thing that brings the count to `size` adds fewer than `size` inversions, each number as likely.
    for size in 2..=count {
        for limit in (0..=inversions).rev() {
            at_most[limit] = at_most[(limit + 1).saturating_sub(size)..=limit].iter().sum::<f64>() / size as f64;
        }
    }
    at_most[inversions]
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    /// Small integers, with zeros of both signs.
    fn tied_points(rng: &mut StdRng) -> Vec<(f64, f64)> {
        let (count, top) = (rng.random_range(20..70), rng.random_range(1..30));
        let mut draw = || f64::from(rng.random_range(0..=top)) * if rng.random() { 1.0 } else { -1.0 };
        (0..count).map(|_| (draw(), draw())).collect()
    }

    fn sign(value: f64) -> f64 {
        f64::from(i8::from(value > 0.0) - i8::from(value < 0.0))
    }

    fn sum_of_signs(left: &[(f64, f64)], right: &[(f64, f64)], of: fn(f64, f64) -> f64) -> f64 {
        left.iter().flat_map(|a| right.iter().map(move |b| sign(of(a.0 - b.0, a.1 - b.1)))).sum()
    }

    #[test]
    fn agrees_with_the_definitions() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let (a, b) = (tied_points(&mut rng), tied_points(&mut rng));
            assert_eq!(cross_rank(&a, &b), Ok(sum_of_signs(&a, &b, |x, y| x * y) / (a.len() * b.len()) as f64));

            let untied = sum_of_signs(&a, &a, |x, _| x * x) * sum_of_signs(&a, &a, |_, y| y * y);
            let tau = sum_of_signs(&a, &a, |x, y| x * y) / untied.sqrt();
            assert!((kendall(&a).unwrap().coefficient - tau).abs() < 1e-14);

            let rank = |&point| (sum_of_signs(&[point], &a, |x, _| x), sum_of_signs(&[point], &a, |_, y| y));
            let rho = pearson(&a.iter().map(rank).collect::<Vec<_>>()).unwrap().coefficient;
            assert!((spearman(&a).unwrap().coefficient - rho).abs() < 1e-14);
        }
    }

    #[test]
    fn p_values_agree_with_scipy() {
        let sample =
            |count, modulus| (0..count).map(|i| (f64::from(i), f64::from(i * 7 % modulus))).collect::<Vec<_>>();
        let tied = [(12.0, 1.0), (2.0, 4.0), (1.0, 7.0), (12.0, 1.0), (2.0, 0.0)];
        for (found, expected) in [
            (kendall(&tied), 0.28274545993277467),
            (spearman(&tied), 0.3467146139768868),
            (kendall(&sample(33, 37)), 0.46948232711401844),
            (kendall(&sample(34, 37)), 0.6246954163900664),
            (kendall(&sample(40, 1000)), 2.451234878256772e-48),
        ] {
            assert!((found.unwrap().p_value / expected - 1.0).abs() < 1e-10, "{found:?} is not {expected}");
        }
    }

    #[test]
    fn short_flat_and_one_sided_samples_are_skipped() {
        for method in [spearman, kendall] {
            assert_eq!(method(&[(1.0, 1.0)]), Err(Skip::TooFewPoints));
            assert_eq!(method(&[(1.0, 0.0), (2.0, -0.0)]), Err(Skip::Flat));
            assert_eq!(method(&[(1.0, 1.0), (2.0, 0.0)]), Ok(Correlation { coefficient: -1.0, p_value: 1.0 }));
        }
        assert_eq!(cross_rank(&[(1.0, 1.0)], &[]), Err(Skip::OneSided));
    }
}
