"""A table of `deltalake` or PyIceberg, as the SQL that reads the same version of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ._frames import is_instance
from ._quoting import literal

_ICEBERG_OPTIONS = {
    "client.access-key-id": "aws_access_key_id",
    "client.secret-access-key": "aws_secret_access_key",
    "client.session-token": "aws_session_token",
    "client.region": "aws_region",
    "s3.access-key-id": "aws_access_key_id",
    "s3.secret-access-key": "aws_secret_access_key",
    "s3.session-token": "aws_session_token",
    "s3.region": "aws_region",
    "s3.endpoint": "aws_endpoint",
}


class Lake(NamedTuple):
    """What the engine needs to read a table itself."""

    sql: str
    location: str
    store_options: list[tuple[str, str]]


def lake(table: Any) -> Lake | None:
    """`None` for any other object."""
    if is_instance(table, "deltalake", "DeltaTable"):
        # A DeltaTable has no public way to the options that it was opened with.
        options = getattr(table, "_storage_options", None) or {}
        sql = f"read_delta({literal(table.table_uri)}, version => {table.version()})"
        return Lake(sql, table.table_uri, list(options.items()))
    if is_instance(table, "pyiceberg.table", "Table"):
        location = table.metadata_location
        return Lake(f"read_iceberg({literal(location)})", location, _of_iceberg(table.io.properties))
    return None


def _of_iceberg(properties: Mapping[str, Any]) -> list[tuple[str, str]]:
    options = {ours: str(properties[theirs]) for theirs, ours in _ICEBERG_OPTIONS.items() if properties.get(theirs)}
    if options.get("aws_endpoint", "").startswith("http://"):
        options["aws_allow_http"] = "true"
    return list(options.items())
