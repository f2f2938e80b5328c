"""Names and values as SQL that can only be a name or a value."""

import datetime as dt
import math
import numbers
from collections.abc import Iterable
from decimal import Decimal

from ._native import Error


def identifier(name: object) -> str:
    return '"' + str(name).replace('"', '""') + '"'


def literal(value: object) -> str:
    match value:
        case str():
            return "'" + value.replace("'", "''") + "'"
        case dt.datetime():
            return f"{'TIMESTAMPTZ' if value.tzinfo else 'TIMESTAMP'} '{value.isoformat()}'"
        case dt.date():
            return f"DATE '{value.isoformat()}'"
        case numbers.Integral():
            return str(int(value))
        case numbers.Real() | Decimal() if math.isfinite(value):
            return repr(float(value))
    raise Error(f"expected a number, a date or text, not {value!r}")


def fragment(sql: str) -> str:
    """The user's own SQL, closed off so that a comment at its end hides nothing after it."""
    if not isinstance(sql, str):
        raise Error(f"expected SQL as text, not {sql!r}")
    return f"{sql}\n" if "--" in sql else sql


def fragments(items: str | Iterable[str]) -> str:
    return "[" + ", ".join(map(fragment, [items] if isinstance(items, str) else items)) + "]"
