import datetime as dt
from decimal import Decimal

import datafusion_mra as mra
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest

SIZES = ["small", "medium", "large"]
VALUES = {
    "text": SIZES,
    "Booleans": [True, False],
    "integers": [30, 10, 20],
    "floats": [2.5, 0.5],
    "decimals": [Decimal("2.50"), Decimal("0.25")],
    "dates": [dt.date(2025, 3, 1), dt.date(2024, 1, 1)],
    "times": list(pd.date_range("2025-03-01", periods=2, tz="Asia/Tokyo")),
    "durations": list(pd.to_timedelta([2, 1], unit="h")),
}
QUERIES = {
    "all": "SELECT k FROM t",
    "grouped": "SELECT k FROM t GROUP BY k",
    "crawled": "SELECT k FROM crawl(t, [[k]])",
    "sorted": "SELECT k FROM t ORDER BY v % 7 DESC, v LIMIT 40",
    "joined": "SELECT a.k FROM t a JOIN t b ON a.k = b.k AND a.v = b.v + 12",
    "twice": "SELECT k FROM t UNION ALL SELECT k FROM t",
    "union": "SELECT k FROM t UNION SELECT k FROM t",
}


def everywhere(result, name):
    """A column's values, which are the same by every way out."""
    result.to_arrow().validate(full=True)
    values = result.to_arrow()[name].to_pylist()
    assert result.to_polars()[name].to_list() == pl.DataFrame(result)[name].to_list() == values
    assert [None if pd.isna(value) else value for value in result.to_pandas()[name]] == values
    assert name in repr(result) and "iframe" in result._repr_html_()
    return values


def in_small_batches(**tables):
    session = mra.Session()
    session.sql("SET datafusion.execution.batch_size = 4")
    for name, table in tables.items():
        session.register(name, table)
    return session


@pytest.mark.parametrize("kind", VALUES)
def test_categories_of_any_type_keep_their_values_and_their_order(kind):
    values = [*VALUES[kind], None]
    frame = pd.DataFrame({"k": pd.Categorical((values * 30)[:60], VALUES[kind], ordered=True), "v": range(60)})
    session = in_small_batches(t=frame)
    for query in QUERIES.values():
        result = session.sql(query)
        assert set(everywhere(result, "k")) | {None} == set(values), query
        assert list(result.to_pandas().k.cat.categories) == VALUES[kind], query
        assert result.to_arrow()["k"].type.index_type == pa.int8(), query
    for query in (QUERIES["all"], QUERIES["crawled"]):
        assert session.sql(query).to_pandas().k.dtype == frame.k.dtype, query
    empty = session.sql("SELECT k FROM crawl(t, [[k]], predicates => [n > 99], aggregations => {n: count(*)})")
    assert everywhere(empty, "k") == [] and empty.to_pandas().k.dtype == frame.k.dtype


@pytest.mark.parametrize("kind", [pl.Enum(SIZES), pl.Categorical()], ids=["Enum", "Categorical"])
def test_polars_gets_its_own_type_back(kind):
    frame = pl.DataFrame({"k": pl.Series([*SIZES, None] * 15, dtype=kind), "v": range(60)})
    session = in_small_batches(t=frame)
    for query in QUERIES.values():
        result = session.sql(query)
        assert set(everywhere(result, "k")) | {None} == {*SIZES, None}, query
        assert result.to_polars().schema["k"] == kind, query
    assert session.sql("SELECT k AS other FROM t").to_polars().schema["other"] == kind
    empty = session.sql("SELECT k FROM t WHERE v < 0")
    assert everywhere(empty, "k") == [] and empty.to_polars().schema["k"] == kind


