"""One query, in a session of its own."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import signature
from typing import Concatenate, ParamSpec

import pyarrow as pa

from ._result import Result
from ._session import Params, Session

Arguments = ParamSpec("Arguments")


def sql(query: str, /, params: Params = None, **tables: object) -> Result:
    """Runs SQL. Each keyword names a table: a frame, an Arrow stream or a path.

    >>> mra.sql("SELECT * FROM crawl(ads, cube(device), aggregations => {n: count(*)})", ads=frame)
    """
    return _with_tables(tables).sql(query, params)


def to_reader(query: str, /, params: Params = None, **tables: object) -> pa.RecordBatchReader:
    """Like `sql`, but the rows are computed as they are read, and none are held. Do not edit a frame meanwhile."""
    return _with_tables(tables).to_reader(query, params)


def explain(query: str, /, params: Params = None, **tables: object) -> str:
    """The plan that `sql` would run."""
    return _with_tables(tables).explain(query, params)


def _with_tables(tables: Mapping[str, object]) -> Session:
    session = Session()
    for name, table in tables.items():
        session._register(name, table, is_lent=True)
    return session


def _alone(method: Callable[Concatenate[Session, Arguments], Result]) -> Callable[Arguments, Result]:
    @wraps(method, assigned=("__name__", "__doc__"))
    def function(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return method(Session(), *arguments, **keywords)

    # Help and completion would otherwise show `self`.
    whole = signature(method)
    function.__dict__["__signature__"] = whole.replace(parameters=list(whole.parameters.values())[1:])
    function.__qualname__ = method.__name__
    return function


cells = _alone(Session.cells)
crawl = _alone(Session.crawl)
explain_change = _alone(Session.explain_change)
explain_metric = _alone(Session.explain_metric)
incidents = _alone(Session.incidents)
profile = _alone(Session.profile)
root_causes = _alone(Session.root_causes)
