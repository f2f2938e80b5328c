"""Times `profile` beside DuckDB's `SUMMARIZE`, on the order lines and the flights, and prints a Markdown table."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from compare import fastest, print_row, quoted, run_duckdb, run_shell
from races import TIMEOUT, order_lines

FLIGHTS = Path(__file__).parent.parent / "docs/examples/flights.parquet"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    mra = parser.parse_args().mra
    with tempfile.TemporaryDirectory() as folder:
        print_row(["table", "mra", "DuckDB", "ratio of the times"])
        print_row(["---", "---:", "---:", "---:"])
        for name, path in {"order lines": order_lines(Path(folder)).path, "flights": FLIGHTS}.items():
            # Every column of the result is read, so that neither engine can skip its work.
            ours = f"SELECT count(concat(min, max, top_values, note, distinct_count)) FROM profile({quoted(path)})"
            theirs = f"SELECT count(summary::text) FROM (SUMMARIZE SELECT * FROM {quoted(path)}) AS summary"
            run, peer = fastest(partial(run_shell, [mra], ours, TIMEOUT)), fastest(partial(run_duckdb, theirs))
            print_row([name, str(run), str(peer), f"{run.seconds / peer.seconds:.2f}x"])


if __name__ == "__main__":
    main()
