"""Level, power and coverage of experiments that have several arms, strata, many looks or percentiles."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from experiments import converts, spends
from study import Floats, Random, Shape, Study, Table, attempt, percent, stacked

# The rows of some trials, with no effect or with one, and the true difference.
Draw = Callable[[Random, int, bool], tuple[pd.DataFrame, float]]


@dataclass(frozen=True)
class Design:
    call: str
    draw: Draw


def split(random: Random, shape: Shape, shares: Floats | float) -> Floats:
    return (random.random(shape) < shares).astype(float)


def ramp_up(users: int, rates: tuple[float, float], gain: float, amounts: bool = False) -> Draw:
    """10% are treated in the first half, and 50% in the second, which has another rate."""

    def draw(random: Random, trials: int, has_effect: bool) -> tuple[pd.DataFrame, float]:
        shape, phase = (trials, users), np.arange(users) % 2
        on = split(random, shape, np.array([0.1, 0.5])[phase])
        y = split(random, shape, np.array(rates)[phase] + gain * has_effect * on)
        y = y * spends(random, shape, 1, 1.2) if amounts else y
        return stacked(y=y, treated=on == 1, stratum=phase), gain * (50 if amounts else 1)

    return draw


def blocks(count: int, size: int, treated: int, gain: float, noise: Callable[[Random, Shape, Floats], Floats]) -> Draw:
    """Blocks whose levels differ far more than their members do. Each has as many members, and as many treated."""

    def draw(random: Random, trials: int, has_effect: bool) -> tuple[pd.DataFrame, float]:
        block, on = np.arange(count * size) // size, (np.arange(count * size) % size < treated).astype(float)
        y = random.normal(0, 10, (trials, count))[:, block] + noise(random, (trials, count * size), on)
        return stacked(y=y + gain * has_effect * on, treated=on == 1, stratum=block), gain

    return draw


def normal(random: Random, shape: Shape, _: Floats) -> Floats:
    return random.normal(size=shape)


def sessions(random: Random, trials: int, has_effect: bool) -> tuple[pd.DataFrame, float]:
    """300 users in 6 markets, each with 1 to 4 sessions."""
    user = np.repeat(np.arange(300), 1 + np.arange(300) % 4)
    market, habit = user % 6, random.normal(0, 1, (trials, 300))[:, user]
    on = split(random, (trials, 300), 0.2 + 0.1 * (np.arange(300) % 6))[:, user]
    y, before = (5 * market + habit + random.normal(0, 0.5, habit.shape) for _ in range(2))
    return stacked(y=y + 0.2 * has_effect * on, before=before, treated=on == 1, stratum=market, id=user), 0.2


def delays(users: int, visits: int, share: float, quantile: float, gain: float, digits: int = 9) -> Draw:
    """Log-normal values, of which a user's are alike. Treatment multiplies them."""

    def draw(random: Random, trials: int, has_effect: bool) -> tuple[pd.DataFrame, float]:
        user, shape = np.arange(users * visits) // visits, (trials, users)
        on = split(random, shape, share)[:, user]
        logs = random.normal(3, 0.4, shape)[:, user] + random.normal(0, 0.3, on.shape)
        usual = np.exp(3 + 0.5 * NormalDist().inv_cdf(quantile))
        y = (np.exp(logs) * (1 + gain * has_effect * on)).round(digits)
        return stacked(y=y, treated=on == 1, id=user), round(usual * (1 + gain), digits) - round(usual, digits)

    return draw


def visits(users: int, pages: int, gain: float, rate: float | None) -> Draw:
    """Each trial is a table, in which a fifth of the rows are the region and half the reference. A tenth are in both."""

    def draw(random: Random, trials: int, has_effect: bool) -> tuple[pd.DataFrame, float]:
        shape, user = (trials, users * pages), np.arange(users * pages) // pages
        inside, reference = split(random, shape, 0.2), split(random, shape, 0.5)
        shift = gain * has_effect * inside * (1 - reference)
        habit = random.normal(0, 1, (trials, users))[:, user]
        y = habit + random.normal(shift, 1) if rate is None else split(random, shape, rate + shift)
        return stacked(y=y, inside=inside == 1, reference=reference == 1, id=user), gain / 2

    return draw


