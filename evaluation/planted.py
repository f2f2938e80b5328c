"""Changes planted in the flights, whose skew, sparse cells and linked dimensions are real."""

import numpy as np
import pandas as pd
from searches import overlaps, search
from study import ROOT, Study, Table, attempt, percent

# Each has a mean delay unlike the whole's, or a change in its share would move nothing.
PARTS = {
    "One carrier": "carrier = 'EV'",
    "Evenings at one airport": "origin = 'EWR' AND hour >= 18",
    "Three destinations": "dest IN ('BOS', 'LAX', 'MIA')",
    "One carrier at one airport": "carrier = 'US' AND origin = 'LGA'",
}
MINUTES = [2, 5, 15]
LOSSES = [0.1, 0.3, 0.6]


def halves(study: Study, function: str, trials: int, by_day: bool = False) -> list[str]:
    """Copies of the flights in which nothing is left to find: the sides are drawn, or else the delays are shuffled."""
    columns = ["date", "carrier", "origin", "dest", "hour", "dep_delay"]
    flights = pd.read_parquet(ROOT / "docs/examples/flights.parquet", columns=columns).dropna()
    days = pd.factorize(flights.pop("date"), sort=True)[0]
    flights["daypart"] = pd.cut(flights.hour, [0, 12, 18, 24], right=False, labels=["morning", "afternoon", "evening"])
    flights = flights.astype(dict.fromkeys(["carrier", "origin", "dest"], "category")).assign(day=days)
    random, stored = study.random("flights", by_day), []
    for trial in range(trials):
        later = random.random(days.max() + 1)[days] < 0.5 if by_day else random.random(len(flights)) < 0.5
        rows = flights.assign(later=later, luck=random.random(len(flights), np.float32))
        if function == "explain_metric":
            rows = rows.assign(later=True, dep_delay=random.permutation(rows.dep_delay.to_numpy()))
        stored.append(study.shell.store(f"trial-{trial}", rows))
    return stored


def arguments(function: str) -> str:
    # `root_causes` makes no ranges of its own.
    time = "daypart" if function == "root_causes" else "hour"
    return f"[carrier, origin, dest, {time}], avg(dep_delay)" + ("" if function == "explain_metric" else ", later")


def false_alarms(study: Study, function: str) -> Table:
    trials = study.trials(20)

    def cell(tables: list[str], options: str = "") -> list[str]:
        answers = search(study.shell, function, tables, arguments(function) + options)
        return [percent([len(answer) > 0 for answer in answers], 0)]

    drawn = "Delays are shuffled" if function == "explain_metric" else "Each flight's side is drawn"
    rows = [[drawn, *attempt(cell, halves(study, function, trials))]]
    if function != "explain_metric":
        tables = halves(study, function, trials, by_day=True)
        rows.append(["Each day's side is drawn", *attempt(cell, tables)])
        rows.append(["The same, with `unit => day`", *attempt(cell, tables, ", unit => day")])
    return Table(f"The flights with nothing planted: % of {trials:,} draws.", ["Mean delay", "False alarms"], rows)


def overlap(study: Study, function: str) -> Table:
    trials = study.trials(3)
    stored = halves(study, function, trials)

    def cell(part: str, minutes: int, loss: float) -> list[str]:
        tables = [
            f"""(SELECT carrier, origin, dest, hour, daypart, later,
                   dep_delay + CASE WHEN later AND {part} THEN {minutes} ELSE 0 END AS dep_delay
                 FROM {table} WHERE NOT (later AND {part} AND luck < {loss}))"""
            for table in stored
        ]
        answers = search(study.shell, function, tables, arguments(function))
        return [f"{np.mean(overlaps(study.shell, stored, answers, part)):.2f}"]

    changes = {f"Rate: {minutes} minutes later": (minutes, 0.0) for minutes in MINUTES}
    if function != "explain_metric":
        changes |= {f"Mix: {loss:.0%} fewer flights": (0, loss) for loss in LOSSES}
    return Table(
        f"Planted in the flights' mean delay: the overlap of the named rows with the planted ones, over {trials} draws.",
        ["Change", *PARTS],
        [[name, *(attempt(cell, part, *change)[0] for part in PARTS.values())] for name, change in changes.items()],
    )
