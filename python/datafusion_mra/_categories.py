"""Categories and enums, which are Arrow dictionaries, on their way into the engine and out of it.

The engine keeps a dictionary's type, but gives each batch its own values, which may repeat, be NULL, come in any order,
or come from another column. pandas and Polars want one list of distinct values for a column, and take its order and
the column's metadata at their word.
"""

from typing import NamedTuple

import pyarrow as pa

from ._arrays import (
    Column,
    copied,
    decoded,
    is_packed,
    replaced,
    unpacked,
    with_columns,
    with_fields,
    without_metadata,
    without_views,
)

_POLARS = b"_PL_"
_ENUM = b"_PL_ENUM_VALUES2"
"""The key under which Polars lists an enum's values in a field's metadata, each as its length, `;` and its bytes."""


class Categories(NamedTuple):
    """A column's categories as its frame had them."""

    name: str
    kind: pa.DictionaryType
    values: pa.Array
    """Distinct, and in the frame's order."""
    withheld: dict[bytes, bytes]
    """The metadata that the engine was not given."""


def for_engine(table: pa.Table) -> tuple[pa.Table, list[Categories]]:
    """`table` with dictionaries that any query can work on, and what `restored` needs to undo that."""
    known, outermost = [], list(table.schema)

    def change(name: str, column: Column) -> Column:
        chunks = [_with_own_values(chunk) for chunk in column.chunks]
        given, kind = chunks[0].type, _engine_type(chunks[0].type)
        # An inner field's metadata is part of its column's type, and some of DataFusion's functions lose it and fail.
        field = column.field if column.field in outermost else without_metadata(column.field, _POLARS)
        withheld = dict((column.field.metadata or {}).items() - (field.metadata or {}).items())
        if kind != given or given.ordered or withheld:
            known.append(Categories(name, given, _distinct(_dictionaries(chunks)[0]), withheld))
        if pa.types.is_dictionary(kind):
            chunks = [
                _dictionary(chunk.indices.cast(kind.index_type), chunk.dictionary, kind.ordered) for chunk in chunks
            ]
        else:
            chunks = [decoded(chunk) for chunk in chunks]
        return Column(field.with_type(kind), chunks)

    return with_fields(table, _is_category, change), known


def extend(known: list[Categories], more: list[Categories]) -> None:
    """Adds to `known` the categories of one more batch of the same frame."""
    for new in more:
        at = next((at for at, one in enumerate(known) if (one.name, one.kind) == (new.name, new.kind)), None)
        if at is None:
            known.append(new)
        elif not new.values.equals(known[at].values):
            known[at] = new._replace(values=_distinct(pa.concat_arrays([known[at].values, new.values])))


def _is_category(field: pa.Field) -> bool:
    """Whether it is a dictionary of single values. Slices have one of tables, for their population."""
    if not pa.types.is_dictionary(field.type):
        return False
    return not pa.types.is_nested(getattr(field.type.value_type, "storage_type", field.type.value_type))


def _dictionary(keys: pa.Array, values: pa.Array, is_ordered: bool) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(keys, values, ordered=is_ordered, safe=False)


def _with_own_values(chunk: pa.DictionaryArray) -> pa.DictionaryArray:
    """The engine keeps no extension type in a dictionary. Numbers and times may be NumPy's memory, which can be edited."""
    values = getattr(chunk.dictionary, "storage", chunk.dictionary)
    return _dictionary(
        chunk.indices, copied(values) if pa.types.is_primitive(values.type) else values, chunk.type.ordered
    )


def _engine_type(kind: pa.DictionaryType) -> pa.DataType:
    """Keys get 32 bits, since a sort or a union joins many dictionaries into one, and fails if they cannot number it."""
    # arrow-rs cannot make a dictionary of these, as grouping and comparing must.
    if pa.types.is_boolean(kind.value_type) or pa.types.is_duration(kind.value_type):
        return kind.value_type
    return pa.dictionary(
        kind.index_type if kind.index_type.bit_width >= 32 else pa.int32(), kind.value_type, kind.ordered
    )


def _dictionaries(chunks: list[pa.DictionaryArray]) -> tuple[pa.Array, list[int]]:
    """The chunks' dictionaries one after another, and where each chunk's starts. One that chunks share is there once."""
    parts, places, starts, size = [], dict[object, int](), [], 0
    for values in (chunk.dictionary for chunk in chunks):
        identity = (values.offset, len(values), *(buffer.address for buffer in filter(None, values.buffers())))
        if identity not in places:
            places[identity] = size
            parts.append(without_views(values))
            size += len(values)
        starts.append(places[identity])
    return parts[0] if len(parts) == 1 else pa.concat_arrays(parts), starts


def _distinct(values: pa.Array) -> pa.Array:
    return values.unique().drop_null()


