"""Other people's Redis."""

import asyncio
import re
import signal
from pathlib import Path

import pytest

from prokf.errors import Invalid, Unavailable
from prokf.store.address import parse_address
from prokf.store.cluster import slot_of
from prokf.store.inspection import Misconfigured
from prokf.store.sessions import Outcome
from prokf.tracks.state.deduplication import hash_id
from tests.servers import Cluster, ClusterNode, Redis, replicated, wait_until
from tests.store.support import SPEC, Ear, Writer, assert_kept, feed_of, step, store_at

MANUAL = (Path(__file__).parents[2] / "docs/operating.md").read_text()
SMALLEST_ACL = re.search(r"ACL SETUSER prokf on >PASSWORD (.*?)```", MANUAL, re.S)[1].split()


async def use_everything(url):
    writers = [Writer(f"s{k}", keep=2, ttl=100_000) for k in range(9)]
    one, everything = Ear(), Ear()
    async with store_at(url) as store, feed_of(store) as feed:
        await store.check_writable()
        async with feed.listening("s0", one), feed.listening(None, everything):
            for count in (1, 1, 1, 3):
                await step(store, writers, count)
            await assert_kept(store, writers)
            writers[0].ttl = None
            retune = writers[0].commit(ids=hash_id("a"), spec=SPEC)
            last = writers[0].commit(ids=hash_id("b"))
            assert await store.commit([retune, last, retune]) == [Outcome.STORED] * 3
            assert await store.delete_many(["s0", "s1", "absent"]) == 2
            assert await store.page("s", "s6", 9) == ["s7", "s8"]
            assert await store.sweep(9) == (0, [])
            await one.hear(7)
            await everything.hear(4 * 9 + 4)
        return await store.inspect()


def add_user(node, *rules):
    node.client.execute_command("ACL", "SETUSER", "prokf", "reset", "on", ">pw", *rules)
    return node.url.replace("//", "//prokf:pw@")


@pytest.fixture
def redis(tmp_path):
    with Redis(tmp_path) as redis:
        yield redis


async def test_the_documented_acl_is_enough(redis):
    assert await use_everything(add_user(redis, *SMALLEST_ACL) + "/3")
    assert not [entry for entry in redis.client.acl_log() if "client" not in entry["object"]]


async def test_a_user_without_dangerous_commands(redis):
    assert not await use_everything(add_user(redis, "~*", "&*", "+@all", "-@dangerous"))


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        (("~*", "+@all"), "publish, subscribe"),
        (("~*", "&*", "+@all", "-ltrim"), "ltrim"),
        (("~other:*", "&*", "+@all"), "lacks a permission"),
    ],
)
async def test_a_missing_permission_is_named(redis, rules, named):
    async with store_at(add_user(redis, *rules)) as store:
        with pytest.raises(Misconfigured, match=named):
            await store.check_writable()
        if "publish" in named:
            await step(store, [Writer("stored-so-acknowledged")])


async def test_eviction_stops_changes_unless_it_is_allowed(redis):
    writer = Writer("a")
    async with store_at(redis.url) as store, store_at(redis.url + "?allow_eviction=true") as lax:
        redis.client.config_set("maxmemory-policy", "volatile-lru")
        await store.sweep(1)
        for attempt in (store.check_writable(), store.commit([Writer("b").commit()])):
            with pytest.raises(Unavailable, match=r"volatile-lru.*--allow-eviction"):
                await attempt
        await lax.check_writable()
        await step(lax, [writer])
        redis.client.config_set("maxmemory-policy", "noeviction")
        await store.check_writable()
        await step(store, [writer])


async def test_what_looks_like_one_server_but_refuses_several_slots(tmp_path):
    with ClusterNode(tmp_path, "--rename-command", "CLUSTER", "HIDDEN") as proxy:
        proxy.client.execute_command("HIDDEN", "ADDSLOTSRANGE", 0, 16383)
        wait_until(lambda: b"state:ok" in proxy.client.execute_command("HIDDEN", "INFO"))
        await use_everything(proxy.url)


