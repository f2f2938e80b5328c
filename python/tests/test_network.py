"""A cluster of processes in network namespaces, joined by a bridge. `scripts/test` gives these a network of their own."""

import concurrent.futures
import contextlib
import http.client
import itertools
import os
import re
import signal
import socket
import subprocess
import threading

import pytest

pytestmark = pytest.mark.skipif(
    [name for _, name in socket.if_nameindex() if name.startswith(("e", "w", "veth"))] != [],
    reason="needs a network of its own",
)

ENVIRONMENT = os.environ | {"MRA_TOKEN": "sesame", "RUST_LOG": "mra_distributed=debug"}
HOSTS = itertools.count(2)
PATIENCE = 240
# Its rows are many times what a pipe and the network's buffers hold.
CRAWL = """SET cluster.rows_per_task = 1000;
    SELECT a, b, c, d, n FROM crawl('t.parquet', cube(a, b, c, d), aggregations => {n: count(*)});"""
# What the log says as each phase begins. The last begins with the first row.
PHASES = {
    "scan": "/1/. has started",
    "survey": "CrawlScanExec has finished",
    "scatter": "CrawlSurveyExec has finished",
    "search": "CrawlScatterExec has finished",
    "output": None,
}


def run(command):
    subprocess.run(command.split(), check=True)


@pytest.fixture(scope="module")
def folder(shell, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    rows = "SELECT value % 41 AS a, value % 37 AS b, value % 31 AS c, value % 7 AS d FROM range(200000)"
    copy = f"COPY ({rows}) TO 't.parquet' OPTIONS (max_row_group_size 10000)"
    subprocess.run([shell, "-q", "-c", copy], cwd=folder, check=True)
    for command in ("link add hub type bridge", "address add 10.77.0.1/24 dev hub", "link set hub up"):
        run(f"ip {command}")
    yield folder
    run("ip link delete hub")


class Worker:
    def __init__(self, shell, log):
        number = next(HOSTS)
        self.host, self.link = f"10.77.0.{number}", f"link{number}"
        self.url = f"http://{self.host}:7700"
        start = f"""echo; read _; ip link set lo up; ip address add {self.host}/24 dev uplink; ip link set uplink up
            exec "$0" worker --threads 1 --listen {self.host}:7700"""
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        self.process = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", start, shell], env=ENVIRONMENT, text=True, **pipes
        )
        self.process.stdout.readline()
        run(f"ip link add {self.link} master hub up type veth peer name uplink netns {self.process.pid}")
        print(file=self.process.stdin, flush=True)
        assert "Listening" in self.process.stdout.readline()
        self.reader = threading.Thread(target=lambda: [log(line) for line in self.process.stderr])
        self.reader.start()

    def suffer(self, fault):
        if fault == "cut off":
            run(f"ip link set {self.link} nomaster")
        else:
            self.process.send_signal(signal.Signals[fault])

    def close(self):
        self.process.kill()
        self.reader.join()
        self.process.communicate()


@contextlib.contextmanager
def cluster(shell, count, log=lambda line: None):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(contextlib.closing(Worker(shell, log))) for _ in range(count)]


def start(shell, folder, workers, sql):
    flags = ["--workers", ",".join(worker.url for worker in workers)] if workers else []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    return subprocess.Popen([shell, "-q", "--format", "csv", *flags, "-c", sql], cwd=folder, env=ENVIRONMENT, **pipes)


