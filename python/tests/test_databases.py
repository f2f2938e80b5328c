"""PostgreSQL and SQLite through ADBC. Whatever is pushed down must give what the same query gives on the fetched rows."""

import datetime as dt
import glob
import math
import os
import random
import shutil
import signal
import socket
import sqlite3
import subprocess
import tempfile
import time
from decimal import Decimal
from pathlib import Path

import adbc_driver_postgresql
import adbc_driver_postgresql.dbapi
import datafusion_mra as mra
import pytest

PASSWORD = "s3cret/p@ss"
SALES = """
CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TYPE mood AS ENUM ('sad', 'glad');
CREATE TABLE sales AS SELECT
  i AS id,
  (ARRAY['sad', 'glad'])[1 + i % 2]::mood AS mood,
  (ARRAY['a', 'A', 'b', 'é', 'it''s', 'back\\slash', '', NULL])[1 + i % 8] COLLATE any_case AS shop,
  (ARRAY['x', 'x ', 'Y'])[1 + i % 3]::char(3) AS code,
  nullif(i % 5, 4)::smallint AS size,
  (2000000000 + i)::integer AS big,
  nullif(i * 7 % 1000 / 8.0 - 20, 5)::numeric(8, 3) AS price,
  i % 13 * 0.25 AS amount,
  (CASE i % 200 WHEN 0 THEN 'NaN' WHEN 1 THEN '-0' WHEN 2 THEN NULL ELSE (i % 17 - 5) / 10.0::float8 END)::float8 AS score,
  (i % 7 / 10.0)::real AS small,
  nullif(i % 3, 2) = 1 AS won,
  DATE '2025-01-01' + i % 70 AS day,
  TIMESTAMPTZ '2025-03-01 00:00+00' + i * INTERVAL '17 minutes' AS seen
FROM generate_series(1, 2000) AS i;
ALTER DATABASE postgres SET timezone = 'Pacific/Auckland'
"""


@pytest.fixture(scope="module")
def postgres():
    """The URI of a server on loopback, without its password."""
    initdb = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)
    assert initdb, "install PostgreSQL, as scripts/test does"
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        Path(folder, "password").write_text(PASSWORD)

        def run(program, *arguments):
            command = [Path(initdb).resolve().with_name(program), "-D", f"{folder}/db", *arguments]
            user = "postgres" if os.geteuid() == 0 else None
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-U", "mra", "-A", "password", "--pwfile=password", "-E", "UTF8", "--no-locale", "--no-sync")
        run(
            "pg_ctl",
            "-l",
            "log",
            "-w",
            "-o",
            f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=",
            "start",
        )
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("SECRET", PASSWORD)
                uri = f"postgresql://mra:${{SECRET}}@127.0.0.1:{port}/postgres"
                ask(uri, *SALES.split(";"))
                yield uri
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def ask(uri, *statements):
    uri = uri.replace("${SECRET}", "s3cret%2Fp%40ss")
    with adbc_driver_postgresql.dbapi.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement)
        return cursor.fetchall() if statements[-1].startswith("SELECT") else None


@pytest.fixture(scope="module")
def sqlite(tmp_path_factory):
    path = tmp_path_factory.mktemp("sqlite") / "a #1?.db"
    with sqlite3.connect(path) as connection:
        connection.execute(
            "CREATE TABLE sales (id INTEGER, shop TEXT COLLATE NOCASE, size, score NUMERIC, day DATE, late, mixed)"
        )
        shops = ["a", "A", "b", "é", "it's", "back\\slash", "", None]
        connection.executemany(
            "INSERT INTO sales VALUES (?, ?, ?, ?, ?, ?, ?)",
            (
                (
                    i,
                    shops[i % 8],
                    i % 5 or None,
                    (i % 17 - 5) / 2,
                    f"2025-01-{1 + i % 28:02}",
                    "x" if i > 1500 else None,
                    i % 9 or "none",
                )
                for i in range(2000)
            ),
        )
    connection.close()
    return f"sqlite:///{path}"


def sessions(uri, more=""):
    both = mra.Session(), mra.Session()
    for session in both:
        session.sql(f"CREATE VIEW sales AS SELECT * FROM read_database('{uri}', table => 'sales'{more})")
    both[1].sql("SET database.pushdown = false")
    return both


def plain(value):
    if isinstance(value, float):
        return "NaN" if math.isnan(value) else float(f"{value:.9g}") if abs(value) > 1e-9 else 0.0
    return value


def sent(result):
    return result.explain().split("sql=")[1].splitlines()[0]


def compare(both, query):
    """Gives the SQL that was sent."""
    pushed, fetched = (session.sql(query) for session in both)
    got, expected = (
        sorted(repr([plain(v) for v in row.values()]) for row in one.to_arrow().to_pylist())
        for one in (pushed, fetched)
    )
    assert got == expected, f"{query}\n{sent(pushed)}"
    assert pushed.to_arrow().schema.types == fetched.to_arrow().schema.types, query
    assert "WHERE" not in sent(fetched) and "GROUP BY" not in sent(fetched)
    return sent(pushed)


