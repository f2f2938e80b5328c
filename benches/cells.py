"""Times a daily job that reads stored cells and one new day, beside one that reads every row, and prints a table."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from compare import fastest, generator, peer_cells, print_row, quoted, run_duckdb, run_shell

DIMENSIONS = "tier, device, os, browser, channel"
MEASURES = "{n: count(*), cpc: sum(cost) / sum(clicks)}"
# The generator's first day, whose rows stand in for those of the day after its last.
NEW_DAY = "SELECT * REPLACE (date + 180 AS date) FROM {} WHERE date = DATE '2025-01-01'"
QUESTIONS = {
    "who drove a change": ("contribution(cpc, date >= DATE '2025-06-23')", "abs(contribution)"),
    "a trend of daily values": ("trend(date, cpc)", "abs(slope)"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    parser.add_argument("--rows", type=int, default=50_000_000, help="rows in the 180 days of the ad log")
    options = parser.parse_args()
    shell = partial(run_shell, [options.mra], timeout=600)
    with tempfile.TemporaryDirectory() as folder:
        history, today, stored = (Path(folder, f"{name}.parquet") for name in ["history", "today", "cells"])
        run_duckdb(generator(options.rows, history))
        run_duckdb(f"COPY ({NEW_DAY.format(quoted(history))}) TO {quoted(today)}")

        def cells_of(rows: Path) -> str:
            return f"SELECT * FROM cells({quoted(rows)}, [{DIMENSIONS}, date], {MEASURES})"

        made = shell(f"COPY ({cells_of(history)}) TO {quoted(stored)}")
        print(f"{made.answer[0]:,.0f} cells, in {stored.stat().st_size / 2**20:,.0f} MiB, took {made}.\n")
        print_row(["question", "regions", "cells and a day", "all the rows", "rows / cells"])
        print_row(["---"] + ["---:"] * 4)
        stacked = f"(SELECT * FROM {quoted(stored)} UNION ALL {cells_of(today)})"
        rows = f"(SELECT * FROM {quoted(history)} UNION ALL SELECT * FROM {quoted(today)})"
        for name, (transformation, figure) in QUESTIONS.items():
            select = f"SELECT count(*), sum({figure}) FROM crawl"
            search = f"cube({DIMENSIONS}), [{transformation}], [n >= {options.rows // 2000}]"
            ours = fastest(partial(shell, f"{select}({stacked}, {search})"))
            peer = fastest(partial(shell, f"{select}({rows}, {search}, aggregations => {MEASURES})"))
            print_row([name, f"{ours.answer[0]:,.0f}", str(ours), *peer_cells("a crawl of the rows", peer, ours)])


if __name__ == "__main__":
    main()
