"""One column of a frame as Arrow, or as a refusal that only a query that needs the column meets."""

import datetime as dt
import itertools
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import pyarrow as pa

from ._arrays import Column, fields_within

CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, OverflowError)

REFUSAL = b"mra.refusal"
"""The key of the message in a refused column's metadata, which `refused.rs` reads."""

_KINDS: dict[type, str] = {
    bool: "Booleans",
    dt.datetime: "times",
    dt.date: "dates",
    dt.time: "times of day",
    dt.timedelta: "durations",
    numbers.Real: "numbers",
}
"""A class comes before its base."""


def refused(name: str, lengths: Iterable[int], problem: str) -> Column:
    """What stands in for a column that cannot be read. It is text, since a call on the type NULL can be folded away unread."""
    message = f"the column {name} cannot be used: {problem}, or leave it out of the query"
    field = pa.field(name, pa.string(), metadata={REFUSAL: message})
    return Column(field, [pa.nulls(length, field.type) for length in lengths])


def refusal(field: pa.Field) -> str | None:
    message = (field.metadata or {}).get(REFUSAL)
    return None if message is None else str(message.decode())


def converted(name: str, values: Any) -> Column:
    """A list, a NumPy array or a series. It can share memory with `values`."""
    try:
        array = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)
        if _holds_objects(values):
            _check_one_kind(values, array.type)
    except CONVERSION_ERRORS as error:
        if not hasattr(values, "__len__"):
            raise
        return refused(name, [len(values)], f"{error}. Give it one type, as with astype")
    return Column(pa.field(name, array.type), array.chunks if isinstance(array, pa.ChunkedArray) else [array])


def _holds_objects(values: Any) -> bool:
    return isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) == "object"


def _check_one_kind(values: Collection[Any], kind: pa.DataType) -> None:
    """PyArrow takes the first value's type, and then reads 5 as a date, `True` as 1.0, or a time as its date alone."""
    inner = [field.type for field in fields_within(pa.field("", kind))]
    if not any(pa.types.is_temporal(one) or pa.types.is_floating(one) for one in inner):
        return
    if pa.types.is_struct(kind):
        for field in kind:
            _check_one_kind([row.get(field.name) for row in values if isinstance(row, dict)], field.type)
    elif pa.types.is_list(kind):
        rows = (row for row in values if _holds_objects(row))
        _check_one_kind(list(itertools.chain.from_iterable(rows)), kind.value_type)
    elif len(found := _kinds(values, kind)) > 1:
        raise TypeError(f"it has both {' and '.join(sorted(found)[:2])}")


def _kinds(values: Collection[Any], kind: pa.DataType) -> set[str]:
    """What the values are, but for those that are missing."""
    classes = {one for one in set(map(type, values)) if one.__name__ not in ("NaTType", "timedelta64")}
    if not pa.types.is_floating(kind):
        # PyArrow has taken these, so they are NaN.
        classes = {one for one in classes if not issubclass(one, float)}
    found = {next((name for base, name in _KINDS.items() if issubclass(one, base)), "") for one in classes} - {""}
    if found == {"times"}:
        zones = {value.tzinfo is None for value in values if type(value) in classes and hasattr(value, "tzinfo")}
        return {"times with no zone" if is_naive else "times with a zone" for is_naive in zones}
    return found
