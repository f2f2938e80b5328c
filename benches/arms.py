"""Times each design of an experiment beside a plainer one, on the order lines, and prints a Markdown table."""

import argparse
import tempfile
from functools import cache
from pathlib import Path

from compare import Run, fastest, print_row, quoted, run_shell
from races import LEAST_ROWS, TIMEOUT, order_lines

TWO_ARMS = "difference", "ab_test(avg(transit), treated)"
BY_BUYER = "difference", "ab_test(avg(transit), buyer % 2 = 0, unit => buyer)"
MEDIAN = "v", "v"
P95 = "percentile_cont(amount::double, 0.95)"
# Each query, and the one that it is set beside, as a column and the transformation that makes it.
PAIRS = {
    ("4 arms", "2 arms"): (("difference", "compare_arms(avg(transit), buyer % 4, 0)"), TWO_ARMS),
    ("10 strata", "none"): (("difference", "ab_test(avg(transit), treated, strata => buyer % 10)"), TWO_ARMS),
    ("10 strata, by buyer", "none, by buyer"): (
        ("difference", "ab_test(avg(transit), buyer % 2 = 0, unit => buyer, strata => buyer % 20 - buyer % 2)"),
        BY_BUYER,
    ),
    ("a percentile's test", "a median"): (("difference", f"ab_test({P95}, treated)"), MEDIAN),
    ("the same, by buyer", "a median"): (("difference", f"ab_test({P95}, buyer % 2 = 0, unit => buyer)"), MEDIAN),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    mra = parser.parse_args().mra
    with tempfile.TemporaryDirectory() as folder:
        lines = order_lines(Path(folder))

        @cache
        def timed(column: str, call: str) -> Run:
            sql = f"""
                CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION {quoted(lines.path)};
                SELECT count(*), sum({column}) FROM crawl(t, cube({", ".join(lines.dimensions)}, max_degree => 2),
                  [{call}], [n >= {LEAST_ROWS}], aggregations => {{n: count(*), v: median(amount::double)}})"""
            return fastest(lambda: run_shell([mra], sql, TIMEOUT))

        print_row(["design", "mra", "beside", "which takes", "ratio of the times"])
        print_row(["---", "---:", "---", "---:", "---:"])
        for (name, other_name), queries in PAIRS.items():
            run, other = (timed(*query) for query in queries)
            print_row([name, str(run), other_name, str(other), f"{run.seconds / other.seconds:.1f}x"])


if __name__ == "__main__":
    main()
