"""Scores of an answer against the truth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

Region = frozenset[str]


def f1(precision: float, recall: float) -> float:
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


@dataclass(frozen=True)
class Tally:
    """Counts that add up over cases, so that F1 is of all the cases together."""

    answers: int = 0
    right: int = 0
    labels: int = 0
    found: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.answers + other.answers, self.right + other.right, self.labels + other.labels, self.found + other.found
        )

    @property
    def precision(self) -> float:
        return self.right / self.answers if self.answers else 0.0

    @property
    def recall(self) -> float:
        return self.found / self.labels if self.labels else 0.0

    @property
    def f1(self) -> float:
        return f1(self.precision, self.recall)


def exact_regions(answers: set[Region], labels: set[Region]) -> Tally:
    shared = len(answers & labels)
    return Tally(len(answers), shared, len(labels), shared)


def alarms_in_windows(flags: Iterable[int], windows: Sequence[tuple[int, int]], gap: int = 3) -> Tally:
    """Flags up to `gap` steps apart are one alarm, which is right if any of them is in a window, ends included."""
    alarms: list[list[int]] = []
    for flag in sorted(flags):
        if not alarms or flag - alarms[-1][-1] > gap:
            alarms.append([])
        alarms[-1].append(flag)
    touched = [
        {(first, last) for first, last in windows for flag in alarm if first <= flag <= last} for alarm in alarms
    ]
    return Tally(len(alarms), sum(map(bool, touched)), len(windows), len(set().union(*touched)))


def matches(answers: Iterable[int], labels: Iterable[int], margin: int = 5) -> int:
    """How many labels get an answer of their own, when each in turn takes the nearest within the margin."""
    free, count = sorted(answers), 0
    for label in sorted(labels):
        distances = [abs(answer - label) for answer in free]
        if distances and min(distances) <= margin:
            del free[distances.index(min(distances))]
            count += 1
    return count


def change_point_f1(answers: Iterable[int], annotations: Sequence[Sequence[int]]) -> float:
    """Van den Burg and Williams' F1. The start of the series is a change for everyone, so no set is empty."""
    changes, marked = {0, *answers}, [{0, *marks} for marks in annotations]
    anyone = {mark for marks in marked for mark in marks}
    recalls = [matches(changes, marks) / len(marks) for marks in marked]
    return f1(matches(changes, anyone) / len(changes), sum(recalls) / len(recalls))


def overlap(named: int, planted: int, both: int, rows: int) -> float:
    """Jaccard's index of the named and the planted rows. To name all the others is to draw the same line."""
    if named == 0 or planted == 0:
        return 0.0
    direct = both / (named + planted - both)
    return direct if named == rows else max(direct, (planted - both) / (rows - named + both))


def smape(forecast: ArrayLike, actual: ArrayLike) -> float:
    """The symmetric mean absolute percentage error, from 0 to 200. A missing forecast makes it NaN."""
    ours, truth = np.asarray(forecast, float), np.asarray(actual, float)
    size = np.abs(ours) + np.abs(truth)
    return float(200 * np.mean(np.abs(ours - truth) / np.where(size == 0, 1, size)))