async def test_streams_outlive_the_removal_of_their_node(tmp_path):
    with Cluster(tmp_path) as cluster:
        urls = [add_user(node, *SMALLEST_ACL) for node in cluster.nodes]
        await use_everything(urls[0])
        writer, ear = Writer("ship"), Ear()
        async with store_at(urls[0]) as store, feed_of(store) as feed, feed.listening("ship", ear):
            leaver = next(node for node in cluster.nodes if node.client.pubsub_channels())
            remove(leaver, [node for node in cluster.nodes if node is not leaver])
            async with asyncio.timeout(30):
                while not ear.interruptions:
                    await asyncio.sleep(0.05)
            await step(store, [writer, Writer("boat")])
            assert await ear.hear() == [("ship", writer.entries[0])]


def remove(leaver, stayers):
    """It keeps running, and answers pings."""
    identity, ranges = leaver.cluster("MYID"), leaver.cluster("SLOTS")
    slots = next(r[:2] for r in ranges if r[2][1] == leaver.port)
    leaver.client.flushall()
    leaver.cluster("RESET")
    for node in stayers:
        node.cluster("FORGET", identity)
    stayers[0].cluster("ADDSLOTSRANGE", *slots)
    wait_until(lambda: all(b"slots_ok:16384" in node.cluster("INFO") for node in stayers))
    wait_until(lambda: all(b"state:ok" in node.cluster("INFO") for node in stayers))


async def test_a_hung_node_fails_only_its_own_sessions(tmp_path):
    writers = [Writer(f"s{k}") for k in range(30)]
    with Cluster(tmp_path) as cluster:
        async with store_at(cluster.url) as store:
            await step(store, writers)
            is_hung = [cluster.owner(slot_of(w.session)) is cluster.nodes[0] for w in writers]
            cluster.nodes[0].process.send_signal(signal.SIGSTOP)
            commits = [writer.commit() for writer in writers]
            outcomes = await store.commit(commits)
            assert [isinstance(outcome, Unavailable) for outcome in outcomes] == is_hung
            cluster.nodes[0].process.send_signal(signal.SIGCONT)
            assert await store.commit(commits) == [Outcome.STORED] * 30
            await assert_kept(store, writers)


async def test_a_hung_master_costs_one_refusal(tmp_path):
    with replicated(tmp_path) as (master, sentinel):
        async with store_at(sentinel.url) as store:
            await asyncio.gather(*(store.page("", "", 1) for _ in range(8)))
            master.process.send_signal(signal.SIGSTOP)
            with pytest.raises(Unavailable):
                await store.page("", "", 1)
            wait_until(lambda: sentinel.client.sentinel_master("main")["port"] != master.port)
            await asyncio.gather(*(step(store, [Writer(f"s{k}")]) for k in range(8)))


@pytest.mark.parametrize(
    ("url", "why"),
    [
        ("http://:s3cret@h", "scheme"),
        ("redis://:s3cret@h:port", "scheme"),
        ("redis+sentinel://:s3cret@h", "master's name"),
        ("redis://:s3cret@h?colour=blue", "unknown option 'colour'"),
        ("redis://:s3cret@h?ssl_ca_certs=ca.pem", "need rediss"),
        ("rediss://:s3cret@h?ssl_ca_certs=/absent.pem", "No such file"),
        ("rediss://:s3cret@h?ssl_cert_reqs=perhaps", "cannot be used"),
        ("redis://:s3cret@h?connection_class=x", "the scheme decides"),
        ("redis://:1?s3cret=x@h", "unknown option"),
    ],
)
def test_a_bad_url_is_explained_and_not_repeated(url, why):
    with pytest.raises(Invalid, match=f"--redis-url.*{why}") as refusal:
        parse_address(url)
    assert "s3cret" not in str(refusal.value)
