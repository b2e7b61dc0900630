"""A key's limit on sessions, in a real store."""

import asyncio

from prokf.store.index import Quota
from tests.servers import Redis
from tests.store.support import store_at
from tests.store.test_setups import SMALLEST_ACL, add_user


async def test_workers_at_once_cannot_pass_a_quota(tmp_path):
    async def enrol(url, names):
        quotas = {name: Quota("a:", 5) for name in names if name.startswith("a:")}
        async with store_at(url) as store:
            return await store.index.enrol(dict.fromkeys(names), quotas=quotas)

    with Redis(tmp_path) as redis:
        url = add_user(redis, *SMALLEST_ACL)
        batches = [[f"a{n}", f"a:{n}x", f"a@{n}", f"a:{n}y"] for n in range(6)]
        refused = await asyncio.gather(*(enrol(url, names) for names in batches))
        assert [why.status for each in refused for why in each.values()] == [409] * 7

        uncounted = await enrol(add_user(redis, *SMALLEST_ACL, "-zlexcount"), ["a:new", "b:new"])
        assert list(uncounted) == ["a:new"]
        assert "zlexcount" in uncounted["a:new"].detail
