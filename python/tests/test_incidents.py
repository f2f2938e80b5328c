"""`incidents`, and the job that the monitoring guide ends with."""

import datetime
import json
import os
import shutil
import subprocess

import datafusion_mra as mra
import numpy as np
import pandas as pd
import pytest


def visits(days=60):
    day, shop, app = (index.ravel() for index in np.indices((days, 5, 3)))
    is_down = (shop == 2) & (app == 1) & (day >= 50) & (day < 53)
    counts = np.random.default_rng(1).poisson(np.where(is_down, 100, 1000))
    return pd.DataFrame(
        {"day": pd.Timestamp("2025-01-01") + pd.to_timedelta(day, "D"), "shop": shop, "app": app, "n": counts}
    )


def test_one_outage_is_one_row_unless_it_is_left_out():
    def found(**options):
        return mra.incidents(visits(), ["shop", "app"], "day", "sum(n)", **options).to_pandas()

    [row] = found(every="1 day", season=7).to_dict("records")
    assert (row["_region"], row["first_time"].day, row["last_time"].day, row["is_open"]) == (
        "shop=2, app=1",
        20,
        22,
        False,
    )
    assert row["impact"] == pytest.approx(-2700, rel=0.05)
    assert found(direction="up").empty
    assert found(min_impact=0.1).empty
    assert found(holidays=[datetime.date(2025, 2, 20), "2025-02-21", pd.Timestamp("2025-02-22")]).empty


def test_a_short_table_and_an_unfinished_day_get_a_notice():
    with pytest.warns(mra.Notice, match="the first 28 steps of 1 day are only learnt from, and the table has 20"):
        mra.incidents(visits(20), ["shop"], "day", "sum(n)")
    with pytest.warns(mra.Notice, match="the last step, 2025-02-09.*, has far less"):
        mra.incidents(visits(40).iloc[:-8], ["shop"], "day", "sum(n)")


def test_the_job_prints_only_what_is_new_and_what_has_ended(root, shell, tmp_path):
    def run(day, *options):
        command = ["sh", root / "docs/examples/alert.sh", root / "docs/examples/flights.parquet", day, *options]
        path = {"PATH": f"{shell.parent}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.run(
            command, cwd=tmp_path, env=os.environ | path, capture_output=True, text=True, check=True
        ).stdout

    quiet, new, lasting, ended = (run(f"2013-02-{day:02}") for day in range(7, 11))
    assert (quiet, lasting) == ("", "")
    assert new + ended in (root / "docs/what-broke.md").read_text(encoding="utf-8")
    assert new.startswith("New: all flights") and ended.startswith("Ended: all flights")
    # A second run of a day counts nothing twice.
    assert run("2013-02-08") == new
    assert json.loads(run("2013-02-08", "json"))["sentence"] == new.strip()
    # Nor does a day that the history holds, and the days that were left out are caught up on.
    shutil.rmtree(tmp_path / "cells")
    assert run("2013-02-07") + run("2013-02-06") + run("2013-02-10") == new + ended
    shutil.rmtree(tmp_path / "cells")
    assert run("2013-02-10") + run("2013-02-08") == ended + new
    shutil.rmtree(tmp_path / "cells")
    assert run("2014-01-01") == "Missing: there is no row for 2014-01-01.\n"
