//! Each factor's part in the change of a product: its Shapley value (Shapley, 1953; Shorrocks, 2013).

/// The most factors of one product.
pub const MOST_FACTORS: usize = 8;

/// What each factor adds to the change in the product, on average over every order of changing them. Each of `factors` is its value
/// on the control side and on the test side. One that a side lacks counts as unchanged, and one that both lack as 1.
pub fn factor_effects(factors: &[[f64; 2]]) -> Vec<f64> {
    let factors = Vec::from_iter(factors.iter().map(|&sides| known(sides)));
    let effect = |own: usize| {
        // The others' product is a polynomial in how far along the way they are, and the Shapley value has its mean from 0 to 1.
        let mut coefficients = vec![1.0];
        for [from, to] in (0..factors.len()).filter(|&other| other != own).map(|other| factors[other]) {
            coefficients.push(0.0);
            for power in (0..coefficients.len()).rev() {
                let lower = power.checked_sub(1).map_or(0.0, |lower| coefficients[lower]);
                coefficients[power] = coefficients[power] * from + lower * (to - from);
            }
        }
        let mean: f64 =
            coefficients.iter().zip(1..).map(|(coefficient, divisor)| coefficient / f64::from(divisor)).sum();
        // Adding zero turns -0 into 0.
        (factors[own][1] - factors[own][0]) * mean + 0.0
    };
    (0..factors.len()).map(effect).collect()
}

/// The product on each side, under the same rule for a factor that is lacking.
pub fn products(factors: &[[f64; 2]]) -> [f64; 2] {
    [0, 1].map(|side| factors.iter().map(|&sides| known(sides)[side]).product())
}

fn known([control, test]: [f64; 2]) -> [f64; 2] {
    [[control, test], [test, control]].map(|both| both.into_iter().find(|value| value.is_finite()).unwrap_or(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::known::samples::noise;

    /// Adds what each factor gains in every order of those that have not `changed`, times `weight`.
    fn by_every_order(factors: &[[f64; 2]], changed: usize, weight: f64, effects: &mut [f64]) {
        let product = |set: usize| (0..factors.len()).map(|at| factors[at][set >> at & 1]).product::<f64>();
        let left = Vec::from_iter((0..factors.len()).filter(|at| changed >> at & 1 == 0));
        for &next in &left {
            effects[next] += weight / left.len() as f64 * (product(changed | 1 << next) - product(changed));
            by_every_order(factors, changed | 1 << next, weight / left.len() as f64, effects);
        }
    }

    #[test]
    fn the_effects_are_the_means_over_every_order() {
        for count in 1..=MOST_FACTORS {
            let values = noise(count as u64, 2 * count);
            let (factors, mut expected) = (values.as_chunks().0, vec![0.0; count]);
            by_every_order(factors, 0, 1.0, &mut expected);
            assert!(factor_effects(factors).iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-9), "{count}");
        }
    }

    #[test]
    fn a_new_product_is_all_volume() {
        let factors = [[0.0, 10.0], [f64::NAN, 3.0]];
        assert_eq!((factor_effects(&factors), products(&factors)), (vec![30.0, 0.0], [0.0, 30.0]));
    }
}
