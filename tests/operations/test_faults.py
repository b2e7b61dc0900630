"""Several workers on one Redis that stalls, fills up and restarts."""

import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from prokf_client import Client
from tests.api.test_refusals import assert_refused
from tests.api.test_sessions import metric
from tests.servers import Redis, Service, wait_until
from tests.specs import ALL_METHODS, assert_same_state, walk
from tests.tracks.support import Track


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis")) as redis:
        yield redis


@pytest.fixture(scope="module")
def replicas(tmp_path_factory, redis):
    folder = tmp_path_factory.mktemp("replicas")
    flags = "--redis-url", redis.url
    with Service(folder / "a", *flags, "--workers", 2) as a, Service(folder / "b", *flags) as b:
        yield a, b
    assert "Traceback" not in a.log() + b.log()


@pytest.mark.parametrize("method", ALL_METHODS)
def test_racing_writers(replicas, name, method):
    sessions = [Client(service.url).session(name, walk(method)) for service in replicas]
    with sessions[1].stream() as stream, ThreadPoolExecutor(9) as pool:
        replies = list(pool.map(lambda k: sessions[k % 2].observe(1, t=0), range(9)))
        events = [stream.receive(timeout=30) for _ in range(9)]
    assert events == sorted(replies, key=lambda estimate: estimate.seq)
    assert_same_state(events[-1], Track(walk(method)).observe_many([{"y": [1], "t": 0}] * 9)[-1])
    if method == "kf":
        assert (events[-1].mean[0], events[-1].cov[0][0]) == pytest.approx((0.9, 0.1))


def test_a_recreated_session_does_not_match_a_stale_cache(replicas, name):
    here, there = (Client(service.url) for service in replicas)
    stale = there.session(name, walk())
    here.session(name).delete()
    plane = walk(motion={"type": "random_walk", "axes": 2, "noise": 1}, initial=None)
    here.session(name, plane)
    assert stale.observe([3, 4], t=1).mean == [3, 4]


def test_metrics_add_up_across_workers(replicas, name):
    url = replicas[0].url

    def steps():
        with httpx.Client(base_url=url, verify=False) as http:
            return metric(http, 'prokf_steps_total{method="kf"}'), metric(
                http, "prokf_surprises_total"
            )

    Client(url).session(name, walk())
    before = steps()
    path = f"{url}/v1/sessions/{name}/update"
    with ThreadPoolExecutor(8) as pool:
        list(
            pool.map(
                lambda _: httpx.post(path, json={"y": [0]}, verify=False, timeout=60), range(40)
            )
        )
    httpx.post(path, json={"y": [99]})
    wait_until(lambda: steps() == (before[0] + 41, before[1] + 1), 5)
    assert {steps() for _ in range(6)} == {(before[0] + 41, before[1] + 1)}


@pytest.mark.parametrize("fault", ["down", "stalled", "full"])
def test_an_outage_is_a_503_and_needs_no_restart(redis, replicas, name, fault):
    service = replicas[1]
    session = Client(service.url).session(name, walk())
    with session.stream() as stream, httpx.Client(base_url=service.url, timeout=10) as http:
        session.observe(1, t=1)
        begin, end = {
            "down": (redis.kill, redis.start),
            "stalled": (
                lambda: redis.process.send_signal(signal.SIGSTOP),
                lambda: redis.process.send_signal(signal.SIGCONT),
            ),
            "full": (
                lambda: redis.client.config_set("maxmemory", 1),
                lambda: redis.client.config_set("maxmemory", 0),
            ),
        }[fault]
        begin()
        try:
            refused = http.post(
                f"/v1/sessions/{name}/observations", json={"y": [5], "t": 2, "id": "x"}
            )
            assert_refused(refused, 503, "Redis")
            assert refused.headers["retry-after"]
            assert (http.get("/readyz").status_code, http.get("/healthz").status_code) == (503, 200)
        finally:
            end()
        wait_until(service.is_ready)
        session.observe(5, t=2, id="x")
        assert session.observe(3, t=3).mean == pytest.approx([3.142857])
        assert [stream.receive(timeout=30).seq for _ in range(3)] == [1, 2, 3]
