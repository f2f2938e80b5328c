//! Exact tests of counts.

use statrs::function::gamma::ln_gamma;

/// A tail is summed for at most this many terms, which is enough for counts far past a trillion.
const MOST_TERMS: usize = 50_000_000;

fn ln_choose(all: f64, chosen: f64) -> f64 {
    ln_gamma(all + 1.0) - ln_gamma(chosen + 1.0) - ln_gamma(all - chosen + 1.0)
}

/// The sum of a falling tail whose first term has this logarithm. `ratio` gives each next term over the one before.
fn tail(ln_first: f64, ratio: impl Fn(f64) -> f64) -> f64 {
    let (mut sum, mut term) = (1.0, 1.0);
    for step in 0..MOST_TERMS {
        term *= ratio(step as f64);
        if term.is_nan() || term < sum * 1e-12 {
            break;
        }
        sum += term;
    }
    (ln_first + sum.ln()).exp()
}

/// Fisher's (1935) test of two sides' `[successes, trials]`. The p-value is twice the smaller tail.
pub(super) fn fisher(mut high: [f64; 2], mut low: [f64; 2]) -> f64 {
    if high[0] / high[1] < low[0] / low[1] {
        std::mem::swap(&mut high, &mut low);
    }
    let ([a, trials], [c, others]) = (high, low);
    let ln_first = ln_choose(trials, a) + ln_choose(others, c) - ln_choose(trials + others, a + c);
    (2.0 * tail(ln_first, |step| (trials - a - step) * (c - step) / ((a + step + 1.0) * (others - c + step + 1.0))))
        .min(1.0)
}

/// The two-sided p-value of so many `successes` in `trials`, if each has this `chance`: the sum of the outcomes that
/// are no likelier. NaN unless the two are whole numbers with at least one trial.
pub fn binomial_test(successes: f64, trials: f64, chance: f64) -> f64 {
    if !(successes.fract() == 0.0 && trials.fract() == 0.0 && (0.0..=trials).contains(&successes) && trials > 0.0) {
        return f64::NAN;
    }
    if successes > trials * chance {
        return lower_binomial_test(trials - successes, trials, 1.0 - chance);
    }
    lower_binomial_test(successes, trials, chance)
}

/// [`binomial_test`] for no more successes than are expected.
fn lower_binomial_test(successes: f64, trials: f64, chance: f64) -> f64 {
    let ln_mass = |count: f64| ln_choose(trials, count) + count * chance.ln() + (trials - count) * (-chance).ln_1p();
    let (observed, odds) = (ln_mass(successes), chance / (1.0 - chance));
    // The first count above the mean that is no likelier, or one past the last.
    let (mut first, mut end) = ((trials * chance).ceil().max(successes + 1.0), trials + 1.0);
    for _ in 0..64 {
        let middle = first.midpoint(end).floor().min(trials);
        (first, end) = if first >= end {
            break;
        } else if ln_mass(middle) <= observed + 1e-7 {
            (first, middle)
        } else {
            (middle + 1.0, end)
        };
    }
    let below = tail(observed, |step| (successes - step) / (trials - successes + step + 1.0) / odds);
    let above = if first > trials {
        0.0
    } else {
        tail(ln_mass(first), |step| (trials - first - step) / (first + step + 1.0) * odds)
    };
    (below + above).min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_equal_sums_over_every_outcome() {
        let choose = |all: u32, chosen: u32| {
            (0..chosen).fold(1.0, |ways, taken| ways * (f64::from(all) - f64::from(taken)) / f64::from(taken + 1))
        };
        for (trials, successes, chance) in
            (1..25).flat_map(|n| (0..=n).flat_map(move |k| [0.5, 0.25, 0.9].map(|p| (n, k, p))))
        {
            let mass = |count: u32| {
                choose(trials, count) * f64::powi(chance, count as i32) * (1.0 - chance).powi((trials - count) as i32)
            };
            let expected: f64 = (0..=trials).map(mass).filter(|&other| other <= mass(successes) * (1.0 + 1e-9)).sum();
            let found = binomial_test(successes.into(), trials.into(), chance);
            assert!((found / expected - 1.0).abs() < 1e-9, "{successes} of {trials} at {chance}: {found}, {expected}");

            let mass = |count: u32| {
                choose(trials, count) * choose(30, successes + 4 - count) / choose(trials + 30, successes + 4)
            };
            let tails =
                [(0..=successes).map(mass).sum::<f64>(), (successes..=trials.min(successes + 4)).map(mass).sum()];
            let found = fisher([successes.into(), trials.into()], [4.0, 30.0]);
            assert!((found / (2.0 * tails[0].min(tails[1])).min(1.0) - 1.0).abs() < 1e-9, "{successes} of {trials}");
        }
    }
}
