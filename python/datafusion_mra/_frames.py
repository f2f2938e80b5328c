"""Anything that holds a table, as a PyArrow table."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from ._arrays import Column
from ._columns import CONVERSION_ERRORS, converted, refused
from ._extensions import understood
from ._native import Error


class Frame(NamedTuple):
    """The rows of a frame."""

    table: pa.Table
    borrowed: list[pa.Buffer]
    """The memory of `table` that may be NumPy's, and so changes when the frame is edited."""


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether `value` is of a library's class, without importing the library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def read(frame: Any) -> Frame:
    """Columns are copied only where Arrow lays them out differently. A stream is read to its end."""
    if is_instance(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    try:
        if is_instance(frame, "pandas", "DataFrame"):
            table, borrowed = _of_pandas(frame)
        elif isinstance(frame, Mapping):
            table, borrowed = _of_columns(frame.items())
        else:
            table, borrowed = _of_polars(frame) if is_instance(frame, "polars", "DataFrame") else _of_stream(frame), []
    except (*CONVERSION_ERRORS, OSError) as error:
        raise Error(f"the frame cannot be read: {error}") from error
    return Frame(understood(table), borrowed)


def _of_stream(frame: Any) -> pa.Table:
    if isinstance(frame, pa.Table):
        return frame
    if is_instance(frame, "pyarrow.dataset", "Dataset"):
        frame = frame.scanner()
    if is_instance(frame, "pyarrow.dataset", "Scanner"):
        frame = frame.to_reader()
    if hasattr(frame, "fetch_record_batch") and not hasattr(frame, "__arrow_c_stream__"):
        frame = frame.fetch_record_batch()
    is_column = isinstance(frame, pa.ChunkedArray) or any(
        is_instance(frame, name, "Series") for name in ("pandas", "polars")
    )
    if is_column or not hasattr(frame, "__arrow_c_stream__"):
        raise Error(f"expected a data frame, an Arrow stream or a path, not {type(frame).__name__}")
    reader = pa.RecordBatchReader.from_stream(frame)
    # Python sees Ctrl-C between the batches of its own loop, and not inside `read_all`.
    return pa.Table.from_batches([batch for batch in reader], reader.schema)


def _table(columns: list[Column]) -> pa.Table:
    arrays = [pa.chunked_array(chunks, field.type) for field, chunks in columns]
    return pa.Table.from_arrays(arrays, schema=pa.schema(column.field for column in columns))


def _of_columns(named: Iterable[tuple[str, Any]]) -> Frame:
    columns, borrowed = [], []
    for name, values in named:
        if is_instance(values, "pandas", "Series"):
            values = _in_arrows_terms(values)
        columns.append(column := converted(name, values))
        if _may_be_numpys(values):
            borrowed += [buffer for chunk in column.chunks for buffer in _fixed_width_buffers(chunk)]
    return Frame(_table(columns), borrowed)


def _may_be_numpys(values: Any) -> bool:
    """Python's objects are always converted, and Arrow's own arrays are never changed in place."""
    if isinstance(values, list | tuple | pa.Array | pa.ChunkedArray) or str(getattr(values, "dtype", "")) == "object":
        return False
    return not is_instance(getattr(values, "array", values), "pandas.arrays", "ArrowExtensionArray")


def _fixed_width_buffers(array: pa.Array) -> list[pa.Buffer]:
    """Text and Booleans are laid out differently by NumPy, and so are never shared."""
    if pa.types.is_dictionary(array.type):
        return _fixed_width_buffers(array.indices)
    is_shared = pa.types.is_primitive(array.type) and not pa.types.is_boolean(array.type)
    return [buffer for buffer in array.buffers()[1:] if buffer] if is_shared else []


def _of_pandas(frame: Any) -> Frame:
    """An index that has a name is a column. One without is only what a filter or a sort left behind."""
    if frame.columns.nlevels > 1:
        frame = frame.set_axis(["_".join(str(part) for part in name if part != "") for name in frame.columns], axis=1)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(level=named)
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    if frame.columns.has_duplicates:
        raise Error(f"two columns are named {frame.columns[frame.columns.duplicated()][0]}; rename one")
    return _of_columns(frame.items())


def _in_arrows_terms(series: Any) -> Any:
    """Arrow has no type for a period, for the ranges of `pd.cut`, or for a sparse column."""
    kind = series.dtype
    if str(kind).startswith("Sparse"):
        return series.sparse.to_dense()
    if str(kind).startswith("period"):
        return series.dt.start_time
    if str(getattr(getattr(kind, "categories", None), "dtype", kind)).startswith(("interval", "period")):
        return series.astype("category").cat.rename_categories(str)
    if getattr(getattr(kind, "categories", None), "tz", None):
        # PyArrow 18 drops the zone of categories.
        keys = pa.array(series.copy()).indices
        return pa.DictionaryArray.from_arrays(keys, pa.array(kind.categories), ordered=kind.ordered)
    return series


def _of_polars(frame: Any) -> pa.Table:
    """Polars' own stream has columns of only NULLs, and 128-bit integers, in ways that Arrow does not take."""
    polars, columns = sys.modules["polars"], []
    for name, kind in frame.schema.items():
        try:
            if kind == polars.Object:
                raise TypeError("it holds Python objects")
            alone = frame[name].to_frame()
            alone = alone.cast(polars.Decimal(38, 0)) if str(kind).endswith("Int128") else alone
            table = alone.to_arrow(compat_level=polars.CompatLevel.newest())
            columns.append(Column(table.field(0), table.column(0).chunks))
        except (*CONVERSION_ERRORS, polars.exceptions.PolarsError) as error:
            columns.append(refused(name, [frame.height], f"{error}. Give it another type, as with cast"))
    return _table(columns)
