import datetime as dt
import decimal
import subprocess

import datafusion_mra as mra
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

TOTALS = "SELECT device, c FROM crawl(t, [[device]], aggregations => {c: sum(cost)}) WHERE device IS NOT NULL"

KINDS = {
    "pandas": lambda ads: ads,
    "categories": lambda ads: ads.astype({"device": "category"}),
    "index": lambda ads: ads.set_index("device"),
    "polars": pl.from_pandas,
    "polars categories": lambda ads: pl.from_pandas(ads).cast({"device": pl.Categorical}),
    "lazy": lambda ads: pl.from_pandas(ads).lazy(),
    "reader": lambda ads: pa.table(ads).to_reader(100),
    "dataset": lambda ads: pyarrow.dataset.dataset(pa.table(ads)),
    "duckdb": lambda ads: duckdb.connect().from_df(ads),
    "dict": lambda ads: pa.table(ads).to_pydict(),
    "result": lambda ads: mra.sql("SELECT * FROM ads", ads=ads),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_rows_twice(ads, kind):
    session = mra.Session()
    session.register("T", KINDS[kind](ads))
    for _ in range(2):
        found = session.sql(TOTALS)
        assert (
            dict(found.to_polars().iter_rows())
            == dict(found.to_pandas().to_numpy())
            == ads.groupby("device").cost.sum().to_dict()
        )


def test_a_column_is_not_copied_on_its_way_in_and_out():
    table = pa.table({"x": np.arange(1000)})
    found = mra.sql("SELECT * FROM t", t=table).to_arrow()
    assert found["x"].chunk(0).buffers()[1].address == table["x"].chunk(0).buffers()[1].address


def test_a_large_frame_is_divided_and_fits_a_small_memory_limit():
    frame = pd.DataFrame({"a": np.arange(1_000_003) % 7, "b": np.arange(1_000_003) % 3})
    session = mra.Session(memory_limit="30M")
    session.sql("SET datafusion.execution.target_partitions = 3")
    session.register("t", frame)
    assert "partitions=3" in str(session.sql("EXPLAIN FORMAT indent SELECT * FROM t").to_arrow().to_pylist())
    assert session.crawl("t", [["a", "b"]], aggregations={"n": "count(*)"}).to_pandas().n.sum() == len(frame)


def test_an_index_without_a_name_is_no_column(ads):
    assert mra.sql("SELECT * FROM t", t=ads[ads.cost > 50]).to_arrow().column_names == list(ads)


def test_a_result_is_a_stream_and_keeps_a_space(ads):
    result = mra.sql("SELECT * FROM create_relation_space(t, cube(device), {c: sum(cost)})", t=ads)
    assert duckdb.sql("SELECT max(c) FROM result").fetchall() == [(ads.cost.sum(),)]
    assert len(mra.sql("SELECT * FROM relation(s, [device])", s=result)) == 4


def test_cells_stand_for_their_rows_as_a_result_and_as_a_file(tmp_path):
    rows = pa.table({"device": ["a", "b", "a", "a"], "cost": [1.0, 5.0, 2.0, 9.0]})
    cells = mra.cells(rows, ["device"], {"typical": "median(cost)"})
    pq.write_table(cells.to_arrow(), tmp_path / "cells.parquet")
    for table in [cells, tmp_path / "cells.parquet"]:
        found = mra.crawl(table, mra.cube("device"), order_by="device").to_arrow()
        assert found["typical"].to_pylist() == [2.0, 5.0]


def test_names_and_values_stay_text(ads):
    name, value = 'De"vice; --', "<b>x'; DROP TABLE t; --"
    odd = ads.assign(device=value).rename(columns={"device": name})
    found = mra.crawl(
        odd, [[name]], aggregations={'"n': "count(*) -- all"}, predicates="_region LIKE '%' || $v", params={"v": value}
    )
    assert found.to_pandas()[[name, '"n']].to_numpy().tolist() == [[value, 3000]]
    assert "<b>" not in found._repr_html_() and "&amp;lt;b&amp;gt;x" in found._repr_html_()


@pytest.mark.parametrize(
    "value", [1, 2.5, "a", True, None, dt.date(2025, 1, 2), dt.datetime(2025, 1, 2, 3), decimal.Decimal("1.50"), [1, 2]]
)
def test_a_parameter_comes_back_as_it_went_in(value):
    assert mra.sql("SELECT $1 AS v", [value]).to_arrow()["v"].to_pylist() == [value]


def test_the_calls_are_their_sql(session, ads):
    ads.loc[(ads.day > 10) & (ads.browser == "Edge"), "cost"] += 60
    why = mra.explain_change(ads, ["device", "browser"], "avg(cost)", "day > $d", params={"d": 10})
    assert why.to_pandas().segment.tolist() == ["(all)", "browser = Edge", "(rest)"]
    assert "waterfall" in why._repr_html_()
    assert mra.root_causes(ads, ads.columns[:2], "avg(cost)", "day > 10").to_pandas()._region.tolist() == [
        "browser=Edge"
    ]
    regions = mra.rollup("device", "browser") * [[mra.bins("day", [5, 10])]]
    same = session.sql("SELECT * FROM crawl(ads, rollup(device, browser) * [[bins(day, [5, 10])]])")
    assert sorted(session.crawl("ads", regions).to_pandas()._region) == sorted(same.to_pandas()._region)


def test_files_are_read_as_the_shell_reads_them(tmp_path, shell):
    path = tmp_path / "it's.csv"
    path.write_text("Shop;Sales\na;1.000,5\nb;2,5\nTotal;1.003,0\n", encoding="utf-16")
    with pytest.warns(mra.Notice, match="left out 1 row of totals") as caught:
        result = mra.sql("-- All <sales>\nSELECT sum(sales) AS s FROM t", t=path)
    assert result.to_pandas().s[0] == 1003 and caught[0].filename == __file__
    result.report(tmp_path / "page.html")
    assert "<h2>All &lt;sales&gt;</h2>" in (tmp_path / "page.html").read_text(encoding="utf-8")
    printed = subprocess.run(
        [shell, "-c", "SELECT sum(sales) FROM '*.csv'"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "1003" in printed.stdout
    assert subprocess.run([shell, "-c", "SELECT nothing"], capture_output=True, check=False).returncode == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda ads: mra.crawl(ads, mra.cube("devise")), "did you mean device"),
        (lambda ads: mra.sql("SELECT * FROM t", t=ads.cost), "not Series"),
        (lambda ads: mra.sql("SELECT * FROM t", t=pd.DataFrame({"a": [1, "x"]})), "column a"),
        (lambda ads: mra.sql("SELECT * FROM t", t=pa.table([[1], [2]], names=["a", "a"])), "two columns are named a"),
        (lambda ads: mra.sql("SELECT $a", {"b": 1}), r"\$a"),
        (lambda ads: mra.sql("SELEC 1"), "Syntax error"),
        (lambda ads: mra.sql(""), "no statement"),
        (lambda ads: mra.Session(memory_limit="lots"), "such as 512M"),
    ],
)
def test_mistakes_raise_the_packages_error(ads, call, words):
    with pytest.raises(mra.Error, match=words):
        call(ads)


