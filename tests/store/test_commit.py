import asyncio
import os

import pytest
from msgspec.structs import replace
from redis.crc import key_slot

from prokf.store.keys import session_keys
from prokf.store.sessions import Outcome
from prokf.tracks.state.deduplication import hash_id, recent
from tests.servers import Cluster, Redis
from tests.store.support import SPEC, Ear, Writer, assert_kept, feed_of, step, store_at

STORED, CONFLICT, FORGOTTEN = Outcome


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis")) as redis:
        yield redis


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
async def store(redis):
    async with store_at(redis.url) as store:
        yield store


@pytest.fixture(params=["redis", "cluster"])
async def any_store(request, redis, cluster):
    async with store_at(request.getfixturevalue(request.param).url) as store:
        yield store


async def test_logs_are_trimmed_and_listeners_hear_everything(any_store, name):
    writers = [Writer(f"{name}-{k}") for k in range(20)]
    everything, one, brief = Ear(), Ear(), Ear()
    async with feed_of(any_store) as feed, feed.listening(writers[3].session, one):
        async with feed.listening(None, everything), feed.listening(writers[4].session, brief):
            await step(any_store, writers, 2)
            assert dict(await everything.hear(20)) == {
                writer.session: b"".join(writer.entries) for writer in writers
            }
        for count in (1, 1, 1, 1, 3, 40):
            await step(any_store, writers, count)
            await assert_kept(any_store, writers)
        await step(any_store, writers[3:4])
        await any_store.delete(writers[3].session)
        heard = [entries for _, entries in await one.hear(9)]
        assert (b"".join(heard), heard[-1]) == (b"".join(writers[3].entries), b"")
        assert (everything.qsize(), brief.qsize(), one.qsize()) == (0, 1, 0)


async def test_a_long_list_pushes_only_what_is_kept(redis, store, name):
    writer = Writer(name, keep=2500)
    await step(store, [writer])
    commit = writer.commit(25_000)
    redis.client.config_resetstat()
    assert await store.commit([commit, commit]) == [STORED, STORED]
    assert redis.client.info("commandstats")["cmdstat_rpush"]["calls"] == 3
    await assert_kept(store, [writer])


async def test_a_resent_commit_is_recognised(store, name):
    writer = Writer(name)
    creation, first = writer.commit(), writer.commit()
    writer.entries.pop()
    rival = writer.commit()
    writer.entries[-1] = first.entries
    assert await store.commit([creation, creation, first, first, rival]) == [STORED] * 4 + [
        CONFLICT
    ]
    for outcome in [STORED] * 4 + [FORGOTTEN]:
        assert await store.commit([writer.commit(), first]) == [STORED, outcome]


async def test_ids_are_trimmed_as_a_worker_trims_its_own(store, name):
    writer, expected = Writer(name), b""
    for count in (1, 70, 9, 1, 1, 500, 1, 1):
        ids = os.urandom(8 * count)
        assert await store.commit([writer.commit(ids=ids)]) == [STORED]
        expected = recent(expected, ids, 8 * 64)
        assert (await store.load_one(name, ids=True)).ids == expected
    assert len(expected) == 8 * 66


async def test_only_the_last_entrys_private_state_is_kept(store, name):
    writer = Writer(name)
    for private in (b"", b"first", b"second", b""):
        assert await store.commit([writer.commit(private=private)]) == [STORED]
        assert (await store.load_one(name)).private == private


async def test_a_session_whose_ids_are_damaged_is_not_written(redis, store, name):
    writer, keys = Writer(name), session_keys(name)
    await store.commit([writer.commit(private=b"learnt")])
    redis.client.delete(keys[2])
    redis.client.rpush(keys[2], "a list")
    before = list(map(redis.client.dump, keys))
    assert await store.commit([writer.commit(ids=hash_id("a"), private=b"more")]) == [CONFLICT]
    assert list(map(redis.client.dump, keys)) == before


