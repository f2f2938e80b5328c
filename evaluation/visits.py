"""Simulated tables of a shop's visits, before and after a change."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from study import Floats, Random

# How many values each dimension has. The k-th is 1/k times as common as the first.
SIZES = {"country": 12, "device": 3, "channel": 4, "version": 6}
CELLS = np.array(list(itertools.product(*map(range, SIZES.values()))))
SHARES = 1 / (CELLS + 1).prod(axis=1) / (1 / (CELLS + 1).prod(axis=1)).sum()
ROWS = 20_000
DAYS = 14

Integers = NDArray[np.int64]
# The values that a region allows of some dimensions, by their numbers.
Region = dict[str, list[int]]


@dataclass(frozen=True)
class World:
    """What sets the mean of each cell, before and after."""

    random: Random
    before: Floats
    after: Floats
    is_planted: NDArray[np.bool_]

    @staticmethod
    def draw(random: Random, causes: Sequence[Region], factor: float, has_sides: bool) -> "World":
        is_planted = np.zeros(len(CELLS), bool)
        for cause in causes:
            fits = [np.isin(CELLS[:, list(SIZES).index(name)], values) for name, values in cause.items()]
            is_planted |= np.all(fits, axis=0)
        change = np.where(is_planted, factor, 1.0)
        if not has_sides:
            return World(random, change, change, is_planted)
        # Cells differ, and all grow by a tenth, so that a search has something to mistake for a cause.
        effects = [random.normal(0, 0.2, size)[codes] for size, codes in zip(SIZES.values(), CELLS.T, strict=True)]
        before = np.exp(np.sum(effects, axis=0))
        return World(random, before, 1.1 * before * change, is_planted)

    def frame(self, cells: Integers, later: NDArray[np.bool_]) -> pd.DataFrame:
        """Rows of these cells, with the `level` that their values are in proportion to."""
        columns = {
            name: pd.Categorical.from_codes(codes, [f"{name}-{code}" for code in range(size)])
            for (name, size), codes in zip(SIZES.items(), CELLS[cells].T, strict=True)
        }
        level = np.where(later, self.after[cells], self.before[cells])
        # The version is a number, so that it has ranges.
        others = {"version": CELLS[cells, -1], "later": later, "planted": self.is_planted[cells], "level": level}
        return pd.DataFrame(columns | others)

    def events(self, count: int = ROWS, later: float = 0.5) -> pd.DataFrame:
        return self.frame(self.random.choice(len(CELLS), count, p=SHARES), self.random.random(count) < later)


def conversions(world: World, rate: float = 0.1, count: int = ROWS, later: float = 0.5) -> pd.DataFrame:
    rows = world.events(count, later)
    return rows.assign(y=(world.random.random(count) < rate * rows.level).astype(int))


def amounts(world: World, sigma: float = 1.0) -> pd.DataFrame:
    rows = world.events()
    return rows.assign(y=rows.level * world.random.lognormal(3.5, sigma, ROWS))


def revenue(world: World) -> pd.DataFrame:
    rows = amounts(world, 1.5)
    return rows.assign(y=rows.y * (world.random.random(ROWS) < 0.3))


def huge_rows(world: World) -> pd.DataFrame:
    rows = amounts(world)
    rows.loc[world.random.choice(ROWS, 5, replace=False), "y"] *= 1000
    return rows


def parties(world: World) -> pd.DataFrame:
    """All of a party come on one side, from one cell, and convert or not together."""
    leaders = conversions(world, 0.2, ROWS // 8)
    return leaders.loc[leaders.index.repeat(world.random.geometric(1 / 8, len(leaders)))].reset_index(names="party")


def daily_orders(world: World) -> pd.DataFrame:
    """A row for each cell and day that has visits. All cells share each day's ups and downs."""
    days, cells = (index.ravel() for index in np.indices((DAYS, len(CELLS))))
    visits = world.random.poisson(20_000 * SHARES[cells] * world.random.lognormal(0, 0.1, DAYS)[days])
    rows = world.frame(cells, days >= DAYS // 2).assign(visits=visits)
    return rows.assign(y=world.random.binomial(visits, np.minimum(1, 0.05 * rows.level)))[visits > 0]


def daily_revenue(world: World) -> pd.DataFrame:
    rows = daily_orders(world)
    # A sum of exponential amounts has a gamma distribution.
    return rows.assign(y=world.random.gamma(rows.y, 50))


@dataclass(frozen=True)
class Kind:
    draw: Callable[[World], pd.DataFrame]
    metric: str = "avg(y)"
    # What `explain_metric` is asked for, as it takes only means and ratios.
    mean: str | None = "avg(y)"
    options: str = ""


KINDS = {
    "Conversions": Kind(conversions),
    "Rare conversions, split 90/10": Kind(lambda world: conversions(world, 0.005, later=0.1)),
    "Skewed revenue, `avg`": Kind(revenue),
    "Skewed revenue, `sum`": Kind(revenue, "sum(y)", None),
    "Five huge rows": Kind(huge_rows),
    "Daily totals of counts": Kind(daily_orders, "sum(y)", "sum(y) / sum(visits)"),
    "Daily totals of revenue": Kind(daily_revenue, "sum(y)", "sum(y) / sum(visits)"),
    "Parties of about 8": Kind(parties),
    "Parties of about 8, with `unit`": Kind(parties, options=", unit => party"),
    "A median": Kind(amounts, "median(y)", None),
    "A 95th percentile": Kind(amounts, "percentile_cont(y, 0.95)", None),
}