@pytest.mark.parametrize(
    "make",
    [
        lambda values: pd.DataFrame({"k": pd.Categorical(values, values[::-1], ordered=True)}),
        lambda values: pl.DataFrame({"k": pl.Series(values, dtype=pl.Enum(values[::-1]))}),
    ],
    ids=["pandas", "Polars"],
)
def test_a_union_has_more_categories_than_either_sides_keys_can_number(make):
    sides = {side: [f"{side}{number:03}" for number in range(120)] for side in "abc"}
    query = "SELECT k FROM a UNION ALL SELECT k FROM b UNION ALL SELECT k FROM c ORDER BY k"
    result = mra.sql(query, **{side: make(values) for side, values in sides.items()})
    assert everywhere(result, "k") == sides["a"] + sides["b"] + sides["c"]
    assert not result.to_pandas().k.cat.ordered


def test_enums_in_files_are_not_read_by_each_others_values(tmp_path):
    for name in "xy":
        frame = pl.DataFrame({"k": pl.Series([name], dtype=pl.Enum([name]))})
        frame.write_parquet(tmp_path / f"{name}.parquet")
        frame.write_ipc(tmp_path / f"{name}.arrow")
    for ending in ("parquet", "arrow"):
        files = {name: tmp_path / f"{name}.{ending}" for name in "xy"}
        for rest, want in [("", ["x", "y"]), ("WHERE k = 'x'", ["x"]), ("WHERE k = 'y'", ["y"])]:
            query = f"SELECT * FROM (SELECT k FROM x UNION ALL SELECT k FROM y) {rest} ORDER BY k"
            assert everywhere(mra.sql(query, **files), "k") == want


def test_a_dictionary_may_repeat_a_value_or_hold_null():
    column = pa.DictionaryArray.from_arrays([0, 1, 2, 3, None], ["a", None, "a", "b"])
    assert everywhere(mra.sql("SELECT * FROM t", t=pa.table({"k": column})), "k") == ["a", None, "a", "b", None]
    floats = pa.table({"k": pa.array([1.5, float("nan")]).dictionary_encode()})
    assert mra.sql("SELECT * FROM t", t=floats).to_pandas().k.isna().tolist() == [False, True]


def test_categories_in_lists_and_structs():
    size = pl.Enum(SIZES)
    rows = [{"l": [one, "small"], "s": {"k": one}} for one in SIZES] + [{"l": None, "s": None}]
    frame = pl.DataFrame(rows * 5, {"l": pl.List(size), "s": pl.Struct({"k": size})}).with_row_index("v")
    session = in_small_batches(t=frame)
    result = session.sql("SELECT * FROM t ORDER BY v DESC LIMIT 18")
    assert result.to_polars().equals(frame.reverse().head(18)) and result.to_polars().schema == frame.schema
    assert list(result.to_pandas().l[1]) == ["large", "small"] and result.to_pandas().s[1] == {"k": "large"}
    assert "{k: large}" in repr(result)
    assert session.sql("SELECT max(l) AS l FROM t").to_polars()["l"].to_list() == [["small", "small"]]
    made = session.sql("SELECT array_agg(s['k'] ORDER BY v) AS l FROM t WHERE v < 3")
    assert list(made.to_pandas().l[0]) == made.to_polars()["l"][0].to_list() == SIZES


def test_views_of_text_in_lists_reach_pandas():
    result = mra.sql("SELECT array_agg(k) AS l, {k: min(k)} AS s FROM t", t=pl.DataFrame({"k": ["a", "b"]}))
    assert list(result.to_pandas().l[0]) == ["a", "b"] and result.to_pandas().s[0] == {"k": "a"}


def test_a_crawl_of_a_file_with_boolean_categories(tmp_path):
    frame = pd.DataFrame({"k": pd.Categorical([True, None, False]), "d": pd.Categorical(pd.to_timedelta([1, 1, 2]))})
    pyarrow.feather.write_feather(frame, tmp_path / "t.arrow")
    assert set(everywhere(mra.crawl(tmp_path / "t.arrow", [["k"]]), "k")) == {True, False, None}
    assert sorted(mra.crawl(tmp_path / "t.arrow", [["d"]]).to_pandas().d) == list(pd.to_timedelta([1, 2]))


