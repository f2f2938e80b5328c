"""Daily series of the kinds that business data has, as matrices with a row for each trial."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from study import Floats, Random, Shape, Study, stacked

FIRST_DAY = np.datetime64("2024-01-01")
RATE = "A rate of 10 to 100 trials"


def week(shape: Shape) -> Floats:
    return np.broadcast_to(np.resize([1.0, 1.1, 1.1, 1.2, 1.3, 0.8, 0.5], shape[1]), shape)


def autoregressive(random: Random, shape: Shape, rho: float) -> Floats:
    """Each point keeps `rho` of the one before, so 0 is white noise and 1 a random walk."""
    values = random.normal(size=shape)
    if rho < 1:
        values[:, 0] /= np.sqrt(1 - rho**2)
    for day in range(1, shape[1]):
        values[:, day] += rho * values[:, day - 1]
    return values


def weekly(random: Random, shape: Shape, height: float) -> Floats:
    """A pattern of its own for each trial."""
    return random.normal(0, height, (shape[0], 7))[:, np.arange(shape[1]) % 7]


def revenue(random: Random, orders: Floats, sigma: float) -> Floats:
    """The sum of a Poisson number of log-normal amounts."""
    counts = random.poisson(orders).ravel()
    amounts = random.lognormal(3.5, sigma, counts.sum())
    sums = np.bincount(np.repeat(np.arange(counts.size), counts), amounts, counts.size)
    return sums.astype(float).reshape(orders.shape)


def counts(random: Random, means: Floats) -> Floats:
    return random.poisson(means).astype(float)


KINDS: dict[str, Callable[[Random, Shape], Floats]] = {
    "Normal, sd 5% of the level": lambda random, shape: random.normal(200 * week(shape), 10),
    "Normal, sd 15% of the level": lambda random, shape: random.normal(200, 30, shape),
    "Log-normal, σ = 0.2": lambda random, shape: week(shape) * random.lognormal(3.5, 0.2, shape),
    "Log-normal, σ = 0.45": lambda random, shape: random.lognormal(3.5, 0.45, shape),
    "Steady growth, in proportion": lambda random, shape: (
        week(shape) * random.lognormal(3.5 + np.arange(shape[1]) / 80, 0.06, shape)
    ),
    "Revenue of 60 orders": lambda random, shape: revenue(random, 60 * week(shape), 1),
    "Revenue of 3 orders": lambda random, shape: revenue(random, 3 * week(shape), 0.8),
    "Poisson counts of 0.3": lambda random, shape: counts(random, np.full(shape, 0.3)),
    "Poisson counts of 40": lambda random, shape: counts(random, 40 * week(shape)),
    "Overdispersed counts": lambda random, shape: counts(random, random.gamma(4, 6, shape)),
    "Mostly zero": lambda random, shape: (random.random(shape) < 0.35) * random.lognormal(3.5, 0.5, shape),
    "One weekday 8 times as noisy": lambda random, shape: random.normal(
        200 * week(shape), np.where(np.arange(shape[1]) % 7 == 4, 24, 3)
    ),
    "Heavy tails (Student's t, 5)": lambda random, shape: 200 + 5 * random.standard_t(5, shape),
}


def daily(study: Study, **columns: ArrayLike) -> str:
    """A table of the matrices. It has a real `day`, since the calendar decides which seasons are tried."""
    path = study.shell.store("days", stacked(**columns))
    return f"(SELECT *, DATE '{FIRST_DAY}' + t AS day FROM {path})"
