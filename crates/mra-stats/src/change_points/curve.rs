//! Whether two lines only follow one smooth curve.

/// The weighted sum of squares about the least-squares cubic, by orthogonal polynomials (Forsythe, 1957).
pub(super) fn squares_about_a_cubic(steps: &[usize], values: &[f64], weights: &[f64]) -> f64 {
    let (first, span) = (steps[0] as f64, (steps[steps.len() - 1] - steps[0]) as f64);
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).zip(weights).map(|((a, b), weight)| a * b * weight).sum::<f64>();
    let without = |own: &mut [f64], known: &[f64]| {
        let share = dot(own, known) / dot(known, known);
        own.iter_mut().zip(known).for_each(|(own, known)| *own -= share * known);
    };
    let (mut residuals, mut basis) = (values.to_vec(), Vec::<Vec<f64>>::new());
    for degree in 0..=3 {
        let mut next =
            Vec::from_iter(steps.iter().map(|&step| (2.0 * (step as f64 - first) / span - 1.0).powi(degree)));
        basis.iter().for_each(|known| without(&mut next, known));
        without(&mut residuals, &next);
        basis.push(next);
    }
    dot(&residuals, &residuals)
}
