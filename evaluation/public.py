"""Scores on public sets, beside those of other methods. README.md describes the files."""

import json

import numpy as np
import pandas as pd
import scores
from scores import Region, Tally
from shell import quoted
from study import Study, Table, attempt, percent

F1_HEADER = ["Method", "Precision", "Recall", "F1"]


def f1_cells(tallies: list[Tally]) -> list[str]:
    total = sum(tallies, Tally())
    return [f"{score:.2f}" for score in (total.precision, total.recall, total.f1)]


def labelled(text: str) -> set[Region]:
    return {frozenset(region.split("&")) for region in text.split(";") if region}


def causes(study: Study, rows: pd.DataFrame, cases: pd.DataFrame, question: str) -> list[str]:
    tables = {case: study.shell.store(f"trial-{n}", part) for n, (case, part) in enumerate(rows.groupby("case_id"))}
    results = study.shell.queries(
        [
            f"SELECT _region FROM root_causes({tables[case]}, [{dimensions.replace(';', ', ')}], {question})"
            for case, dimensions in zip(cases.case_id, cases.dimensions, strict=True)
        ]
    )
    answers = (labelled(";".join(result["_region"]).replace(", ", "&")) for result in results)
    return f1_cells(list(map(scores.exact_regions, answers, map(labelled, cases.root_cause))))


def incidents(study: Study) -> Table:
    rows, cases = pd.read_parquet(study.file("incidents.parquet")), pd.read_csv(study.file("incident_labels.csv"))
    return Table(
        f"{len(cases)} video-stalling incidents, labelled by the RobustSpot authors. Only the exact region counts.",
        F1_HEADER,
        [["`root_causes`", *attempt(causes, study, rows, cases, "sum(stalled) / sum(viewers), minute = 0")]],
    )


def shop(study: Study) -> Table:
    cells = pd.read_parquet(study.file("shop.parquet"))
    cases = pd.read_csv(study.file("shop_labels.csv"), keep_default_na=False)
    rows = cells.melt(list(cells.columns.drop(["usual", "actual"])), var_name="side").astype({"value": float})
    truths = list(map(labelled, cases.root_cause))
    return Table(
        f"{len(cases)} cases of Squeeze's set B0: real volumes of a shop, with planted causes.",
        F1_HEADER,
        [["`root_causes`", *attempt(causes, study, rows, cases, "sum(value), side = 'actual'")]]
        + [
            [peer, *f1_cells(list(map(scores.exact_regions, map(labelled, cases[peer.lower()]), truths)))]
            for peer in ("RiskLoc", "Squeeze")
        ],
    )


