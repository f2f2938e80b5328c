"""Frames that are scanned, and results that are streamed."""

import datafusion_mra as mra
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest


def test_only_the_columns_that_a_call_needs_are_computed():
    frame = pl.LazyFrame({"k": [1, 1, 2], "^t.*$": ["a", "b", "c"], "text": ["x", "y", "z"]})
    frame = frame.with_columns(pl.col("text").cast(pl.Int64))
    assert len(mra.crawl(frame, [["k", "^t.*$"]], aggregations={"n": "count(*)"})) == 3
    assert mra.sql("SELECT count(*) AS n FROM t", t=frame).to_arrow()["n"].to_pylist() == [3]
    with pytest.raises(pl.exceptions.InvalidOperationError):
        mra.sql("SELECT text FROM t", t=frame)


def test_a_lazy_frame_gives_what_its_rows_give(ads, tmp_path):
    kinds = {"device": pl.Categorical, "browser": pl.Enum(["Safari", "Edge", "Chrome", "Opera"])}
    frame = pl.from_pandas(ads).cast(kinds)
    pq.write_table(pa.Table.from_pandas(ads), tmp_path / "a.parquet", row_group_size=500)
    query = "SELECT device, browser, sum(cost) AS cost FROM t GROUP BY 1, 2 ORDER BY 3"
    for lazy, whole in [(frame.lazy(), frame), (ds.dataset(tmp_path), pq.read_table(tmp_path))]:
        got = mra.sql(query, t=lazy)
        assert "StreamingTableExec" in got.explain()
        assert got.to_polars().equals(mra.sql(query, t=whole).to_polars())
        assert got.to_polars().schema == mra.sql(query, t=whole).to_polars().schema


def test_register_takes_a_snapshot_unless_it_is_lazy(tmp_path, ads):
    pl.DataFrame({"n": [1]}).write_csv(tmp_path / "a.csv")
    session = mra.Session()
    session.register("earlier", pl.scan_csv(tmp_path / "a.csv"))
    session.register("later", pl.scan_csv(tmp_path / "a.csv"), lazy=True)
    pl.DataFrame({"n": [2]}).write_csv(tmp_path / "a.csv")
    both = session.sql("SELECT earlier.n AS a, later.n AS b FROM earlier, later")
    assert both.to_arrow().to_pylist() == [{"a": 1, "b": 2}]
    with pytest.raises(mra.QueryError, match="takes a LazyFrame"):
        session.register("ads", ads, lazy=True)


def test_a_reader_passes_more_rows_than_the_memory_limit_holds():
    session, query = mra.Session(memory_limit="20M"), "SELECT value FROM range({})"
    with pytest.raises(mra.LimitError):
        session.sql(query.format(10_000_000))
    assert sum(map(len, session.to_reader(query.format(10_000_000)))) == 10_000_000
    endless = session.to_reader(query.format(2**62))
    assert endless.read_next_batch()["value"][0].as_py() == 0


def test_a_reader_raises_a_mistake_at_once_and_a_failure_when_it_comes():
    with pytest.raises(mra.QueryError, match="nothing"):
        mra.to_reader("SELECT nothing")
    with pytest.raises(mra.QueryError, match="Divide by zero"):
        mra.to_reader("SELECT 1 / (value - 500000) FROM range(600000)").read_all()
    assert mra.to_reader("SELECT * FROM t WHERE false", t={"a": [1]}).read_all().schema.names == ["a"]


def test_explain_runs_nothing(session):
    assert "CrawlExec" in session.explain(
        "SELECT 1 / (n - n) FROM crawl(ads, cube(device), aggregations => {n: count(*)})"
    )
    with pytest.raises(mra.QueryError, match="only a query"):
        session.explain("DROP TABLE ads")
    assert len(session.sql("SELECT * FROM ads")) == 3000
