"""Times every value of mra.strategy on tables of unlike shapes, and prints a Markdown table."""

import argparse
import math
import tempfile
from functools import partial
from pathlib import Path

from compare import CARDINALITIES, TOLERANCE, Failed, drivers, fastest, generator, quoted, run_shell, series

STRATEGIES = ["auto", "depth_first", "degree_first", "optimistic", "exhaustive"]


def tables(rows: int, folder: Path) -> str:
    """Writes the tables, and returns the SQL that registers them."""
    import duckdb

    def draw(stream: int, values: int) -> str:
        return f"(hash(i * 64 + {stream}) % {values})::int"

    # Each answer follows the row's hidden class 85 times in 100.
    answers = ", ".join(
        f"if({draw(q, 100)} < 85, (hash(i % 4, {q}) % 3)::int, {draw(q + 32, 6)}) AS q{q}" for q in range(20)
    )
    queries = {
        "survey": f"SELECT {answers} FROM range(5000) AS numbers(i)",
        "uniform": f"SELECT {', '.join(f'{draw(d, 10)} AS d{d}' for d in range(8))} FROM range({rows}) AS numbers(i)",
        "visits": f"SELECT *, hash(row_number() OVER ()) % {rows // 2} AS visitor FROM {quoted(folder / 'ads.parquet')}",
    }
    with duckdb.connect() as connection:
        connection.execute(f"SET enable_progress_bar = false; {generator(rows, folder / 'ads.parquet')}")
        for name, query in queries.items():
            connection.execute(f"COPY ({query}) TO {quoted(folder / f'{name}.parquet')}")
    return "".join(
        f"CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION {quoted(folder / f'{name}.parquet')};"
        for name in ["ads", *queries]
    )


def workloads(rows: int) -> dict[str, str]:
    def frequent(table: str, family: str, measure: str, least: int) -> str:
        return f"""SELECT count(*), sum(n) FROM crawl({table}, {family},
            aggregations => {{n: {measure}}}, predicates => [n >= {least}])"""

    def best(transformation: str, measures: str, score: str) -> str:
        return f"""SELECT count(*), sum(best) FROM (
            SELECT {score} AS best FROM crawl(ads, cube({eight}, max_degree => 4), [{transformation}],
              aggregations => {{{measures}}})
            ORDER BY {score} DESC NULLS LAST LIMIT 10)"""

    five, eight = (", ".join(list(CARDINALITIES)[:count]) for count in (5, 8))
    return {
        "drivers": drivers(rows).mra,
        "series": series(rows).mra,
        "few rows, 20 dimensions": frequent("survey", "cube(*, max_degree => 6)", "count(*)", 500),
        "an ID-like dimension": frequent("visits", f"cube({five}, visitor, max_degree => 3)", "count(*)", 100),
        "uniform, nothing pruned": frequent("uniform", "cube(*, max_degree => 3)", "count(*)", 10),
        "distinct counts": frequent("ads", f"cube({five}, max_degree => 3)", "count(DISTINCT publisher)", 1000),
        "top 10 by sum": best("feature(cost)", "cost: sum(cost)", "cost"),
        "top 10 by contribution": best("contribution(cost, is_test)", "cost: sum(cost)", "abs(contribution)"),
        "top 10 by score": best("divergence(mean)", "mean: avg(cost)", "score"),
    }


def row(name: str, setup: str, sql: str, options: argparse.Namespace) -> list[str]:
    seconds: dict[str, float] = {}
    answer: list[float] = []
    for strategy in STRATEGIES:
        script = f"{setup} SET mra.strategy = '{strategy}'; {sql}"
        try:
            run = fastest(partial(run_shell, [options.mra], script, options.timeout))
        except TimeoutError:
            continue
        answer = answer or run.answer
        if not all(math.isclose(a, b, rel_tol=TOLERANCE) for a, b in zip(answer, run.answer, strict=True)):
            raise Failed(f"{name}: {strategy} answers {run.answer}, but others answer {answer}")
        seconds[strategy] = run.seconds
    best = min(time for strategy, time in seconds.items() if strategy != "auto")
    ratios = [
        f"{seconds[each] / best:.1f}" if each in seconds else f"over {options.timeout / best:.0f}"
        for each in STRATEGIES
    ]
    return [name, f"{best:.2f} s", *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", help="a release build of the shell")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--timeout", type=float, default=3, help="seconds after which a run is given up")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        setup = tables(options.rows, Path(folder))
        print("| workload | best fixed | " + " | ".join(f"`{strategy}`" for strategy in STRATEGIES) + " |")
        print("|---" * (2 + len(STRATEGIES)) + "|")
        for name, sql in workloads(options.rows).items():
            print("| " + " | ".join(row(name, setup, sql, options)) + " |", flush=True)


if __name__ == "__main__":
    main()
