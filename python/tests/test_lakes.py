"""Delta and Iceberg tables, as deltalake and PyIceberg write them. What they cannot write is added by the formats' rules."""

import datetime as dt
import json
import random
import shutil
import struct
import uuid
import zlib
from decimal import Decimal

import datafusion_mra as mra
import deltalake
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table.snapshots import Operation, Snapshot, Summary
from pyiceberg.table.update import AddSnapshotUpdate, SetSnapshotRefUpdate
from pyiceberg.transforms import BucketTransform, DayTransform
from pyiceberg.typedef import Record
from pyiceberg.types import LongType, StringType

SHOPS = ["a b", "é/%41=+", "c", None]


def sales(start=0, count=400):
    ids = range(start, start + count)
    return pa.table(
        {
            "id": pa.array(ids, pa.int32()),
            "shop": [SHOPS[i % 4] for i in ids],
            "seen": pa.array(
                [dt.datetime(2025, 1, 1 + i // 200, 0, 0, i % 60, i) for i in ids], pa.timestamp("us", "UTC")
            ),
            "price": pa.array([Decimal(i) / 4 for i in ids], pa.decimal128(9, 2)),
            "score": [float("nan") if i % 97 == 0 else i / 7 for i in ids],
        }
    )


def rows(result):
    table = result.to_arrow() if hasattr(result, "to_arrow") else result
    return sorted(repr(row) for row in table.to_pylist())


def same(source, expected, ending="", columns="*", session=None):
    got = (session or mra).sql(f"SELECT {columns} FROM {source} {ending}")
    assert rows(got) == rows(mra.sql(f"SELECT {columns} FROM t {ending}", t=expected)), ending
    return got


def files_read(result):
    return result.explain().count(".parquet") + 99 * result.explain().count(", ...")


def roaring(positions):
    """The portable form of a 64-bit bitmap, for under 4,096 positions below 65,536."""
    head = struct.pack("<QIIIHHI", 1, 0, 12346, 1, 0, len(positions) - 1, 16)
    return head + struct.pack(f"<{len(positions)}H", *sorted(positions))


def commit(folder, *actions):
    version = len(list((folder / "_delta_log").glob("*.json")))
    (folder / "_delta_log").mkdir(parents=True, exist_ok=True)
    (folder / f"_delta_log/{version:020}.json").write_text("\n".join(json.dumps(action) for action in actions))


def protocol(*features):
    return {
        "protocol": {
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": features,
            "writerFeatures": features,
        }
    }


def first_action(folder, kind):
    actions = map(json.loads, (folder / f"_delta_log/{0:020}.json").read_text().splitlines())
    return next(action[kind] for action in actions if kind in action)


def with_deletion_vector(folder, table, positions):
    deltalake.write_deltalake(folder, table, writer_properties=deltalake.WriterProperties(max_row_group_size=100))
    added, vector = first_action(folder, "add"), struct.pack("<I", 1681511377) + roaring(positions)
    (folder / "vector.bin").write_bytes(
        b"\1" + struct.pack(">I", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
    )
    where = {"storageType": "p", "pathOrInlineDv": (folder / "vector.bin").as_uri(), "offset": 1}
    descriptor = where | {"sizeInBytes": len(vector), "cardinality": len(positions)}
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(folder, protocol("deletionVectors"), {"remove": removed}, {"add": added | {"deletionVector": descriptor}})


@pytest.fixture
def catalog(tmp_path):
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("shop")
    yield catalog
    catalog.close()


@pytest.fixture(params=["delta", "iceberg"])
def three_days(request, tmp_path, catalog):
    """A table with a file for each shop and day."""
    if request.param == "delta":
        for day in range(3):
            deltalake.write_deltalake(tmp_path / "t", sales(200 * day, 200), mode="append", partition_by=["shop"])
        deltalake.DeltaTable(tmp_path / "t").create_checkpoint()
        return tmp_path / "t"
    table = catalog.create_table("shop.t", sales().schema)
    with table.update_spec() as spec:
        spec.add_identity("shop").add_field("seen", DayTransform())
    table.append(sales(0, 600))
    return tmp_path / "shop/t"


def test_a_filter_skips_files_and_loses_no_row(three_days):
    source, all_rows = f"'{three_days}'", sales(0, 600)
    for condition, most in [
        ("shop = 'é/%41=+'", 3),
        ("shop IS NULL", 3),
        ("id >= 400", 4),
        ("shop IN ('c', 'a b', 'x', 'y') AND 100 > id", 2),
        ("seen >= '2025-01-03T00:00:00Z'", 4),
        ("price < 10 AND shop <> 'c'", 3),
        ("id < 0", 0),
    ]:
        assert files_read(same(source, all_rows, f"WHERE {condition}")) <= most, condition
    simple = ["id = 199", "id > 399", "id <= 200", "shop < 'c'", "shop IS NOT NULL", "score > 1000", "price = 49.75"]
    simple += ["seen > '2025-01-01T00:00:59.000178Z'", "length(shop) = 1", "id + 1 = 200"]
    rng = random.Random(1)
    for _ in range(25):
        a, b, c = (f"{rng.choice(['', 'NOT '])}({rng.choice(simple)})" for _ in range(3))
        same(source, all_rows, f"WHERE ({a} {rng.choice(['AND', 'OR'])} {b}) {rng.choice(['AND', 'OR'])} {c}", "id")


def test_a_table_that_was_copied_is_read_where_it_is(three_days, tmp_path):
    shutil.move(three_days, tmp_path / "new place")
    same(f"'{tmp_path}/new place'", sales(0, 600))


def test_the_files_inside_a_table_are_refused_by_its_name(three_days):
    for path in [
        f"{three_days}/**/*.parquet",
        next(three_days.glob("**/shop=c/**/*.parquet")),
        f"{three_days.parent}/**/*.parquet",
    ]:
        with pytest.raises(mra.FileError, match=f"(Delta|Iceberg) table '{three_days}'"):
            mra.sql(f"SELECT count(*) FROM '{path}'")


def test_a_file_that_is_gone_is_an_error(three_days):
    next(three_days.glob("**/shop=c/**/*.parquet")).unlink()
    with pytest.raises(mra.FileError, match="shop=c.* is missing"):
        mra.sql(f"SELECT count(*) FROM '{three_days}'")


def test_delta_versions_and_a_view_that_follows_them(tmp_path):
    deltalake.write_deltalake(tmp_path, sales())
    session, first = mra.Session(), deltalake.DeltaTable(tmp_path)
    session.register("now", tmp_path)
    session.register("then", first)
    deltalake.DeltaTable(tmp_path).delete("id < 100")
    deltalake.write_deltalake(
        tmp_path, sales(400).append_column("more", [[1] * 400]), mode="append", schema_mode="merge"
    )
    same("now", sales(100, 700), session=session)
    same('"then"', sales(), session=session)
    same(f"read_delta('{tmp_path}', version => 1)", sales(100, 300))
    assert rows(mra.sql(f"SELECT count(*) AS n, count(more) AS m FROM '{tmp_path}'")) == ["{'n': 700, 'm': 400}"]
    assert len(mra.crawl(first, [["shop"]], aggregations={"n": "count(*)"})) == 4
    with pytest.raises(mra.FileError, match="no version 9; its last is 2"):
        mra.sql(f"SELECT * FROM read_delta('{tmp_path}', version => 9)")


def test_a_deletion_vector_holds_under_every_shortcut(tmp_path, workers):
    deleted = [*range(150), 151, 260, 399]
    with_deletion_vector(tmp_path, sales(), deleted)
    live = sales().filter(~pc.field("id").isin(deleted))
    local, cluster = mra.Session(), mra.Session(workers=workers)
    local.sql(
        "SET datafusion.execution.parquet.pushdown_filters = true; SET datafusion.optimizer.repartition_file_min_size = 1"
    )
    cluster.sql("SET cluster.rows_per_task = 1")
    for session in (local, cluster):
        same(f"'{tmp_path}'", live, "", "count(*) AS n, min(id) AS a, max(id) AS b", session)
        same(f"'{tmp_path}'", live, "ORDER BY id DESC LIMIT 3", session=session)
        got = same(f"'{tmp_path}'", live, "GROUP BY 1", "shop, sum(price) AS p", session)
        assert ("DistributedExec" in got.explain()) == (session is cluster)
        first = session.sql(f"SELECT id FROM '{tmp_path}' WHERE id >= 0 LIMIT 60").to_arrow()["id"].to_pylist()
        assert len(first) == 60 and not set(first) & set(deleted)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_delta_columns_that_were_renamed(tmp_path, mode):
    def field(name, kind, number):
        ids = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
        return {"name": name, "type": kind, "nullable": True, "metadata": ids}

    def stored(number, kind):
        return pa.field(
            f"col-{number}" if mode == "name" else f"x{number}", kind, metadata={"PARQUET:field_id": str(number)}
        )

    inner = pa.struct([stored(4, pa.string())])
    schema = pa.schema([stored(1, pa.int64()), stored(3, inner)])
    pq.write_table(pa.table([[7], pa.array([("Oslo",)], inner)], schema=schema), tmp_path / "a.parquet")
    fields = [
        field("n", "long", 1),
        field("year", "integer", 2),
        field("at", {"type": "struct", "fields": [field("city", "string", 4)]}, 3),
    ]
    metadata = {
        "id": str(uuid.uuid4()),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": ["year"],
        "configuration": {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "4"},
    }
    added = {"path": "a.parquet", "size": (tmp_path / "a.parquet").stat().st_size, "partitionValues": {"col-2": "2025"}}
    commit(
        tmp_path,
        protocol("columnMapping"),
        {"metaData": metadata},
        {"add": added | {"modificationTime": 1, "dataChange": True}},
    )
    got = mra.sql(f"SELECT * FROM '{tmp_path}' WHERE year = 2025 AND n > 1").to_arrow().to_pylist()
    assert got == [{"n": 7, "year": 2025, "at": {"city": "Oslo"}}]


def test_what_delta_has_and_cannot_be_honoured_is_named(tmp_path):
    deltalake.write_deltalake(tmp_path, sales())
    commit(tmp_path, {"add": first_action(tmp_path, "add") | {"path": "s3://elsewhere/a.parquet"}})
    with pytest.raises(mra.FileError, match="another store, 's3://elsewhere/a.parquet'"):
        mra.sql(f"SELECT * FROM '{tmp_path}'")
    commit(tmp_path, protocol("timeCrystals"))
    with pytest.raises(mra.FileError, match="timeCrystals"):
        mra.sql(f"SELECT * FROM '{tmp_path}'")


def test_iceberg_columns_are_known_by_their_ids(catalog):
    first = pa.table(
        {"a": ["x"], "b": ["y"], "n": pa.array([1], pa.int32()), "s": [[{"p": 1, "q": 2}]], "gone": ["old"]}
    )
    table = catalog.create_table("shop.t", first.schema)
    assert len(mra.sql("SELECT * FROM t", t=table)) == 0
    table.append(first)
    snapshot = table.current_snapshot().snapshot_id
    for change in [
        lambda schema: schema.rename_column("a", "c").rename_column("s.element.p", "r").delete_column("gone"),
        lambda schema: schema.rename_column("b", "a").update_column("n", LongType()),
        lambda schema: schema.rename_column("c", "b").add_column("gone", StringType()),
    ]:
        with table.update_schema() as schema:
            change(schema)
    now = {"b": "x", "a": "y", "n": 1, "s": [{"r": 1, "q": 2}], "gone": None}
    assert mra.sql("SELECT * FROM t WHERE a = 'y' AND gone IS NULL AND n = 1", t=table).to_arrow().to_pylist() == [now]
    later = {"b": "v", "a": "w", "n": 2**40, "s": [], "gone": "new"}
    table.append(pa.Table.from_pylist([later], table.schema().as_arrow()))
    assert mra.sql(f"SELECT * FROM '{table.location()}' ORDER BY n").to_arrow().to_pylist() == [now, later]
    same(f"read_iceberg('{table.location()}', snapshot => {snapshot})", first)
    with pytest.raises(mra.FileError, match=f"no snapshot 5; its last are .*{snapshot}"):
        mra.sql(f"SELECT * FROM read_iceberg('{table.location()}', snapshot => 5)")


def test_iceberg_buckets_and_files_without_ids(catalog, tmp_path):
    table = catalog.create_table("shop.t", sales().schema)
    pq.write_table(sales(), tmp_path / "plain.parquet")
    table.add_files([str(tmp_path / "plain.parquet")])
    with table.update_spec() as spec:
        spec.add_field("id", BucketTransform(4))
    table.append(sales(400))
    with table.update_schema() as schema:
        schema.rename_column("shop", "store")
    expected = sales(0, 800).rename_columns({"shop": "store"})
    same(f"'{table.location()}'", expected)
    assert files_read(same(f"'{table.location()}'", expected, "WHERE id = 555")) == 1


def test_iceberg_filters_on_a_widened_column_and_on_an_odd_partition(catalog):
    first = pa.table({"n": pa.array([1, 9], pa.int32()), "Ship Mode": ["Air", "Sea"], "2nd": ["a", "b"]})
    table = catalog.create_table("shop.t", first.schema)
    with table.update_spec() as spec:
        spec.add_identity("Ship Mode").add_identity("2nd").add_identity("n")
    table.append(first)
    with table.update_schema() as schema:
        schema.update_column("n", LongType())
    wider = first.cast(table.schema().as_arrow())
    table.append(wider)
    for condition in ["n > 8", "n <> 1", "n = 9", "\"Ship Mode\" = 'Air'", '"Ship Mode" IS NOT NULL', "\"2nd\" = 'a'"]:
        assert len(same(f"'{table.location()}'", pa.concat_tables([wider] * 2), f"WHERE {condition}")) >= 2


def add_deletes(table, *files):
    """Commits delete files, each given as a table of its rows and the rest of its manifest entry."""

    class Writer(manifest.ManifestWriterV2):
        def content(self):
            return manifest.ManifestContent.DELETES

        @property
        def _meta(self):
            return super()._meta | {"content": "deletes"}

    parent, number, snapshot = (
        table.current_snapshot(),
        table.metadata.next_sequence_number(),
        table.metadata.new_snapshot_id(),
    )
    paths = [f"{table.location()}/metadata/{snapshot}-{name}.avro" for name in ("deletes", "list")]
    with Writer(table.spec(), table.schema(), table.io.new_output(paths[0]), snapshot, "null") as writer:
        for deleted, entry in files:
            path = f"{table.location()}/data/{uuid.uuid4()}.parquet"
            pq.write_table(deleted, path.removeprefix("file://"))
            sizes = {"record_count": len(deleted), "file_size_in_bytes": len(table.io.new_input(path))}
            entry = (
                {"file_path": path, "file_format": manifest.FileFormat.PARQUET, "partition": Record()} | sizes | entry
            )
            writer.add(
                manifest.ManifestEntry.from_args(
                    status=1, snapshot_id=snapshot, data_file=manifest.DataFile.from_args(**entry)
                )
            )
    with manifest.write_manifest_list(
        2, table.io.new_output(paths[1]), snapshot, parent.snapshot_id, number, "null"
    ) as listed:
        listed.add_manifests([writer.to_manifest_file(), *parent.manifests(table.io)])
    added = Snapshot(
        snapshot_id=snapshot,
        parent_snapshot_id=parent.snapshot_id,
        sequence_number=number,
        manifest_list=paths[1],
        summary=Summary(Operation.DELETE),
        schema_id=table.schema().schema_id,
    )
    table._do_commit(
        (AddSnapshotUpdate(snapshot=added), SetSnapshotRefUpdate(ref_name="main", type="branch", snapshot_id=snapshot)),
        (),
    )


def test_iceberg_delete_files_take_only_earlier_rows(catalog, workers):
    table = catalog.create_table("shop.t", sales().schema)
    table.append(sales())
    path = next(iter(table.scan().plan_files())).file.file_path
    keys = pa.table(
        [["c", None]], schema=pa.schema([pa.field("shop", pa.string(), metadata={"PARQUET:field_id": "2"})])
    )
    add_deletes(
        table,
        (pa.table({"file_path": [path] * 3 + ["other"], "pos": [0, 1, 397, 4]}), {"content": 1}),
        (keys, {"content": 2, "equality_ids": [2]}),
    )
    table.append(sales(400, 8))
    live = sales(0, 408).filter(pa.array([i >= 400 or (i % 4 < 2 and i not in (0, 1, 397)) for i in range(408)]))
    cluster = mra.Session(workers=workers)
    cluster.sql("SET cluster.rows_per_task = 1")
    for session in (mra.Session(), cluster):
        same(f"'{table.location()}'", live, session=session)
        same(f"'{table.location()}'", live, "", "count(*) AS n", session)
        got = same(f"'{table.location()}'", live, "WHERE id > 2", "sum(price) AS p", session)
        assert ("DistributedExec" in got.explain()) == (session is cluster)
    add_deletes(table, (keys, {"content": 2, "equality_ids": [2], "file_format": manifest.FileFormat.ORC}))
    with pytest.raises(mra.FileError, match="(?i)orc delete files"):
        mra.sql("SELECT * FROM t", t=table)


def test_two_iceberg_metadata_files_of_one_version_are_not_guessed_between(catalog, tmp_path):
    table = catalog.create_table("shop.t", sales().schema)
    table.append(sales())
    shutil.copy(table.metadata_location.removeprefix("file://"), tmp_path / "shop/t/metadata/00001-lost.metadata.json")
    with pytest.raises(mra.FileError, match="several metadata files of version 1"):
        mra.sql(f"SELECT * FROM '{table.location()}'")
    same(f"read_iceberg('{table.metadata_location}')", sales())