def test_every_fault_in_every_phase_gives_all_the_rows_or_an_error(shell, folder):
    expected = sorted(start(shell, folder, [], CRAWL.partition(";")[2]).communicate()[0].splitlines())
    assert len(expected) > 200_000
    # A lost worker takes a while to notice, so the next case starts meanwhile.
    starting = threading.Lock()

    def case(fault, phase):
        begun, first = threading.Event(), b""

        def log(line):
            if PHASES[phase] and re.search(PHASES[phase], line):
                begun.set()

        with contextlib.ExitStack() as stack:
            with starting:
                workers = stack.enter_context(cluster(shell, 3, log))
                query = start(shell, folder, workers, CRAWL)
                stack.callback(query.kill)
                if PHASES[phase]:
                    assert begun.wait(PATIENCE)
                else:
                    first = query.stdout.readline()
                workers[1].suffer(fault)
            printed, said = query.communicate(timeout=PATIENCE)
            if query.returncode == 0:
                assert sorted((first + printed).splitlines()) == expected, (fault, phase)
            else:
                # Only a query that has given rows may fail, and not for a worker that was asked to stop.
                assert first + printed and fault != "SIGTERM", (fault, phase, said)
                assert b"is down or out of reach" in said, (fault, phase, said)
            if fault == "SIGTERM":
                assert workers[1].process.wait(PATIENCE) == 0
            return f"{workers[1].url} is down" in said.decode() and b"runs again" in said

    cases = list(itertools.product(["SIGSTOP", "cut off", "SIGKILL", "SIGTERM"], PHASES))
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        ran_again = dict(zip(cases, pool.map(lambda both: case(*both), cases), strict=True))
    assert all(ran_again[fault, "scan"] for fault in ("SIGSTOP", "cut off", "SIGKILL")), ran_again


def test_a_worker_that_is_lost_after_it_has_sent_its_rows_fails_nothing(shell, folder):
    """The other worker's link is so slow that the query is still running."""
    sql = "SET cluster.rows_per_task = 1000; SELECT a * 1000000 + b * 10000 + c * 100 + d AS x FROM 't.parquet';"
    with cluster(shell, 2) as (done, slow):
        run(f"nsenter --net -t {slow.process.pid} tc qdisc add dev uplink root tbf rate 1mbit burst 32k latency 100ms")
        query = start(shell, folder, [done, slow], sql)
        first = b"".join(query.stdout.readline() for _ in range(150_000))
        done.suffer("SIGKILL")
        printed, said = query.communicate(timeout=PATIENCE)
    assert (query.returncode, said, len((first + printed).splitlines())) == (0, b"", 200_001)


def test_a_table_in_memory_may_take_long_to_reach_a_worker(shell, folder):
    """The worker's half is 2.4 MB, which takes twice the ten seconds that datafusion-distributed waits."""
    sql = """CREATE TABLE t AS SELECT value AS x FROM range(600000); SET cluster.rows_per_task = 1000;
        SELECT count(*) AS n FROM t WHERE x % 2 = 0;"""
    with cluster(shell, 2) as workers:
        run(f"tc qdisc add dev {workers[1].link} root tbf rate 1mbit burst 32k latency 100ms")
        assert start(shell, folder, workers, sql).communicate(timeout=PATIENCE) == (b"n\n300000\n", b"")


def test_a_name_is_looked_up_for_each_query(shell, folder):
    hosts = folder / "hosts"
    hosts.touch()
    script = 'mount --bind hosts /etc/hosts; exec "$0" -q --format csv --workers dns://workers.test:7700'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with cluster(shell, 3) as workers:
        hosts.write_text(f"{workers[0].host} workers.test\n")
        command = ["unshare", "--mount", "sh", "-c", script, shell]
        with subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, **pipes) as session:
            for listed in (workers[:1], workers[1:], workers):
                hosts.write_text("".join(f"{worker.host} workers.test\n" for worker in listed))
                before = [tasks_of(worker) for worker in workers]
                sql = "SET cluster.rows_per_task = 1000; SELECT count(*) AS n FROM 't.parquet' WHERE a + b >= 0;"
                print(sql, file=session.stdin, flush=True)
                assert [session.stdout.readline() for _ in range(2)] == ["n\n", "200000\n"]
                assert [worker for worker, old in zip(workers, before, strict=True) if tasks_of(worker) > old] == listed


def tasks_of(worker):
    with contextlib.closing(http.client.HTTPConnection(worker.host, 7700)) as connection:
        connection.request("GET", "/metrics")
        return int(re.search(rb"^mra_worker_tasks_total (\d+)", connection.getresponse().read(), re.MULTILINE)[1])