FILTERS = [
    "shop = 'a'",
    "shop <> 'a'",
    "shop > 'B'",
    "shop IN ('A', 'é', 'it''s', 'back\\slash')",
    "shop NOT IN ('A', 'b', '', 'c')",
]
FILTERS += ["shop IS NULL", "size >= 2", "size IS NOT NULL", "score > 0.5", "score >= 0", "score * 2 < -0.25", "id < 0"]
KEYS = ["shop", "size", "score", "upper(shop)", "size > 1", "id % 3", "day"]
MEASURES = [
    "count(*)",
    "count(shop)",
    "sum(size)",
    "avg(size)",
    "min(shop)",
    "max(shop)",
    "min(score) FILTER (WHERE score < 9)",
    "min(day)",
    "sum(score)",
]
MEASURES += [
    "count(*) FILTER (WHERE shop = 'a')",
    "sum(CASE WHEN size > 1 THEN score ELSE 0 END)",
    "sum(id) / count(*)",
]
OF_POSTGRES = (
    [
        "code = 'x'",
        "mood < 'sad'",
        "won",
        "won IS NOT TRUE",
        "price BETWEEN -1.5 AND 30",
        "small = 0.1",
        "day >= '2025-02-01'",
        "shop LIKE 'a%'",
    ]
    + ["seen < '2025-03-10T05:00:00+02:00'", "seen::DATE = '2025-03-04'", "amount > 1"],
    [
        "code",
        "won",
        "small",
        "amount",
        "date_trunc('week', seen)",
        "date_trunc('month', day)",
        "seen::DATE",
        "dayname(day)",
        "mood",
    ],
    [
        "sum(price)",
        "avg(price)",
        "avg(amount)",
        "sum(price * size)",
        "avg(won)",
        "sum(big)",
        "max(seen)",
        "bool_or(won)",
        "sum(small)",
    ],
)


@pytest.mark.parametrize("kind", ["postgres", "sqlite"])
def test_what_is_pushed_down_means_the_same_there(kind, request):
    both, rng = sessions(request.getfixturevalue(kind)), random.Random(2)
    more = (
        OF_POSTGRES
        if kind == "postgres"
        else (["day > '2025'", "mixed = '3'", "late = 'x'"], ["late", "mixed"], ["max(mixed)"])
    )
    filters, keys, measures = (usual + own for usual, own in zip((FILTERS, KEYS, MEASURES), more, strict=True))
    for condition in filters:
        assert "WHERE" in compare(both, f"SELECT id FROM sales WHERE {condition}"), condition
    for at in range(2 * len(measures)):
        a, b = keys[at % len(keys)], rng.choice(keys)
        condition = rng.choice(["{} OR {}", "{} AND NOT ({})", "{} AND length(shop) < 9"]).format(
            *rng.sample(filters, 2)
        )
        named = f"{{m: {measures[at // 2]}, n: {rng.choice(measures)}}}"
        query = [
            f"SELECT * FROM crawl((SELECT *, {a} AS a, {b} AS b FROM sales WHERE {condition}), cube(a, b), aggregations => {named})",
            f"SELECT {a}, {measures[at // 2]} FROM sales WHERE {condition} GROUP BY 1",
        ][at % 2]
        assert "GROUP BY" in compare(both, query), query
    # Beside NaN, DataFusion's own grouped `max` depends on the order of the rows. A crawl's does not.
    assert "max" in compare(both, "SELECT * FROM crawl(sales, cube(shop), aggregations => {m: max(score)})")
    assert "HAVING" in compare(both, "SELECT count(*), sum(size), min(shop) FROM sales WHERE id < -5")


def test_the_searches_fetch_only_cells(postgres):
    both = sessions(postgres)
    for query in [
        "SELECT * FROM explain_change(sales, [shop, code], avg(price), day >= '2025-02-01', min_segments => 2)",
        "SELECT * FROM explain_change(sales, [shop, size], sum(amount), seen >= '2025-03-12', min_segments => 2, unit => code)",
        "SELECT * FROM root_causes(sales, [shop, code], count(*), won)",
        "SELECT * FROM explain_metric(sales, [shop, size], avg(won))",
        "SELECT * FROM incidents(sales, [code], day, sum(price), holidays => ['2025-01-05'])",
        "SELECT * FROM crawl(sales, cube(shop, code), [mix_rate(avg(price), won)], [n > 100], aggregations => {n: count(*)})",
        "SELECT * FROM crawl(sales, cube(shop), [trend(day, sum(big * size))])",
        "SELECT _region, n FROM crawl(sales, cube(shop, code), aggregations => {n: sum(size)}) ORDER BY n DESC, _region LIMIT 3",
    ]:
        assert "GROUP BY" in compare(both, query), query


def test_what_would_differ_there_is_computed_here(postgres):
    both = sessions(postgres)
    for query in [
        "SELECT id FROM sales WHERE big + big < 0",
        "SELECT id FROM sales WHERE lower(shop) = 'é'",
        "SELECT id FROM sales WHERE (seen AT TIME ZONE 'Asia/Tokyo')::DATE = '2025-03-04'",
        "SELECT * FROM crawl(sales, [[shop]], aggregations => {m: median(price), s: stddev(size), u: count(DISTINCT code)})",
    ]:
        assert not {"WHERE", "GROUP"} & set(compare(both, query).split()), query


