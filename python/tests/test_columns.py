"""Columns that are awkward to take: of mixed types, of extension types, sliced, or in memory that can be edited."""

import datetime as dt
import json
import uuid
from decimal import Decimal

import datafusion_mra as mra
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

NOON = dt.datetime(2025, 1, 2, 12)


def column(result, name="x"):
    return result.to_arrow()[name].to_pylist()


EDITABLE = {
    "integers": lambda: np.array([1, 2, 3]),
    "floats": lambda: np.array([1.5, np.nan, 3]),
    "times": lambda: np.array([1, 2, 3], "datetime64[s]"),
    "durations": lambda: np.array([1, 2, 3], "timedelta64[s]"),
    "zoned": lambda: pd.date_range("2025", periods=3, tz="UTC").array.copy(),
    "nullable": lambda: pd.array([1, None, 3], "Int64"),
    "categories": lambda: pd.Categorical(["a", "b", "c"]),
    "text": lambda: pd.array(["a", "b", "c"], "string[pyarrow]"),
}


@pytest.mark.parametrize("kind", EDITABLE)
@pytest.mark.parametrize("hold", [lambda values: pd.DataFrame({"x": values}, copy=False), lambda values: {"x": values}])
def test_editing_a_frame_changes_neither_a_result_nor_a_table(kind, hold):
    values = EDITABLE[kind]()
    frame, session = hold(values), mra.Session()
    session.register("t", frame)
    queries = ["SELECT x FROM t", "SELECT {y: x} AS x FROM t", "SELECT x FROM t LIMIT 1 OFFSET 2"]
    results = [mra.sql(query, t=frame) for query in queries] + [session.sql(queries[0])]
    before = [repr(result) for result in results]
    values[2] = values[0]
    assert repr(mra.sql(queries[0], t=hold(values))) != before[0]
    assert [repr(result) for result in results] == before and repr(session.sql(queries[0])) == before[0]


@pytest.mark.parametrize("kind", EDITABLE)
def test_editing_what_to_pandas_gave_does_not_change_the_result(kind):
    result = mra.sql("SELECT x FROM t", t=pd.DataFrame({"x": EDITABLE[kind]()}))
    before, frame = repr(result), result.to_pandas()
    frame.loc[2, "x"] = frame.loc[0, "x"]
    assert repr(result) == before


def test_a_pandas_column_in_arrows_memory_is_not_copied():
    values, session = pa.array(range(100)), mra.Session()
    session.register("t", pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(values)}))
    assert session.sql("SELECT x FROM t").to_arrow()["x"].chunk(0).buffers()[1].address == values.buffers()[1].address


def test_a_transformation_may_fill_one_array_again():
    session, scratch = mra.Session(), np.zeros(1)

    @session.transformation(output={"x": "double"})
    def size(rows):
        scratch[0] = rows["n"][0].as_py()
        return {"x": scratch}

    found = session.crawl({"k": list("abbccc")}, [["k"]], aggregations={"n": "count(*)"}, transformations="size([n])")
    assert sorted(column(found)) == [1, 2, 3]


UNREADABLE = {
    "numbers and text": [7, "x"],
    "a date and a time": [NOON.date(), NOON],
    "a time and a number": [NOON, 5],
    "times with and without a zone": [NOON, NOON.replace(tzinfo=dt.timezone.utc)],
    "a float and a Boolean": [0.5, True],
    "in a list": [[NOON.date()], [NOON]],
    "in a dict": [{"a": NOON}, {"a": 5}],
    "a huge integer": [2**70, 1],
    "complex numbers": np.array([1j, 2]),
    "objects": [object(), object()],
    "mixed categories": pd.Categorical([7, "x"]),
}
USES = [
    "SELECT * FROM t",
    "SELECT count(note) FROM t",
    "SELECT sum(note) FROM t",
    "SELECT max(note) FROM t",
    "SELECT log(note) FROM t",
    "SELECT k FROM t WHERE note IS NULL",
    "SELECT k FROM t WHERE note = 7",
    "SELECT k FROM t WHERE note IN ('x', 'y')",
    "SELECT k FROM t WHERE note LIKE 'x%'",
    "SELECT k FROM t ORDER BY note",
    "SELECT note + 1 FROM t",
    "SELECT coalesce(note, 'a') FROM t",
    "SELECT CAST(note AS TEXT) FROM t",
    "SELECT concat(note, k) FROM t",
    "SELECT count(*) FROM t a JOIN t b USING (note)",
    "SELECT * FROM crawl(t, [[note]])",
    "SELECT * FROM crawl(t, cube(*))",
    "SELECT * FROM crawl(t, [[k]], aggregations => {n: count(DISTINCT note)})",
    "SELECT * FROM explain_change(t, [note], sum(v), v > 1)",
    "CREATE TABLE u AS SELECT * FROM t",
]


