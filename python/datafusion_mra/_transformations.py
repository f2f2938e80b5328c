"""Calls a user's function on slices, and checks what it gives."""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from ._arrays import copied, decoded
from ._columns import CONVERSION_ERRORS, refusal
from ._frames import is_instance, read
from ._native import Error

SLICE = "_slice"
"""The column that numbers the slices of a batch."""
SQL_TYPES = {"bigint": "int64", "int": "int64", "integer": "int64", "float": "double", "text": "string",
             "varchar": "string", "date": "date32", "timestamp": "timestamp[us]"}  # fmt: skip
RESERVED = {"columns", "feature", "prefix"}

Made = tuple[pa.Array, pa.RecordBatch]
"""How many rows each slice gets, and all of them."""


def _data_type(given: str | pa.DataType) -> pa.DataType:
    try:
        return given if isinstance(given, pa.DataType) else pa.type_for_alias(SQL_TYPES.get(given.lower(), given))
    except (ValueError, AttributeError):
        known = "'double', 'bigint', 'text', 'boolean', 'date', 'timestamp' or a pyarrow type"
        raise Error(f"output: {given!r} is no type; use {known}") from None


def _is_column(value: object) -> bool:
    return (
        hasattr(value, "__len__")
        and not isinstance(value, str | bytes | Mapping | pa.Scalar)
        and getattr(value, "ndim", 1) > 0
    )


