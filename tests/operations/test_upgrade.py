"""What the first release stored opens whole and carries on.

released.tar.gz was written by commit f150b81 and never changes. It has a data folder, its export,
and that server's answers. Each of the sessions pro, kf and auto got the fixes at 1 to 16 s with
ids, the one at 9 s late, and one stamped 5000 s, which was set aside. The last of pro's is far off.
"""

import json
import subprocess
import tarfile
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np
import pytest
import redis

from tests.servers import Cluster, Service

METHODS = ("pro", "kf", "auto")
PASSED_OVER = {9, 10}
"""By a late reading, so that today's code works it out again."""


def fix(t):
    return {"t": t, "y": [50 + 2e-5 * (t * 7 % 3), 1e-4 * t], "id": f"at-{t}"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(Path(__file__).with_name("released.tar.gz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def services(folder):
    """One on the data folder, and one on a cluster that was given the same keys."""
    with ExitStack() as stack:
        embedded = stack.enter_context(Service(folder))
        cluster = stack.enter_context(Cluster(folder))
        source, target = embedded.redis, redis.RedisCluster("127.0.0.1", cluster.nodes[0].port)
        for key in source.keys("prokf:{*:log"):
            target.rpush(key, *source.lrange(key, 0, -1))
        for key in source.keys("prokf:{*:spec") + source.keys("prokf:{*:ids"):
            target.set(key, source.get(key))
        names = "prokf:index:{#}:names"
        target.zadd(names, dict(source.zrange(names, 0, -1, withscores=True)))
        clustered = stack.enter_context(Service(folder / "other", "--redis-url", cluster.url))
        yield {"server": embedded, "cluster": clustered}
    assert "Traceback" not in embedded.log() + clustered.log()


@pytest.fixture(scope="module", params=["server", "cluster"])
def upgraded(request, services):
    with httpx.Client(base_url=services[request.param].url + "/v1", timeout=120) as http:
        yield http


def assert_holds(ours, theirs):
    """We may have more fields. Replays round differently from one processor to the next."""
    for name, value in theirs.items():
        if name in ("mean", "cov", "innovation", "nis", "log_likelihood") and value is not None:
            np.testing.assert_allclose(ours[name], value, rtol=1e-5, atol=1e-6)
        elif name != "session":
            assert ours[name] == (pytest.approx(value) if name in ("geo", "noise_scale") else value)


def assert_carries_on(http, session, method, folder):
    answers = json.loads((folder / "answers.json").read_text())[method]
    path = f"/sessions/{session}"
    assert_holds(http.get(path).json()["estimate"], answers["estimate"])
    history = http.get(f"{path}/history").json()["estimates"]
    for ours, theirs in zip(history, answers["history"], strict=True):
        if method == "auto" and ours["seq"] in PASSED_OVER:
            assert ours["mean"] == pytest.approx(theirs["mean"], abs=1)
        else:
            assert_holds(ours, theirs)
    assert http.post(f"{path}/observations", json=fix(9)).json()["status"] == "duplicate"

    following = http.post(f"{path}/observations", json=[fix(17), fix(14.5)]).json()
    assert [(e["seq"], e["status"]) for e in following] == [(18, "applied"), (19, "late")]
    if method == "kf":
        for ours, theirs in zip(following, answers["next"], strict=True):
            assert_holds(ours, theirs)
    if method != "pro":
        assert following[-1]["geo"]["lon"] == pytest.approx(17e-4, abs=5e-5)
    assert http.post(f"{path}/observations", json=fix(5001)).json()["restored"] == [12]


def test_questions_about_the_fleet(upgraded):
    def ids(**query):
        return [
            item["session"] for item in upgraded.get("/sessions", params=query).json()["sessions"]
        ]

    assert ids(bbox="-1,49,1,51") == ids(bbox="-180,-90,180,90") == ["auto", "kf", "pro"]
    assert ids(bbox="1,49,-1,51") == []
    assert (ids(surprising=True), ids(surprising=False)) == (["pro"], ["auto", "kf", "unstarted"])
    time.sleep(1.1)
    assert (len(ids(silent_for=1)), ids(silent_for=3600)) == (4, [])
    assert {item["received"] for item in upgraded.get("/sessions").json()["sessions"]} == {None}


@pytest.mark.parametrize("method", METHODS)
def test_a_stored_session(upgraded, folder, method):
    assert_carries_on(upgraded, method, method, folder)


def test_an_export(upgraded, services, folder):
    assert upgraded.delete("/sessions", params={"prefix": "pro"}).json() == {"deleted": 1}
    for session in ("kf", "auto", "unstarted"):
        upgraded.delete(f"/sessions/{session}").raise_for_status()
    url = str(upgraded.base_url).removesuffix("/v1/")
    command = [*services["server"].command[:3], "import", folder / "sessions.jsonl", "--url", url]
    subprocess.run(command, check=True)
    for method in METHODS:
        assert_carries_on(upgraded, method, method, folder)
    assert upgraded.post("/sessions/unstarted/observations", json=fix(1)).json()["seq"] == 1
