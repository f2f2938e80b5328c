//! A least-squares line that points can join and leave in constant time.

/// Running sums, taken from an origin near the points so that they do not cancel.
#[derive(Clone, Copy, Default)]
pub(crate) struct Line {
    origin: (f64, f64),
    points: isize,
    /// The sum of their weights.
    count: f64,
    x: f64,
    y: f64,
    xx: f64,
    xy: f64,
    yy: f64,
}

impl Line {
    /// An empty line, whose points will lie near `(step, value)`.
    pub fn near(step: usize, value: f64) -> Self {
        Self { origin: (step as f64, value), ..Self::default() }
    }

    /// The line through some points, of which there is at least one.
    pub fn through(steps: &[usize], values: &[f64]) -> Self {
        let mut line = Self::near(steps[0], values[0]);
        steps.iter().zip(values).for_each(|(&step, &value)| line.add(step, value));
        line
    }

    pub fn add(&mut self, step: usize, value: f64) {
        self.weigh(step, value, 1.0);
    }

    pub fn remove(&mut self, step: usize, value: f64) {
        self.weigh(step, value, -1.0);
    }

    /// The same with a weight for each point.
    pub fn weighted(steps: &[usize], values: &[f64], weights: &[f64]) -> Self {
        let mut line = Self::near(steps[0], values[0]);
        (0..steps.len()).for_each(|at| line.weigh(steps[at], values[at], weights[at]));
        line
    }

    /// Adds a point, or takes it out if its `weight` is negative.
    pub fn weigh(&mut self, step: usize, value: f64, weight: f64) {
        self.points += if weight < 0.0 { -1 } else { 1 };
        let (x, y) = (step as f64 - self.origin.0, value - self.origin.1);
        self.count += weight;
        self.x += weight * x;
        self.y += weight * y;
        self.xx += weight * x * x;
        self.xy += weight * x * y;
        self.yy += weight * y * y;
    }

    pub fn count(&self) -> usize {
        self.points as usize
    }

    pub fn mean(&self) -> f64 {
        self.origin.1 + self.y / self.count
    }

    pub fn slope(&self) -> f64 {
        (self.xy - self.x * self.y / self.count) / self.spread()
    }

    /// The height at `step`, and its variance in units of the noise's, which is the leverage of a point there.
    pub fn at(&self, step: usize) -> (f64, f64) {
        let offset = step as f64 - self.origin.0 - self.x / self.count;
        (self.mean() + self.slope() * offset, 1.0 / self.count + offset * offset / self.spread())
    }

    /// The sums of squares about the mean and about the line.
    pub fn squares(&self) -> (f64, f64) {
        let about_mean = self.yy - self.y * self.y / self.count;
        (about_mean, about_mean - self.slope() * (self.xy - self.x * self.y / self.count))
    }

    /// Two distinct steps with weights of 1 or more give at least a half, so the floor only makes a lone point's line level.
    fn spread(&self) -> f64 {
        (self.xx - self.x * self.x / self.count).max(0.5)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_fit_by_hand() {
        let mut line = Line::through(&[999_990, 1_000_000, 1_000_001, 1_000_002], &[7.0, 1.0, 3.0, 2.0]);
        line.remove(999_990, 7.0);
        assert_eq!((line.count(), line.mean(), line.slope(), line.squares()), (3, 2.0, 0.5, (2.0, 1.5)));
        assert_eq!(line.at(1_000_003), (3.0, 1.0 / 3.0 + 2.0));
    }
}