class Transformation:
    """A function, with the columns that it makes."""

    def __init__(self, function: Callable[..., Any], name: str, output: Mapping[str, Any], is_batched: bool) -> None:
        if not isinstance(output, Mapping) or not output:
            raise Error("output must name at least one column, as in {'peak': 'double'}")
        self.schema = pa.schema([(column, _data_type(given)) for column, given in output.items()])
        parameters = inspect.signature(function).parameters.values()
        positional = [one for one in parameters if one.kind is not one.KEYWORD_ONLY and one.default is one.empty]
        self._takes_offsets = is_batched and len(positional) > 1
        named = [one.name for one in parameters if one.kind in (one.KEYWORD_ONLY, one.POSITIONAL_OR_KEYWORD)]
        given_here = {one.name for one in itertools.islice(parameters, 1 + self._takes_offsets)}
        self._keywords = {keyword.lower(): keyword for keyword in named if keyword not in given_here}
        if taken := RESERVED & set(self._keywords):
            raise Error(f"{name}: the planner has its own parameter named {min(taken)}; rename yours")
        self.constants = list(self._keywords)
        self._function, self._name, self._is_batched = function, name, is_batched

    def steps(self, rows: pa.RecordBatch, offsets: pa.Array, constants: dict[str, pa.Array]) -> Iterator[Made | None]:
        """Yields `None` wherever a cancelled query may stop it, and last what was made."""
        keywords = {self._keywords[name]: value[0].as_py() for name, value in constants.items()}
        # A time that has an input's name keeps that input's zone.
        zoned = {field.name: field for field in rows.schema if pa.types.is_timestamp(field.type)}
        schema = pa.schema(
            [zoned.get(field.name, field) if pa.types.is_timestamp(field.type) else field for field in self.schema]
        )
        if self._is_batched:
            yield self._of_batch(rows, offsets, keywords, schema)
            return
        counts, columns = [], [list[Any]() for _ in schema]
        for start, end in itertools.pairwise(offsets.to_pylist()):
            count, values = self._columns(self._function(rows.slice(start, end - start), **keywords))
            counts.append(count)
            for column, field in zip(columns, schema, strict=True):
                column.append(self._array(values[field.name], field, count))
            yield None
        arrays = [
            pa.concat_arrays(column or [pa.array([], field.type)])
            for column, field in zip(columns, schema, strict=True)
        ]
        yield pa.array(counts, pa.int32()), pa.record_batch(arrays, schema)

    def _of_batch(self, rows: pa.RecordBatch, offsets: pa.Array, keywords: dict[str, Any], schema: pa.Schema) -> Made:
        import pyarrow.compute as pc

        slices = len(offsets) - 1
        if self._takes_offsets:
            returned = self._function(rows, offsets, **keywords)
        else:
            numbers = pc.list_parent_indices(pa.ListArray.from_arrays(offsets, pa.nulls(rows.num_rows)))
            returned = self._function(rows.append_column(SLICE, numbers), **keywords)
        count, values = self._columns(returned)
        made = pa.record_batch([self._array(values[field.name], field, count) for field in schema], schema)
        if returned is None:
            return pa.repeat(pa.scalar(0, pa.int32()), slices), made
        if SLICE not in values:
            if count != slices:
                raise Error(
                    f"{self._name} gave {count} rows for {slices} slices; give one for each, or a {SLICE} column"
                )
            return pa.repeat(pa.scalar(1, pa.int32()), slices), made
        owners, counts = self._array(values[SLICE], pa.field(SLICE, pa.int64()), count), [0] * slices
        for owner, size in zip(*(column.to_pylist() for column in owners.value_counts().flatten()), strict=True):
            if owner is None or not 0 <= owner < slices:
                raise Error(f"{self._name} gave the {SLICE} {owner}, and this batch has those from 0 to {slices - 1}")
            counts[owner] = size
        # The sort is stable, so each slice's rows keep their order.
        return pa.array(counts, pa.int32()), made.take(pc.sort_indices(owners))

    def _columns(self, returned: Any) -> tuple[int, Mapping[str, Any]]:
        """The number of rows that a function has returned, and its columns or scalars by name."""
        if returned is None:
            return 0, {name: [] for name in self.schema.names}
        if not isinstance(returned, Mapping):
            if not (hasattr(returned, "__arrow_c_stream__") or is_instance(returned, "pandas", "DataFrame")):
                raise Error(f"{self._name} must return a dict, a table or None, not {type(returned).__name__}")
            table = read(returned).table
            for field in table.schema:
                if field.name in (*self.schema.names, SLICE) and (message := refusal(field)):
                    raise Error(f"{self._name}: {message}")
            returned = dict(zip(table.schema.names, table.columns, strict=True))
        if missing := [name for name in self.schema.names if name not in returned]:
            raise Error(f"{self._name} did not return {missing[0]}, which its output names")
        lists = {field.name for field in self.schema if pa.types.is_list(field.type)}
        is_one_list = {
            name for name in lists if not any(map(_is_column, returned[name] if _is_column(returned[name]) else ()))
        }
        returned = {name: [value] if name in is_one_list else value for name, value in returned.items()}
        lengths = {len(returned[name]) for name in [*self.schema.names, SLICE] if _is_column(returned.get(name))}
        if len(lengths) > 1:
            raise Error(f"{self._name} returned columns of the lengths {sorted(lengths)}, which must be equal")
        return lengths.pop() if lengths else 1, returned

    def _array(self, value: Any, field: pa.Field, count: int) -> pa.Array:
        """`value` in the type of `field`. NaN is NULL, and a cast that would lose something is an error."""
        try:
            if isinstance(value, pa.ChunkedArray):
                chunks = [self._array(chunk, field, count) for chunk in value.chunks]
                return pa.concat_arrays(chunks or [pa.nulls(0, field.type)])
            if not isinstance(value, pa.Array):
                if not _is_column(value):
                    value = [
                        value.item() if getattr(value, "ndim", 1) == 0 and value.dtype.kind in "biuf" else value
                    ] * count
                value = pa.array(value, from_pandas=True)
            if value.type != field.type:
                value = (value if pa.types.is_dictionary(field.type) else decoded(value)).cast(field.type)
            # The function may fill the same NumPy array again at its next call.
            return copied(value)
        except CONVERSION_ERRORS as error:
            raise Error(f"{self._name} returned a {field.name} that is no {field.type}: {error}") from error
