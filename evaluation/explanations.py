"""False alarms and power of `explain_change`, `root_causes` and `explain_metric` on simulated tables."""

from collections.abc import Sequence

from searches import overlaps, search
from study import Study, Table, attempt, percent
from visits import KINDS, SIZES, Kind, Region, World

FACTORS = [1.5, 2.5]
# The least overlap at which a cause counts as found.
CLOSE = 0.8
PAIR: list[Region] = [{"device": [1], "channel": [0]}]
SHAPES: dict[str, list[Region]] = {
    "one value": [{"country": [1]}],
    "three conditions": [{"country": [0], "device": [0], "channel": [1]}],
    "a range": [{"version": [3, 4, 5]}],
    "a group of values": [{"country": [2, 4, 7]}],
    "two causes": [{"country": [1]}, {"device": [2], "channel": [0]}],
}


def kinds(function: str) -> dict[str, Kind]:
    return {name: kind for name, kind in KINDS.items() if function != "explain_metric" or kind.mean}


def arguments(function: str, kind: Kind) -> str:
    question = kind.mean if function == "explain_metric" else f"{kind.metric}, later"
    return f"[{', '.join(SIZES)}], {question}{kind.options}"


def tables(study: Study, function: str, name: str, trials: int, causes: Sequence[Region], factor: float) -> list[str]:
    # Kinds that differ only in their options get the same tables, so that the difference is the option's.
    random = study.random(KINDS[name].draw.__name__, causes, factor)
    worlds = (World.draw(random, causes, factor, function != "explain_metric") for _ in range(trials))
    frames = (KINDS[name].draw(world).drop(columns="level") for world in worlds)
    return [study.shell.store(f"trial-{trial}", frame) for trial, frame in enumerate(frames)]


def false_alarms(study: Study, function: str) -> Table:
    trials, has_p_values = study.trials(100), function != "root_causes"

    def sure(suspects: list[str], asked: str) -> list[str]:
        details = ", details => true" if function == "explain_change" else ""
        answers = search(study.shell, function, suspects, asked + details)
        return [percent(sum((answer.p_value < 0.01).any() for answer in answers) / trials, 0)]

    def cells(name: str) -> list[str]:
        stored, asked = tables(study, function, name, trials, [], 1), arguments(function, KINDS[name])
        answers = search(study.shell, function, stored, asked)
        alarms = [table for table, answer in zip(stored, answers, strict=True) if len(answer)]
        # Only an alarm has a p-value. With none, one table still shows whether the shell gives them.
        return [percent(len(alarms) / trials, 0), *(attempt(sure, alarms or stored[:1], asked) if has_p_values else [])]

    truth = "all rows have one mean" if function == "explain_metric" else "cells differ, and all rose by a tenth"
    return Table(
        f"False alarms: % of {trials:,} tables over four dimensions, in which {truth}.",
        ["Table", *(["With a segment", "With one at p < 0.01"] if has_p_values else ["With a cause"])],
        [[name, *attempt(cells, name)] for name in kinds(function)],
    )


def power(study: Study, function: str) -> Table:
    trials = study.trials(20)

    def cells(name: str, causes: list[Region]) -> list[str]:
        found = []
        for factor in FACTORS:
            stored = tables(study, function, name, trials, causes, factor)
            answers = search(study.shell, function, stored, arguments(function, KINDS[name]))
            found.append(percent([fit >= CLOSE for fit in overlaps(study.shell, stored, answers, "planted")], 0))
        return found

    return Table(
        f"Power: % of {trials:,} tables in which the named rows overlap the planted ones by {CLOSE} or more, by the"
        " planted factor. The cause has two conditions unless stated.",
        ["Table", *(f"× {factor}" for factor in FACTORS)],
        [[name, *attempt(cells, name, PAIR)] for name in kinds(function)]
        + [[f"Conversions: {shape}", *attempt(cells, "Conversions", causes)] for shape, causes in SHAPES.items()],
    )
