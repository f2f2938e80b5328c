"""Anything that holds a table, as an Arrow stream."""

import sys
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from ._native import Error


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether `value` is of a library's class, without importing the library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def stream(frame: Any) -> Any:
    """An object with `__arrow_c_stream__`. Columns are copied only where Arrow lays them out differently."""
    try:
        if is_instance(frame, "pandas", "DataFrame"):
            return _of_pandas(frame)
        if isinstance(frame, Mapping):
            return pa.table(dict(frame))
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        problem = "; ".join(map(str, error.args))
        raise Error(f"the frame cannot be read: {problem}. Give each column one type, as with astype") from error
    if is_instance(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    if is_instance(frame, "polars", "DataFrame"):
        return _of_polars(frame)
    if is_instance(frame, "pyarrow.dataset", "Dataset"):
        frame = frame.scanner()
    if is_instance(frame, "pyarrow.dataset", "Scanner"):
        return frame.to_reader()
    if hasattr(frame, "fetch_record_batch") and not hasattr(frame, "__arrow_c_stream__"):
        return frame.fetch_record_batch()
    is_column = isinstance(frame, pa.ChunkedArray) or any(
        is_instance(frame, name, "Series") for name in ("pandas", "polars")
    )
    if is_column or not hasattr(frame, "__arrow_c_stream__"):
        raise Error(f"expected a data frame, an Arrow stream or a path, not {type(frame).__name__}")
    return frame


def _of_pandas(frame: Any) -> pa.Table:
    """An index that has a name is a column. One without is only what a filter or a sort left behind."""
    if frame.columns.nlevels > 1:
        frame = frame.set_axis(["_".join(str(part) for part in name if part != "") for name in frame.columns], axis=1)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(level=named)
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    if frame.columns.has_duplicates:
        raise Error(f"two columns are named {frame.columns[frame.columns.duplicated()][0]}; rename one")
    # Arrow has no type for a period or for the ranges of `pd.cut`.
    for name, kind in frame.dtypes.items():
        if str(kind).startswith("period"):
            frame[name] = frame[name].dt.start_time
        elif str(getattr(getattr(kind, "categories", None), "dtype", kind)).startswith(("interval", "period")):
            frame[name] = frame[name].astype("category").cat.rename_categories(str)
    return pa.Table.from_pandas(frame, preserve_index=False)


def _of_polars(frame: Any) -> pa.Table:
    """Polars' own stream has columns of only NULLs, and 128-bit integers, in ways that Arrow does not take."""
    polars = sys.modules["polars"]
    wide = {name: polars.Decimal(38, 0) for name, kind in frame.schema.items() if str(kind).endswith("Int128")}
    return frame.cast(wide).to_arrow(compat_level=polars.CompatLevel.newest())


def first_rows(table: pa.Table, count: int) -> pa.RecordBatch:
    batches = table.slice(0, count).combine_chunks().to_batches()
    return batches[0] if batches else pa.RecordBatch.from_pylist([], table.schema)