def test_slices_of_categories_go_out_and_in_again(ads):
    session = in_small_batches(t=pl.from_pandas(ads).cast({"device": pl.Categorical, "browser": pl.Categorical}))
    slices = session.sql(
        "SELECT * FROM represent(create_relation_space(t, cube(device, browser), {c: sum(cost)}), "
        "[[device]], [[browser, c]])"
    )
    assert len(slices.to_pandas()) == len(slices.to_polars()) == 4 and "Safari" in repr(slices)
    assert mra.sql("SELECT * FROM flatten(s)", s=slices).to_pandas().c.sum() == ads.cost.sum()


def test_a_query_gets_the_order_of_its_own_table():
    session = mra.Session()
    orders = {"up": SIZES, "down": SIZES[::-1]}
    for name, order in orders.items():
        session.register(name, pd.DataFrame({"k": pd.Categorical(["medium", "large"], order, ordered=True)}))
    for name, order in orders.items():
        assert list(session.crawl(name, [["k"]]).to_pandas().k.cat.categories) == order


def test_different_enums_can_be_grouped_and_joined():
    a, b = (pl.DataFrame({"k": pl.Series(values, dtype=pl.Enum(values))}) for values in (["x", "y"], ["y", "z"]))
    for other in (b, b.cast(pl.String), b.cast(pl.Categorical), b.to_pandas()):
        both = "(SELECT k FROM a UNION ALL SELECT k FROM b)"
        for query in (
            f"SELECT k FROM {both} GROUP BY k",
            f"SELECT DISTINCT k FROM {both}",
            f"SELECT k FROM crawl({both}, [[k]])",
            "SELECT k FROM a UNION SELECT k FROM b",
            "SELECT coalesce(a.k, b.k) AS k FROM a FULL JOIN b ON a.k = b.k",
        ):
            assert sorted(everywhere(mra.sql(query, a=a, b=other), "k")) == ["x", "y", "z"], query


def test_the_ranges_of_cut_are_text_in_an_arrow_table_too():
    table = pa.table(pd.DataFrame({"k": pd.cut([1, 7, 8], [0, 5, 10])}))
    assert everywhere(mra.sql("SELECT k FROM t GROUP BY k ORDER BY k", t=table), "k") == ["(0, 5]", "(5, 10]"]


def test_dictionaries_of_tables_can_be_shown_and_converted():
    tables = [pa.array([[{"k": text}]], pa.list_(pa.struct({"k": pa.string_view()}))) for text in "ab"]
    column = pa.chunked_array([pa.DictionaryArray.from_arrays(pa.array([0], pa.int32()), one) for one in tables])
    result = mra.sql("SELECT * FROM t", t=pa.table({"p": column}))
    assert result.to_arrow()["p"].type == column.type and "{k: b}" in repr(result)
    assert [list(rows) for rows in result.to_pandas().p] == result.to_polars()["p"].to_list() == column.to_pylist()


def test_lists_of_different_enums_and_maps_of_categories():
    a, b = (pl.DataFrame({"l": pl.Series([[text]], dtype=pl.List(pl.Enum([text])))}) for text in "xy")
    result = mra.sql("SELECT l FROM a UNION ALL SELECT l FROM b ORDER BY l", a=a, b=b)
    assert result.to_polars()["l"].to_list() == [list(one) for one in result.to_pandas().l] == [["x"], ["y"]]
    maps = pa.MapArray.from_arrays([0, 1, 3], ["a", "b", "c"], pa.array(pd.Categorical(SIZES))).slice(1)
    result = mra.sql("SELECT * FROM t", t=pa.table({"m": maps}))
    assert result.to_arrow()["m"].type == maps.type and result.to_pandas().m.tolist() == maps.to_pylist()


def test_a_transformation_may_return_categories(session):
    session.transformation({"k": "text"}, name="sized")(
        lambda rows: pl.DataFrame({"k": SIZES[:1]}, {"k": pl.Enum(SIZES)})
    )
    assert everywhere(session.crawl("ads", [[]], transformations="sized([count(*)])"), "k") == ["small"]
