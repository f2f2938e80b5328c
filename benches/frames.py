"""Times the Python package on frames beside the shell on Parquet, and Python transformations beside a built-in one."""

import argparse
import math
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import datafusion_mra as mra
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from compare import (
    CARDINALITIES,
    REPEATS,
    TOLERANCE,
    Failed,
    drivers,
    generator,
    print_row,
    quoted,
    run_duckdb,
    run_shell,
)


def answer(run: Callable[[], mra.Result]) -> tuple[float, list[float]]:
    start = time.perf_counter()
    [row] = run().to_arrow().to_pylist()
    return time.perf_counter() - start, [float(value) for value in row.values()]


def race(runs: dict[str, Callable[[], tuple[float, list[float]]]]) -> None:
    """Takes turns, so that a busy moment slows all alike. Times are relative to the first."""
    rounds = [[run() for run in runs.values()] for _ in range(REPEATS)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    for name, (seconds, row) in zip(runs, best, strict=True):
        if not all(math.isclose(a, b, rel_tol=TOLERANCE) for a, b in zip(row, best[0][1], strict=False)):
            raise Failed(f"{name} answers {row}, and not {best[0][1]}")
        print_row([name, f"{seconds:.2f} s", f"{seconds / best[0][0]:.2f}"])


def on_frames(path: Path, rows: int) -> None:
    query = drivers(rows).mra

    def in_shell() -> tuple[float, list[float]]:
        run = run_shell(
            [str(Path(sys.executable).with_name("mra"))], query.replace("crawl(ads", f"crawl({quoted(path)}"), 300
        )
        return run.seconds, run.answer

    frames = {"Polars": pl.read_parquet(path), "pandas": pd.read_parquet(path, dtype_backend="pyarrow")}
    runs = {
        f"`drivers` on a {name} frame": partial(answer, partial(mra.sql, query, ads=frame))
        for name, frame in frames.items()
    }
    race({"`drivers` in the shell, from Parquet": in_shell, **runs})


def transformations(path: Path, rows: int) -> None:
    session = mra.Session()
    session.register("ads", path)

    @session.transformation(output={"peak": "double"}, batched=True)
    def batched(rows: pa.RecordBatch, offsets: pa.Array) -> dict[str, object]:
        return {"peak": np.maximum.reduceat(rows["cost"].to_numpy(), offsets.to_numpy()[:-1])}

    @session.transformation(output={"peak": "double"})
    def each(rows: pa.RecordBatch) -> dict[str, object]:
        return {"peak": rows["cost"].to_numpy().max()}

    def run(call: str, result: str) -> Callable[[], tuple[float, list[float]]]:
        query = f"""
            SELECT count(*), {result} AS result FROM crawl(ads, cube({", ".join(list(CARDINALITIES)[:5])}), [{call}([date, cost])],
              [n >= {max(rows // 2000, 30)}], aggregations => {{n: count(*), cost: sum(cost)}}, output => '{"slices" if call == "feature" else "space"}')"""
        return partial(answer, partial(session.sql, query))

    race(
        {
            "building the daily series": run("feature", "count(date_cost)"),
            "and a batched maximum in Python": run("batched", "count(peak)"),
            "and a maximum in Python, slice by slice": run("each", "count(peak)"),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows in the ad log")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ads.parquet")
        run_duckdb(generator(rows, path))
        print_row(["run", "time", "ratio"])
        print_row(["---", "---:", "---:"])
        transformations(path, rows)
        on_frames(path, rows)


if __name__ == "__main__":
    main()