def test_columns_that_arrow_lacks_are_converted():
    frame = pd.DataFrame({"age": pd.cut([1, 7], [0, 5, 10]), "month": pd.period_range("2025-03", periods=2, freq="M")})
    assert mra.sql("SELECT age FROM t WHERE month >= '2025-04-01'", t=frame).to_pandas().age.tolist() == ["(5, 10]"]
    assert str(frame.month.dtype) == "period[M]"
    wide = pl.DataFrame({"nothing": [None], "id": pl.Series([2**70], dtype=pl.Int128)})
    assert mra.sql("SELECT id FROM t", t=wide).to_arrow()["id"].to_pylist() == [2**70]


def test_large_integers_among_nulls_stay_apart():
    found = mra.crawl({"id": [2**53, 2**53 + 1], "k": [1, 1]}, [["id"], []]).to_pandas()
    assert sorted(found["id"].dropna()) == [2**53, 2**53 + 1]


def test_collections_and_missing_values_are_parameters(ads):
    params = {
        "browsers": ads.browser[ads.browser != "Edge"].unique(),
        "none": pd.NA,
        "day": np.datetime64("2025-01-01"),
    }
    query = "SELECT count(*) AS n FROM t WHERE browser = ANY($browsers) AND $none IS NULL AND year($day) = 2025"
    assert mra.sql(query, params, t=ads).to_pandas().n[0] == (ads.browser != "Edge").sum()


def test_a_segments_condition_selects_its_rows_in_a_time_zone():
    times = pd.date_range("2025-01-01", periods=4000, freq="h", tz="America/New_York")
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"at": times, "later": random.random(4000) < 0.5, "cost": random.integers(1, 9, 4000)})
    frame.loc[frame.later & (times >= "2025-05-01"), "cost"] += 9
    segment = mra.explain_change(frame, ["at"], "sum(cost)", "later").to_pandas().iloc[1]
    found = mra.sql(f"SELECT sum(cost) AS s FROM t WHERE later AND {segment.condition}", t=frame)
    assert found.to_pandas().s[0] == segment.test_value
    early = mra.sql("SELECT * FROM t WHERE \"at\" < TIMESTAMPTZ '2025-01-02 00:00:00-05:00'", t=frame)
    assert len(early) == 24
