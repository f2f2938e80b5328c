//! Control of the false discovery rate.

/// The adjusted p-values of Benjamini and Hochberg (1995), in the order given. A NaN stays NaN and is not a test.
pub fn benjamini_hochberg(p_values: &[f64]) -> Vec<f64> {
    let mut tests: Vec<(usize, f64)> = p_values.iter().copied().enumerate().filter(|(_, p)| !p.is_nan()).collect();
    tests.sort_unstable_by(|a, b| a.1.total_cmp(&b.1));
    let mut adjusted = vec![f64::NAN; p_values.len()];
    let mut least = 1.0_f64;
    for (smaller, &(position, p)) in tests.iter().enumerate().rev() {
        least = least.min(p * (tests.len() as f64 / (smaller + 1) as f64));
        adjusted[position] = least.max(0.0);
    }
    adjusted
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn missing_values_are_not_counted() {
        let adjusted = benjamini_hochberg(&[0.5, f64::NAN, 0.125]);
        assert_eq!((adjusted[0], adjusted[1].is_nan(), adjusted[2]), (0.5, true, 0.25));
        assert!(benjamini_hochberg(&[]).is_empty());
    }

    #[test]
    fn agrees_with_the_definition() {
        let mut rng = StdRng::seed_from_u64(1);
        for count in 1..50 {
            let all: Vec<f64> = (0..count).map(|_| (f64::from(rng.random_range(0..=20)) / 20.0).powi(3)).collect();
            let scaled = |p: &f64| p * f64::from(count) / all.iter().filter(|other| *other <= p).count() as f64;
            for (p, found) in all.iter().zip(benjamini_hochberg(&all)) {
                let expected = all.iter().filter(|other| *other >= p).map(scaled).fold(1.0, f64::min);
                assert!((found - expected).abs() < 1e-14, "{all:?}");
            }
        }
    }
}
