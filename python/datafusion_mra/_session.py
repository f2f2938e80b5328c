"""A session: its tables, settings and transformations."""

import contextlib
import datetime
import inspect
import itertools
import operator
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar

import pyarrow as pa

from . import _native
from ._columns import CONVERSION_ERRORS
from ._families import Dimension, Schemas, spelt
from ._lakes import lake
from ._lazy import lazily
from ._native import Error, QueryError
from ._process import keep_in_children
from ._progress import ProgressBar
from ._quoting import fragment, fragments, identifier, literal
from ._result import Result
from ._tables import Tables
from ._termination import ending_cleanly
from ._transformations import Transformation

Function = TypeVar("Function", bound=Callable[..., Any])
Params = Mapping[str, Any] | Sequence[Any] | None


class Notice(UserWarning):
    """Something in a file was left out or read as NULL, such as a row of totals."""


def _path(path: str | os.PathLike[str]) -> str:
    """A path as SQL. A bare word would be a table's name."""
    text = os.fspath(path)
    return literal(text if any(mark in text for mark in "/\\") else f"./{text}")


def _plain(value: Any) -> Any:
    """A value of pandas or NumPy, or a collection of them, as Python's own."""
    if hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0 and not isinstance(value, str | bytes | Mapping):
        return [_plain(item) for item in value]
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    return value.astype("datetime64[us]").item() if type(value).__name__ == "datetime64" else value


def _parameters(params: Params) -> dict[str, pa.Array]:
    if isinstance(params, str):
        raise QueryError("params is a dict for $name, or a list for $1")
    named = params if isinstance(params, Mapping) else {str(at): value for at, value in enumerate(params or (), 1)}
    arrays = {}
    for name, value in named.items():
        try:
            arrays[name.removeprefix("$")] = pa.array([_plain(value)])
        except CONVERSION_ERRORS as error:
            raise QueryError(f"the parameter {name} is no SQL value: {error}") from error
    return arrays