def nab(study: Study) -> Table:
    rows = pd.read_parquet(study.file("nab.parquet"))
    labels = json.loads(study.file("nab_labels.json").read_text(encoding="utf-8"))
    series = {name: rows[rows.series == name].sort_values("ts") for name in labels}

    def steps(name: str, times: pd.Series) -> list[int]:
        return list((pd.to_datetime(times) - pd.Timestamp(0)) // pd.Timedelta(seconds=labels[name]["step_seconds"]))

    def tally(name: str, times: pd.Series) -> Tally:
        # The benchmark lets a detector learn from the first 15% of a series, up to 750 points, unscored.
        points = steps(name, series[name].ts)
        start = points[min(750, len(points) * 15 // 100)]
        windows = [steps(name, pd.Series(window)) for window in labels[name]["windows"]]
        flags = [step for step in steps(name, times) if step >= start]
        return scores.alarms_in_windows(flags, [(first, last) for first, last in windows if last >= start])

    def ours() -> list[str]:
        statements = []
        for number, (name, points) in enumerate(series.items()):
            # Some series are stamped a little off their step.
            even = points.assign(ts=points.ts.dt.floor(f"{labels[name]['step_seconds']}s"))
            table = study.shell.store(f"trial-{number}", even)
            statements.append(f"SELECT ts FROM crawl({table}, [[]], [anomalies(ts, avg(value))]) WHERE is_anomaly")
        return f1_cells(list(map(tally, series, (result.ts for result in study.shell.queries(statements)))))

    def theirs(column: str) -> list[str]:
        return f1_cells([tally(name, points.ts[points[column]]) for name, points in series.items()])

    count = sum(tally(name, points.ts[:0]).labels for name, points in series.items())
    return Table(
        f"{len(series)} series of the Numenta Anomaly Benchmark, with {count} labelled incidents.",
        F1_HEADER,
        [
            ["`anomalies`", *attempt(ours)],
            ["Twitter's detector", *theirs("twitter")],
            ["Numenta's detector", *theirs("numenta")],
        ],
    )


def tcpd(study: Study) -> Table:
    table = quoted(study.file("tcpd.parquet"))
    labels = json.loads(study.file("tcpd_labels.json").read_text(encoding="utf-8"))

    def cells(by_series: dict[str, float]) -> list[str]:
        worst = min(by_series, key=lambda name: by_series[name])
        return [f"{np.mean(list(by_series.values())):.2f}", f"{by_series[worst]:.2f}, on `{worst}`"]

    def ours() -> list[str]:
        found = study.shell.crawl(table, "change_points(t, sum(value))", "dataset", "t IS NOT NULL")
        return cells(
            {name: scores.change_point_f1(found.t[found.dataset == name], labels[name]["marks"]) for name in labels}
        )

    return Table(
        f"{len(labels)} series of the Turing Change Point Dataset.",
        ["Method", "Mean F1", "Worst F1"],
        [
            ["`change_points`", *attempt(ours)],
            ["Binary segmentation", *cells({name: label["binseg_f1"] for name, label in labels.items()})],
        ],
    )


def m4(study: Study) -> Table:
    sets = {name: pd.read_parquet(study.file(f"m4_{name.lower()}.parquet")) for name in ("Hourly", "Weekly")}

    def cells(name: str, options: str, lag: int) -> list[str]:
        rows = sets[name].sort_values(["series", "t"])
        past, actual = rows[~rows.held_out], rows[rows.held_out]
        ahead = actual.groupby("series").cumcount()
        call = f"forecast(t, sum(value), {ahead.max() + 1}{options})"
        result = study.shell.crawl(study.shell.store("past", past), call, "series")
        ours = actual.merge(result, "left", ["series", "t"])
        repeated = actual.assign(t=actual.t - lag * (ahead // lag + 1))[["series", "t"]]
        naive = repeated.merge(past, "left")
        errors = [f"{scores.smape(values, ours.value):.2f}" for values in (ours.forecast, naive.value)]
        return [f"{rows.series.nunique()}", *errors, percent(ours.value.between(ours.lower, ours.upper))]

    return Table(
        "Series of the M4 competition. The naive forecast repeats the last day of hours, or the last week's value.",
        ["Set", "Series", "sMAPE", "Naive sMAPE", "% inside the 95% interval"],
        [
            ["Hourly, `season => 24`", *attempt(cells, "Hourly", ", season => 24", 24)],
            ["Weekly", *attempt(cells, "Weekly", "", 1)],
            ["Weekly, `season => 52`", *attempt(cells, "Weekly", ", season => 52", 1)],
        ],
    )


def impact(study: Study) -> Table:
    rows = pd.read_parquet(study.file("impact.parquet"))
    cases = pd.read_csv(study.file("impact_labels.csv"), index_col="scenario")

    def cells(name: str) -> list[str]:
        points, theirs = rows[rows.scenario == name].dropna(axis="columns", how="all"), cases.loc[name]
        controls = ", ".join(f"sum({column})" for column in points.columns.drop(["scenario", "t", "y"]))
        options = f", controls => [{controls}]" if controls else ""
        options += f", season => {theirs.season:.0f}" if theirs.season > 1 else ""
        call = f"causal_impact(t, sum(y), {theirs.intervention:.0f}{options}, summary => true)"
        ours = study.shell.crawl(study.shell.store("points", points), call, "scenario").iloc[0]
        return [f"{each.effect:.2f} ({each.lower:.2f} to {each.upper:.2f})" for each in (ours, theirs)]

    return Table(
        "The mean effect and its 95% interval, on series that have published results from R's CausalImpact.",
        ["Series", "`causal_impact`", "R"],
        [[f"`{name}`", *attempt(cells, name)] for name in cases.index],
    )
