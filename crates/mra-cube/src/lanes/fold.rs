//! Merging one state into another.

/// How the lanes of a state merge. Kernels are generic over this, so common widths unroll.
pub(crate) trait Fold: Copy + Send + Sync {
    fn width(self) -> usize;

    /// Merges the state at the start of `from` into that at the start of `into`. Either slice may be longer.
    fn fold(self, into: &mut [u64], from: &[u64]);
}

#[inline(always)]
fn add(a: u64, b: u64) -> u64 {
    (f64::from_bits(a) + f64::from_bits(b)).to_bits()
}

/// `WIDTH` additive lanes.
#[derive(Clone, Copy)]
pub(crate) struct Sums<const WIDTH: usize>;

impl<const WIDTH: usize> Fold for Sums<WIDTH> {
    #[inline(always)]
    fn width(self) -> usize {
        WIDTH
    }

    #[inline(always)]
    fn fold(self, into: &mut [u64], from: &[u64]) {
        let (into, from) = (&mut into[..WIDTH], &from[..WIDTH]);
        let merged: [u64; WIDTH] = std::array::from_fn(|lane| add(into[lane], from[lane]));
        into.copy_from_slice(&merged);
    }
}

/// `sums` additive lanes, then extremes up to `width`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mixed {
    pub sums: usize,
    pub width: usize,
}

impl Mixed {
    /// Merges a single lane.
    #[inline(always)]
    pub fn fold_lane(self, place: usize, into: &mut u64, from: u64) {
        *into = if place < self.sums { add(*into, from) } else { from.max(*into) };
    }
}

impl Fold for Mixed {
    #[inline(always)]
    fn width(self) -> usize {
        self.width
    }

    #[inline(always)]
    fn fold(self, into: &mut [u64], from: &[u64]) {
        let (sums, extremes) = into[..self.width].split_at_mut(self.sums);
        sums.iter_mut().zip(from).for_each(|(into, &from)| *into = add(*into, from));
        extremes.iter_mut().zip(&from[self.sums..]).for_each(|(into, &from)| *into = from.max(*into));
    }
}

/// Evaluates `$body` with `$fold` bound to the fastest [`Fold`] for a [`Mixed`] shape.
macro_rules! with_fold {
    ($shape:expr, |$fold:ident| $body:expr) => {
        with_fold!($shape, $fold, $body, 1 2 3 4 5 6)
    };
    ($shape:expr, $fold:ident, $body:expr, $($width:literal)*) => {
        match $shape {
            $($crate::lanes::Mixed { sums: $width, width: $width } => {
                let $fold = $crate::lanes::Sums::<$width>;
                $body
            })*
            $fold => $body,
        }
    };
}
pub(crate) use with_fold;
