//! Where a column of many values is cut into ranges.

/// The start of a range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cut {
    /// The position of its first value.
    pub first: usize,
    /// A round number that is above the earlier values and not above that one, if there is one.
    pub number: Option<f64>,
    /// The significant digits that it takes to write.
    pub digits: u8,
}

/// Cuts values into about `count` ranges of about equal weight, and gives each of fewer values its own. `numbers` are the
/// values in ascending order, or NaN for those that are no numbers. The first range starts at 0. `roundest` is
/// like [`roundest`], for the unit that the numbers are in.
pub fn cuts(
    numbers: &[f64],
    weights: &[f64],
    count: usize,
    roundest: impl Fn(f64, f64) -> Option<(f64, u8)>,
) -> Vec<Cut> {
    let cut = |low: usize, high: usize| match roundest(numbers[low], numbers[high]) {
        Some((number, digits)) => Cut {
            first: low + numbers[low..=high].partition_point(|&value| value < number),
            number: Some(number),
            digits,
        },
        None => Cut { first: (low + high).div_ceil(2), number: None, digits: 2 },
    };
    let (step, mut below, mut low) = (weights.iter().sum::<f64>() / count as f64, 0.0, 0);
    let mut all = vec![Cut { first: 0, number: None, digits: 0 }];
    for high in 1..numbers.len() {
        below += weights[high - 1].midpoint(weights[high]);
        if below >= step || numbers.len() <= count {
            all.push(cut(low, high));
            (below, low) = (0.0, high);
        }
    }
    all
}

/// The number with the fewest significant digits that is above `low` and at most `high`, and how many it has.
pub fn roundest(low: f64, high: f64) -> Option<(f64, u8)> {
    if !(low.abs() < 1e15 && high.abs() < 1e15 && low < high) {
        return None;
    }
    if low < 0.0 && high >= 0.0 {
        return Some((0.0, 0));
    }
    let top = low.abs().max(high.abs()).log10().floor() as i32;
    (1..=15).find_map(|digits: u8| {
        let power = top + 1 - i32::from(digits);
        let most = (high / 10_f64.powi(power)).round();
        // Parsing gives the float that the same digits have in a query.
        let numbers = [most, most - 1.0].into_iter().filter_map(|steps| format!("{steps}e{power}").parse().ok());
        numbers.into_iter().find(|number| low < *number && *number <= high).map(|number| (number, digits))
    })
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_cut_s_number_divides_the_values_where_it_says() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut numbers = Vec::from_iter((0..5000).map(|_| 40.0 * rng.random_range(-2.0..2.0_f64).powi(3)));
        numbers.sort_by(f64::total_cmp);
        let found = cuts(&numbers, &vec![1.0; 5000], 50, roundest);
        assert!((49..=51).contains(&found.len()) && found.is_sorted_by(|a, b| a.first < b.first));
        for Cut { first, number, digits } in &found[1..] {
            assert!(numbers[first - 1] < number.unwrap() && number.unwrap() <= numbers[*first] && *digits <= 2);
        }
    }

    #[test]
    fn round_numbers_are_preferred() {
        let found = [(24.0, 25.0), (37.2, 41.9), (-0.52, -0.49), (-3.0, 8.0), (0.29, 0.3)]
            .map(|(low, high)| roundest(low, high).unwrap());
        assert_eq!(found, [(25.0, 2), (40.0, 1), (-0.5, 1), (0.0, 0), (0.3, 1)]);
    }
}
