"""One query, in a session of its own."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Concatenate, ParamSpec

from ._result import Result
from ._session import Params, Session

Arguments = ParamSpec("Arguments")


def sql(query: str, /, params: Params = None, **tables: object) -> Result:
    """Runs SQL. Each keyword names a table: a frame, an Arrow stream or a path.

    >>> mra.sql("SELECT * FROM crawl(ads, cube(device), aggregations => {n: count(*)})", ads=frame)
    """
    session = Session()
    for name, table in tables.items():
        session._register(name, table, is_lent=True)
    return session.sql(query, params)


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
