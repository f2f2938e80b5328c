"""Error rates of the time series models on simulated days."""

import numpy as np
import pandas as pd
import scores
from noise import FIRST_DAY, KINDS, RATE, autoregressive, daily, weekly
from study import Floats, Study, Table, attempt, percent

DAYS = 120


def steps(days: pd.Series) -> pd.Series:
    return (pd.to_datetime(days) - FIRST_DAY).dt.days


def trend_and_correlation(study: Study) -> Table:
    trials = study.trials(2000)
    # The length, the autocorrelation, the height of the weekly pattern, and the rise over the whole series.
    kinds = {
        "Noise, 120 days": (120, 0, 0, 0),
        "A weekly season": (120, 0, 3, 0),
        "Autocorrelation 0.5": (120, 0.5, 0, 0),
        "Autocorrelation 0.9": (120, 0.9, 0, 0),
        "A random walk, 30 days": (30, 1, 0, 0),
        "A random walk, 120 days": (120, 1, 0, 0),
        "A random walk, 365 days": (365, 1, 0, 0),
        "A random walk with a weekly season": (120, 1, 3, 0),
        "Real: a rise of 1.5 sd, and a correlation of 0.3": (120, 0, 0, 1.5),
    }

    def cells(name: str) -> list[str]:
        days, rho, height, rise = kinds[name]
        random, shape = study.random(name), (trials, days)
        x, y = (autoregressive(random, shape, rho) + weekly(random, shape, height) for _ in range(2))
        shared = 0.3 if rise else 0
        table = daily(study, rising=x + np.linspace(0, rise, days), x=x, y=shared * x + np.sqrt(1 - shared**2) * y)
        calls = ["trend(day, sum(rising), details => true)", "correlation(sum(x), sum(y), [day], details => true)"]
        return [
            percent(p_values < 0.05)
            for result in (study.shell.crawl(table, call) for call in calls)
            for p_values in (result.p_value, result.p_value.where(result.skip_reason.isna()), result.adjusted_p_value)
        ]

    variants = ["with no `skip_reason`", "adjusted"]
    return Table(
        f"% of {trials:,} series, or pairs of series, with p < 0.05.",
        ["Series", "`trend`", *variants, "`correlation`", *variants],
        [[name, *attempt(cells, name)] for name in kinds],
    )


def clean_series(study: Study, name: str, trials: int) -> tuple[Floats, Floats, str]:
    """The values, their denominators, and the metric that reads them."""
    random, shape = study.random(name), (trials, DAYS)
    if name != RATE:
        return KINDS[name](random, shape), np.ones(shape), "sum(y)"
    tries = np.round(10 ** random.uniform(1, 2, shape))
    return random.binomial(tries.astype(int), 0.06).astype(float), tries, "sum(y) / sum(n)"


def anomalies(study: Study) -> Table:
    trials, spoilt = study.trials(1000), study.trials(200)

    def cells(name: str) -> list[str]:
        y, n, metric = clean_series(study, name, trials)

        def flags(values: Floats) -> pd.DataFrame:
            table = daily(study, y=values, n=n[: len(values)])
            return study.shell.crawl(table, f"anomalies(day, {metric})", where="is_anomaly")

        days = study.random("days", name).integers(DAYS, size=spoilt)
        points = np.arange(spoilt), days

        def found(values: Floats) -> str:
            changed = y[:spoilt].copy()
            changed[points] = values
            result = flags(changed)
            return percent((steps(result.day) == days[result.trial]).sum() / spoilt)

        spike = n[points] if name == RATE else 5 * y[:spoilt].max(axis=1)
        # Counts must stay whole numbers, or they would be read on another scale.
        collapse = np.round(y[points] / 20) if np.all(y == np.round(y)) else y[points] / 20
        return [percent(flags(y).trial.nunique() / trials), found(spike), found(collapse)]

    return Table(
        f"% of {trials:,} clean series of {DAYS} days, and of {spoilt:,} with one day changed.",
        ["Noise", "Clean series with a flag", "Spikes found", "Collapses found"],
        [[name, *attempt(cells, name)] for name in [*KINDS, RATE]],
    )


def change_points_level(study: Study) -> Table:
    trials = study.trials(500)
    wandering = {"Autocorrelation 0.8": 0.8, "A random walk": 1.0}

    def cell(name: str) -> list[str]:
        if name in wandering:
            y = 200 + autoregressive(study.random(name), (trials, DAYS), wandering[name])
            table, metric = daily(study, y=y), "sum(y)"
        else:
            y, n, metric = clean_series(study, name, trials)
            table = daily(study, y=y, n=n)
        changes = study.shell.crawl(table, f"change_points(day, {metric})", where="day IS NOT NULL")
        return [percent(changes.trial.nunique() / trials)]

    return Table(
        f"No change: % of {trials:,} series of {DAYS} days.",
        ["Noise", "With a change reported"],
        [[name, *attempt(cell, name)] for name in [*KINDS, RATE, *wandering]],
    )