@pytest.mark.parametrize("kind", UNREADABLE)
@pytest.mark.parametrize("as_frame", [True, False])
def test_a_column_that_cannot_be_read_fails_only_a_query_that_needs_it(kind, as_frame):
    note = UNREADABLE[kind]
    frame = {"k": ["a", "b"], "note": pd.Series(note, dtype=object) if isinstance(note, list) else note, "v": [1, 2]}
    frame = pd.DataFrame(frame) if as_frame else frame | {"note": note}
    assert sorted(column(mra.crawl(frame, [["k"]], aggregations={"x": "sum(v)"}))) == [1, 2]
    with pytest.raises(mra.Error, match="column note cannot be used"):
        mra.sql("SELECT note FROM t", t=frame)


@pytest.mark.parametrize("query", USES)
def test_every_use_of_such_a_column_names_it(query):
    with pytest.raises(mra.Error, match="column note cannot be used"):
        mra.sql(query, t={"k": ["a", "b"], "note": [7, "x"], "v": [1, 2]})


def test_queries_that_only_pass_such_a_column_along_work():
    session = mra.Session()
    session.register("t", pl.DataFrame({"k": ["a", "b"], "v": [1, 2], "note": pl.Series([7, "x"], dtype=pl.Object)}))
    session.sql("CREATE VIEW everything AS SELECT * FROM t")
    assert column(session.sql("SELECT count(*) AS x FROM everything")) == [2]
    assert session.sql("SELECT * EXCLUDE (note) FROM t").to_arrow().column_names == ["k", "v"]
    assert len(session.sql("SELECT * FROM crawl((SELECT * FROM t WHERE v > 0), [[k, bins(v, 2)]])")) == 2
    for call in (session.explain_change, session.root_causes):
        assert call("everything", ["k"], "sum(v)", "v > 1").to_arrow().num_columns > 1
    with pytest.raises(mra.Error, match="column note cannot be used"):
        session.sql("SELECT note FROM everything")


def test_missing_values_are_no_second_type():
    for value in (NOON, NOON.date(), 1.5):
        frame = pd.DataFrame({"x": pd.Series([value, None, np.nan, pd.NaT, pd.NA], dtype=object)})
        assert column(mra.sql("SELECT x FROM t", t=frame)) == [value, None, None, None, None]


def test_a_transformation_cannot_return_a_column_of_mixed_types(session):
    session.transformation({"x": "text"}, name="mixed")(lambda rows: pd.DataFrame({"x": [7, "x"]}))
    with pytest.raises(mra.Error, match="mixed: the column x cannot be used"):
        session.crawl("ads", [[]], transformations="mixed([count(*)])")


def opaque(texts, name="numeric"):
    return pa.ExtensionArray.from_storage(pa.opaque(pa.string(), name, "PostgreSQL"), pa.array(texts, pa.string()))


PRICES = ["9", "10.25", None, "-0.125", "100"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pa.table({"x": opaque(PRICES)}),
        lambda: pa.table({"x": opaque(PRICES)}).to_reader(2),
        lambda: pa.table({"x": opaque(PRICES)}).to_pandas(types_mapper=pd.ArrowDtype),
        lambda: pl.DataFrame(pa.table({"x": opaque(PRICES)})),
        lambda: pa.table([PRICES], pa.schema([pa.field("x", "string", metadata={"ADBC:postgresql:typname": "numeric"})])),
        lambda: pa.table([PRICES], pa.schema([pa.field("x", "string", metadata={
            "ARROW:extension:name": "arrow.opaque",
            "ARROW:extension:metadata": json.dumps({"type_name": "numeric", "vendor_name": "PostgreSQL"}),
        })])),
    ],
)  # fmt: skip
def test_a_number_that_is_stored_as_text_is_a_number(make):
    found = mra.sql("SELECT max(x) AS most, sum(x) AS total, count_if(x > 9) AS n FROM t", t=make())
    assert found.to_arrow().to_pylist() == [{"most": 100, "total": Decimal("119.125"), "n": 2}]


@pytest.mark.parametrize(
    ("texts", "want"),
    [
        (["10", "9" * 45 + ".5"], [10, Decimal("9" * 45 + ".5")]),
        (["inf", "10.1", "9"], [9, 10.1, float("inf")]),
        ([None], [None]),
        ([], []),
    ],
)
def test_such_numbers_lose_no_digit(texts, want):
    assert column(mra.sql("SELECT x FROM t ORDER BY x", t=pa.table({"x": opaque(texts)}))) == want


