import math
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import run
import scores
import searches
from shell import Shell
from study import Table, attempt, with_table


def test_only_exact_regions_count_and_cases_are_pooled():
    a, ab, c = frozenset({"a=1"}), frozenset({"a=1", "b=2"}), frozenset({"c=3"})
    total = scores.exact_regions({a, c}, {ab, c}) + scores.exact_regions(set(), {a})
    assert (total.precision, total.recall, total.f1) == pytest.approx((1 / 2, 1 / 3, 2 / 5))
    assert scores.exact_regions(set(), set()).f1 == 0


def test_near_flags_are_one_alarm():
    # The alarms are 7 to 10, 14, and 30 to 32, which touches two windows.
    windows = [(10, 12), (28, 30), (32, 35), (50, 60)]
    assert scores.alarms_in_windows([14, 7, 10, 30, 32], windows) == scores.Tally(answers=3, right=2, labels=4, found=3)


def test_a_change_matches_one_label_within_the_margin():
    assert scores.matches([10], [9, 11]) == 1
    assert scores.matches([15, 36], [10, 30]) == 1
    # With the start, precision is 2/3, and the annotators' recalls are 2/3 and 1.
    assert scores.change_point_f1([22, 70], [[20, 40], []]) == pytest.approx(20 / 27)
    assert scores.change_point_f1([], [[]]) == 1


@pytest.mark.parametrize(
    ("named", "both", "expected"), [(20, 20, 1), (20, 10, 1 / 3), (80, 0, 1), (0, 0, 0), (100, 20, 1 / 5)]
)
def test_overlap_with_20_planted_rows_of_100(named, both, expected):
    assert scores.overlap(named, 20, both, 100) == pytest.approx(expected)


def test_smape():
    assert scores.smape([110, 0, 0, -1], [90, 0, 5, 3]) == pytest.approx((20 + 0 + 200 + 200) / 4)
    assert math.isnan(scores.smape([math.nan, 1], [1, 1]))


def test_a_table_replaces_only_what_is_between_its_markers():
    a, b, end = "<!-- evaluation: a -->", "<!-- evaluation: b -->", "<!-- /evaluation -->"
    table = Table("New", ["x", "y", "z"], [["1", "refused"]])
    shown = "New\n\n| x | y | z |\n| --- | ---: | ---: |\n| 1 | refused | refused |"
    after = f"{end}\nProse\n{b}\nKept\n{end}"
    assert with_table(f"{a}\nOld\n{after}", "a", table) == f"{a}\n{shown}\n{after}"
    with pytest.raises(LookupError):
        with_table(f"{a}\nProse\n{b}\n{end}", "a", table)


def test_the_page_has_a_marker_for_each_table():
    assert re.findall(r"<!-- evaluation: (\w+) -->", run.PAGE.read_text(encoding="utf-8")) == list(run.TABLES)


def test_a_refusal_fills_its_cell_and_a_plain_cause_is_found(shell, tmp_path):
    engine = Shell(str(shell), tmp_path)
    assert attempt(engine.query, "SELECT * FROM no_such_function()") == ["refused"]
    usual = np.random.default_rng(1).normal(100, 10, 800)
    rows = [(f"s{n % 8}", n >= 400, usual[n] + 100 * (n >= 400 and n % 8 == 3)) for n in range(800)]
    tables = [engine.store("sales", pd.DataFrame(rows, columns=["shop", "later", "y"]))]
    for function in ["explain_change", "root_causes"]:
        answers = searches.search(engine, function, tables, "[shop], avg(y), later")
        assert searches.overlaps(engine, tables, answers, "shop IN ('s3', 's4')") == [0.5]


def test_the_command_prints_tables_and_skips_absent_data(root, shell, tmp_path):
    options = ["--mra", shell, "--data", tmp_path, "--trials-scale", "0.01", "change_points_power", "tcpd"]
    printed = subprocess.check_output([sys.executable, root / "evaluation/run.py", *options], text=True)
    assert "| 1 of 2 sd in 200 days | 100 |" in printed
    assert "refused" not in printed
    assert "has no tcpd.parquet" in printed
