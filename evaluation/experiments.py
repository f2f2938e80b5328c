"""Level, power and coverage of the tests that compare two groups."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from study import Floats, Random, Shape, Study, Table, attempt, percent, stacked

# The values of users, given whether they are treated.
Draw = Callable[[Random, Shape, bool], Floats]

# How many users are treated, and how many are not.
SPLITS = [(5, 200), (20, 180), (95, 105), (50, 450), (950, 50), (500, 500)]
SPLIT_NAMES = [f"{treated} and {others}" for treated, others in SPLITS]
REGION_SIZES = [5, 20, 100, 500]


def converts(random: Random, shape: Shape, rate: float) -> Floats:
    return (random.random(shape) < rate).astype(float)


def spends(random: Random, shape: Shape, rate: float, sigma: float = 1.0) -> Floats:
    """A purchase with this probability, whose amount is log-normal with a mean of 50."""
    amounts = converts(random, shape, rate)
    amounts[amounts > 0] = 50 * random.lognormal(-(sigma**2) / 2, sigma, np.count_nonzero(amounts))
    return amounts


ALIKE: dict[str, Draw] = {
    "Normal": lambda random, shape, _: random.normal(size=shape),
    "Exponential": lambda random, shape, _: random.exponential(size=shape),
    "2% convert": lambda random, shape, _: converts(random, shape, 0.02),
    "30% convert": lambda random, shape, _: converts(random, shape, 0.3),
    "2% buy at one price": lambda random, shape, _: 9.99 * converts(random, shape, 0.02),
    "5% buy, log-normal amounts": lambda random, shape, _: spends(random, shape, 0.05, 1.2),
    "Log-normal, σ = 1.5": lambda random, shape, _: spends(random, shape, 1, 1.5),
    "Purchases less refunds": lambda random, shape, _: spends(random, shape, 0.1) - spends(random, shape, 0.02),
}
SAME_MEAN: dict[str, Draw] = {
    "Normal, treated 4 times as spread": lambda random, shape, on: random.normal(0, 4 if on else 1, shape),
    "Normal, treated 1.4 times as spread": lambda random, shape, on: random.normal(0, 1.4 if on else 1, shape),
    "Treated buy twice as often, for half as much": lambda random, shape, on: (
        spends(random, shape, 0.2) / 2 if on else spends(random, shape, 0.1)
    ),
}
# Each with its true difference.
EFFECTS: dict[str, tuple[Draw, float]] = {
    "Normal, 0.3 higher": (lambda random, shape, on: random.normal(0.3 * on, 1, shape), 0.3),
    "5% convert, against 2%": (lambda random, shape, on: converts(random, shape, 0.05 if on else 0.02), 0.03),
    "10% buy, against 5%": (lambda random, shape, on: spends(random, shape, 0.1 if on else 0.05), 2.5),
    "10% buy, against 20%": (lambda random, shape, on: spends(random, shape, 0.1 if on else 0.2), -5),
}


def experiments(study: Study, name: str, draw: Draw, split: tuple[int, int], trials: int) -> str:
    random, (treated, others) = study.random(name, split), split
    y = np.hstack([draw(random, (trials, treated), True), draw(random, (trials, others), False)])
    return study.shell.store("users", stacked(y=y, treated=np.arange(treated + others) < treated).drop(columns="t"))


def ab_test_level(study: Study) -> Table:
    trials = study.trials(2000)
    both = "ab_test(avg(y), treated), ab_test(avg(y), treated, method => 'welch', prefix => 'welch_')"

    def cells(name: str, draw: Draw) -> list[str]:
        results = [study.shell.crawl(experiments(study, name, draw, split, trials), both) for split in SPLITS]
        return [
            *(percent(result.p_value < 0.05) for result in results),
            percent(pd.concat(results).p_value < 0.001, 2),
            max((percent(result.welch_p_value < 0.05) for result in results), key=float),
        ]

    return Table(
        f"No effect: % of {trials:,} experiments with p < 0.05, by the number of treated and other users.",
        ["Metric", *SPLIT_NAMES, "p < 0.001, all splits", "Welch's at worst"],
        [[name, *attempt(cells, name, draw)] for name, draw in (ALIKE | SAME_MEAN).items()],
    )


def ab_test_power(study: Study) -> Table:
    trials = study.trials(1000)

    def cell(name: str, split: tuple[int, int]) -> list[str]:
        draw, truth = EFFECTS[name]
        result = study.shell.crawl(experiments(study, name, draw, split, trials), "ab_test(avg(y), treated)")
        intervals = result.dropna(subset=["lower", "upper"])
        holds = (intervals.lower <= truth) & (truth <= intervals.upper)
        return [f"{percent(result.p_value < 0.05, 0)}, {percent(holds, 0) if len(holds) else 'none'}"]

    return Table(
        f"An effect: % of {trials:,} experiments with p < 0.05, and % of the 95% intervals that hold the effect.",
        ["Metric", *SPLIT_NAMES],
        [[name, *(attempt(cell, name, split)[0] for split in SPLITS)] for name in EFFECTS],
    )


def regions(study: Study, name: str, draw: Draw, size: int, treated: int, others: int) -> pd.DataFrame:
    """The `divergence` of each region of one population. The treated regions have the first numbers."""
    random = study.random("divergence", name, size)
    y = np.vstack([draw(random, (treated, size), True), draw(random, (others, size), False)])
    return study.shell.crawl(study.shell.store("users", stacked(y=y)), "divergence(avg(y))")


def divergence(study: Study) -> Table:
    trials, treated = max(2, study.trials(2000)), study.trials(200)

    def level(name: str) -> list[str]:
        return [percent(regions(study, name, ALIKE[name], size, 0, trials).p_value < 0.05) for size in REGION_SIZES]

    def power(name: str) -> list[str]:
        results = [regions(study, name, EFFECTS[name][0], size, treated, 19 * treated) for size in REGION_SIZES]
        return [percent(result.p_value[result.trial < treated] < 0.05) for result in results]

    return Table(
        f"`divergence`: % of regions with p < 0.05, of {trials:,} that are alike, or of {treated:,} that differ and are"
        " a twentieth of the population.",
        ["Metric", *(f"{size} rows" for size in REGION_SIZES)],
        [[f"Alike: {name}", *attempt(level, name)] for name in ALIKE]
        + [[f"Different: {name}", *attempt(power, name)] for name in EFFECTS],
    )


def sample_ratio(study: Study) -> Table:
    trials, sizes = study.trials(4000), [100, 10_000, 1_000_000]

    def cell(planned: float, real: float, users: int) -> list[str]:
        treated = study.random("sample_ratio", planned, real, users).binomial(users, real, (trials, 1))
        table = study.shell.store("arms", stacked(users=np.hstack([users - treated, treated])))
        return [percent(study.shell.crawl(table, f"sample_ratio(sum(users), t = 1, {planned})").p_value < 0.05)]

    shares = [(0.5, 0.5), (0.1, 0.1), (0.01, 0.01), (0.5, 0.499), (0.5, 0.49), (0.1, 0.09)]
    return Table(
        f"% of {trials:,} experiments with p < 0.05.",
        ["Test share: planned, real", *(f"{users:,} users" for users in sizes)],
        [
            [f"{planned:.0%}, {100 * real:g}%", *(attempt(cell, planned, real, users)[0] for users in sizes)]
            for planned, real in shares
        ],
    )
