//! How far each region usually is from what was expected of it.
//!
//! A *dispersion* is a variance over a size. All regions fit `a + b × size`, as a negative binomial has, and each one's own ratio to
//! that is shrunk towards 1 as in a moderated t test (Smyth, 2004). A fall is held against the earlier falls alone, by their semivariance
//! (Markowitz, 1959), since a few festivals do not make an empty day likelier.

use super::tuning::{LENT_FREEDOM, OUTLIER};

/// Rounding alone gives a series this squared coefficient of variation.
const ROUNDING: f64 = 1e-14;
const FIT_STEPS: usize = 20;

/// A region's error at one step.
#[derive(Clone, Copy)]
pub(super) struct Residual {
    pub region: usize,
    pub has_grown: bool,
    pub square: f64,
    pub size: f64,
    /// Under 1 where errors overlap.
    pub weight: f64,
}

/// The errors of the regions whose sizes have one power of two.
#[derive(Clone, Copy, Default)]
struct Bin {
    weight: f64,
    sizes: f64,
    dispersions: f64,
}

/// The noise of all the errors, and that of the falls.
#[derive(Clone)]
pub(super) struct Noises {
    pub all: Noise,
    falls: Noise,
}

impl Noises {
    pub fn new(regions: usize) -> Self {
        Self { all: Noise::new(regions), falls: Noise::new(regions) }
    }

    /// What a rise or a fall is held against.
    pub fn of(&self, has_grown: bool) -> &Noise {
        if has_grown || !self.falls.is_known() { &self.all } else { &self.falls }
    }

    pub fn learn(&mut self, mut residuals: Vec<Residual>, discount: f64) {
        self.all.learn(&residuals, discount);
        residuals.retain(|own| !own.has_grown);
        self.falls.learn(&residuals, discount);
    }
}

#[derive(Clone)]
pub(super) struct Noise {
    bins: [Bin; 64],
    /// `a` and `b`, once some error was more than rounding.
    common: Option<[f64; 2]>,
    /// For each region, the weighted sum of its ratios to the common dispersion, and their weight.
    own: Vec<[f64; 2]>,
    lent_freedom: f64,
}

impl Noise {
    fn new(regions: usize) -> Self {
        Self { bins: [Bin::default(); 64], common: None, own: vec![[0.0; 2]; regions], lent_freedom: LENT_FREEDOM[0] }
    }

    pub fn is_known(&self) -> bool {
        self.common.is_some()
    }

    pub fn dispersion(&self, region: usize, size: f64) -> f64 {
        let [a, b] = self.common.unwrap_or_default();
        (a + b * size) * self.own_ratio(region) + ROUNDING * size
    }

    fn own_ratio(&self, region: usize) -> f64 {
        let [ratios, weight] = self.own[region];
        (ratios + self.lent_freedom) / (weight + self.lent_freedom)
    }

    /// The size at which both terms are equal, if `a` is at least `least`.
    pub fn shape(&self, least: f64) -> f64 {
        self.common.map_or(f64::INFINITY, |[a, b]| a.max(least) / b)
    }

    /// The degrees of freedom of a region's dispersion.
    pub fn freedom(&self, region: usize) -> f64 {
        self.own[region][1] + self.lent_freedom
    }

    fn learn(&mut self, residuals: &[Residual], discount: f64) {
        let pooled =
            || residuals.iter().map(|own| own.square).sum::<f64>() / residuals.iter().map(|own| own.size).sum::<f64>();
        let [a, b] = self.common.unwrap_or_else(|| [pooled(), 0.0]);
        self.bins.iter_mut().for_each(|bin| {
            *bin = Bin {
                weight: discount * bin.weight,
                sizes: discount * bin.sizes,
                dispersions: discount * bin.dispersions,
            }
        });
        for &Residual { region, square, size, weight, .. } in residuals.iter().filter(|own| own.size > 0.0) {
            // A square of few events is mostly 0 and sometimes huge, so it says less.
            let (information, common) = (size / (size + 2.0 * a), a + b * size);
            let most = if self.is_known() {
                OUTLIER.powi(2) * self.dispersion(region, size).max(common)
            } else {
                f64::INFINITY
            };
            let dispersion = weight * (information * square / size).min(most);
            // The two are backfitted. Otherwise one small, erratic region would pass for the rule that small ones are noisy.
            let own = self.own_ratio(region);
            let bin = &mut self.bins[(size.to_bits() >> 52) as usize % 64];
            *bin = Bin {
                weight: bin.weight + weight * information,
                sizes: bin.sizes + weight * information * size,
                dispersions: bin.dispersions + dispersion / own,
            };
            let [ratios, own_weight] = &mut self.own[region];
            let ratio = if self.common.is_some() { dispersion / common } else { weight * information };
            (*ratios, *own_weight) = (discount * *ratios + ratio, discount * *own_weight + weight * information);
        }
        self.common = self.fitted();
        self.lent_freedom = self.lent(residuals);
    }

