"""What the sections share: the shell, seeded draws, and tables of results."""

import re
import sys
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ParamSpec

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from shell import Refused, Shell

ROOT = Path(__file__).resolve().parents[1]
END = "<!-- /evaluation -->"

Floats = NDArray[np.float64]
Random = np.random.Generator
Shape = tuple[int, int]
Arguments = ParamSpec("Arguments")


class Absent(Exception):
    """A public set is not at hand."""


@dataclass(frozen=True)
class Study:
    shell: Shell
    seed: int
    scale: float
    data: Path | None

    def trials(self, usual: int) -> int:
        return max(1, round(usual * self.scale))

    def random(self, *case: object) -> Random:
        """Each case has its own stream, so its figures do not depend on which others are run."""
        return np.random.default_rng([self.seed, zlib.crc32(repr(case).encode())])

    def file(self, name: str) -> Path:
        if self.data is None:
            raise Absent(f"{name} needs --data")
        if not (self.data / name).is_file():
            raise Absent(f"{self.data} has no {name}")
        return self.data / name


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        # A row that was refused as a whole has one cell to say so.
        rows = [[*row, *[row[-1]] * (len(self.header) - len(row))] for row in self.rows]
        lines = [self.header, ["---"] + ["---:"] * (len(self.header) - 1), *rows]
        return "\n".join([self.caption, "", *(f"| {' | '.join(line)} |" for line in lines)])


def attempt(measure: Callable[Arguments, list[str]], *args: Arguments.args, **kwargs: Arguments.kwargs) -> list[str]:
    """The cells that `measure` gives, or one that says that the shell refused."""
    try:
        return measure(*args, **kwargs)
    except Refused as error:
        print(f"refused: {error}", file=sys.stderr)
        return ["refused"]


def percent(outcomes: ArrayLike, digits: int = 1) -> str:
    return f"{100 * np.mean(np.asarray(outcomes, float)):.{digits}f}"


def stacked(**columns: ArrayLike) -> pd.DataFrame:
    """Matrices with a row for each trial as one table, with the row as `trial` and the column as `t`."""
    matrices = np.broadcast_arrays(*columns.values())
    numbers = np.indices(matrices[0].shape, dtype=np.int32)
    named = {"trial": numbers[0], "t": numbers[1]} | dict(zip(columns, matrices, strict=True))
    return pd.DataFrame({name: matrix.ravel() for name, matrix in named.items()})


def with_table(page: str, name: str, table: Table) -> str:
    """The page with the table between its markers."""
    start = f"<!-- evaluation: {name} -->"
    # A lost end marker must not let the match run on through the prose to the next table's.
    pattern = f"{re.escape(start)}(?:(?!<!--).)*{END}"
    changed, count = re.subn(pattern, lambda _: f"{start}\n{table}\n{END}", page, flags=re.DOTALL)
    if count != 1:
        raise LookupError(f"expected one {start} that is followed by {END}")
    return changed