STRATA, P95 = "ab_test(avg(y), treated, strata => stratum)", "percentile_cont(0.95) WITHIN GROUP (ORDER BY y)"
DESIGNS = {
    "A ramp-up of 2,000 users, 4% and 7% convert": Design(STRATA, ramp_up(2000, (0.04, 0.07), 0.035)),
    "Of 400, 1% and 3%": Design(STRATA, ramp_up(400, (0.01, 0.03), 0.08)),
    "Of 1,000 who spend, 4% and 7% buy": Design(STRATA, ramp_up(1000, (0.04, 0.07), 0.08, amounts=True)),
    "8 pairs": Design(STRATA, blocks(8, 2, 1, 1.5, normal)),
    "30 blocks of 5, one treated and 3 times as spread": Design(
        STRATA, blocks(30, 5, 1, 1.5, lambda random, shape, on: random.normal(0, 1 + 2 * on, shape))
    ),
    "30 blocks of 10, one treated, 10% buy": Design(
        STRATA, blocks(30, 10, 1, 25, lambda random, shape, _: 50 * converts(random, shape, 0.1))
    ),
    "Markets, with `unit` and `covariate`": Design(
        "ab_test(avg(y), treated, strata => stratum, unit => id, covariate => avg(before))", sessions
    ),
    "The median of 60 rows": Design("ab_test(median(y), treated)", delays(60, 1, 0.5, 0.5, 0.5)),
    "Of 2,000 whole numbers, 10% treated": Design("ab_test(median(y), treated)", delays(2000, 1, 0.1, 0.5, 0.15, 0)),
    "The 95th percentile of 1,500 rows": Design(f"ab_test({P95}, treated)", delays(1500, 1, 0.3, 0.95, 0.2)),
    "Of 200 users with 10 rows each": Design(f"ab_test({P95}, treated, unit => id)", delays(200, 10, 0.5, 0.95, 0.3)),
}
REFERENCES = {
    "1,000 rows": Design("versus(avg(y), reference)", visits(1000, 1, 0.5, None)),
    "1,000 rows, 2% convert": Design("versus(avg(y), reference)", visits(1000, 1, 0.07, 0.02)),
    "200 users with 5 rows each": Design("versus(avg(y), reference, unit => id)", visits(200, 5, 0.5, None)),
    "The same, 2% convert": Design("versus(avg(y), reference, unit => id)", visits(200, 5, 0.07, 0.02)),
}
HEADER = ["No effect: p < 0.05", "p < 0.001", "An effect: p < 0.05", "In the 95% interval"]


def figures(none: pd.DataFrame, some: pd.DataFrame, truth: float) -> list[str]:
    misses = (some.lower > truth) | (some.upper < truth)
    return [
        percent(none.p_value < 0.05),
        percent(none.p_value < 0.001, 2),
        percent(some.p_value < 0.05, 0),
        percent(~misses, 0),
    ]


def strata_and_percentiles(study: Study) -> Table:
    trials = study.trials(2000)

    def cells(name: str) -> list[str]:
        results = []
        for has_effect in (False, True):
            rows, truth = DESIGNS[name].draw(study.random(name, has_effect), trials, has_effect)
            results.append(study.shell.crawl(study.shell.store("users", rows), DESIGNS[name].call))
        return figures(results[0], results[1], truth)

    return Table(f"% of {trials:,} experiments.", ["Design", *HEADER], [[own, *attempt(cells, own)] for own in DESIGNS])


def versus(study: Study) -> Table:
    trials = study.trials(300)

    def cells(name: str) -> list[str]:
        results = []
        for has_effect in (False, True):
            rows, truth = REFERENCES[name].draw(study.random("versus", name, has_effect), trials, has_effect)
            tables = [study.shell.store(f"trial-{trial}", own) for trial, own in rows.groupby("trial")]
            call = f"[[inside]], [{REFERENCES[name].call}]) WHERE inside"
            results.append(pd.concat(study.shell.queries([f"SELECT * FROM crawl({own}, {call}" for own in tables])))
        return figures(results[0], results[1], truth)

    return Table(
        f"`versus`: % of {trials:,} tables, in which half of the region's rows are in the reference.",
        ["Table", *HEADER],
        [[name, *attempt(cells, name)] for name in REFERENCES],
    )