def test_such_numbers_in_a_list():
    lists = pa.ListArray.from_arrays([0, 1, 3], opaque(["1", "9", "10"])).slice(1)
    assert column(mra.sql("SELECT array_max(l) AS x FROM t", t=pa.table({"l": lists}))) == [10]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (opaque(["nan", "0.12345678901234567890"]), "no type of number holds"),
        (opaque(["1", "one"]), "'one' is no number"),
        (opaque(["$9", "$10"], "money"), "money, is stored as string"),
    ],
)
def test_other_hidden_text_is_refused_where_it_is_used(values, words):
    table = pa.table({"x": values, "v": [1, 2]})
    assert column(mra.sql("SELECT sum(v) AS x FROM t", t=table)) == [3]
    with pytest.raises(mra.Error, match=f"column x cannot be used: .*{words}"):
        mra.sql("SELECT max(x) FROM t", t=table)


def test_duckdbs_huge_integers_are_not_their_bytes():
    connection = duckdb.connect(config={"arrow_lossless_conversion": True})
    table = connection.sql("SELECT unnest([256, -1, 9])::HUGEINT AS x")
    assert column(mra.sql("SELECT x FROM t ORDER BY x", t=table)) == [-1, 9, 256]
    with pytest.raises(mra.Error, match="column x cannot be used"):
        mra.sql("SELECT x FROM t", t=connection.sql(f"SELECT {10**38}::HUGEINT AS x"))


def test_bool8_and_periods_are_not_their_integers():
    flags = pa.ExtensionArray.from_storage(pa.bool8(), pa.array([1, 2, 0], pa.int8()))
    months = pa.array(pd.Series(pd.PeriodIndex(["2025-03", None, "2025-01"], freq="M")))
    table = pa.table({"flag": flags, "month": months})
    assert column(mra.sql("SELECT month AS x FROM t WHERE flag", t=table)) == [dt.datetime(2025, 3, 1), None]
    assert len(mra.crawl(table, [["flag"]])) == 2


def test_uuids_json_and_intervals_keep_their_types():
    ids = [uuid.UUID(int=2), uuid.UUID(int=1)]
    table = pa.table(
        {
            "id": pa.array([one.bytes for one in ids], pa.uuid()),
            "j": pa.array(["[1]", "{}"], pa.json_()),
            "i": pa.array(pd.Series(pd.IntervalIndex.from_breaks([9, 10, 11]))),
        }
    )
    assert mra.sql("SELECT * FROM t", t=table).to_arrow().equals(table)
    assert sorted(column(mra.crawl(table, [["id"]]), "id")) == sorted(ids)
    assert column(mra.sql("SELECT length(j) AS x FROM t ORDER BY i DESC", t=table)) == [2, 3]


def nested_columns():
    deep = [None if n % 5 == 0 else {"a": {"b": {"n": n, "s": str(n)}, "f": n % 2 == 0}} for n in range(20)]
    structs = pa.array(deep)
    return {
        "structs": structs,
        "lists": pa.array([deep[n : n + n % 3] for n in range(20)], pa.list_(structs.type)),
        "lists of a slice": pa.ListArray.from_arrays(range(21), pa.concat_arrays([structs] * 2).slice(3, 25)),
        "fixed lists": pa.array([[one, one] for one in deep], pa.list_(structs.type, 2)),
        "maps": pa.array([[("k", one)] for one in deep], pa.map_(pa.string(), structs.type)),
        "unions": pa.UnionArray.from_sparse(pa.array([0, 1] * 10, pa.int8()), [structs, pa.array(range(20))]),
        "runs": pa.RunEndEncodedArray.from_arrays([7, 20], ["a", "b"]),
        "lists of text": pa.array([[str(n)] * (n % 2) for n in range(20)]),
    }


@pytest.mark.parametrize("kind", nested_columns())
@pytest.mark.parametrize(("start", "length"), [(0, 20), (0, 3), (3, 17), (9, 1), (10, 1), (9, 0)])
def test_a_slice_of_a_nested_column_keeps_its_rows(kind, start, length):
    table = pa.table({"x": nested_columns()[kind], "n": pa.chunked_array([range(11), range(11, 20)])})
    table = table.slice(start, length)
    for frame in (table, table.to_reader(4)):
        result = mra.sql("SELECT * FROM t", t=frame)
        assert result.to_arrow().to_pylist() == table.to_pylist()
        assert repr(result) and result._repr_html_()
    assert mra.sql("SELECT * FROM t OFFSET 1", t=table).to_arrow().to_pylist() == table.to_pylist()[1:]


def test_a_transformation_may_return_a_sliced_struct(session):
    structs = nested_columns()["structs"]
    session.transformation({"x": structs.type}, name="deep", batched=True)(lambda rows: {"x": structs.slice(3, 1)})
    assert column(session.crawl("ads", [[]], transformations="deep([count(*)])")) == [structs[3].as_py()]


def test_a_stream_that_fails_gives_its_reason():
    def batches():
        yield pa.record_batch({"x": [1]})
        raise RuntimeError("the line is down")

    with pytest.raises(mra.Error, match="the line is down"):
        mra.sql("SELECT * FROM t", t=pa.RecordBatchReader.from_batches(pa.schema({"x": pa.int64()}), batches()))
