"""Times the queries that have no peer in another engine, each beside a plainer query, and prints a Markdown table."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from compare import CARDINALITIES, Run, drivers, fastest, generator, print_row, quoted, run_duckdb, run_shell

DIMENSIONS = ", ".join(CARDINALITIES)
CHANGE = f"ads, [{DIMENSIONS}], sum(cost) / sum(clicks), is_test"
WATCH = f"ads, [{DIMENSIONS}], date, sum(cost), max_degree => 2"
TOP_TEN = f"""
    SELECT count(*) FROM (
      SELECT _region FROM crawl(ads, cube({DIMENSIONS}), [contribution(sum(cost) / sum(clicks), is_test)])
      ORDER BY abs(contribution) DESC NULLS LAST LIMIT 10)"""
SIGNIFICANT = f"""
    SELECT count(*) FROM (
      SELECT _region FROM crawl(ads, cube({DIMENSIONS}), [divergence(avg(cost), details => true)])
      ORDER BY z_score DESC NULLS LAST LIMIT 10)"""
SMALL = "SELECT count(spent) FROM crawl(ads, cube(tier, device, channel), aggregations => {spent: sum(cost)})"
GROUPED = "SELECT count(spent) FROM (SELECT sum(cost) AS spent FROM ads GROUP BY tier, device, channel)"
FAMILY = f"cube({', '.join(list(CARDINALITIES)[:5])})"
MEASURES = "{n: count(*), cost: sum(cost)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows in the ad log")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        ads, space = Path(folder, "ads.parquet"), quoted(Path(folder, "space.parquet"))
        run_duckdb(generator(options.rows, ads))
        table = f"CREATE EXTERNAL TABLE ads STORED AS PARQUET LOCATION {quoted(ads)};"

        def timed(sql: str) -> Run:
            return fastest(partial(run_shell, [options.mra], table + sql, 300))

        def trends(source: str, more: str = "") -> Run:
            least = options.rows // 2000
            return timed(f"SELECT sum(slope) FROM crawl({source}, {FAMILY}, [trend(date, cost)], [n >= {least}]{more})")

        daily = f"SELECT * FROM create_relation_space(ads, {FAMILY} * [[date], []], {MEASURES})"
        run_shell([options.mra], f"{table} COPY ({daily}) TO {space}", 300)
        plain = timed(drivers(options.rows).mra)
        print_row(["query", "mra", "beside", "which takes", "ratio of the times"])
        print_row(["---", "---:", "---", "---:", "---:"])
        for name, run, other_name, other in [
            ("a cube of 3, with no threshold", timed(SMALL), "one `GROUP BY`", timed(GROUPED)),
            ("the top 10 by `contribution`, of any degree", timed(TOP_TEN), "`drivers`", plain),
            ("the top 10 by `z_score`, of any degree", timed(SIGNIFICANT), "`drivers`", plain),
            ("`explain_change`", timed(f"SELECT count(*) FROM explain_change({CHANGE})"), "`drivers`", plain),
            ("`root_causes`", timed(f"SELECT count(*) FROM root_causes({CHANGE})"), "`drivers`", plain),
            ("`incidents`, to 2 attributes", timed(f"SELECT count(*) FROM incidents({WATCH})"), "`drivers`", plain),
            ("trends from a stored space", trends(space), "its rows", trends("ads", f", aggregations => {MEASURES}")),
        ]:
            print_row([name, str(run), other_name, str(other), f"{run.seconds / other.seconds:.1f}x"])


if __name__ == "__main__":
    main()
