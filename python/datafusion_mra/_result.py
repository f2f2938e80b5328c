"""The rows of a query."""

from __future__ import annotations

import html
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from . import _native
from ._arrays import first_rows
from ._categories import for_pandas

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

SHOWN_ROWS = 15


@dataclass(frozen=True)
class Shown:
    """What a page is drawn from."""

    sql: str
    rows: pa.RecordBatch
    total_rows: int
    title: str | None
    sides: Sequence[str] | None
    formats: list[tuple[str, str]]
    notices: Sequence[str]


class Result:
    """The rows of a query that has run. It is an Arrow stream, and a notebook shows it as a picture above a table."""

    def __init__(self, sql: str, table: pa.Table, notices: Sequence[str] = (), plan: str = "") -> None:
        self.sql = sql
        """The query."""
        self._table = table
        self._notices = notices
        self._plan = plan
        self._title: str | None = None
        self._sides: Sequence[str] | None = None
        self._formats: dict[str, str] = {}

    def to_arrow(self) -> pa.Table:
        """The rows, not copied."""
        return self._table

    def to_reader(self) -> pa.RecordBatchReader:
        """The rows, a batch at a time. `Session.to_reader` gives those of a query without holding them."""
        return self._table.to_reader()

    def explain(self) -> str:
        """The plan that the query ran by."""
        return self._plan

    def to_pandas(self) -> pd.DataFrame:
        """The rows as a pandas frame. Integers among NULLs stay integers, since a float could merge two identifiers."""
        frame = for_pandas(self._table).to_pandas()
        for position, column in enumerate(self._table.columns):
            if pa.types.is_integer(column.type) and column.null_count:
                import pandas as pd

                nullable = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
                frame.isetitem(position, nullable.__from_arrow__(column))
            elif pa.types.is_dictionary(column.type) and getattr(column.type.value_type, "tz", None):
                # PyArrow drops the zone of categories.
                times = column.chunk(0).dictionary.to_pandas()
                frame.isetitem(position, frame.iloc[:, position].cat.rename_categories(times.array))
        return frame

    def to_polars(self) -> pl.DataFrame:
        """The rows as a Polars frame."""
        import polars as pl

        return pl.DataFrame(self._table)

    def styled(
        self,
        *,
        title: str | None = None,
        sides: Sequence[str] | None = None,
        formats: Mapping[str, str] | None = None,
    ) -> Result:
        """The same rows, with the words and the formats that its page, its summary and a notebook use.

        Args:
            title: Its heading. The default is the `--` comment above the query, and else one made from the finding.
            sides: The names of the control side and the test side, such as `("Budget", "Actual")`.
            formats: For a column or a metric, a format such as `"$,.0f"`, `".1%"` or `"$.3s"`.
        """
        if sides is not None and (isinstance(sides, str) or len(sides) != 2):
            raise _native.QueryError('sides is two names, such as ("Budget", "Actual")')
        if formats is not None and not isinstance(formats, Mapping):
            raise _native.QueryError('formats is a dict of names and formats, such as {"sum(cost)": "$,.0f"}')
        result = Result(self.sql, self._table, self._notices, self._plan)
        result._title = self._title if title is None else title
        result._sides = self._sides if sides is None else [str(side) for side in sides]
        result._formats = {**self._formats, **(formats or {})}
        return result

    def summary(self, *, sides: Sequence[str] | None = None, formats: Mapping[str, str] | None = None) -> str:
        """The finding in a few sentences of plain text. The arguments are those of `styled`."""
        return _native.summary(self.styled(sides=sides, formats=formats)._shown())

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        sides: Sequence[str] | None = None,
        formats: Mapping[str, str] | None = None,
    ) -> None:
        """Writes a web page that stands alone. The other arguments are those of `styled`."""
        report([self.styled(title=title, sides=sides, formats=formats)], path)

    def _shown(self) -> Shown:
        rows = first_rows(self._table, _native.MOST_DRAWN)
        sql = _native.without_passwords(self.sql)
        return Shown(sql, rows, len(self), self._title, self._sides, list(self._formats.items()), self._notices)

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return self._table.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __repr__(self) -> str:
        if not self._table.num_columns:
            return "Done."
        more = f"\n{len(self):,} rows, of which these are the first {SHOWN_ROWS}" if len(self) > SHOWN_ROWS else ""
        return _native.text(first_rows(self._table, SHOWN_ROWS)) + more

    def _repr_html_(self) -> str | None:
        if not self._table.num_columns:
            return None
        page = _native.cell(self._shown(), SHOWN_ROWS)
        # The frame keeps the page's styles apart from the notebook's. Its height is a guess until the page has loaded.
        height = min(140 + 27 * min(len(self), SHOWN_ROWS) + 40 * page.count("<svg"), 900)
        fit = "h=this.contentDocument.body.offsetHeight;if(h)this.style.height=h+4+'px'"
        return (
            f'<iframe title="Result" sandbox="allow-same-origin" style="width:100%;height:{height}px;border:0" '
            f'onload="let {fit}" srcdoc="{html.escape(page)}"></iframe>'
        )


def report(
    results: Iterable[Result],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    sides: Sequence[str] | None = None,
    formats: Mapping[str, str] | None = None,
) -> None:
    """Writes several results to one web page, under `title`. `sides` and `formats` go to those that have none."""
    shown = []
    for result in [results] if isinstance(results, Result) else results:
        if not isinstance(result, Result):
            raise _native.QueryError(f"a report is made of the results of queries, not of a {type(result).__name__}")
        shared = result.styled(sides=sides, formats=formats)
        shown.append(shared.styled(sides=result._sides, formats=result._formats)._shown())
    Path(path).write_text(_native.report(shown, title), encoding="utf-8")
