import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import datafusion_mra as mra
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

PEAKS = """SELECT _region, peak FROM crawl(ads, cube(device, browser), [{}([day, cost])], [n >= 100],
  aggregations => {{n: count(*), cost: sum(cost)}}) ORDER BY peak DESC, _region LIMIT 5"""
IN_SQL = """SELECT _region, peak FROM crawl(ads, cube(device, browser),
  [sql([day, cost], (SELECT CAST(max(cost) AS DOUBLE) AS peak FROM slice))], [n >= 100],
  aggregations => {n: count(*), cost: sum(cost)}) ORDER BY peak DESC, _region LIMIT 5"""

WAYS = {
    "scalar": (False, lambda rows: {"peak": np.max(rows["cost"].to_numpy())}),
    "list": (False, lambda rows: {"peak": [max(rows["cost"].to_pylist())]}),
    "arrow": (False, lambda rows: pa.table({"peak": rows["cost"].sort("descending")[:1]})),
    "pandas": (False, lambda rows: rows.to_pandas().nlargest(1, "cost").rename(columns={"cost": "peak"})),
    "offsets": (True, lambda rows, at: {"peak": np.maximum.reduceat(rows["cost"].to_numpy(), at.to_numpy()[:-1])}),
    "numbered": (True, lambda rows: rows.to_pandas().groupby("_slice").agg(peak=("cost", "max"))[::-1]),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_gives_the_rows_of_the_same_in_sql(session, way):
    session.transformation({"peak": "double"}, name="highest", batched=WAYS[way][0])(WAYS[way][1])
    assert session.sql(PEAKS.format("highest")).to_pandas().equals(session.sql(IN_SQL).to_pandas())


def test_it_sees_only_survivors_and_composes(session, ads):
    seen = []

    @session.transformation(output={"day": "bigint", "smooth": "double"})
    def moving(rows, width=2):
        seen.append(rows["day"].to_pylist())
        return {"day": rows["day"], "smooth": rows["cost"].to_pandas().rolling(width).mean()}

    found = session.crawl(
        "ads",
        [["device"]],
        aggregations={"n": "count(*)", "cost": "sum(cost)"},
        transformations=["moving([day, cost], width => 3)", "feature([day, n])"],
        predicates=["n >= 1000", "max(smooth) > 0"],
        order_by="device, day",
    ).to_pandas()
    daily = ads[ads.device.isin(["Pixel", "iPhone"])].groupby(["device", "day"]).cost
    assert seen == [list(range(1, 21))] * 2
    assert np.allclose(found.smooth, daily.sum().groupby("device").rolling(3).mean(), equal_nan=True)
    assert found.n.tolist() == daily.size().tolist()


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (3, "must return a dict"),
        ({}, "did not return peak"),
        ({"peak": "high"}, "no int64"),
        ({"peak": 0.5}, "no int64"),
    ],
)
def test_a_wrong_result_is_named(session, returned, words):
    session.transformation({"peak": "bigint"}, name="wrong")(lambda rows: returned)
    with pytest.raises(mra.Error, match=words):
        session.sql(PEAKS.format("wrong"))


def test_an_exception_comes_back_as_itself(session):
    mine = KeyError("mine")

    @session.transformation(output={"peak": "double"})
    def broken(rows):
        raise mine

    for query in (PEAKS, PEAKS.split("ORDER BY")[0]):
        with pytest.raises(KeyError) as caught:
            session.sql(query.format("broken"))
        assert caught.value is mine


def test_threads_and_nested_queries_do_not_deadlock(session):
    @session.transformation(output={"peak": "double"})
    def nested(rows):
        return mra.sql("SELECT max(cost) AS peak FROM rows", rows=rows)

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda _: session.sql(PEAKS.format("nested")).to_pandas(), range(6), timeout=120))
    assert all(one.equals(session.sql(IN_SQL).to_pandas()) for one in found)


@pytest.mark.skipif(sys.platform == "win32", reason="the signal would end the process")
def test_ctrl_c_stops_the_calls_and_leaves_the_session_usable(session):
    calls, stopped = [], threading.Event()

    @session.transformation(output={"peak": "double"})
    def slow(rows):
        calls.append(rows.num_rows)
        if len(calls) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        stopped.wait(60)
        time.sleep(0.2)
        return {"peak": 1}

    with pytest.raises(KeyboardInterrupt):
        session.crawl("ads", [["cost"]], aggregations={"n": "count(*)"}, transformations="slow([day, n])")
    stopped.set()
    assert len(session.sql(IN_SQL)) == 5
    time.sleep(0.6)
    before = len(calls)
    time.sleep(0.6)
    assert len(calls) == before < 99


def test_with_workers_it_runs_on_the_coordinator(ads, shell):
    with subprocess.Popen([shell, "worker", "--listen", "127.0.0.1:0"], stdout=subprocess.PIPE, text=True) as worker:
        try:
            session = mra.Session(workers=[worker.stdout.readline().split()[-1]])
            session.register("ads", ads)
            session.sql("SET cluster.rows_per_task = 100")
            session.transformation({"peak": "double"}, name="highest")(WAYS["scalar"][1])
            for query in (PEAKS, PEAKS.split("LIMIT")[0]):
                assert session.sql(query.format("highest")).to_pandas()[:5].equals(session.sql(IN_SQL).to_pandas())
            plan = session.sql("EXPLAIN FORMAT indent " + query.format("highest")).to_pandas().plan.iloc[-1]
            assert plan.index("SliceTransformExec") < plan.index("DistributedExec") < plan.index("CrawlExec")
        finally:
            worker.terminate()


def test_zones_nans_and_null_constants_arrive_as_they_are():
    session, times = mra.Session(), pd.date_range("2025-03-29", periods=3, tz="Europe/Berlin")

    @session.transformation(output={"t": "timestamp", "v": "double"})
    def same(rows, cap=7):
        assert cap is None
        return pa.table({"t": rows["t"], "v": [1.0, float("nan"), 2.0]})

    found = session.crawl(
        {"t": times}, [[]], transformations="same([t, count(*)], cap => NULL)", order_by="t"
    ).to_arrow()
    assert found["t"].to_pylist() == list(times) and found["v"].to_pylist() == [1, None, 2]
    with pytest.raises(mra.Error, match="list a measure too"):
        session.crawl({"t": times}, [[]], transformations="same([t])")


def test_the_interpreter_can_exit_under_a_function():
    script = """if True:
        import threading, time, datafusion_mra as mra
        session, started = mra.Session(), threading.Event()
        session.transformation({"x": "double"}, name="slow")(lambda rows: started.set() or time.sleep(0.05))
        query = "SELECT * FROM crawl(range(9999), [[value]], [slow(count(*))])"
        threading.Thread(target=session.sql, args=[query], daemon=True).start()
        started.wait()
    """
    assert subprocess.run([sys.executable, "-c", script], timeout=120, check=False).returncode == 0
