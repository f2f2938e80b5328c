"""Times one question of each kind in the mra shell, DuckDB, ClickHouse and Polars, and prints a Markdown table."""

import argparse
import itertools
import math
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from compare import CARDINALITIES, fastest, generator, print_row, quoted, run_duckdb, run_shell

LINE_DIMENSIONS = {
    "continent": "r_name",
    "buyer_nation": "home.n_name",
    "seller_nation": "origin.n_name",
    "market": "c_mktsegment",
    "maker": "p_mfgr",
    "brand": "p_brand",
    "kind": "p_type",
    "package": "p_container",
    "urgency": "o_orderpriority",
    "carrier": "l_shipmode",
    "handling": "l_shipinstruct",
    "outcome": "l_returnflag",
}
LEAST_ROWS = 5000
TIMEOUT = 300


@dataclass(frozen=True)
class Table:
    path: Path
    dimensions: list[str]

    def schemas(self) -> list[str]:
        return [", ".join(schema) for degree in (1, 2) for schema in itertools.combinations(self.dimensions, degree)]


@dataclass(frozen=True)
class Race:
    """One number for each region of up to two attributes. In a peer's SQL, `{by}` is the region's columns."""

    name: str
    table: Table
    columns: list[str]
    mra: str
    duckdb: str
    clickhouse: str


def order_lines(folder: Path) -> Table:
    """Writes TPC-H's line items at scale 1, joined with all that describes them."""
    tool = shutil.which("tpchgen-cli") or Path(sys.executable).with_name("tpchgen-cli")
    subprocess.run([tool, "parquet", "-s", "1", f"--output-dir={folder}"], check=True, capture_output=True)
    path, names = folder / "lines.parquet", ["lineitem", "orders", "customer", "supplier", "part", "nation", "region"]
    views = "".join(f"CREATE VIEW {name} AS FROM {quoted(folder / f'{name}.parquet')};" for name in names)
    run_duckdb(f"""{views}
        COPY (
          SELECT {", ".join(f"{source} AS {name}" for name, source in LINE_DIMENSIONS.items())}, c_custkey AS buyer,
            l_extendedprice AS amount, (l_receiptdate - l_shipdate)::int AS transit, o_orderkey % 3 = 0 AS treated
          FROM lineitem, orders, customer, supplier, part, nation AS home, nation AS origin, region
          WHERE (l_orderkey, l_suppkey, l_partkey) = (o_orderkey, s_suppkey, p_partkey) AND o_custkey = c_custkey
            AND c_nationkey = home.n_nationkey AND s_nationkey = origin.n_nationkey AND home.n_regionkey = r_regionkey
        ) TO {quoted(path)}""")
    return Table(path, list(LINE_DIMENSIONS))


