//! What each row adds to a [linear bound](super::linear), and the same for a row that has been merged from several.
//!
//! Every region that is still to be searched has all of a merged row or none of it. So the gains and losses within that row
//! cancel, and the bound of noise grows with the number of merged rows, and no longer with that of the input's.

use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneMap};

/// Allows for the rounding of the aggregates, which may nearly cancel, as a share of their magnitudes.
pub(super) const SLACK: f64 = 1e-7;

/// The positions of some lanes, each with its weight.
pub(super) type Terms = Vec<(usize, f64)>;

#[derive(PartialEq)]
pub(super) struct RowValue {
    pub terms: Terms,
    /// For a z-score, the lane of the count. The value is then the signed square of the terms' sum, over that count.
    pub squared_over: Option<usize>,
}

/// The two lanes of a sum, from its terms' `sum`: the value, and the magnitude of its negative part.
#[inline(always)]
fn parts(sum: f64, slack: f64, squared_over: Option<f64>) -> [f64; 2] {
    let negative = (-sum).max(0.0) + slack;
    let Some(count) = squared_over else { return [sum, negative] };
    let [above, below] = [sum + negative, negative].map(|part| part * part / count.max(1.0));
    [above - below, below]
}

impl RowValue {
    /// Those two lanes for each row of a chunk, and the most that any row allows for rounding.
    pub fn of_rows(&self, chunk: &Chunk) -> (Vec<[f64; 2]>, f64) {
        let mut sums = vec![[0.0; 2]; chunk.rows];
        for &(lane, weight) in &self.terms {
            chunk.lanes[lane].zip(sums.iter_mut(), |[sum, slack], word| {
                let term = weight * f64::from_bits(word);
                (*sum, *slack) = (*sum + term, *slack + SLACK * term.abs());
            });
        }
        let most_slack = sums.iter().fold(0.0, |most, [_, slack]| if *slack > most { *slack } else { most });
        match self.squared_over.map(|count| chunk.lanes[count].words(0..chunk.rows)) {
            Some(counts) => (sums.iter_mut().zip(&*counts))
                .for_each(|(both, &count)| *both = parts(both[0], both[1], Some(f64::from_bits(count)))),
            None => sums.iter_mut().for_each(|both| *both = parts(both[0], both[1], None)),
        }
        (sums, most_slack)
    }

    /// The same for the states of `map`, in which it is `input`. Its terms are among `lanes`. `None` if the states lack them.
    pub fn of_merged_rows(&self, input: usize, slack: f64, lanes: &[Lane], map: &LaneMap) -> Option<MergedValue> {
        let own = |lane: Lane| map.place(lane).filter(|place| *place > 0);
        let places = [own(Lane::Sum { input, limb: 0 })?, own(Lane::Negative(input))?];
        let value = match self.squared_over {
            None => Self { terms: vec![(places[0], 1.0)], squared_over: None },
            Some(count) if self.terms.iter().all(|(lane, _)| map.has(lanes[*lane])) => Self {
                terms: self
                    .terms
                    .iter()
                    .filter_map(|&(lane, weight)| Some((map.place(lanes[lane])?, weight)))
                    .collect(),
                squared_over: Some(map.place(lanes[count])?),
            },
            Some(_) => return None,
        };
        Some(MergedValue { value, slack, places })
    }
}

/// A [`RowValue`] whose terms are places in a state.
pub(crate) struct MergedValue {
    value: RowValue,
    /// For each input row.
    pub slack: f64,
    /// Those of its own two lanes.
    places: [usize; 2],
}

impl MergedValue {
    /// For a z-score, the place of its count.
    pub fn count(&self) -> Option<usize> {
        self.value.squared_over
    }

    /// The sum of its terms, given what a state has at each place.
    #[inline]
    pub fn sum(&self, read: impl Fn(usize) -> f64) -> f64 {
        self.value.terms.iter().map(|&(place, weight)| weight * read(place)).sum()
    }

    /// Works its lanes out again for the `state` of a merged row, and keeps them if they are tighter.
    #[inline]
    pub fn tighten(&self, state: &mut [u64]) {
        let read = |place: usize| f64::from_bits(state[place]);
        let (new, old) = (parts(self.sum(read), self.slack * read(0), self.count().map(read)), self.places.map(read));
        let width = |[sum, negative]: [f64; 2]| sum + 2.0 * negative;
        if width(new) < width(old) {
            [state[self.places[0]], state[self.places[1]]] = new.map(f64::to_bits);
        }
    }
}
