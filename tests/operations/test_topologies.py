"""Redis Cluster, Sentinel and TLS, as real processes."""

import json
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from redis.crc import key_slot

from prokf_client import Client
from tests.servers import Cluster, Redis, Service, free_port, replicated, wait_until
from tests.specs import walk


def service_on(folder, url):
    (folder / "walk.json").write_text(json.dumps(walk()))
    return Service(folder, "--redis-url", url, "--warm", "walk.json")


def test_a_slot_moves_under_load(tmp_path):
    with ExitStack() as stack:
        cluster = stack.enter_context(Cluster(tmp_path))
        nodes = cluster.nodes
        # A plain URL is enough: the service finds that it is a cluster.
        service = stack.enter_context(service_on(tmp_path, nodes[0].url))
        client, names, done = (
            Client(service.url, retry_for=30),
            [f"s{k}" for k in range(12)],
            threading.Event(),
        )
        client.observe_fleet([{"session": name, "y": 1, "t": 0} for name in names], spec=walk())

        def write():
            rounds = 0
            while not done.is_set():
                results = client.observe_fleet({"session": name, "y": 1, "t": 0} for name in names)
                assert {result.status for result in results} <= {"applied", "duplicate"}
                rounds += 1
            return rounds

        with client.session("s0").stream(after=0) as stream, ThreadPoolExecutor() as pool:
            writers, slot = [pool.submit(write) for _ in range(2)], key_slot(b"s0")
            home = slot * 3 // 16384
            try:
                for hop in range(3):
                    cluster.move(slot, nodes[(home + hop + 1) % 3], pause=0.1)
                    done.wait(0.3)
            finally:
                done.set()
            total = 1 + sum(writer.result() for writer in writers)
            assert [stream.receive(timeout=30).seq for _ in range(total)] == list(
                range(1, total + 1)
            )
        assert {
            name: estimate.seq for name, estimate in client.sessions().items()
        } == dict.fromkeys(names, total)
        assert all(node.client.dbsize() for node in nodes)
        client.session("s0").delete()
        nodes[2].kill()
        wait_until(lambda: not service.is_ready())
    assert "Traceback" not in service.log()


def test_a_sentinel_failover(tmp_path):
    with replicated(tmp_path) as (master, sentinel), service_on(tmp_path, sentinel.url) as service:
        session = Client(service.url, retry_for=90).session("level", walk())
        with session.stream() as stream:
            session.observe(1, t=1)
            session.observe(5, t=2)
            master.client.set("replicated", 1)
            assert master.client.wait(1, 4000) == 1
            master.kill()
            assert session.observe(3, t=3).mean == pytest.approx([3.142857])
            assert [stream.receive(timeout=30).seq for _ in range(3)] == [1, 2, 3]


@pytest.mark.skipif(
    not (shutil.which("openssl") and shutil.which("redis-server")),
    reason="needs openssl and redis-server",
)
def test_tls_with_a_password(tmp_path):
    cert, key, port = tmp_path / "cert.pem", tmp_path / "key.pem", free_port()
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=redis"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert]
    subprocess.run(command, check=True, capture_output=True)
    flags = ["--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key]
    flags += ["--tls-auth-clients", "no", "--requirepass", "p@ss/word"]
    url = f"rediss://:p%40ss%2Fword@127.0.0.1:{port}?ssl_ca_certs={cert}"
    with Redis(tmp_path / "redis", *flags), service_on(tmp_path, url) as service:
        session = Client(service.url).session("level", walk())
        with session.stream() as stream:
            assert session.observe(1, t=1) == stream.receive(timeout=30)
