"""Hands frames to the engine, and keeps what their results need."""

import bisect
import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa

from . import _categories, _native
from ._arrays import Column, copied, importable, with_columns
from ._columns import refusal
from ._frames import read
from ._lazy import Lazy


class _Given(NamedTuple):
    categories: list[_categories.Categories]
    borrowed: list[pa.Buffer]
    refusals: dict[str, str]


class Tables:
    """The frames of one session."""

    def __init__(self, session: _native.Session) -> None:
        self._session = session
        self._given: dict[str, _Given] = {}

    def register(self, names: list[str], frame: object, *, is_lent: bool) -> None:
        """Memory that can be edited is copied now or, if the frame `is_lent` for one call, when a result has it."""
        table, borrowed = read(frame)
        table, categories = _categories.for_engine(table)
        if not is_lent:
            table, borrowed = _apart_from(borrowed, table), []
        self._session.register(names, importable(table))
        self._given.update(dict.fromkeys(names, _Given(categories, borrowed, _refusals(table))))

    def register_lazy(self, names: list[str], frame: Lazy) -> None:
        """Its categories become known as it is scanned."""
        empty, categories = _categories.for_engine(frame.empty)

        def scan(columns: list[str]) -> Iterator[tuple[pa.RecordBatch | None, int]]:
            if not columns:
                yield from ((None, rows) for rows in _in_batches(frame.count_rows()))
                return
            for part in filter(len, frame.scan(columns)):
                part, more = _categories.for_engine(part)
                _categories.extend(categories, more)
                yield from ((batch, len(batch)) for batch in importable(part).to_batches())

        self._session.register_lazy(names, empty.schema, scan)
        self._given.update(dict.fromkeys(names, _Given(categories, [], _refusals(empty))))

    def forget(self, name: str) -> None:
        self._given.pop(name, None)

    @contextlib.contextmanager
    def explaining(self, query: str) -> Iterator[None]:
        """Adds to an error why a column that `query` names was refused, since planning can fail on its stand-in's type."""
        try:
            yield
        except _native.Error as error:
            for given in list(self._given.values()):
                for name, message in given.refusals.items():
                    if message not in str(error) and _mentions(query, name):
                        error.args = (f"{error}\nNote: {message}",)
            raise

    def restored(self, query: str, result: pa.Table) -> pa.Table:
        """`result` with its categories as the frames had them, and with none of the frames' memory that can be edited."""
        given = self._given.copy()
        # A query can also reach a frame through a view, without naming it.
        named = [one for name, one in given.items() if one.categories and _mentions(query, name)] or given.values()
        result = _categories.restored(result, [categories for one in named for categories in one.categories])
        return self.unshared(result)

    def unshared(self, result: pa.Table) -> pa.Table:
        """`result` with none of the frames' memory that can be edited."""
        return _apart_from([buffer for one in self._given.copy().values() for buffer in one.borrowed], result)


def _refusals(table: pa.Table) -> dict[str, str]:
    return {field.name: message for field in table.schema if (message := refusal(field))}


def _in_batches(rows: int, size: int = 1 << 20) -> Iterator[int]:
    return (min(size, rows - start) for start in range(0, rows, size))


def _mentions(query: str, name: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", query, re.IGNORECASE) is not None


def _apart_from(borrowed: list[pa.Buffer], table: pa.Table) -> pa.Table:
    """`table` with a copy of each array that lies in one of the buffers."""
    if not borrowed:
        return table
    spans = sorted((buffer.address, buffer.address + buffer.size) for buffer in borrowed)
    starts, ends = [start for start, _ in spans], list(itertools.accumulate((end for _, end in spans), max))

    def is_borrowed(buffer: pa.Buffer) -> bool:
        before = bisect.bisect_right(starts, buffer.address)
        return before > 0 and bool(buffer.address < ends[before - 1])

    def own(column: Column) -> Column:
        chunks = [copied(one) if any(map(is_borrowed, filter(None, one.buffers()))) else one for one in column.chunks]
        return Column(column.field, chunks)

    return with_columns(table, own, lambda _: True)
