"""Times the mra shell beside DuckDB, and optionally plain DataFusion, and prints a Markdown table."""

import argparse
import itertools
import math
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

CARDINALITIES = {
    "tier": 4,
    "device": 6,
    "browser": 8,
    "channel": 10,
    "country": 50,
    "os": 5,
    "audience": 15,
    "placement": 20,
    "locale": 30,
    "city": 100,
    "campaign": 400,
    "publisher": 2000,
}
REPEATS = 3
# The engines add their floats in different orders.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Workload:
    """One question about the table `ads` in each engine's SQL. The answer is one row of numbers."""

    name: str
    mra: str
    duckdb: str
    datafusion: str


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    answer: list[float]

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.peak_bytes / 2**20:,.0f} MiB"


class Failed(Exception):
    """An engine gave no answer, or a wrong one."""


def generator(rows: int, path: Path) -> str:
    """DuckDB SQL that writes the ad log. Draws are hashes of the row number, so threads cannot reorder them."""
    streams = itertools.count()

    def uniform() -> str:
        return f"(hash(i * 16 + {next(streams)}) >> 11) / pow(2, 53)"

    # A log-uniform draw has roughly Zipf's frequencies.
    dimensions = ", ".join(
        f"'{name}-' || (floor(pow({size + 1}, {uniform()}))::int - 1) AS {name}" for name, size in CARDINALITIES.items()
    )
    return f"""
        COPY (
          SELECT * EXCLUDE (cents), round(clicks * cents * if(is_test AND device = 'device-1', 1.5, 1)) / 100 AS cost
          FROM (
            SELECT {dimensions}, DATE '2025-01-01' + floor(180 * {uniform()})::int AS date,
              date >= DATE '2025-05-31' AS is_test, 1 + floor(7 * {uniform()})::bigint AS clicks,
              20 + 160 * {uniform()} AS cents
            FROM range({rows}) AS numbers(i))
        ) TO {quoted(path)} (FORMAT parquet, COMPRESSION snappy)"""


def drivers(rows: int) -> Workload:
    least, dimensions = rows // 1000, ", ".join(CARDINALITIES)
    schemas = [", ".join(schema) for degree in (1, 2, 3) for schema in itertools.combinations(CARDINALITIES, degree)]
    sides = {
        f"{side}_{measure}": f"CASE WHEN {condition} THEN {measure}::double ELSE 0 END"
        for side, condition in [("test", "is_test"), ("control", "NOT is_test")]
        for measure in ["cost", "clicks"]
    }
    split = ", ".join(f"{value} AS {name}" for name, value in sides.items())
    sums = ", ".join(f"sum({name}) AS {name}" for name in sides)
    # The closed form of a ratio's Aumann-Shapley attribution.
    summary = f"""
        SELECT count(*), sum(test_cost / nullif(test_clicks, 0)),
          sum(abs(slope * (test_cost - control_cost)
            + (d_cpc - slope * d_cost) / d_clicks * (test_clicks - control_clicks)))
        FROM (
          SELECT test_cost - control_cost AS d_cost, test_clicks - control_clicks AS d_clicks,
            test_cost / test_clicks - control_cost / control_clicks AS d_cpc,
            ln(test_clicks / control_clicks) / (test_clicks - control_clicks) AS slope
          FROM (SELECT {sums} FROM sides)) CROSS JOIN regions"""
    enums = ", ".join(f"{name}::{name}_enum AS {name}" for name in CARDINALITIES)
    in_duckdb = [
        *(f"CREATE TYPE {name}_enum AS ENUM (SELECT DISTINCT {name} FROM ads)" for name in CARDINALITIES),
        f"CREATE TABLE sides AS SELECT {enums}, {split} FROM ads",
        f"CREATE TABLE regions ({', '.join(f'{name} double' for name in sides)})",
        *(f"INSERT INTO regions SELECT {sums} FROM sides GROUP BY {by} HAVING count(*) >= {least}" for by in schemas),
        summary,
    ]
    return Workload(
        name="drivers",
        mra=f"""
            SELECT count(*), sum(test_value), sum(abs(contribution))
            FROM crawl(ads,
              aggregations => {{n: count(*), cpc: sum(cost) / sum(clicks)}},
              region_schemas => cube({dimensions}, max_degree => 3),
              slice_transformations => [contribution(cpc, is_test)],
              predicates => [n >= {least}])""",
        duckdb=";".join(in_duckdb),
        datafusion=f"""
            WITH sides AS (SELECT {dimensions}, {split} FROM ads),
            regions AS (
              SELECT {sums} FROM sides
              GROUP BY GROUPING SETS ({", ".join(f"({schema})" for schema in schemas)}) HAVING count(*) >= {least})
            {summary}""",
    )


