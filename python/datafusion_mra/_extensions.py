"""Arrow's extension types. The engine sees only their storage, so one whose storage would mislead it is converted or refused."""

import json
import re
from decimal import Decimal, InvalidOperation
from typing import Any

import pyarrow as pa

from ._arrays import Column, decoded, replaced, with_columns, without_metadata, without_views
from ._columns import CONVERSION_ERRORS, refused

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_POSTGRES_NAME = b"ADBC:postgresql:typname"
"""How ADBC's driver marked such a column before there was `arrow.opaque`."""

_NUMBERS = {"numeric", "decimal", "number", "bignumeric", "hugeint", "uhugeint"}
_TEXTS = {"arrow.json", "json", "jsonb", "xml", "uuid", "text", "varchar", "char", "bpchar", "name"}
"""These are text, or have no other order."""


def understood(table: pa.Table) -> pa.Table:
    """`table` with no column that would be compared, sorted or added up as something that it is not."""
    return with_columns(table, _column, _would_mislead)


def _column(column: Column) -> Column:
    try:
        return replaced(column, _would_mislead, _converted)
    except (*CONVERSION_ERRORS, ImportError) as error:
        return refused(column.field.name, map(len, column.chunks), f"{error}. Cast it where it comes from")


def _unwrapped(kind: pa.DataType) -> pa.DataType:
    """The type of the stored values, under any extension and dictionary."""
    if pa.types.is_dictionary(kind):
        return _unwrapped(kind.value_type)
    return _unwrapped(kind.storage_type) if isinstance(kind, pa.BaseExtensionType) else kind


def _stored(array: pa.Array) -> pa.Array:
    if isinstance(array.type, pa.BaseExtensionType):
        return _stored(array.storage)
    return _stored(decoded(array)) if pa.types.is_dictionary(array.type) else without_views(array)


def _own_type(field: pa.Field) -> pa.DataType:
    return field.type.value_type if pa.types.is_dictionary(field.type) else field.type


def _detail(field: pa.Field, key: str) -> Any:
    """A parameter of the type. One that PyArrow does not know has them in the field's metadata."""
    if hasattr(kind := _own_type(field), key):
        return getattr(kind, key)
    try:
        return json.loads(field.metadata[_DETAILS])[key]
    except (KeyError, TypeError, ValueError):
        return None


def _type_name(field: pa.Field) -> str | None:
    """The extension's name, or the database's own name for an opaque type."""
    metadata = field.metadata or {}
    name = getattr(_own_type(field), "extension_name", metadata.get(_NAME, b"").decode(errors="replace"))
    if name == "arrow.opaque":
        return str(_detail(field, "type_name") or name).lower()
    return name or metadata.get(_POSTGRES_NAME, b"").decode(errors="replace") or None


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_number(name: str) -> bool:
    return re.split(r"[ (]", name)[0] in _NUMBERS


def _would_mislead(field: pa.Field) -> bool:
    name, stored = _type_name(field), _unwrapped(field.type)
    if name is None:
        return False
    if _is_number(name):
        return not (pa.types.is_integer(stored) or pa.types.is_floating(stored) or pa.types.is_decimal(stored))
    if name in ("arrow.bool8", "pandas.period") or pa.types.is_null(stored):
        return True
    if name == "pandas.interval":
        # These are the ranges of `pd.cut`, and the engine cannot group or sort a dictionary of structs.
        return bool(pa.types.is_dictionary(field.type))
    return _is_text(stored) and name not in _TEXTS


def _converted(_: str, column: Column) -> Column:
    field, name = column.field, _type_name(column.field) or ""
    chunks = [_labelled(chunk) if name == "pandas.interval" else _stored(chunk) for chunk in column.chunks]
    if name == "arrow.bool8":
        chunks = [chunk.cast(pa.bool_()) for chunk in chunks]
    elif name == "pandas.period":
        chunks = [_starts(chunk, _detail(field, "freq")) for chunk in chunks]
    elif name == "hugeint" and chunks[0].type == pa.binary(16):
        # DuckDB's integer of 128 bits is laid out as a decimal, but may have a digit more.
        chunks = [chunk.view(pa.decimal128(38, 0)) for chunk in chunks]
        pa.chunked_array(chunks).validate(full=True)
    elif _is_number(name) and _is_text(chunks[0].type):
        chunks = _numbers(pa.chunked_array(chunks), name)
    elif name != "pandas.interval":
        raise TypeError(f"its type, {name}, is stored as {chunks[0].type}, and would be compared as that")
    field = without_metadata(without_metadata(field, b"ARROW:extension:"), _POSTGRES_NAME)
    return Column(field.with_type(chunks[0].type), chunks)


def _labelled(ranges: pa.DictionaryArray) -> pa.DictionaryArray:
    labels = pa.array(map(str, ranges.dictionary.to_pandas()), pa.large_string())
    return pa.DictionaryArray.from_arrays(ranges.indices, labels, ordered=ranges.type.ordered)


def _starts(ordinals: pa.Array, frequency: str) -> pa.Array:
    import pandas as pd

    periods = pd.arrays.PeriodArray(
        ordinals.fill_null(pd.NaT.value).to_numpy(zero_copy_only=False, writable=True), dtype=pd.PeriodDtype(frequency)
    )
    return pa.array(pd.Series(periods).dt.start_time)


def _numbers(texts: pa.ChunkedArray, name: str) -> list[pa.Array]:
    """Decimals with as many places as any value has. Only floats have NaN and infinity, and they must lose no digit."""
    import pyarrow.compute as pc

    if pc.all(pc.match_substring_regex(texts, r"^[-+]?(\d+\.?\d*|\.\d+)$"), min_count=0).as_py():
        whole, places = (
            pc.max(pc.binary_length(pc.replace_substring_regex(texts, rest, ""))).as_py() or 0
            for rest in (r"^[-+]?0*|\.\d*$", r"^[^.]*\.?")
        )
        if whole + places <= 76:
            kind = pa.decimal128(38, places) if whole + places <= 38 else pa.decimal256(76, places)
            return [chunk.cast(kind) for chunk in texts.chunks]
    for text in texts.unique().drop_null().to_pylist():
        try:
            exact = Decimal(text)
        except InvalidOperation:
            raise ValueError(f"its type is {name}, and {text!r} is no number") from None
        if exact.is_finite() and Decimal(repr(float(exact))) != exact:
            raise ValueError(f"its type is {name}, and no type of number holds {text} beside its other values")
    return [chunk.cast(pa.float64()) for chunk in texts.chunks]
