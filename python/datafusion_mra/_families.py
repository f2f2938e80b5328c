"""Families of schemas: which combinations of dimensions a crawl searches."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from ._native import Error
from ._quoting import identifier, literal


@dataclass(frozen=True)
class Bins:
    """A dimension that is cut into ranges. `bins` makes one."""

    sql: str


@dataclass(frozen=True)
class Family:
    """A set of schemas. `cube` and `rollup` make one, and `a * b` has each union of one of `a` and one of `b`."""

    sql: str

    def __mul__(self, other: Schemas) -> Family:
        return Family(f"{self.sql} * {spelt(other)}")

    def __rmul__(self, other: Schemas) -> Family:
        return Family(f"{spelt(other)} * {self.sql}")


Dimension: TypeAlias = str | Bins
Schemas: TypeAlias = "Family | Iterable[Schemas | Dimension]"


def spelt(part: Schemas | Dimension) -> str:
    if isinstance(part, Family | Bins):
        return part.sql
    if isinstance(part, str) or not isinstance(part, Iterable):
        return identifier(part)
    return "[" + ", ".join(map(spelt, part)) + "]"


def _lattice(name: str, parts: tuple[Schemas | Dimension, ...], max_degree: int | None) -> Family:
    arguments = [spelt(part) for part in parts] or ["*"]
    if max_degree is not None:
        arguments.append(f"max_degree => {operator.index(max_degree)}")
    return Family(f"{name}({', '.join(arguments)})")


def cube(*dimensions: Schemas | Dimension, max_degree: int | None = None) -> Family:
    """Every combination of up to `max_degree` of these columns. With none, it takes those that nothing else uses."""
    return _lattice("cube", dimensions, max_degree)


def rollup(*dimensions: Schemas | Dimension, max_degree: int | None = None) -> Family:
    """Each prefix of these columns, as for a country, its states and their cities."""
    return _lattice("rollup", dimensions, max_degree)


def bins(column: str, cuts: int | Iterable[object]) -> Bins:
    """A column of numbers or times as ranges: so many of about equal size, or cut at these values."""
    if isinstance(cuts, str):
        raise Error(f"expected a number of ranges or a list of cuts, not {cuts!r}")
    how = f"[{', '.join(map(literal, cuts))}]" if isinstance(cuts, Iterable) else literal(cuts)
    return Bins(f"bins({identifier(column)}, {how})")
