"""S3 and web servers on loopback. `scripts/test` runs these in a network namespace that has nothing else."""

import fcntl
import functools
import gzip
import http.server
import io
import socket
import struct
import threading
import warnings
import zipfile

import boto3
import datafusion_mra as mra
import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from moto.server import ThreadedMotoServer
from pyiceberg.catalog.sql import SqlCatalog

pytestmark = pytest.mark.skipif(
    [name for _, name in socket.if_nameindex() if name.startswith(("e", "w", "veth"))] != [],
    reason="needs a network of its own",
)

ENDPOINT = "http://127.0.0.1:9000"
KEYS = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b", "AWS_ENDPOINT_URL": ENDPOINT, "AWS_ALLOW_HTTP": "true"}
SALES = pa.table({"region": ["N", "S"] * 50, "sales": range(100)})


def parquet(table):
    pq.write_table(table, sink := io.BytesIO())
    return sink.getvalue()


def zipped(**members):
    with zipfile.ZipFile(sink := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return sink.getvalue()


FILES = {
    "all/month=1/a b.csv": b"Export\n\nregion;sales\nN;1.000,5\nS;2,5\nTotal;1.003,0\n",
    "all/month=2/a.csv.gz": gzip.compress(b"Region,sales\nN,7\n"),
    "all/month=3/000000_0": parquet(SALES),
    "all/month=4/a.parquet": parquet(SALES),
    "all/month=4/b.jsonl": b'{"region": "W", "sales": 1}\n',
    "all/month=4/empty.csv": b"",
    "all/_SUCCESS": b"",
    "all/_old/a.csv": b"region,sales\nX,1\n",
    "all/_old/a.parquet": parquet(SALES),
    "all2/a.csv": b"region,sales\nX,1\n",
    "some.zip": zipped(a="n\n1\n", b="n\n2\n"),
    "large.csv": b"n,text\n" + b"".join(b"%d,%s\n" % (i, b"x" * 1000) for i in range(9000)),
}


@pytest.fixture(scope="module", autouse=True)
def loopback():
    set_flags, is_up = 0x8914, 0x41
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH22x", b"lo", is_up))


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    """With no region, datafusion-cli would ask AWS for the bucket's, and fail here."""
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION", "AWS_PROFILE", "AWS_ENDPOINT"):
        monkeypatch.delenv(name, raising=False)
    for name, value in KEYS.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="module")
def bucket(loopback):
    server = ThreadedMotoServer("127.0.0.1", 9000, verbose=False)
    server.start()
    client = boto3.client("s3", "us-east-1", endpoint_url=ENDPOINT, aws_access_key_id="a", aws_secret_access_key="b")
    client.create_bucket(Bucket="shop")
    for key, body in FILES.items():
        client.put_object(Bucket="shop", Key=key, Body=body)
    yield client
    server.stop()


@pytest.fixture
def folder(tmp_path):
    for name, body in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(body)
    return tmp_path


@pytest.fixture
def serve():
    servers = []

    def start(handler):
        servers.append(server := http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return f"http://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def read(source, root):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = mra.sql(f"SELECT * FROM {source.format(root)}").to_arrow()
    notices = sorted(str(one.message).replace(str(root), "") for one in caught if one.category is mra.Notice)
    return table.schema, sorted(map(repr, table.to_pylist())), notices


def test_s3_is_read_as_a_disk_is(bucket, folder):
    names = [
        "all",
        "all/",
        "all/*/*.csv*",
        "all/**/*.parquet",
        "all/month=[13]/*",
        "all/month=1/a b.csv",
        "all/month=3/000000_0",
    ]
    sources = [f"'{{}}/{name}'" for name in [*names, "some.zip", "some.zip/b.csv", "large.csv"]]
    for source in [*sources, "read_csv('{}/all/*/*.csv', totals => 'keep')", "crawl('{}/all', cube(month))"]:
        assert read(source, "s3://shop") == read(source, folder), source


def test_a_web_server_is_read_as_a_disk_is(serve, folder):
    url = serve(functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder))
    for name in ["all/month=1/a b.csv", "some.zip", "large.csv"]:
        assert read(f"'{{}}/{name}'", url) == read(f"'{{}}/{name}'", folder)
    assert len(mra.sql(f"SELECT * FROM '{url}/all2/a.csv?signature=1'")) == 1
    for name, words in [
        ("none.csv", "was not found"),
        ("all/*.csv", "does not list"),
        ("all/month=4/a.parquet", "download it"),
    ]:
        with pytest.raises(mra.FileError, match=words):
            mra.sql(f"SELECT * FROM '{url}/{name}'")