def change_points_power(study: Study) -> Table:
    trials = study.trials(300)

    def cells(count: int, height: float, apart: int) -> list[str]:
        level = height * (np.arange((count + 1) * apart) // apart % 2)
        y = study.random("steps", count, height, apart).normal(200 + level, 1, (trials, len(level)))
        changes = study.shell.crawl(daily(study, y=y), "change_points(day, sum(y))", where="day IS NOT NULL")
        answers = [list(days) for _, days in steps(changes.day).groupby(changes.trial)]
        found = [scores.matches(days, range(apart, len(level), apart)) for days in answers]
        exact = sum(len(days) == hits == count for days, hits in zip(answers, found, strict=True))
        return [percent(share / trials, 0) for share in (len(answers), sum(found) / count, exact)]

    return Table(
        f"Steps up and down in normal noise: % of {trials:,} series. A step is found by a change within 5 days of it.",
        ["Steps", "With a change reported", "Steps found", "All found, and no other"],
        [
            [f"{count} of {height} sd in {(count + 1) * apart} days", *attempt(cells, count, height, apart)]
            for count, height, apart in [(1, 1, 100), (1, 2, 25), (1, 2, 100), (9, 3, 20)]
        ],
    )


def forecast(study: Study) -> Table:
    trials, horizon = study.trials(200), 14

    def cells(name: str) -> list[str]:
        random, shape = study.random("forecast", name), (trials, DAYS + horizon)
        y = KINDS[name](random, shape) if name in KINDS else 200 + autoregressive(random, shape, 1)
        past, actual = y[:, :DAYS], y[:, DAYS:]
        result = study.shell.crawl(daily(study, y=past), f"forecast(day, sum(y), {horizon})")
        ours, lower, upper = (
            result.pivot(index="trial", columns="day", values=column).to_numpy()
            for column in ("forecast", "lower", "upper")
        )
        naive = np.tile(past[:, -7:], horizon // 7)
        # Unlike sMAPE, the absolute error means something where values are often 0.
        error = np.abs(ours - actual).mean() / np.abs(naive - actual).mean()
        return [f"{error:.2f}", percent((lower <= actual) & (actual <= upper))]

    return Table(
        f"{trials:,} series of {DAYS} days, each forecast for {horizon} more.",
        ["Noise", "Absolute error, over that of repeating the last week", "% inside the 95% interval"],
        [[name, *attempt(cells, name)] for name in [*KINDS, "A random walk"]],
    )


def causal_impact(study: Study) -> Table:
    trials = study.trials(500)
    # The sd of the drift's steps, the noise's autocorrelation, and the effect.
    columns = {
        "No drift": (0, 0, 0),
        "Drift 0.03": (0.03, 0, 0),
        "0.1": (0.1, 0, 0),
        "0.3": (0.3, 0, 0),
        "3": (3, 0, 0),
        "Autocorrelation 0.8": (0, 0.8, 0),
        "Real: an effect of 1 sd": (0, 0, 1),
    }
    # The days before and after, the height of the weekly pattern, and whether there is a control.
    designs = {
        "119, 21, with a weekly season": (119, 21, 3, False),
        "61, 30": (61, 30, 0, False),
        "20, 10": (20, 10, 0, False),
        "119, 21, with a control that does not explain the drift": (119, 21, 0, True),
        "61, 30, with such a control": (61, 30, 0, True),
    }

    def cell(design: str, column: str) -> list[str]:
        (before, after, height, has_control), (drift, rho, effect) = designs[design], columns[column]
        random, shape = study.random(design, column), (trials, before + after)
        x = autoregressive(random, shape, 0.9)
        y = autoregressive(random, shape, rho) + drift * autoregressive(random, shape, 1)
        y += 200 + weekly(random, shape, height) + has_control * x + effect * (np.arange(shape[1]) >= before)
        controls = "controls => [sum(x)], " if has_control else ""
        call = f"causal_impact(day, sum(y), DATE '{FIRST_DAY + before}', {controls}summary => true)"
        return [percent(study.shell.crawl(daily(study, x=x, y=y), call).p_value < 0.05)]

    return Table(
        f"% of {trials:,} series with p < 0.05.",
        ["Days before, after", *columns],
        [[design, *(attempt(cell, design, column)[0] for column in columns)] for design in designs],
    )