def series(rows: int) -> Workload:
    # The floor keeps a series long enough to have a correlation.
    least, dimensions = max(rows // 2000, 30), ", ".join(list(CARDINALITIES)[:5])
    # No dimension is ever NULL, so NULL marks the ones that a region lacks.
    plain = f"""
        WITH daily AS (
          SELECT {dimensions}, count(*) AS n, sum(cost) AS day_cost, sum(clicks) AS day_clicks
          FROM ads GROUP BY date, CUBE ({dimensions}))
        SELECT count(*), sum(abs(correlation)) FROM (
          SELECT corr(day_cost / day_clicks, day_clicks) AS correlation
          FROM daily WHERE coalesce({dimensions}) IS NOT NULL
          GROUP BY {dimensions} HAVING sum(n) >= {least})"""
    mra = f"""
        SELECT count(*), sum(abs(correlation))
        FROM crawl(ads,
          aggregations => {{n: count(*), clicks: sum(clicks), cpc: sum(cost) / sum(clicks)}},
          region_schemas => cube({dimensions}),
          slice_transformations => [correlation(cpc, clicks, [date])],
          predicates => [n >= {least}])"""
    return Workload(name="series", mra=mra, duckdb=plain, datafusion=plain)


def itemsets() -> Workload:
    # One day and nine dimensions, since a peer's CUBE computes every schema in full.
    sample, dimensions = "(SELECT * FROM ads WHERE date = DATE '2025-01-01')", ", ".join(list(CARDINALITIES)[:9])
    plain = f"""
        SELECT count(*), sum(support) FROM (
          SELECT count(*)::double / (SELECT count(*) FROM {sample}) AS support, coalesce({dimensions}) AS first
          FROM {sample} GROUP BY CUBE ({dimensions}))
        WHERE support >= 0.001 AND first IS NOT NULL"""
    mra = f"""
        SELECT count(*), sum(support)
        FROM crawl({sample}, cube({dimensions}), [frequent_itemset(count(*))], [support >= 0.001])"""
    return Workload(name="itemsets", mra=mra, duckdb=plain, datafusion=plain)


def quoted(path: Path | str) -> str:
    return "'" + str(path).replace("'", "''") + "'"


def peak_bytes(usage: resource.struct_rusage) -> int:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def duckdb_worker(sql: str) -> Run:
    import duckdb

    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        start = time.perf_counter()
        [row] = connection.execute(sql).fetchall()
        seconds = time.perf_counter() - start
    return Run(seconds, peak_bytes(resource.getrusage(resource.RUSAGE_SELF)), [float(value) for value in row])


def run_duckdb(sql: str) -> Run:
    """A child starts with its parent's peak RSS, so DuckDB must stay out of this process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(duckdb_worker, sql).result()


def run_shell(command: list[str], sql: str, timeout: float) -> Run:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen([*command, "--quiet", "--format", "csv", "-c", sql], stdout=output, stderr=errors)
        timer = threading.Timer(timeout, process.kill)
        timer.start()
        try:
            # Unlike Popen.wait, this tells the memory that the one child used.
            _, status, usage = os.wait4(process.pid, 0)
        finally:
            timer.cancel()
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode == 0:
            return Run(seconds, peak_bytes(usage), [float(cell) for cell in output.read().split()[-1].split(",")])
        if seconds >= timeout:
            raise TimeoutError(f"{command[0]} took over {timeout:g} s")
        raise Failed(f"{command[0]} ended with status {process.returncode}: {errors.read().strip()}")


def fastest(run: Callable[[], Run]) -> Run:
    return min((run() for _ in range(REPEATS)), key=lambda each: each.seconds)


def peer_cells(name: str, peer: Run, ours: Run) -> list[str]:
    if not all(math.isclose(a, b, rel_tol=TOLERANCE) for a, b in zip(ours.answer, peer.answer, strict=True)):
        raise Failed(f"mra answers {ours.answer}, but {name} answers {peer.answer}")
    return [str(peer), f"{peer.seconds / ours.seconds:.1f}x"]


def compare(workload: Workload, path: Path, options: argparse.Namespace) -> list[str]:
    """The cells of the workload's row."""
    table = f"CREATE EXTERNAL TABLE ads STORED AS PARQUET LOCATION {quoted(path)};"
    ours = fastest(lambda: run_shell([options.mra], table + workload.mra, options.timeout))
    peer = fastest(lambda: run_duckdb(f"CREATE VIEW ads AS FROM {quoted(path)}; {workload.duckdb}"))
    cells = [workload.name, f"{ours.answer[0]:,.0f}", str(ours), *peer_cells("DuckDB", peer, ours)]
    if not options.datafusion:
        return cells
    command = [options.mra, "--memory-limit", options.memory_limit, "--mem-pool-type", "fair"]
    try:
        plain = run_shell(command, table + workload.datafusion, options.timeout)
    except TimeoutError:
        return [*cells, f"over {options.timeout:g} s", f"over {options.timeout / ours.seconds:.1f}x"]
    except Failed as error:
        print(f"{workload.name} in plain DataFusion: {error}", file=sys.stderr)
        return [*cells, "failed", ""]
    return cells + peer_cells("plain DataFusion", plain, ours)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows in the ad log")
    parser.add_argument("--datafusion", action="store_true", help="also run plain SQL in the shell, once")
    parser.add_argument("--timeout", type=float, default=300, help="seconds allowed for one run of the shell")
    parser.add_argument("--memory-limit", default="12G", help="where plain DataFusion starts to spill")
    options = parser.parse_args()
    if shutil.which(options.mra) is None:
        parser.error(f"{options.mra} is not an executable; pass the shell's path with --mra")
    if options.rows < 1000:
        parser.error("--rows must be at least 1000")
    return options


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    options = parse_options()
    header = ["workload", "regions", "mra", "DuckDB", "DuckDB / mra"]
    if options.datafusion:
        header += ["plain DataFusion", "plain DataFusion / mra"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ads.parquet"
        run_duckdb(generator(options.rows, path))
        print_row(header)
        print_row(["---"] + ["---:"] * (len(header) - 1))
        for workload in [drivers(options.rows), series(options.rows), itemsets()]:
            try:
                print_row(compare(workload, path, options))
            except (Failed, TimeoutError) as error:
                sys.exit(f"{workload.name}: {error}")


if __name__ == "__main__":
    main()
