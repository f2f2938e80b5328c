"""Work on PyArrow's arrays at any depth of nesting."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
"""Most of PyArrow's kernels take no views."""

_LISTS: dict[type, Callable[[Any, pa.Field], pa.DataType]] = {
    pa.ListType: lambda _, item: pa.list_(item),
    pa.LargeListType: lambda _, item: pa.large_list(item),
    pa.FixedSizeListType: lambda old, item: pa.list_(item, old.list_size),
    pa.ListViewType: lambda _, item: pa.list_view(item),
    pa.LargeListViewType: lambda _, item: pa.large_list_view(item),
    pa.MapType: lambda old, item: pa.map_(item.type.field(0), item.type.field(1), old.keys_sorted),
}


class Column(NamedTuple):
    """A column, or a field inside one, with an array for each batch."""

    field: pa.Field
    chunks: list[pa.Array]


def inner_fields(kind: pa.DataType) -> list[pa.Field]:
    """The fields of a struct, or the item of a list or a map."""
    is_entered = pa.types.is_struct(kind) or type(kind) in _LISTS
    return [kind.field(position) for position in range(kind.num_fields)] if is_entered else []


def fields_within(field: pa.Field) -> Iterator[pa.Field]:
    """`field`, and all that are nested in it."""
    yield field
    for inner in inner_fields(field.type):
        yield from fields_within(inner)


def replaced(column: Column, is_wanted: Callable[[pa.Field], bool], change: Callable[[str, Column], Column]) -> Column:
    """`column` after `change` to each outermost field that `is_wanted`. It gets that field's name, or its list's."""

    def visit(name: str, column: Column) -> Column:
        field, chunks = column
        if is_wanted(field):
            return change(name, column)
        if not any(map(is_wanted, fields_within(field))):
            return column
        if pa.types.is_struct(field.type):
            parts = [
                visit(inner.name, Column(inner, [chunk.field(at) for chunk in chunks]))
                for at, inner in enumerate(field.type)
            ]
            fields = [part.field for part in parts]
            chunks = [
                pa.StructArray.from_arrays(arrays, fields=fields, mask=chunk.is_null() if chunk.null_count else None)
                for chunk, *arrays in zip(chunks, *(part.chunks for part in parts), strict=True)
            ]
            return Column(field.with_type(pa.struct(fields)), chunks)
        # A slice of a list has the items of the whole list, and its copy has only its own.
        chunks = [copied(chunk) for chunk in chunks]
        item, items = visit(name, Column(field.type.field(0), [chunk.values for chunk in chunks]))
        kind = _LISTS[type(field.type)](field.type, item)
        chunks = [
            pa.Array.from_buffers(kind, len(chunk), chunk.buffers()[: kind.num_buffers], children=[values])
            for chunk, values in zip(chunks, items, strict=True)
        ]
        return Column(field.with_type(kind), chunks)

    return visit(column.field.name, column)


def with_columns(
    table: pa.Table, change: Callable[[Column], Column], is_wanted: Callable[[pa.Field], bool]
) -> pa.Table:
    """`table` after `change` to each column that has, at any depth, a field that `is_wanted`."""
    fields, columns = list(table.schema), table.columns
    wanted = [at for at, field in enumerate(fields) if any(map(is_wanted, fields_within(field)))]
    for at in wanted:
        fields[at], chunks = change(Column(fields[at], columns[at].chunks or [pa.nulls(0, fields[at].type)]))
        columns[at] = pa.chunked_array(chunks, fields[at].type)
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, table.schema.metadata)) if wanted else table


def with_fields(
    table: pa.Table, is_wanted: Callable[[pa.Field], bool], change: Callable[[str, Column], Column]
) -> pa.Table:
    """`table` with each column `replaced`."""
    return with_columns(table, lambda column: replaced(column, is_wanted, change), is_wanted)


def without_metadata(field: pa.Field, prefix: bytes) -> pa.Field:
    kept = {key: value for key, value in (field.metadata or {}).items() if not key.startswith(prefix)}
    return field.with_metadata(kept) if kept else field.remove_metadata()


def without_views(array: pa.Array) -> pa.Array:
    return array.cast(_WITHOUT_VIEWS[array.type]) if array.type in _WITHOUT_VIEWS else array


def decoded(array: pa.Array) -> pa.Array:
    """The values of a dictionary's rows, or any other array as it is."""
    return without_views(array.dictionary).take(array.indices) if pa.types.is_dictionary(array.type) else array


def copied(array: pa.Array) -> pa.Array:
    """The same values in new memory, with no offset at any depth. Dictionaries and the text of views are shared."""
    return pa.concat_arrays([array])


def importable(table: pa.Table) -> pa.Table:
    """The same rows, in batches that arrow-rs can import.

    Its `ArrayData::slice` applies a struct's offset twice, so it panics on a struct inside a sliced struct, fixed-size
    list or union. It also takes an empty slice of text to have no bytes, whatever its offsets say.
    """
    batches = [batch for batch in table.to_batches() if batch.num_rows]
    if at_risk := [at for at, field in enumerate(table.schema) if _has_struct_in_place(field.type)]:
        for number, batch in enumerate(batches):
            columns = [copied(column) if at in at_risk else column for at, column in enumerate(batch.columns)]
            batches[number] = pa.RecordBatch.from_arrays(columns, schema=table.schema)
    return pa.Table.from_batches(batches, table.schema)


def _has_struct_in_place(kind: pa.DataType) -> bool:
    """Whether it has a struct whose rows are found by its parent's offset."""
    kind = getattr(kind, "storage_type", kind)
    inner = [kind.field(at).type for at in range(kind.num_fields)]
    is_in_place = pa.types.is_struct(kind) or pa.types.is_fixed_size_list(kind) or pa.types.is_union(kind)
    return any(
        (is_in_place and pa.types.is_struct(getattr(one, "storage_type", one))) or _has_struct_in_place(one)
        for one in inner
    )


def is_packed(field: pa.Field) -> bool:
    """Whether it is of a type that PyArrow's kernels, or its conversion to pandas, do not take in every place."""
    return (
        pa.types.is_dictionary(field.type) or pa.types.is_fixed_size_binary(field.type) or field.type in _WITHOUT_VIEWS
    )


def unpacked(_: str, column: Column) -> Column:
    """The values of a column that `is_packed`, in the plainest type at every depth."""
    field, chunks = column
    if pa.types.is_dictionary(field.type):
        values = Column(field.with_type(field.type.value_type), [chunk.dictionary for chunk in chunks])
        dictionaries = replaced(values, is_packed, unpacked).chunks
        chunks = [values.take(chunk.indices) for values, chunk in zip(dictionaries, chunks, strict=True)]
    else:
        chunks = [chunk.cast(_WITHOUT_VIEWS.get(field.type, pa.large_binary())) for chunk in chunks]
    return Column(field.with_type(chunks[0].type), chunks)


def first_rows(table: pa.Table, count: int) -> pa.RecordBatch:
    """Up to `count` rows, as one batch that the native module can import."""
    table = table.slice(0, count)
    try:
        return _one_batch(table)
    except pa.ArrowNotImplementedError:
        # PyArrow cannot join different dictionaries of tables.
        return _one_batch(with_fields(table, is_packed, unpacked))


def _one_batch(table: pa.Table) -> pa.RecordBatch:
    columns = [pa.concat_arrays(column.chunks or [pa.nulls(0, column.type)]) for column in table.columns]
    return pa.RecordBatch.from_arrays(columns, schema=table.schema)
