"""Times `drivers` on Delta and Iceberg beside Parquet, and a cube on PostgreSQL beside its own GROUP BY."""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from compare import (
    CARDINALITIES,
    REPEATS,
    Run,
    drivers,
    generator,
    peer_cells,
    print_row,
    quoted,
    run_duckdb,
    run_shell,
)

TIMEOUT = 600
SMALL = ", ".join(list(CARDINALITIES)[:5])


def write_tables(folder: Path, postgres: str | None) -> str:
    """Copies the ad log to each place, and gives the path of PostgreSQL's driver."""
    import adbc_driver_postgresql.dbapi
    import deltalake
    import pyarrow.parquet as pq
    from pyiceberg.catalog.sql import SqlCatalog

    ads = pq.read_table(folder / "ads.parquet")
    deltalake.write_deltalake(folder / "delta", ads)
    catalog = SqlCatalog("benches", uri=f"sqlite:///{folder}/catalog.db", warehouse=folder.as_uri())
    catalog.create_namespace("iceberg")
    catalog.create_table("iceberg.ads", ads.schema).append(ads)
    if postgres:
        with adbc_driver_postgresql.dbapi.connect(postgres, autocommit=True) as connection:
            cursor = connection.cursor()
            cursor.adbc_ingest("mra_bench_ads", ads, mode="replace")
            cursor.execute("VACUUM ANALYZE mra_bench_ads")
            cursor.close()
    return str(adbc_driver_postgresql._driver_path())


def group_by(postgres: str) -> Run:
    import adbc_driver_postgresql.dbapi

    with adbc_driver_postgresql.dbapi.connect(postgres) as connection, connection.cursor() as cursor:
        start = time.perf_counter()
        cursor.execute(f"SELECT {SMALL}, count(*), sum(cost) FROM mra_bench_ads GROUP BY {SMALL}")
        cells = cursor.fetch_arrow_table().num_rows
        return Run(time.perf_counter() - start, 0, [cells])


def in_turns(runs: dict[str, Callable[[], Run]]) -> dict[str, Run]:
    """The fastest of each, with the machine's slow spells shared among them."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(REPEATS)]
    return {name: min((each[name] for each in rounds), key=lambda run: run.seconds) for name in runs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows in the ad log")
    parser.add_argument("--postgres", metavar="URI", help="a database in which to make the table mra_bench_ads")
    options = parser.parse_args()

    def shell(source: str, sql: str) -> Callable[[], Run]:
        return partial(run_shell, [options.mra], f"CREATE VIEW ads AS SELECT * FROM {source}; {sql}", TIMEOUT)

    # A child starts with its parent's peak RSS, so the tables stay out of this process.
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        folder = Path(name)
        run_duckdb(generator(options.rows, folder / "ads.parquet"))
        driver = pool.submit(write_tables, folder, options.postgres).result()
        places = {"Parquet": "ads.parquet", "Delta": "delta", "Iceberg": "iceberg/ads"}
        runs = in_turns(
            {name: shell(quoted(folder / path), drivers(options.rows).mra) for name, path in places.items()}
        )
        print_row(["source", "mra", "time / the peer's", "memory / the peer's"])
        print_row(["---", "---:", "---:", "---:"])
        for name, run in runs.items():
            peer = runs["Parquet"]
            peer_cells("Parquet", peer, run)
            print_row(
                [name, str(run), f"{run.seconds / peer.seconds:.2f}x", f"{run.peak_bytes / peer.peak_bytes:.2f}x"]
            )
        if options.postgres:
            source = (
                f"read_database({quoted(options.postgres)}, table => 'mra_bench_ads', driver => {quoted(Path(driver))})"
            )
            cube = f"""SELECT count(*) FILTER (WHERE _degree = 5), sum(n), sum(c)
                FROM crawl(ads, cube({SMALL}), aggregations => {{n: count(*), c: sum(cost)}})"""
            ours, peer = in_turns(
                {"ours": shell(source, cube), "theirs": lambda: pool.submit(group_by, options.postgres).result()}
            ).values()
            if ours.answer[0] != peer.answer[0]:
                raise SystemExit(f"mra finds {ours.answer[0]} cells, but PostgreSQL finds {peer.answer[0]}")
            print_row(["PostgreSQL", str(ours), f"{ours.seconds / peer.seconds:.2f}x", ""])


if __name__ == "__main__":
    main()