    /// The gamma regression of the dispersions on the sizes, by multiplicative steps, which keep both terms positive.
    fn fitted(&self) -> Option<[f64; 2]> {
        let bins = Vec::from_iter(self.bins.iter().filter(|bin| bin.weight > 0.0));
        let total = |of: &dyn Fn(&Bin) -> f64| bins.iter().map(|bin| of(bin)).sum::<f64>();
        let (dispersions, sizes) = (total(&|bin| bin.dispersions), total(&|bin| bin.sizes));
        let mut terms = [dispersions / total(&|bin| bin.weight) / 2.0, dispersions / sizes / 2.0];
        for _ in 0..FIT_STEPS {
            let (mut seen, mut fitted) = ([0.0; 2], [0.0; 2]);
            for bin in &bins {
                let size = bin.sizes / bin.weight;
                let dispersion = terms[0] + terms[1] * size;
                for (at, factor) in [1.0, size].into_iter().enumerate() {
                    seen[at] += factor * bin.dispersions / dispersion.powi(2);
                    fitted[at] += factor * bin.weight / dispersion;
                }
            }
            terms = [0, 1].map(|at| terms[at] * seen[at] / fitted[at]);
        }
        (dispersions > ROUNDING * sizes && (terms[0] + terms[1]).is_normal()).then_some(terms)
    }

    /// The more the regions' ratios differ beyond chance, the less the others say of each.
    fn lent(&self, residuals: &[Residual]) -> f64 {
        let (mut excess, mut total, mut greatest) = (0.0, 0.0, 0.0_f64);
        for [ratios, weight] in residuals.iter().map(|own| self.own[own.region]) {
            excess += weight * (((ratios + 1.0) / (weight + 1.0)).ln().powi(2) - 2.0 * weight / (weight + 1.0).powi(2));
            (total, greatest) = (total + weight, greatest.max(weight));
        }
        let lent = if excess > 0.0 { 2.0 * total / excess } else { f64::INFINITY };
        lent.min(total - greatest).clamp(LENT_FREEDOM[0], LENT_FREEDOM[1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_small_erratic_region_does_not_make_proportional_noise_look_like_that_of_counts() {
        let mut noise = Noise::new(3);
        for step in 0..400 {
            let residual = |(region, (size, share)): (usize, (f64, f64))| {
                let size = size * if step % 7 < 2 { 0.2 } else { 1.0 };
                Residual { region, has_grown: true, square: (share * size).powi(2), size, weight: 1.0 }
            };
            let regions = [(8e3, 0.4), (15e3, 0.1), (30e3, 0.1)];
            noise.learn(&Vec::from_iter(regions.into_iter().enumerate().map(residual)), 1.0 - 1.0 / 56.0);
        }
        assert!(noise.shape(1.0) < 800.0, "{}", noise.shape(1.0));
    }

    #[test]
    fn huge_rises_do_not_widen_what_a_fall_is_held_against() {
        let mut noises = Noises::new(1);
        for step in 0..400 {
            let error: f64 = if step % 10 == 0 { 3000.0 } else { -100.0 };
            let residual =
                Residual { region: 0, has_grown: error > 0.0, square: error * error, size: 1e3, weight: 1.0 };
            noises.learn(vec![residual], 1.0 - 1.0 / 56.0);
        }
        let [fall, rise] = [false, true].map(|has_grown| (1e3 * noises.of(has_grown).dispersion(0, 1e3)).sqrt());
        assert!((fall - 100.0).abs() < 1.0 && rise > 800.0, "{fall} and {rise}");
    }
}