def arms_and_looks(study: Study) -> Table:
    trials, looks, daily = study.trials(2000), 20, 250

    def cells(arms: int, rate: float, more: str, days: int) -> list[str]:
        row, seen = [], np.arange(looks)[-days:]
        for gain in (0, 4 * np.sqrt(2 * rate * (1 - rate) / (looks * daily))):
            rates = rate + gain * (np.arange(arms) == 1)
            buyers = study.random("looks", arms, rate, gain).binomial(daily, rates, (trials, looks, arms)).cumsum(1)
            trial, look, arm = np.indices(buyers.shape)[:, :, seen].reshape(3, -1)
            rows = {"trial": trial, "look": look, "arm": arm, "n": (look + 1) * daily, "y": buyers[:, seen].ravel()}
            call = f"compare_arms(sum(y) / sum(n), arm, 0, method => 'binomial'{more})"
            found = study.shell.crawl(study.shell.store("arms", pd.DataFrame(rows)), call, "trial, look")
            found = found[found.test_arm == 1] if gain else found
            row.append(percent(found.groupby("trial").adjusted_p_value.min() < 0.05, 0 if gain else 1))
        return row

    cases = {
        "4 arms, one look": (4, 0.1, "", 1),
        "2 arms, 20 looks, without `sequential`": (2, 0.1, "", looks),
        "With it": (2, 0.1, f", sequential => {2 * looks * daily}", looks),
        "With it, 0.5% convert": (2, 0.005, f", sequential => {2 * looks * daily}", looks),
        "With it, 4 arms": (4, 0.1, f", sequential => {4 * looks * daily}", looks),
    }
    return Table(
        f"% of {trials:,} experiments in which `adjusted_p_value` is ever under 0.05. Each arm has {looks * daily:,} "
        "users in the end, of whom 10% convert. The effect is four standard errors of the last look.",
        ["Design", "No effect: any arm", "An effect: its arm"],
        [[name, *attempt(cells, *case)] for name, case in cases.items()],
    )


def for_whom(study: Study) -> Table:
    trials, users = study.trials(100), 6000

    def cells(name: str, rate: float | None) -> list[str]:
        row = []
        for extra in (0, 1):
            random, statements = study.random("for whom", name, extra), []
            for trial in range(trials):
                user = np.repeat(np.arange(users), random.geometric(0.4, users))
                traits = {key: random.integers(0, 4, users)[user] for key in ("device", "country", "plan")}
                on, habit = random.random(users)[user] < 0.5, random.lognormal(-0.125, 0.5, users)[user]
                mean = habit * (1 + traits["plan"] / 4) + on * (0.1 + 0.7 * extra * (traits["device"] == 1))
                y = random.normal(mean, 1) if rate is None else random.random(len(user)) < rate * mean
                rows = pd.DataFrame({key: [f"v{own}" for own in values] for key, values in traits.items()})
                table = study.shell.store(f"trial-{trial}", rows.assign(id=user, treated=on, y=y.astype(float)))
                statements.append(
                    f"SELECT segment FROM explain_change({table}, [device, country, plan], avg(y), treated, unit => id)"
                )
            named = [set(got.segment) - {"(all)", "(rest)"} for got in study.shell.queries(statements)]
            row.append(percent([own == {"device = v1"} if extra else bool(own) for own in named], 0))
        return row

    return Table(
        f"`explain_change` with a `unit`: % of {trials} experiments on {users:,} users, all of whom gain a little.",
        ["Metric", "All gain alike: a segment", "One device gains more: just that"],
        [[name, *attempt(cells, name, rate)] for name, rate in {"Normal": None, "10% convert": 0.07}.items()],
    )