def _callers_level() -> int:
    """The `stacklevel` of the first caller outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and (
        frame.f_globals.get("__package__") == __package__ or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    return level


class Session:
    """Tables, settings and transformations that last from one query to the next. Threads may share one."""

    def __init__(self, memory_limit: str | int | None = None, workers: Iterable[str] | None = None) -> None:
        """
        Args:
            memory_limit: Bytes, or a size such as `"4G"`. Past it a query spills to disk. Frames do not count. The
                default is most of the machine's or the container's memory.
            workers: The URLs of `mra worker` processes. `MRA_TOKEN` has their token, if they need one.
        """
        urls = workers.split(",") if isinstance(workers, str) else list(workers or ())
        self._native = _native.Session(None if memory_limit is None else str(memory_limit), urls)
        self._numbers = itertools.count(1)
        self._tables = Tables(self._native)
        keep_in_children(self._native, self)

    def register(self, name: str, table: object, *, lazy: bool = False) -> None:
        """Names a table, in place of any of that name.

        Args:
            table: A frame of pandas or Polars, a PyArrow table or dataset, a DuckDB relation, a `Result` or any other
                Arrow stream, which is read now. Or the path of a file, a folder or a glob, or a `DeltaTable` or a
                PyIceberg table at its version, which each query reads.
            lazy: Whether each query scans a LazyFrame or a dataset for the columns that it needs.
        """
        self._register(name, table, is_lent=False, is_lazy=lazy)

    def _register(self, name: str, table: object, *, is_lent: bool, is_lazy: bool = False) -> None:
        """A table that `is_lent` is needed only until the caller returns, so its columns need no copy."""
        # SQL turns a name without quotes into lower case.
        names = list({name, name.lower()})
        if source := self._source(table):
            for each in names:
                self.sql(f"CREATE OR REPLACE VIEW {identifier(each)} AS SELECT * FROM {source}")
                self._tables.forget(each)
        elif (is_lent or is_lazy) and (scanned := lazily(table)):
            self._tables.register_lazy(names, scanned)
        elif is_lazy:
            raise QueryError(
                f"lazy=True takes a LazyFrame or a dataset of plain types, not this {type(table).__name__}"
            )
        else:
            self._tables.register(names, table, is_lent=is_lent)

    def _source(self, table: object) -> str | None:
        """The SQL for a table that the engine reads by itself."""
        if found := lake(table):
            if found.store_options and "://" in found.location and not found.location.startswith("file:"):
                self._native.open_store(found.location, found.store_options)
            return found.sql
        return _path(table) if isinstance(table, str | os.PathLike) else None

    def deregister(self, name: str) -> None:
        """Forgets a table, if there is one of that name."""
        for each in {name, name.lower()}:
            self._native.deregister(each)
            self._tables.forget(each)

    def sql(self, query: str, params: Params = None) -> Result:
        """Runs the statements of `query` now, and returns the last one's rows.

        Args:
            params: A dict of values for `$name`, or a list for `$1`, `$2` and so on. They are never read as SQL.

        Raises:
            Error: A `QueryError`, a `FileError` or a `LimitError`, if the cause is one of those. An exception in your
                own transformation comes back as itself.
        """
        bar = ProgressBar()
        with self._running(query) as notices:
            try:
                rows, plan = self._native.run(query, _parameters(params), bar.update)
            finally:
                bar.clear()
            return Result(query, self._tables.restored(query, rows), notices, plan)

    def to_reader(self, query: str, params: Params = None) -> pa.RecordBatchReader:
        """Like `sql`, but the last statement's rows are computed as they are read, and none are held.

        A mistake in the query is raised now, and a later failure by the reader. Dropping the reader cancels the query.
        """
        with self._running(query):
            stream = self._native.stream(query, _parameters(params))
            first = stream.next()
        assert first is not None

        def batches() -> Iterator[pa.RecordBatch]:
            while True:
                with self._running(query):
                    batch = stream.next()
                if batch is None:
                    return
                yield from self._tables.unshared(pa.Table.from_batches([batch])).to_batches()

        return pa.RecordBatchReader.from_batches(first.schema, batches())

    def explain(self, query: str, params: Params = None) -> str:
        """The plan of a query, which is not run. Any statements before it are."""
        with self._running(query):
            return self._native.explain(query, _parameters(params))

    @contextlib.contextmanager
    def _running(self, query: str) -> Iterator[list[str]]:
        """Gives the list that will have the notices, which are also warnings."""
        notices: list[str] = []
        try:
            with ending_cleanly(self._native.remove_spill_files), self._tables.explaining(query):
                yield notices
        finally:
            notices.extend(self._native.take_notices())
            for notice in notices:
                warnings.warn(notice, Notice, stacklevel=_callers_level())

    def transformation(
        self, output: Mapping[str, str | pa.DataType], *, name: str | None = None, batched: bool = False
    ) -> Callable[[Function], Function]:
        """A decorator that makes a function a slice transformation, called in SQL as `name([day, cost])`.

        The function gets one slice's table as a `pyarrow.RecordBatch`, with a row for each value of the listed
        dimensions, in order. It sees only slices that the other predicates keep.

        It returns a dict of scalars or of equally long lists, any Arrow table,
        or `None` for no rows. Its further parameters take constants, as in `name([day, cost], window => 7)`.

        Args:
            output: The name and type of each column that it returns, such as `{"peak": "double"}`.
            name: Its name in SQL. By default it is the function's.
            batched: Whether it gets many slices at once: as `function(rows)` with a column `_slice` that numbers
                them, or as `function(rows, offsets)`. It returns a row for each slice, or any rows with their `_slice`.
        """

        def add(function: Function) -> Function:
            called = (name or function.__name__).lower()
            if not called.isidentifier():
                raise Error(f"{called!r} cannot be called from SQL; pass name=")
            made = Transformation(function, called, output, batched)
            self._native.add_transformation(
                called, inspect.getdoc(function) or "", made.constants, made.schema, made.steps
            )
            return function

        if callable(output):
            raise Error('name the columns that it makes, as in @session.transformation(output={"peak": "double"})')
        return add

    def crawl(
        self,
        table: object,
        regions: Schemas,
        *,
        aggregations: Mapping[str, str] | None = None,
        transformations: str | Iterable[str] | None = None,
        predicates: str | Iterable[str] | None = None,
        redundancy: Literal["most_general", "most_specific"] | None = None,
        nulls: bool = True,
        order_by: str | None = None,
        limit: int | None = None,
        params: Params = None,
    ) -> Result:
        """Runs the transformations on each region that passes the predicates.

        Args:
            table: Anything that `register` takes, or a registered name.
            regions: Such as `cube("device", "browser")` or `[["device"], []]`. Names are taken literally.
            aggregations: SQL by name, such as `{"n": "count(*)"}`.
            transformations: SQL, such as `["mix_rate(avg(cost), is_test)"]`.
            predicates: SQL, such as `["n >= 100"]`. Thresholds on counts and sums prune the search.
            redundancy: Which of two nested regions that both pass is kept.
            nulls: Whether to keep the regions in which an attribute is NULL.
            order_by: SQL, such as `"abs(surprise) DESC"`. With `limit`, it prunes too.
        """
        arguments = [spelt(regions), *_aggregations(aggregations)]
        arguments += [f"slice_transformations => {fragments(transformations)}"] if transformations else []
        arguments += [f"predicates => {fragments(predicates)}"] if predicates else []
        arguments += [f"redundancy => {literal(redundancy)}"] if redundancy else []
        arguments += [] if nulls else ["nulls => false"]
        ending = f" ORDER BY {fragment(order_by)}" if order_by else ""
        ending += "" if limit is None else f" LIMIT {operator.index(limit)}"
        return self._call("crawl", table, arguments, ending, params)

    def cells(
        self,
        table: object,
        dimensions: Iterable[Dimension],
        aggregations: Mapping[str, str] | None = None,
        *,
        params: Params = None,
    ) -> Result:
        """Adds a table up by some dimensions, in a form that can be stored, stacked and given to the other calls.

        Args:
            table: Anything that `register` takes, or a registered name.
            dimensions: The columns that later calls can split and filter by, taken literally.
            aggregations: SQL by name, such as `{"n": "count(*)"}`. Later calls name these, and take no others.
        """
        return self._call("cells", table, [_listed(dimensions), *_aggregations(aggregations)], "", params)

    def explain_change(
        self,
        table: object,
        dimensions: Iterable[Dimension],
        metric: str,
        is_test: str,
        *,
        aggregations: Mapping[str, str] | None = None,
        max_segments: int | None = None,
        min_segments: int | None = None,
        unit: str | None = None,
        factors: Mapping[str, str] | None = None,
        details: bool = False,
        params: Params = None,
    ) -> Result:
        """Why did the metric change? Gives a few segments that do not overlap and add up exactly.

        Args:
            table: Anything that `register` takes, or a registered name.
            dimensions: The columns that may explain it, taken literally. Numbers and dates get ranges.
            metric: SQL: a sum, a count, a distinct count, an `avg`, a ratio of those, a median or a percentile.
            is_test: SQL that is true for the rows after the change, and false for those before.
            min_segments: If fewer stand out from chance, the largest movers fill the list.
            unit: SQL for what rows move together by, such as a day, an order or a user.
            factors: SQL by name, whose product is the metric. Each gets a column with its part of the effect.
            details: Whether to add `p_value`, `control_rows` and `test_rows`.
        """
        arguments = [*_change(dimensions, metric, is_test), *_aggregations(aggregations), *_unit(unit)]
        arguments += [*_count("max_segments", max_segments), *_count("min_segments", min_segments)]
        arguments += [*_aggregations(factors, "factors"), *(["details => true"] if details else [])]
        return self._call("explain_change", table, arguments, " ORDER BY rank", params)

    def explain_metric(
        self,
        table: object,
        dimensions: Iterable[Dimension],
        metric: str,
        *,
        aggregations: Mapping[str, str] | None = None,
        max_segments: int | None = None,
        direction: Literal["high", "low", "both"] = "high",
        unit: str | None = None,
        params: Params = None,
    ) -> Result:
        """Who is it? Gives a few segments that do not overlap, where an `avg` or a ratio is unlike the rest's.

        See `explain_change` for the arguments.
        """
        arguments = [_listed(dimensions), f"metric => {fragment(metric)}", *_aggregations(aggregations), *_unit(unit)]
        arguments += [*_count("max_segments", max_segments), f"direction => {literal(direction)}"]
        return self._call("explain_metric", table, arguments, " ORDER BY rank", params)

    def root_causes(
        self,
        table: object,
        dimensions: Iterable[Dimension],
        metric: str,
        is_test: str,
        *,
        aggregations: Mapping[str, str] | None = None,
        max_causes: int | None = None,
        unit: str | None = None,
        params: Params = None,
    ) -> Result:
        """Where did it break? Gives the few regions that changed unlike the rest. See `explain_change` for the arguments."""
        arguments = [*_change(dimensions, metric, is_test), *_aggregations(aggregations), *_unit(unit)]
        arguments += _count("max_causes", max_causes)
        return self._call("root_causes", table, arguments, " ORDER BY rank", params)

    def incidents(
        self,
        table: object,
        dimensions: Iterable[Dimension],
        time: str,
        metric: str,
        *,
        alpha: float = 0.01,
        direction: Literal["both", "up", "down"] = "both",
        min_impact: float = 0,
        max_degree: int = 3,
        aggregations: Mapping[str, str] | None = None,
        every: str | None = None,
        season: int | None = None,
        holidays: Iterable[datetime.date | str] | None = None,
        details: bool = False,
        params: Params = None,
    ) -> Result:
        """What broke, where, and since when? Gives a row for each incident, however many regions it shows in.

        Args:
            table: Anything that `register` takes, or a registered name.
            dimensions: The columns whose regions are watched, taken literally.
            time: SQL for each row's step, such as a date or `date_trunc('hour', seen)`.
            metric: SQL: a sum, a count, an `avg` or a ratio of sums.
            alpha: The chance that a step of a quiet table opens any incident.
            min_impact: The least share of the whole metric that is worth a row.
            every: The length of a step, such as `"1 hour"`, where the times do not show it.
            holidays: Dates that are neither judged nor learnt from.
            details: Whether to add each incident's `series`, which a page draws.
        """
        arguments = [
            _listed(dimensions),
            f"time => {fragment(time)}",
            f"metric => {fragment(metric)}",
            *_aggregations(aggregations),
        ]
        given = {
            "alpha": alpha,
            "direction": direction,
            "min_impact": min_impact,
            "max_degree": max_degree,
            "every": every,
            "season": season,
        }
        arguments += [f"{name} => {literal(value)}" for name, value in given.items() if value is not None]
        if holidays is not None:
            arguments.append(f"holidays => [{', '.join(literal(day) for day in holidays)}]")
        arguments += ["details => true"] if details else []
        return self._call("incidents", table, arguments, " ORDER BY detected_time, abs(impact) DESC, _region", params)

    def profile(self, table: object) -> Result:
        """What does the table hold? Gives a row for each column, with a note on what would mislead a sum or a search.

        Args:
            table: Anything that `register` takes, or a registered name.
        """
        return self._call("profile", table, [], "", None)

    def _call(self, function: str, table: object, arguments: list[str], ending: str, params: Params) -> Result:
        with self._named(table) as source:
            return self.sql(f"SELECT * FROM {function}(" + ",\n  ".join([source, *arguments]) + f"){ending}", params)

    @contextlib.contextmanager
    def _named(self, table: object) -> Iterator[str]:
        if isinstance(table, str) and self._native.has_table(table):
            yield identifier(table)
        elif source := self._source(table):
            yield source
        else:
            name = next(name for number in self._numbers if not self._native.has_table(name := f"frame_{number}"))
            self._register(name, table, is_lent=True)
            try:
                yield name
            finally:
                self.deregister(name)


def _aggregations(aggregations: Mapping[str, str] | None, parameter: str = "aggregations") -> list[str]:
    if aggregations is not None and not isinstance(aggregations, Mapping):
        raise QueryError(f'{parameter} is a dict of names and SQL, such as {{"n": "count(*)"}}')
    entries = ", ".join(f"{identifier(name)}: {fragment(sql)}" for name, sql in (aggregations or {}).items())
    return [f"{parameter} => {{{entries}}}"] if entries else []


def _count(parameter: str, count: int | None) -> list[str]:
    return [] if count is None else [f"{parameter} => {operator.index(count)}"]


def _unit(unit: str | None) -> list[str]:
    return [] if unit is None else [f"unit => {fragment(unit)}"]


def _listed(dimensions: Iterable[Dimension]) -> str:
    return spelt([dimensions] if isinstance(dimensions, str) else dimensions)


def _change(dimensions: Iterable[Dimension], metric: str, is_test: str) -> list[str]:
    return [_listed(dimensions), f"metric => {fragment(metric)}", f"is_test => {fragment(is_test)}"]