def test_a_view_follows_remote_files(bucket):
    session = mra.Session()
    for rows in (1, 2):
        bucket.put_object(Bucket="shop", Key="changing/a.csv", Body=f"n\n{rows}\n")
        session.sql("CREATE VIEW v AS SELECT * FROM 's3://shop/changing'" if rows == 1 else "SELECT 1")
        assert session.sql("SELECT n FROM v").to_arrow()["n"].to_pylist() == [rows]


def test_statements_that_open_a_store_ask_only_its_endpoint(bucket):
    session = mra.Session()
    session.sql("COPY (SELECT 5 AS n) TO 's3://shop/out/a.parquet'")
    session.sql("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://shop/out/' OPTIONS ('aws.region' 'x')")
    assert session.sql("SELECT n FROM t").to_arrow()["n"].to_pylist() == [5]
    with pytest.raises(mra.Error, match="NoSuchBucket"):
        session.sql("CREATE EXTERNAL TABLE u STORED AS PARQUET LOCATION 's3://none/out/'")


def test_lakes_on_s3_go_to_workers(bucket, workers, tmp_path, monkeypatch):
    options = KEYS | {"AWS_REGION": "us-east-1"}
    deltalake.write_deltalake("s3://shop/delta", SALES, partition_by=["region"], storage_options=options)
    delta = deltalake.DeltaTable("s3://shop/delta", storage_options=options)
    delta.delete("sales < 10")
    properties = {
        "s3.endpoint": ENDPOINT,
        "s3.access-key-id": "a",
        "s3.secret-access-key": "b",
        "s3.region": "us-east-1",
    }
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse="s3://shop", **properties)
    catalog.create_namespace("n")
    iceberg = catalog.create_table("n.t", SALES.schema)
    iceberg.append(SALES)
    iceberg.delete("sales < 10")
    session = mra.Session(workers=workers)
    session.sql("SET cluster.rows_per_task = 1")
    for path, total, travels in [
        ("delta", 4905, True),
        ("n/t", 4905, True),
        ("all/month=4/*.parquet", 4950, True),
        ("all2", 1, False),
    ]:
        got = session.sql(f"SELECT sum(sales) AS n FROM 's3://shop/{path}'")
        assert (got.to_arrow()["n"].to_pylist(), "DistributedExec" in got.explain()) == ([total], travels)
    for path in ("delta/region=N", "delta/*/*.parquet", "n/t/data", "n/**/*.parquet"):
        with pytest.raises(mra.FileError, match="table 's3://shop/(delta|n/t)'"):
            session.sql(f"SELECT * FROM 's3://shop/{path}'")
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    assert [len(mra.sql("SELECT * FROM t", t=table)) for table in (delta, iceberg)] == [90, 90]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("deny", "denies access"),
        ("fail", "500"),
        ("stall", "timed out"),
        ("cut", "cannot read"),
        ("change", "has changed"),
    ],
)
def test_a_store_that_misbehaves_gives_an_error(serve, monkeypatch, fault, words):
    body, ended = b"n\n" + b"1\n" * 1000, threading.Event()

    class Store(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self, size=None):
            self.send_response({"deny": 403, "fail": 500}.get(fault, 200))
            self.send_header("Content-Length", str(size or len(body)))
            self.send_header("Last-Modified", "Wed, 01 Jan 2025 00:00:00 GMT")
            self.send_header("ETag", '"1"')
            self.end_headers()

        def do_GET(self):
            self.do_HEAD(100 if fault == "change" else None)
            self.wfile.write(body[:100])
            self.wfile.flush()
            ended.wait(30 if fault == "stall" else 0)

    monkeypatch.setenv("AWS_ENDPOINT_URL", serve(Store))
    monkeypatch.setenv("AWS_TIMEOUT", "300ms")
    try:
        with pytest.raises(mra.FileError, match=f"(?s)(?=.*s3://shop/a.csv).*{words}"):
            mra.sql("SELECT count(*) FROM 's3://shop/a.csv'")
    finally:
        ended.set()
