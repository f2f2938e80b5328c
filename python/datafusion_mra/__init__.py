"""Multi-Relational Algebra: one query searches every combination of dimensions for the slices that matter.

>>> import datafusion_mra as mra
>>> mra.explain_change(orders, ["country", "device", "age"], metric="avg(bought)", is_test="day >= '2025-06-01'")

`sql`, `crawl`, `explain_change`, `explain_metric`, `root_causes`, `incidents`, `profile` and `cells` each run one query on
frames or files. `to_reader` streams a query's rows, and `explain` shows its plan. `report` puts results on a page. A `Session` keeps tables, settings and your own transformations.
"""

from ._calls import (
    cells,
    crawl,
    explain,
    explain_change,
    explain_metric,
    incidents,
    profile,
    root_causes,
    sql,
    to_reader,
)
from ._families import Bins, Family, bins, cube, rollup
from ._native import Error, FileError, LimitError, QueryError, __version__
from ._result import Result, report
from ._session import Notice, Session

__all__ = [
    "Bins",
    "Error",
    "Family",
    "FileError",
    "LimitError",
    "Notice",
    "QueryError",
    "Result",
    "Session",
    "__version__",
    "bins",
    "cells",
    "crawl",
    "cube",
    "explain",
    "explain_change",
    "explain_metric",
    "incidents",
    "profile",
    "report",
    "rollup",
    "root_causes",
    "sql",
    "to_reader",
]
