"""The shell and the package are one engine."""

import datetime as dt
import io
import os
import signal
import subprocess
import sys
import time

import datafusion_mra as mra
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

SETUP = """
CREATE TABLE t AS SELECT value AS "Id", value % 3 AS "Arm", value % 4 = 0 AS "Won" FROM range(12);
CREATE TABLE few AS SELECT value AS id FROM range(4);
PREPARE scaled AS SELECT sum(id * $1) AS s FROM t;
"""
STATEMENTS = [
    "SELECT count(*) AS n FROM 'hours.parquet' WHERE t >= TIMESTAMPTZ '2025-01-01 14:00:00+02:00'",
    "SELECT count(*) AS n FROM 'hours.parquet' WHERE t >= to_timestamp(1735732800)",
    "SELECT count(*) AS n FROM 'hours.parquet' WHERE t >= '2025-01-01 12:00:00'",
    "SELECT count(*) AS n FROM few WHERE EXISTS (SELECT 1 FROM t WHERE ID = few.id + 10)",
    "SELECT _region, w FROM crawl(t, cube(arm), aggregations => {w: avg(won)}) ORDER BY 1",
    "SELECT segment, effect FROM explain_change(t, [arm], sum(id), id >= 6) ORDER BY rank",
    "EXECUTE scaled(0.5)",
    "DELETE FROM t WHERE id IN (SELECT id FROM few)",
    "UPDATE t SET arm = (SELECT count(*) FROM few) WHERE won",
    "COPY (SELECT id, arm FROM t) TO 'file://{folder}/out.csv'",
    "SELECT id, arm FROM 'out.csv' ORDER BY id",
    "SHOW mra.strategy",
]


def test_the_shell_and_python_give_the_same_rows(shell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hours = [dt.datetime(2025, 1, 1, hour, tzinfo=dt.timezone.utc) for hour in range(24)]
    pq.write_table(pa.table({"t": pa.array(hours, pa.timestamp("us", "America/New_York"))}), "hours.parquet")
    statements = [statement.replace("{folder}", str(tmp_path)) for statement in STATEMENTS]
    script = SETUP + "; SELECT 'next' AS mark;".join(statements)
    printed = subprocess.run([shell, "-q", "--format", "csv", "-c", script], capture_output=True, check=True).stdout
    session = mra.Session()
    session.sql(SETUP)
    for statement, text in zip(statements, printed.split(b"mark\nnext\n"), strict=True):
        ours = session.sql(statement).to_arrow().to_pylist()
        assert ours and ours == pyarrow.csv.read_csv(io.BytesIO(text)).to_pylist(), statement


def test_each_keeps_its_own_type_of_timestamp(shell):
    query = "SELECT arrow_typeof(to_timestamp(0)) AS t"
    assert "+00:00" in mra.sql(query).to_arrow()["t"][0].as_py()
    assert b"+00:00" not in subprocess.run([shell, "-q", "-c", query], capture_output=True, check=True).stdout


def test_a_parameter_keeps_its_value_beside_an_integer():
    found = mra.crawl({"k": ["a"], "x": [3]}, [["k"]], aggregations={"s": "sum(x * $n)"}, params={"n": 0.25})
    assert found.to_arrow()["s"].to_pylist() == [0.75]
    session = mra.Session()
    session.sql("CREATE TABLE t AS SELECT value * $n AS v FROM range(3); INSERT INTO t VALUES ($n)", {"n": 0.25})
    assert session.sql("SELECT sum(v) AS s FROM t").to_arrow()["s"].to_pylist() == [1.0]


@pytest.mark.parametrize(
    ("kind", "query"),
    [
        (mra.QueryError, "SELEC 1"),
        (mra.QueryError, "SELECT nothing FROM range(1)"),
        (mra.QueryError, "SELECT * FROM no_table"),
        (mra.QueryError, "SELECT * FROM crawl('good.csv', [[nothing]])"),
        (mra.QueryError, "SELECT 1 / value FROM range(2)"),
        (mra.FileError, "SELECT * FROM 'absent.csv'"),
        (mra.FileError, "SELECT * FROM crawl('absent.parquet', [[k]])"),
        (mra.FileError, "SELECT * FROM read_csv('absent.csv')"),
        (mra.FileError, "SELECT * FROM 'damaged.parquet'"),
        (mra.FileError, "SELECT * FROM crawl('damaged.xlsx', [[k]])"),
        (mra.FileError, "COPY (SELECT 1) TO 'good.csv/out.csv'"),
        (mra.LimitError, "SET mra.max_regions = 3; SELECT * FROM crawl(range(9), [[value]])"),
        (mra.LimitError, "SELECT * FROM range(10000000)"),
    ],
)
def test_an_error_has_the_class_of_its_cause(kind, query, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {"good.csv": b"k\n1\n", "damaged.parquet": b"PAR1", "damaged.xlsx": b"PK\3\4"}.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(mra.Error) as raised:
        mra.Session(memory_limit="20M").sql(query)
    assert type(raised.value) is kind, raised.value


SPILLS = "SELECT count(*) FROM crawl((SELECT value AS a, value % 7 AS b FROM range(10000000000)), cube(a, b))"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
@pytest.mark.parametrize("door", ["shell", "python"])
def test_sigterm_leaves_no_spill_file(door, shell, tmp_path):
    python = [sys.executable, "-c", f"import datafusion_mra as mra; mra.Session(memory_limit='30M').sql({SPILLS!r})"]
    command = python if door == "python" else [shell, "--memory-limit", "30M", "-c", SPILLS]
    with subprocess.Popen(command, env={**os.environ, "TMPDIR": str(tmp_path)}) as process:
        while not any(files for _, _, files in os.walk(tmp_path)):
            assert process.poll() is None
            time.sleep(0.05)
        process.terminate()
    assert process.returncode == (-signal.SIGTERM if door == "python" else 128 + signal.SIGTERM)
    assert not list(tmp_path.iterdir())
