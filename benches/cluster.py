"""Times two workers of one thread beside one process of two, and prints a Markdown table."""

import argparse
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from compare import Workload, drivers, fastest, generator, peer_cells, print_row, quoted, run_duckdb, run_shell, series

UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}
TIMEOUT = 3600


def skewed(rows: int) -> Workload:
    """Every region has a publisher, and six rows in seven have the same one."""
    mra = f"""
        SELECT count(*), sum(n), sum(cost)
        FROM crawl((SELECT * REPLACE (CASE WHEN clicks > 1 THEN 'huge' ELSE publisher END AS publisher) FROM ads),
          aggregations => {{n: count(*), cost: sum(cost)}},
          region_schemas => [[publisher]] * cube(campaign, city, country, locale, placement, channel, max_degree => 2),
          predicates => [n >= {rows // 100_000}])"""
    return Workload(name="one huge value", mra=mra, duckdb="", datafusion="")


@contextmanager
def workers(mra: str, cpu_seconds: list[float]) -> Iterator[str]:
    """Yields the value for --workers. Afterwards, `cpu_seconds` has what each worker used."""
    command = [mra, "worker", "--listen", "127.0.0.1:0", "--threads", "1"]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) for _ in range(2)
    ]
    try:
        yield ",".join(process.stdout.readline().split()[-1] for process in processes if process.stdout)
    finally:
        for process in processes:
            process.terminate()
            _, process.returncode, usage = os.wait4(process.pid, 0)
            cpu_seconds.append(usage.ru_utime + usage.ru_stime)


def shuffled_bytes(command: list[str], table: str, query: str) -> float:
    sql = f"{table} EXPLAIN ANALYZE {query}"
    plan = subprocess.run([*command, "-q", "-c", sql], capture_output=True, text=True, check=True).stdout
    return sum(float(size) * UNITS[unit] for size, unit in re.findall(r"bytes_transferred=([\d.]+) (\w+)", plan))


def measure(workload: Workload, path: Path, mra: str) -> list[str]:
    """The cells of the workload's row."""
    table = f"CREATE EXTERNAL TABLE ads STORED AS PARQUET LOCATION {quoted(path)};"
    two_threads = "SET datafusion.execution.target_partitions = 2;"
    local = fastest(lambda: run_shell([mra], two_threads + table + workload.mra, TIMEOUT))
    cpu_seconds: list[float] = []
    with workers(mra, cpu_seconds) as urls:
        spread = fastest(lambda: run_shell([mra, "--workers", urls], table + workload.mra, TIMEOUT))
        shuffled = shuffled_bytes([mra, "--workers", urls], table, workload.mra)
    _, ratio = peer_cells("the cluster", spread, local)
    shares = " and ".join(f"{seconds / sum(cpu_seconds):.0%}" for seconds in cpu_seconds)
    return [
        workload.name,
        f"{local.seconds:.2f} s",
        f"{spread.seconds:.2f} s",
        ratio,
        shares,
        f"{shuffled / 1e6:,.0f} MB",
    ]


def main() -> None:
    every = {"drivers": drivers, "series": series, "skewed": skewed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows in the ad log, over 1,000,000")
    parser.add_argument("--workloads", nargs="+", choices=every, default=list(every), help="which to run")
    options = parser.parse_args()
    header = ["workload", "one process", "two workers", "ratio", "shares of the CPU time", "shuffled"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ads.parquet"
        run_duckdb(generator(options.rows, path))
        print_row(header)
        print_row(["---"] + ["---:"] * (len(header) - 1))
        for name in options.workloads:
            print_row(measure(every[name](options.rows), path, options.mra))


if __name__ == "__main__":
    main()