def test_a_database_of_another_kind_gets_only_plain_filters(postgres, tmp_path):
    (tmp_path / "libother.so").symlink_to(adbc_driver_postgresql._driver_path())
    both = sessions(postgres, f", driver => '{tmp_path}/libother.so'")
    asked = compare(both, "SELECT shop, count(*) FROM sales WHERE shop = 'a' AND size > 1 AND score > 0 GROUP BY 1")
    assert asked.endswith("""FROM sales WHERE "shop" IN ('a') AND ("size" > 1)""")


def test_types_arrive_whole(postgres):
    values = {
        "12345678901234567890.123456789::numeric": Decimal("12345678901234567890.123456789"),
        "1 / 3.0": Decimal("0.33333333333333333333"),
        "1e-30": Decimal("1e-30"),
        "1e45::numeric(50)": Decimal(10**45),
        "1200::numeric(2, -2)": Decimal(1200),
        "'Infinity'::numeric": math.inf,
        "3.5::money": Decimal("3.5"),
        "'glad'::mood": "glad",
        "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid": "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
        "'10.0.0.1'::inet": "10.0.0.1/32",
        "'[1]'::jsonb": "[1]",
        "ARRAY[1, 2]": [1, 2],
        "'2025-01-01 00:00+02'::timestamptz": dt.datetime(2024, 12, 31, 22, tzinfo=dt.timezone.utc),
    }
    query = "SELECT " + ", ".join(f"{sql} AS c{at}" for at, sql in enumerate(values)) + " -- the end"
    (row,) = read(postgres, query).to_arrow().to_pylist()
    assert list(row.values()) == list(values.values())
    for query, words in [
        ("SELECT 'infinity'::date AS d", "d has the value infinity"),
        ("SELECT 'NaN'::numeric(5, 2) AS n", "n has the value nan"),
        ("SELECT CASE WHEN i > 20000 THEN 1e-12 ELSE 1 END AS n FROM generate_series(1, 20001) i", "0.000000000001"),
        ("SELECT 1 / (900000 - i) AS n FROM generate_series(1, 900001) i", "division by zero"),
    ]:
        with pytest.raises(mra.FileError, match=words):
            read(postgres, query)


def read(uri, query):
    return mra.sql(f"""SELECT * FROM read_database('{uri}', query => '{query.replace("'", "''")}')""")


def test_nothing_can_be_written(postgres, sqlite, tmp_path):
    ask(postgres, "CREATE SEQUENCE tickets")
    for uri, query in [
        (postgres, "DELETE FROM sales RETURNING id"),
        (postgres, "SELECT nextval('tickets')"),
        (sqlite, "DELETE FROM sales RETURNING id"),
        (f"sqlite:{tmp_path}/new.db", "SELECT 1"),
    ]:
        with pytest.raises(mra.FileError):
            read(uri, query)
    assert ask(postgres, "SELECT count(*) FROM sales") == [(2000,)] and not (tmp_path / "new.db").exists()


def test_no_message_plan_or_page_shows_a_password(postgres, shell, tmp_path):
    said = []
    for password in ("s3cret%2Fp%40ss", PASSWORD, "s3cret-but-wrong"):
        source = f"read_database('{postgres.replace('${SECRET}', password)}', table => 'sales')"
        for query in [
            f"EXPLAIN VERBOSE SELECT count(*) FROM {source}",
            f"SELECT nothing FROM {source}",
            f"SELECT * FROM crawl({source}, cube(nothing))",
            f"SELECT * FROM {source} WHERE",
            f"SELECT count(*) FROM {source}",
            f"SELECT count(*) FROM {source}".replace("'", '"'),
            f"CREATE VIEW v AS SELECT * FROM {source}; SHOW CREATE TABLE v",
        ]:
            done = subprocess.run(
                [shell, "--report", tmp_path / "page.html", "-c", query], check=False, capture_output=True, text=True
            )
            said += [done.stdout, done.stderr, (tmp_path / "page.html").read_text()]
    assert "2000" in "".join(said) and "s3cret" not in "".join(said)


def test_a_missing_driver_says_how_to_install_it():
    with pytest.raises(mra.Error, match="pip install adbc-driver-snowflake"):
        mra.sql("SELECT * FROM read_database('snowflake://127.0.0.1/a', table => 't')")


def test_ctrl_c_cancels_the_remote_query(postgres, shell):
    def wait_for(count):
        running = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        deadline = time.monotonic() + 30
        while ask(postgres, running) != [(count,)]:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    query = f"SELECT * FROM read_database('{postgres}', query => 'SELECT pg_sleep(600)::text AS t')"
    with subprocess.Popen([shell, "-q", "-c", query], stderr=subprocess.PIPE, text=True) as running:
        wait_for(1)
        running.send_signal(signal.SIGINT)
        assert "Cancelled" in running.communicate()[1]
    wait_for(0)
