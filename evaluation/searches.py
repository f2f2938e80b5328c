"""Calls the three functions that name parts of a table, and holds their answers against a planted part."""

from collections.abc import Sequence

import pandas as pd
import scores
from shell import Shell, quoted


def search(shell: Shell, function: str, tables: Sequence[str], arguments: str) -> list[pd.DataFrame]:
    """The segments or causes in each table, each with a `condition` in SQL."""
    results = shell.queries([f"SELECT * FROM {function}({table}, {arguments})" for table in tables])
    if function == "root_causes":
        return [result.assign(condition=list(map(condition, result["_region"]))) for result in results]
    return [result[~result.segment.isin(["(all)", "(rest)"])] for result in results]


def condition(region: str) -> str:
    attributes = (attribute.split("=", 1) for attribute in region.split(", "))
    return " AND ".join(f"CAST({name} AS varchar) = {quoted(value)}" for name, value in attributes)


def overlaps(shell: Shell, tables: Sequence[str], answers: Sequence[pd.DataFrame], planted: str) -> list[float]:
    """How well all of an answer's parts together fit the rows for which `planted` is true."""
    statements = [
        f"""SELECT count_if(is_named) AS named, count_if(is_planted) AS planted,
              count_if(is_named AND is_planted) AS shared, count(*) AS total
            FROM (SELECT ({") OR (".join(["false", *answer.condition])}) AS is_named, {planted} AS is_planted
                  FROM {table})"""
        for table, answer in zip(tables, answers, strict=True)
    ]
    return [scores.overlap(*counts.iloc[0]) for counts in shell.queries(statements)]