def restored(result: pa.Table, known: list[Categories]) -> pa.Table:
    """`result` with one dictionary for each column of categories, which is that of the column it came from if that can be."""
    decoded_ones = [one for one in known if not pa.types.is_dictionary(_engine_type(one.kind))]

    def is_wanted(field: pa.Field) -> bool:
        return _is_category(field) or any(field.type == one.kind.value_type for one in decoded_ones)

    def change(name: str, column: Column) -> Column:
        field, chunks = column
        if _is_category(field):
            return _unified(name, column, [one for one in known if _is_given_as(one.kind, field.type)])
        alike = [one for one in decoded_ones if (one.name, one.kind.value_type) == (name, field.type)]
        if not alike:
            return column
        field = field.with_type(pa.dictionary(pa.int32(), field.type, alike[0].kind.ordered))
        return _unified(name, Column(field, [chunk.dictionary_encode() for chunk in chunks]), alike)

    return with_fields(result, is_wanted, change)


def _is_given_as(own: pa.DictionaryType, kind: pa.DictionaryType) -> bool:
    """Whether a column of the type `own` can come back from the engine as `kind`. An expression drops the order."""
    given = _engine_type(own)
    if not pa.types.is_dictionary(given) or (kind.ordered and not own.ordered):
        return False
    return bool(given.index_type == kind.index_type and given.value_type == kind.value_type)


def _unified(name: str, column: Column, alike: list[Categories]) -> Column:
    import pyarrow.compute as pc

    field, chunks = column
    entries, starts = _dictionaries(chunks)
    values, is_ordered = _distinct(entries), field.type.ordered
    alike = sorted(alike, key=lambda one: (not one.values.equals(values), one.name != name))
    if origin := next((one for one in alike if _are_among(values, one.values)), None):
        key_type, values = origin.kind.index_type, origin.values
        field = field.with_metadata((field.metadata or {}) | origin.withheld) if origin.withheld else field
    else:
        key_type = next((one.kind for one in alike if one.name == name), field.type).index_type
        # Values from several dictionaries have no order.
        is_ordered = is_ordered and not alike and not any(starts)
    if len(values) > 2 ** (key_type.bit_width - pa.types.is_signed_integer(key_type)):
        key_type = pa.int32()
    keys = [chunk.indices for chunk in chunks]
    if any(starts) or not entries.equals(values):
        places = pc.index_in(entries, values)
        keys = [places.slice(start).take(old) for old, start in zip(keys, starts, strict=True)]
    if _ENUM in (field.metadata or {}) and not _is_enum_of(field.metadata[_ENUM], values):
        field = without_metadata(field, _ENUM)
    values = _cast(values, field.type.value_type)
    chunks = [_dictionary(one.cast(key_type), values, is_ordered) for one in keys]
    return Column(field.with_type(chunks[0].type), chunks)


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    values = values.cast(kind)
    buffers = values.buffers()
    # PyArrow 18 gives views of short text a buffer that is missing, and crashes when it exports that.
    if kind in (pa.string_view(), pa.binary_view()) and len(buffers) == 3 and buffers[2] is None:
        return pa.Array.from_buffers(kind, len(values), buffers[:2], offset=values.offset)
    return values


def _are_among(values: pa.Array, others: pa.Array) -> bool:
    import pyarrow.compute as pc

    return bool(values.equals(others) or pc.all(pc.is_in(values, others), min_count=0).as_py())


def _is_enum_of(listed: bytes, values: pa.Array) -> bool:
    """Whether the enum has all of `values`. Polars would read any other as NULL, or fail."""
    members, at = set(), 0
    while (mark := listed.find(b";", at)) >= 0 and listed[at:mark].isdigit():
        at = mark + 1 + int(listed[at:mark])
        members.add(listed[mark + 1 : at].decode(errors="replace"))
    return members.issuperset(values.to_pylist())


def for_pandas(result: pa.Table) -> pa.Table:
    """A `restored` result without what PyArrow cannot turn into pandas, such as views in lists and in dictionaries."""

    def change(column: Column) -> Column:
        field, chunks = column
        if not _is_category(field) or _has_nan(chunks[0].dictionary):
            return replaced(column, is_packed, unpacked)
        # pandas copies keys that are this wide. It would share narrower ones, and so could not edit them.
        values = without_views(chunks[0].dictionary)
        chunks = [_dictionary(chunk.indices.cast(pa.int64()), values, field.type.ordered) for chunk in chunks]
        return Column(field.with_type(chunks[0].type), chunks)

    return with_columns(result, change, is_packed)


def _has_nan(values: pa.Array) -> bool:
    """pandas takes no NaN as a category."""
    return bool(pa.types.is_floating(values.type) and values.is_nan().true_count)
