"""Times a query on a large CSV file, by its path, in the mra shell and in DuckDB, and prints a Markdown table."""

import argparse
import shutil
import tempfile
from functools import partial
from pathlib import Path

from compare import CARDINALITIES, fastest, generator, peer_cells, print_row, quoted, run_duckdb, run_shell

ROWS_PER_MEGABYTE = 7_400
EVERY_COLUMN = ", ".join([*(f"max(length({name}))" for name in CARDINALITIES), "sum(cost)", "sum(clicks)"])
QUERIES = {
    "three columns": "SELECT count(*), sum(spent) FROM (SELECT sum(cost) AS spent FROM {} GROUP BY device, date)",
    "every column": f"SELECT {EVERY_COLUMN}, count(DISTINCT date), count_if(is_test) FROM {{}}",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    parser.add_argument("--megabytes", type=int, default=200, help="about how large the file is")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        ads, plain, marked = (Path(folder, name) for name in ["ads.parquet", "plain.csv", "marked.csv"])
        run_duckdb(
            f"{generator(options.megabytes * ROWS_PER_MEGABYTE, ads)}; COPY (FROM {quoted(ads)}) TO {quoted(plain)}"
        )
        with plain.open("rb") as source, marked.open("wb") as target:
            target.write("\ufeff".encode())
            shutil.copyfileobj(source, target)
        print_row(["file", "query", "mra", "DuckDB", "DuckDB / mra"])
        print_row(["---", "---", "---:", "---:", "---:"])
        for path, form in [(plain, "plain"), (marked, "with a byte-order mark")]:
            for name, query in QUERIES.items():
                sql = query.format(quoted(path))
                ours, peer = fastest(partial(run_shell, [options.mra], sql, 300)), fastest(partial(run_duckdb, sql))
                print_row(
                    [f"{path.stat().st_size / 1e6:.0f} MB, {form}", name, str(ours), *peer_cells("DuckDB", peer, ours)]
                )


if __name__ == "__main__":
    main()
