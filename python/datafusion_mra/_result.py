"""The rows of a query."""

from __future__ import annotations

import html
import os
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


class Result:
    """The rows of a query that has run. It is an Arrow stream, and a notebook shows it as a picture above a table."""

    def __init__(self, sql: str, table: pa.Table) -> None:
        self.sql = sql
        """The query."""
        self._table = table

    def to_arrow(self) -> pa.Table:
        """The rows, not copied."""
        return self._table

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

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes a web page that stands alone. A `--` comment at the start of the query is its heading."""
        page = _native.report(self.sql, first_rows(self._table, _native.MOST_DRAWN), len(self))
        Path(path).write_text(page, encoding="utf-8")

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
        page = _native.cell(first_rows(self._table, _native.MOST_DRAWN), len(self), SHOWN_ROWS)
        # The frame keeps the page's styles apart from the notebook's. Its height is a guess until the page has loaded.
        height = min(140 + 27 * min(len(self), SHOWN_ROWS) + 40 * page.count("<svg"), 900)
        fit = "h=this.contentDocument.body.offsetHeight;if(h)this.style.height=h+4+'px'"
        return (
            f'<iframe title="Result" sandbox="allow-same-origin" style="width:100%;height:{height}px;border:0" '
            f'onload="let {fit}" srcdoc="{html.escape(page)}"></iframe>'
        )