def races(lines: Table, ads: Table) -> list[Race]:
    def crawl(table: Table, column: str, measures: str, transformations: str = "") -> str:
        return f"""
            SELECT count(*), sum({column}) FROM crawl(t, cube({", ".join(table.dimensions)}, max_degree => 2),
              {transformations} aggregations => {{n: count(*), {measures}}}, predicates => [n >= {LEAST_ROWS}])"""

    def grouped(measures: str) -> str:
        return f"SELECT {measures} FROM t GROUP BY {{by}} HAVING count(*) >= {LEAST_ROWS}"

    def measure(name: str, column: str, sql: str, clickhouse: str) -> Race:
        return Race(name, lines, [column], crawl(lines, "v", f"v: {sql}"), grouped(sql), grouped(clickhouse))

    def welch(mean: str, variance: str) -> str:
        test, control = "treated", "NOT treated"
        return grouped(f"{mean % test} - {mean % control}, {variance % test}, {variance % control}")

    by_buyer = f"""
        SELECT sum(if(treated, x, 0)) / sum(if(treated, n, 0)) - sum(if(treated, 0, x)) / sum(if(treated, 0, n)),
          {", ".join(f"sum(if(treated, {term}, 0)), sum({term})" for term in ("1", "x * x", "x * n", "n * n"))}
        FROM (SELECT {{by}}, treated, sum(transit) AS x, count(*) AS n FROM t GROUP BY buyer, treated, {{by}})
        GROUP BY {{by}} HAVING sum(n) >= {LEAST_ROWS}"""
    daily = f"""
        SELECT corr(spent, clicked) FROM (
          SELECT {{by}}, count(*) AS n, sum(cost) AS spent, sum(clicks) * 1.0 AS clicked FROM t GROUP BY date, {{by}})
        GROUP BY {{by}} HAVING sum(n) >= {LEAST_ROWS}"""
    return [
        measure("sums", "transit", "sum(transit)", "sum(transit)"),
        measure("spread of decimals", "amount", "stddev(amount) + avg(amount)", "stddevSamp(amount), avg(amount)"),
        measure("distinct counts", "buyer", "count(DISTINCT buyer)", "uniqExact(buyer)"),
        measure("medians", "amount", "median(amount::double)", "quantileExact(amount)"),
        Race(
            "experiments",
            lines,
            ["transit", "treated"],
            crawl(lines, "difference", "v: avg(transit)", "[ab_test(v, treated)],"),
            welch("avg(transit) FILTER (%s)", "var_samp(transit) FILTER (%s)"),
            welch("avgIf(transit, %s)", "varSampIf(transit, %s)"),
        ),
        Race(
            "experiments by buyer",
            lines,
            ["transit", "treated", "buyer"],
            crawl(lines, "difference", "v: avg(transit)", "[ab_test(v, treated, unit => buyer)],"),
            by_buyer,
            by_buyer,
        ),
        Race(
            "daily series",
            ads,
            ["date", "cost", "clicks"],
            crawl(ads, "correlation", "x: sum(cost), y: sum(clicks)", "[correlation(x, y, [date])],"),
            daily,
            daily,
        ),
    ]


def in_duckdb(race: Race) -> tuple[float, list[float]]:
    """The seconds, and the number of regions with the sum of their values."""
    import duckdb

    file, names = quoted(race.table.path), race.table.dimensions
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        start = time.perf_counter()
        for name in names:
            connection.execute(f"CREATE TYPE {name}_enum AS ENUM (SELECT DISTINCT {name} FROM {file})")
        columns = [f"{name}::{name}_enum AS {name}" for name in names] + race.columns
        connection.execute(f"CREATE TABLE t AS SELECT {', '.join(columns)} FROM {file}")
        tables = [connection.execute(race.duckdb.format(by=by)).fetchall() for by in race.table.schemas()]
        values = [float(row[0] or 0) for rows in tables for row in rows]
        return time.perf_counter() - start, [len(values), sum(values)]


def in_clickhouse(race: Race) -> float:
    from chdb.session import Session

    columns = [f"toLowCardinality(assumeNotNull({name})) AS {name}" for name in race.table.dimensions]
    columns += [f"assumeNotNull({name}) AS {name}" for name in race.columns]
    with Session() as session:
        start = time.perf_counter()
        session.query(
            f"CREATE TABLE t ENGINE = Memory AS SELECT {', '.join(columns)} FROM file({quoted(race.table.path)})"
        )
        for by in race.table.schemas():
            session.query(race.clickhouse.format(by=by))
        return time.perf_counter() - start


