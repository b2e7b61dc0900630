"""What a failover loses under steady steps. `make chaos` runs every kind, and prints the losses."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from threading import Event

import pytest
import redis

from prokf.store.cluster import slot_of
from prokf_client import Client, Estimate
from tests.operations.test_topologies import service_on
from tests.servers import Cluster, ClusterNode, Redis, replicated, wait_until
from tests.specs import assert_same_state, walk
from tests.tracks.support import Track

SESSIONS = [f"steady-{number}" for number in range(6)]
SPEC = walk(history=5000)
MOST_SECONDS_LOST = 2
KINDS = ["sentinel-planned", "sentinel-killed", "cluster-planned", "cluster-killed"]


@contextmanager
def behind_sentinel(folder, is_planned):
    """A second replica keeps the failover going after the first is promoted.

    Gives the URL, and a function that fails over and returns once the old master is out of use.
    """
    with replicated(folder) as (master, sentinel), ExitStack() as stack:
        flags = "--requirepass", "pw", "--masterauth", "pw", "--replicaof", "127.0.0.1", master.port
        stack.enter_context(Redis(folder / "second", *flags))
        wait_until(lambda: master.client.info().get("slave1", {}).get("state") == "online")
        sentinel.client.execute_command("SENTINEL", "RESET", "main")

        def replicas():
            known = sentinel.client.sentinel_slaves("main")
            return [one for one in known if one.get("master-link-status") == "ok"]

        wait_until(lambda: len(replicas()) == 2)
        grants = "+sentinel|master +sentinel|get-master-addr-by-name +subscribe &*"
        sentinel.client.execute_command("ACL", "SETUSER", "asker", "on", ">pass", *grants.split())
        sentinel.client.execute_command("ACL", "SETUSER", "default", "resetpass", ">other")
        sentinel.client = redis.Redis("127.0.0.1", sentinel.port, password="other", protocol=2)

        def fail_over():
            if is_planned:
                sentinel.client.execute_command("SENTINEL", "FAILOVER", "main")
            else:
                master.kill()
            wait_until(lambda: sentinel.client.sentinel_master("main")["port"] != master.port)
            if is_planned:
                wait_until(lambda: master.client.info()["role"] == "slave", what="the demotion")

        yield f"{sentinel.url}?sentinel_username=asker&sentinel_password=pass", fail_over


@contextmanager
def in_a_cluster(folder, is_planned):
    """The master of the first session has a replica."""
    flags = "--cluster-node-timeout", 2000, "--repl-diskless-sync-delay", 0
    with Cluster(folder, *flags) as cluster, ClusterNode(folder / "replica", *flags) as replica:
        master = cluster.owner(slot_of(SESSIONS[0]))
        replica.cluster("MEET", "127.0.0.1", master.port, master.bus)
        wait_until(lambda: b"state:ok" in replica.cluster("INFO"))
        replica.cluster("REPLICATE", master.cluster("MYID"))
        wait_until(lambda: replica.client.info().get("master_link_status") == "up")
        wait_until(lambda: all(b"slave" in node.cluster("NODES") for node in cluster.nodes))

        def fail_over():
            if is_planned:
                replica.cluster("FAILOVER")
            else:
                master.kill()
            wait_until(lambda: replica.client.info()["role"] == "master", what="the promotion")

        yield cluster.url, fail_over


def reading(t):
    return {"t": float(t), "y": [t % 7 / 10], "id": str(t)}


def step_steadily(client, acknowledged, done):
    """Adds the time at which each round of steps was acknowledged."""
    while not done.wait(0.05):
        rows = [{"session": name, **reading(len(acknowledged))} for name in SESSIONS]
        assert all(isinstance(step, Estimate) for step in client.observe_fleet(rows, spec=SPEC))
        acknowledged.append(time.monotonic())


@pytest.mark.parametrize("kind", KINDS if "PROKF_CHAOS" in os.environ else KINDS[:1])
def test_a_failover_loses_little_and_resending_repairs_it(tmp_path, kind):
    topology, cause = kind.split("-")
    rig = behind_sentinel if topology == "sentinel" else in_a_cluster
    acknowledged, done = [], Event()
    with (
        rig(tmp_path, cause == "planned") as (url, fail_over),
        service_on(tmp_path, url) as service,
        Client(service.url, retry_for=90) as client,
        ThreadPoolExecutor() as pool,
    ):
        writer = pool.submit(step_steadily, client, acknowledged, done)

        def step_on():
            enough = len(acknowledged) + 20
            wait_until(lambda: len(acknowledged) > enough or writer.done(), 120)

        try:
            step_on()
            fail_over()
            step_on()
        finally:
            done.set()
        writer.result()

        sent = [reading(t) for t in range(len(acknowledged))]
        replay = Track(SPEC)
        replay.observe_many(sent)
        lost = []
        for session in map(client.session, SESSIONS):
            kept = [int(estimate.id) for estimate in session.history()]
            assert kept == sorted(set(kept))
            lost += (missing := sorted(set(range(len(sent))) - set(kept)))
            statuses = [estimate.status for estimate in session.observe_many(sent)]
            assert [t for t, status in enumerate(statuses) if status != "duplicate"] == missing
            assert_same_state(session.read().estimate, replay.history()[-1])

    seconds = acknowledged[max(lost)] - acknowledged[min(lost)] if lost else 0
    pause = max(b - a for a, b in itertools.pairwise(acknowledged))
    print(
        f"\n{kind}: lost {len(lost)} of {len(sent) * len(SESSIONS):,} acknowledged steps, "
        f"spanning {seconds:.1f} s; steps paused for at most {pause:.1f} s"
    )
    assert seconds <= MOST_SECONDS_LOST
    assert "Traceback" not in service.log()
