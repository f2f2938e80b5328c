"""A LazyFrame or a dataset, which is scanned for only the columns that a query needs."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from ._extensions import understood
from ._frames import is_instance, read
from ._native import Error

# With PyArrow's defaults, a scan holds 16 batches of each of 4 files.
_READ_AHEAD = {"batch_readahead": 2, "fragment_readahead": 2}


class Lazy(NamedTuple):
    """A table whose rows are not in memory."""

    empty: pa.Table
    """Its columns, with no rows."""
    scan: Callable[[list[str]], Iterator[pa.Table]]
    count_rows: Callable[[], int]


def lazily(frame: Any) -> Lazy | None:
    """`None` for a frame that can only be read whole."""
    if is_instance(frame, "polars", "LazyFrame"):
        return _of_polars(frame)
    if not is_instance(frame, "pyarrow.dataset", "Dataset"):
        return None
    empty = frame.schema.empty_table()
    # The type of a database's number that is stored as text depends on all its values.
    if understood(empty).schema != empty.schema:
        return None

    def scan(names: list[str]) -> Iterator[pa.Table]:
        try:
            for batch in frame.to_batches(columns=names, **_READ_AHEAD):
                yield pa.Table.from_batches([batch])
        except (pa.ArrowException, OSError) as error:
            raise Error(f"the frame cannot be read: {error}") from error

    return Lazy(empty, scan, frame.count_rows)


def _of_polars(frame: Any) -> Lazy:
    polars, schema = sys.modules["polars"], frame.collect_schema()

    def scan(names: list[str]) -> Iterator[pa.Table]:
        # Polars would take a name such as `^a.*$` for a pattern.
        wanted = frame.select(polars.nth([schema.names().index(name) for name in names]))
        for part in wanted.collect_batches() if hasattr(wanted, "collect_batches") else [wanted.collect()]:
            yield read(part).table

    return Lazy(read(polars.DataFrame(schema=schema)).table, scan, lambda: frame.select(polars.len()).collect().item())
