"""Each script has a process of its own, so that a crash fails one test."""

import os
import subprocess
import sys
import textwrap

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")

PRELUDE = """
import multiprocessing, os, signal, sys, threading, traceback, datafusion_mra as mra

frame = {"k": ["a", "b", "b", "c"] * 50, "v": range(200), "later": [False] * 100 + [True] * 100}
session = mra.Session()
session.register("t", frame)

def ask(_=None):
    assert len(mra.crawl(frame, mra.cube("k"), aggregations={"m": "median(v)"})) == 3
    assert len(session.explain_change("t", ["k"], "avg(v)", "later")) > 0
    return session.sql("SELECT sum(v) AS s FROM t").to_arrow()["s"][0].as_py()

def in_a_child(work):
    if not (child := os.fork()):
        signal.alarm(100)
        try:
            work()
        except Exception:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
"""


def run(script, folder):
    code = PRELUDE + textwrap.dedent(script)
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=300, check=False
    )
    assert done.returncode == 0, done.stderr


def test_children_and_their_children_run_queries(tmp_path):
    script = """
        for _ in range(10):
            ask()
            in_a_child(lambda: (ask(), in_a_child(ask), ask()))
        with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
            assert pool.map(ask, range(6), chunksize=1) == [ask()] * 6
    """
    run(script, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")
def test_no_thread_outlasts_a_fork(tmp_path):
    """One that did, such as a thread of Rayon's global pool, would be missing in the child."""
    script = """
        import glob, pathlib
        def ours():
            names = [pathlib.Path(path).read_text() for path in glob.glob("/proc/self/task/*/comm")]
            return [name for name in names if name.startswith("mra-")]
        def work():
            ask()
            for ending in ("csv", "json", "parquet"):
                session.sql(f"COPY t TO 't.{ending}'")
                session.root_causes(f"t.{ending}", ["k"], "count(DISTINCT v)", "later")
        work()
        in_a_child(work)
        assert ours() == []
    """
    run(script, tmp_path)


def test_a_fork_waits_for_another_threads_query(tmp_path):
    script = """
        stop, answers = threading.Event(), set()
        def keep_asking():
            while not stop.is_set():
                answers.add(ask())
        (thread := threading.Thread(target=keep_asking, daemon=True)).start()
        for _ in range(10):
            in_a_child(ask)
        assert thread.is_alive() and answers == {19900}
        stop.set()
        thread.join()
    """
    run(script, tmp_path)


def test_the_child_of_a_transformation_gets_an_error_and_no_crash(tmp_path):
    script = """
        def is_refused():
            try:
                ask()
            except mra.Error as error:
                assert "forked during a query" in str(error)
            else:
                raise AssertionError("it ran")
        session.transformation({"x": "double"}, name="forks")(lambda rows: in_a_child(is_refused) or {"x": 1})
        assert len(session.crawl("t", [[]], transformations="forks([count(*)])")) == 1
        in_a_child(ask)
    """
    run(script, tmp_path)


def test_a_child_that_exits_leaves_its_parents_folder_for_spills(tmp_path):
    script = """
        small = mra.Session(memory_limit="4M")
        small.sql("SET datafusion.execution.target_partitions = 1")
        small.sql("SET datafusion.execution.sort_spill_reservation_bytes = 500000")
        def spill():
            plan = small.sql("EXPLAIN ANALYZE SELECT * FROM range(600000) ORDER BY -value % 1000").to_arrow()["plan"]
            assert "spill_count=" in str(plan[0]) and "spill_count=0" not in str(plan[0]).splitlines()[0]
        spill()
        if not (child := os.fork()):
            del small
            sys.exit(0)
        assert os.waitpid(child, 0)[1] == 0
        spill()
    """
    run(script, tmp_path)


def test_both_sides_of_a_fork_keep_their_workers(tmp_path, shell):
    with subprocess.Popen([shell, "worker", "--listen", "127.0.0.1:0"], stdout=subprocess.PIPE, text=True) as worker:
        script = f"""
            session = mra.Session(workers=[{worker.stdout.readline().split()[-1]!r}])
            session.register("t", frame)
            session.sql("SET cluster.rows_per_task = 10")
            def crawl():
                query = "SELECT * FROM crawl(t, cube(k), aggregations => {{n: count(*)}})"
                assert "DistributedExec" in str(session.sql("EXPLAIN " + query).to_arrow().to_pylist())
                assert len(session.sql(query)) == 3
            crawl()
            in_a_child(crawl)
            crawl()
        """
        try:
            run(script, tmp_path)
        finally:
            worker.terminate()
