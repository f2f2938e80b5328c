"""Scores the statistics of the mra shell through SQL, and prints Markdown tables."""

import argparse
import math
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import alerts
import designs
import experiments
import explanations
import planted
import public
import series
from shell import Shell
from study import ROOT, Absent, Study, Table, with_table

PAGE = ROOT / "evaluation/results.md"

# Tables, by the names of their markers in the page.
Section = dict[str, Callable[[Study], Table]]


def searching(function: str) -> Section:
    return {
        f"{function}_false_alarms": partial(explanations.false_alarms, function=function),
        f"{function}_power": partial(explanations.power, function=function),
        f"{function}_flights": partial(planted.false_alarms, function=function),
        f"{function}_planted": partial(planted.overlap, function=function),
    }


SECTIONS: dict[str, Section] = {
    "ab_test": {"ab_test_level": experiments.ab_test_level, "ab_test_power": experiments.ab_test_power},
    "divergence": {"divergence": experiments.divergence},
    "designs": {
        "strata_and_percentiles": designs.strata_and_percentiles,
        "arms_and_looks": designs.arms_and_looks,
        "versus": designs.versus,
        "for_whom": designs.for_whom,
    },
    "sample_ratio": {"sample_ratio": experiments.sample_ratio},
    "trend_and_correlation": {"trend_and_correlation": series.trend_and_correlation},
    "anomalies": {"anomalies_simulated": series.anomalies, "nab": public.nab},
    "change_points": {
        "change_points_level": series.change_points_level,
        "change_points_power": series.change_points_power,
        "tcpd": public.tcpd,
    },
    "forecast": {"forecast_simulated": series.forecast, "m4": public.m4},
    "causal_impact": {"causal_impact_simulated": series.causal_impact, "impact": public.impact},
    "explain_change": searching("explain_change"),
    "root_causes": searching("root_causes") | {"incidents": public.incidents, "shop": public.shop},
    "explain_metric": searching("explain_metric"),
    "alerts": {"alerts_simulated": alerts.simulated, "alerts_flights": alerts.flights},
}
TABLES = {name: table for section in SECTIONS.values() for name, table in section.items()}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = f"{', '.join(SECTIONS)}, or the name of one table (default: all)"
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=choices)
    parser.add_argument("--mra", default="mra", metavar="PATH", help="a release build of the shell")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the public sets; see README.md")
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="of every draw (default: 1)")
    parser.add_argument("--trials-scale", type=float, default=1, metavar="X", help="multiplies the numbers of trials")
    parser.add_argument("--write", action="store_true", help="also put the tables into evaluation/results.md")
    options = parser.parse_args()
    if shutil.which(options.mra) is None:
        parser.error(f"{options.mra} is not an executable; pass the shell's path with --mra")
    if options.data and not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    if options.seed < 0:
        parser.error("--seed must be at least 0")
    if not 0 < options.trials_scale < math.inf:
        parser.error("--trials-scale must be a number above 0")
    for name in options.sections:
        if name not in SECTIONS and name not in TABLES:
            parser.error(f"there is no section named {name}; the choices are {', '.join(SECTIONS)}")
    return options


def main() -> None:
    options = parse_options()
    names = [name for asked in options.sections or SECTIONS for name in SECTIONS.get(asked, [asked])]
    with tempfile.TemporaryDirectory() as folder:
        study = Study(Shell(options.mra, Path(folder)), options.seed, options.trials_scale, options.data)
        for name in dict.fromkeys(names):
            start = time.perf_counter()
            try:
                table = TABLES[name](study)
            except Absent as reason:
                print(f"## {name}\n\nSkipped: {reason}.\n", flush=True)
                continue
            print(f"## {name}\n\n{table}\n", flush=True)
            print(f"{name} took {time.perf_counter() - start:.1f} s", file=sys.stderr)
            if options.write:
                try:
                    PAGE.write_text(with_table(PAGE.read_text(encoding="utf-8"), name, table), encoding="utf-8")
                except LookupError as error:
                    sys.exit(f"{PAGE}: {error}")


if __name__ == "__main__":
    main()