async def test_news_is_a_few_steps_from_the_very_entry_given(any_store, name):
    writers = [Writer(f"{name}-{k}") for k in range(6)]
    await step(any_store, writers[:-1])
    known = [writer.entries[-1] for writer in writers[:-1]] + [bytes(60)]
    known[4] = known[4][:17] + bytes(8)  # a commit that a failover has lost
    for index, count in ((1, 1), (2, 3), (3, 5), (4, 1)):
        await any_store.commit([writers[index].commit(count, private=b"learnt")])
    sessions = [writer.session for writer in writers]
    assert await any_store.news(sessions, known, [False, False, *[True] * 4]) == [
        (b"", b""),
        (writers[1].entries[-1], b""),
        (b"".join(writers[2].entries[-3:]), b"learnt"),
        *[None] * 3,
    ]


@pytest.mark.parametrize(
    ("spec", "outcome"),
    [
        (b'{"format":1,"spec":{}}', STORED),
        (b'{"format":2,"spec":{}}', STORED),
        (b'{"format":4,"spec":{}}', CONFLICT),
        (b'{"format":12,"spec":{}}', CONFLICT),
        (b"{", CONFLICT),
        (None, CONFLICT),
    ],
)
@pytest.mark.parametrize("retuned", [b"", SPEC])
async def test_only_known_formats_are_written(redis, store, name, spec, outcome, retuned):
    writer, (_, spec_key, *_) = Writer(name), session_keys(name)
    await store.commit([writer.commit(form=1)])
    redis.client.set(spec_key, spec) if spec else redis.client.delete(spec_key)
    before = list(map(redis.client.dump, session_keys(name)))
    assert await store.commit([writer.commit(spec=retuned)]) == [outcome]
    assert (list(map(redis.client.dump, session_keys(name))) == before) == (outcome == CONFLICT)


async def test_a_retune_replaces_the_spec_and_the_life(redis, store, name):
    def lives():
        return [redis.client.ttl(key) for key in session_keys(name)]

    writer, tuned = Writer(name, ttl=100_000), b'{"format":2,"spec":{"a": "b c\\n"}}'
    await step(store, [writer])
    assert lives() == pytest.approx([100_000] * 4, abs=5)
    writer.ttl = None
    retune = writer.commit(spec=tuned)
    assert await store.commit([retune, retune]) == [STORED, STORED]
    assert await store.commit([replace(retune, entries=b"")]) == [CONFLICT]
    assert ((await store.load_one(name)).spec, lives()) == (tuned, [-1] * 4)

    writer.ttl = 0.05
    assert await store.commit([writer.commit(spec=SPEC)]) == [STORED]
    async with asyncio.timeout(10):
        while name not in (await store.sweep(100))[1]:
            await asyncio.sleep(0.1)
    assert (lives(), await store.page(name, "", 9)) == ([-2] * 4, [])


async def test_each_node_gets_one_script(cluster, name):
    writers = [Writer(f"{name}-{k}") for k in range(300)]
    async with store_at(cluster.nodes[1].url) as store:
        await step(store, writers)
        for node in cluster.nodes:
            node.client.config_resetstat()
        await step(store, writers)
    scripts = [node.client.info("commandstats")["cmdstat_evalsha"] for node in cluster.nodes]
    assert [script["calls"] for script in scripts] == [1, 1, 1]


async def test_commits_stay_whole_while_slots_move(cluster, name):
    writers = [Writer(f"{name}-{k}", keep=10_000, ttl=600) for k in range(12)]

    def move_each():
        for writer in writers[:4]:
            slot = key_slot(writer.session.encode())
            cluster.move(slot, cluster.nodes[cluster.nodes.index(cluster.owner(slot)) - 1], 0.05)

    async with store_at(cluster.url) as store:
        await step(store, writers)
        moving = asyncio.create_task(asyncio.to_thread(move_each))
        while not moving.done():
            commits = [writer.commit(ids=hash_id(f"{len(writer.entries)}")) for writer in writers]
            assert await store.commit(commits) == [STORED] * len(writers)
        await moving
        await assert_kept(store, writers)
        for stored in await store.load([writer.session for writer in writers], ids=True):
            assert len(stored.ids) == 8 * (len(writers[0].entries) - 1)