def in_polars(race: Race) -> tuple[float, list[float]]:
    """As `in_duckdb`, with values in a column `v`. Polars is fastest with `Enum` columns and its streaming engine."""
    import polars as pl

    transit, amount, treated, rows = pl.col("transit"), pl.col("amount"), pl.col("treated"), pl.len().alias("n")

    def difference(of_side: Callable[[pl.Expr], pl.Expr]) -> pl.Expr:
        return of_side(treated) - of_side(~treated)

    def query(table: pl.LazyFrame, by: list[str]) -> pl.LazyFrame:
        x, n = pl.col("x"), pl.col("n")
        if race.name == "daily series":
            days = table.group_by(*by, "date").agg(rows, pl.sum("cost", "clicks"))
            return days.group_by(by).agg(n.sum(), v=pl.corr("cost", "clicks"))
        if race.name == "experiments by buyer":
            buyers = table.group_by(*by, "buyer", "treated").agg(rows, x=transit.sum())
            sums = [term.filter(side).sum() for term in (x * x, x * n, n * n) for side in (treated, ~treated)]
            ratio = difference(lambda side: x.filter(side).sum() / n.filter(side).sum())
            return buyers.group_by(by).agg(n.sum(), *(own.alias(f"s{at}") for at, own in enumerate(sums)), v=ratio)
        if race.name == "experiments":
            sides = table.group_by(*by, "treated").agg(rows, x=transit.mean(), variance=transit.var())
            return sides.group_by(by).agg(n.sum(), v=difference(lambda side: x.filter(side).first()))
        measures = {
            "sums": transit.sum(),
            "spread of decimals": amount.std() + amount.mean(),
            "distinct counts": pl.col("buyer").n_unique(),
            "medians": amount.median(),
        }
        return table.group_by(by).agg(rows, v=measures[race.name])

    start, names = time.perf_counter(), race.table.dimensions
    table = pl.read_parquet(race.table.path, columns=names + race.columns)
    enums = [pl.col(name).cast(pl.Enum(table[name].unique().cast(pl.String))) for name in names]
    table = table.with_columns(*enums, pl.selectors.decimal().cast(pl.Float64), pl.col("^transit$").cast(pl.Int64))
    queries = [query(table.lazy(), by.split(", ")).filter(pl.col("n") >= LEAST_ROWS) for by in race.table.schemas()]
    found = [own.collect(engine="streaming") for own in queries]
    answer = [float(sum(map(len, found))), sum(float(own["v"].cast(pl.Float64).sum()) for own in found)]
    return time.perf_counter() - start, answer


def row(race: Race, mra: str) -> list[str]:
    table = f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION {quoted(race.table.path)};"
    ours = fastest(lambda: run_shell([mra], table + race.mra, TIMEOUT))
    # The filter keeps the counts from being read out of the file's statistics.
    counts = ", ".join(f"count({name})" for name in race.table.dimensions + race.columns)
    read = fastest(lambda: run_shell([mra], f"{table} SELECT {counts} FROM t WHERE random() >= 0", TIMEOUT))
    # Each peer has a process of its own, so that its memory is not counted as the shell's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        (duck, answer), click = pool.submit(in_duckdb, race).result(), pool.submit(in_clickhouse, race).result()
        polars, second_answer = pool.submit(in_polars, race).result()
    for peer, theirs in {"DuckDB": answer, "Polars": second_answer}.items():
        if not all(math.isclose(a, b, rel_tol=1e-6) for a, b in zip(ours.answer, theirs, strict=True)):
            sys.exit(f"{race.name}: mra answers {ours.answer}, but {peer} answers {theirs}")
    seconds = [f"{each:.2f} s" for each in (read.seconds, duck, click, polars)]
    return [race.name, f"{answer[0]:,.0f}", str(ours), *seconds, f"{min(duck, click, polars) / ours.seconds:.1f}x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    mra = parser.parse_args().mra
    if shutil.which(mra) is None:
        parser.error(f"{mra} is not an executable; pass the shell's path with --mra")
    with tempfile.TemporaryDirectory() as folder:
        ads = Table(Path(folder) / "ads.parquet", list(CARDINALITIES))
        run_duckdb(generator(10_000_000, ads.path))
        print_row(
            ["question", "regions", "mra", "reading the file", "DuckDB", "ClickHouse", "Polars", "fastest peer / mra"]
        )
        print_row(["---"] + ["---:"] * 7)
        for race in races(order_lines(Path(folder)), ads):
            print_row(row(race, mra))


if __name__ == "__main__":
    main()
