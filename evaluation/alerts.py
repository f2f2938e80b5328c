"""False alarms and power of `incidents`, on simulated shops and on outages planted in the flights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from shell import quoted
from study import ROOT, Floats, Random, Study, Table, attempt, percent
from visits import Integers

SHARES = {"area": [0.35, 0.25, 0.15, 0.1, 0.08, 0.05, 0.02], "app": [0.5, 0.3, 0.2], "source": [0.4, 0.3, 0.2, 0.1]}
# 7.5% of the visits.
PLANTED = {"area": 1, "app": 1}
LENGTH = 3


@dataclass(frozen=True)
class Kind:
    metric: str = "sum(visits)"
    visits: float = 20_000
    # The spread of the log of an order's amount, and of a step of each value's random walk.
    skew: float = 0.8
    drift: float = 0
    party: int = 1
    is_closed_at_weekends: bool = False
    step: str = "D"
    steps: int = 140
    learnt: int = 28


KINDS = {
    "Visits": Kind(),
    "300 visits a day": Kind(visits=300),
    "Closed at weekends": Kind(is_closed_at_weekends=True),
    "Shares that wander by 3% a day": Kind(drift=0.03),
    "Parties of about 8": Kind(party=8),
    "Hours, over six weeks": Kind(visits=3000, step="h", steps=1008, learnt=672),
    "A rate of 10%": Kind("sum(orders) / sum(visits)"),
    "A rate of 99%": Kind("sum(visits - failures) / sum(visits)"),
    "Revenue": Kind("sum(revenue)"),
    "Revenue with a long tail, σ = 1.6": Kind("sum(revenue)", skew=1.6),
    "Revenue less refunds": Kind("sum(revenue - refunds)"),
    "The mean order": Kind("sum(revenue) / sum(orders)"),
}


def amounts(random: Random, counts: Integers, skew: float) -> Floats:
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.bincount(owners, random.lognormal(3, skew, len(owners)), len(counts)).astype(float)


def shop(random: Random, kind: Kind, factor: float) -> tuple[pd.DataFrame, pd.Timestamp]:
    """Totals by step and cell, and the time from which the planted region's metric is multiplied by `factor`."""
    times = pd.date_range("2025-01-06", periods=kind.steps, freq=kind.step)
    step, *codes = (index.ravel() for index in np.indices([kind.steps, *map(len, SHARES.values())]))
    cells = dict(zip(SHARES, codes, strict=True))
    cycle = np.where(times.dayofweek < 5, 1, 0 if kind.is_closed_at_weekends else 0.7)
    cycle = cycle * (1 + 0.6 * np.sin(2 * np.pi * times.hour.to_numpy() / 24))
    mean = (kind.visits * cycle * random.lognormal(0, 0.05, kind.steps))[step]
    for name, shares in SHARES.items():
        shape = (kind.steps, len(shares))
        swings = random.normal(0, 0.02, shape) + random.normal(0, kind.drift, shape).cumsum(axis=0)
        mean = mean * (np.array(shares) * np.exp(swings))[step, cells[name]]
    # It starts on a Monday, two weeks before the end.
    first = int(times.get_loc(times[-1].normalize() - pd.Timedelta(days=13)))
    is_planted = np.all([first <= step, step < first + LENGTH, *(cells[name] == at for name, at in PLANTED.items())], 0)
    effect = np.where(is_planted, factor, 1)
    groups = random.poisson(mean / kind.party * (effect if kind.metric == "sum(visits)" else 1))
    visits = groups + random.poisson(groups * (kind.party - 1))
    orders = random.binomial(visits, 0.1 * (effect if kind.metric.startswith("sum(orders)") else 1))
    columns = {
        "visits": visits,
        "orders": orders,
        "failures": random.binomial(visits, 1 - 0.99 * np.minimum(effect, 1)),
        "revenue": amounts(random, orders, kind.skew) * effect,
        "refunds": amounts(random, random.binomial(orders, 0.15), kind.skew) * effect,
    }
    return pd.DataFrame({"time": times[step], **cells, **columns}).query("visits > 0"), times[first]


def simulated(study: Study) -> Table:
    trials, region = study.trials(20), ", ".join(f"{name}={at}" for name, at in PLANTED.items())

    def found(name: str, factor: float) -> tuple[list[pd.DataFrame], pd.Timestamp]:
        random, statements = study.random("alerts", name, factor), []
        for trial in range(trials):
            rows, first = shop(random, KINDS[name], factor)
            table = study.shell.store(f"trial-{trial}", rows)
            statements.append(f"SELECT * FROM incidents({table}, [{', '.join(SHARES)}], time, {KINDS[name].metric})")
        return study.shell.queries(statements), first

    def cells(name: str) -> list[str]:
        kind = KINDS[name]
        row = [percent([got.detected_time.nunique() / (kind.steps - kind.learnt) for got in found(name, 1)[0]])]
        for factor in (0.7, 0.4, 0):
            answers, first = found(name, factor)
            during = [
                got[got.detected_time.between(first, first + (LENGTH - 1) * pd.Timedelta(1, kind.step))]
                for got in answers
            ]
            row.append(percent([list(got["_region"]) == [region] for got in during], 0))
        return row

    return Table(
        f"{trials} tables of three dimensions. False alarms are % of the steps, at `alpha => 0.01`. Then a region with 7.5% of the "
        f"visits loses some of its metric for {LENGTH} steps: % in which it is named exactly, and no other.",
        ["Table", "False alarms", "Loses 30%", "60%", "All"],
        [[name, *attempt(cells, name)] for name in KINDS],
    )


def flights(study: Study) -> Table:
    table, trials = quoted(ROOT / "docs/examples/flights.parquet"), study.trials(20)
    days = pd.Timestamp("2013-02-01") + pd.to_timedelta(study.random("outages").choice(330, trials, replace=False), "D")

    def cell(region: dict[str, str], loss: float) -> list[str]:
        inside = " AND ".join(f"{name} = {quoted(value)}" for name, value in region.items())
        label = ", ".join(f"{name}={value}" for name, value in region.items())
        statements = [
            f"""SELECT _region FROM incidents(
                  (SELECT * FROM (SELECT *, md5(concat(carrier, origin, dest, hour, dep_delay)) AS luck FROM {table} WHERE date <= '{day:%F}')
                   WHERE NOT (date = '{day:%F}' AND {inside} AND luck < '{min(round(256 * loss), 255):02x}{"g" * (loss == 1)}')),
                  [carrier, origin, dest], date, count(*) FILTER (WHERE NOT cancelled))
                WHERE detected_time = '{day:%F}' AND _degree > 0"""
            for day in days
        ]
        return [percent([list(got["_region"]) == [label] for got in study.shell.queries(statements)], 0)]

    regions = {
        "An airport, 300 flights a day": {"origin": "JFK"},
        "A carrier, 130": {"carrier": "DL"},
        "A destination, 45": {"dest": "ORD"},
        "A carrier at an airport, 35": {"carrier": "AA", "origin": "JFK"},
    }
    return Table(
        f"Flights are taken out on one of {trials} days: % in which that day names just their region.",
        ["Region", "Half of them", "All"],
        [[name, *(attempt(cell, region, loss)[0] for loss in (0.5, 1))] for name, region in regions.items()],
    )
