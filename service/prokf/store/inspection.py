"""Whether a Redis can be trusted with sessions, and how full it is."""

import asyncio
from contextlib import suppress

from redis import exceptions

from prokf.errors import Unavailable
from prokf.store import scripts
from prokf.store.backend import Backend
from prokf.store.link import FAILURES, TIMEOUT, Link, unavailable

NEEDED = (
    "get {key},set {key} x,append {key} x,getrange {key} 0 0,del {key},exists {key},"
    "rpush {key} x,ltrim {key} 0 0,lindex {key} 0,llen {key},lrange {key} 0 0,"
    "pexpire {key} 1,persist {key},pttl {key},time,zadd {index} 0 x,zrem {index} x,zcard {index},"
    "zscore {index} x,zrangebylex {index} - +,zrangebyscore {index} 0 0,"
    "publish {feed} x,publish {feed}:id x,subscribe {feed} {feed}:id {feed}-idle {feed}-each,"
    "unsubscribe,ping,eval x 0,"
)
"""A sample of each command that the service cannot do without."""
GRANTS = "its ACL needs the commands in the manual, keys ~prokf:* and channels &prokf:*"


class Unfit(Unavailable):
    """Redis is set up in a way that waiting will not mend."""


async def check_permissions(backend: Backend, channel: bytes) -> None:
    samples = NEEDED.format(key="prokf:{id}:log", index="prokf:index:{#}", feed=channel.decode())
    await _discover(backend)
    for tag in backend.masters().values():
        (refused,) = await backend.run_all(
            scripts.Calls(scripts.PERMITTED, [tag], (samples.encode(),))
        )
        if refused:
            names = ", ".join(dict.fromkeys(words.split()[0].decode() for words in refused))
            raise Unfit(f"the Redis user may not run {names}; {GRANTS}")


async def check_eviction(backend: Backend) -> bool:
    """False if Redis will not say what it does when it is full."""
    policies = {memory.get("maxmemory_policy") for memory in await memory_of(backend)}
    if evicting := policies - {"noeviction", None}:
        raise Unfit(
            f"Redis has maxmemory-policy {evicting.pop()}, and would silently drop sessions when "
            "full: set it to noeviction, or pass --allow-eviction"
        )
    return None not in policies


async def memory_of(backend: Backend) -> list[dict[str, str]]:
    """Each master's INFO about memory, as far as this user may see it."""
    await _discover(backend)
    try:
        async with asyncio.timeout(TIMEOUT):
            return [await _memory(link) for link in backend.masters()]
    except FAILURES as error:
        raise unavailable(error) from None


async def _discover(backend: Backend) -> None:
    try:
        await backend.discover()
    except exceptions.NoPermissionError as error:
        raise Unfit(f"the Redis user lacks a permission ({error}); {GRANTS}") from None
    except FAILURES as error:
        raise unavailable(error) from None


async def _memory(link: Link) -> dict[str, str]:
    with suppress(exceptions.ResponseError):
        lines = (await link.send((b"INFO", b"memory"))).decode(errors="replace").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)
    with suppress(exceptions.ResponseError, ValueError):
        _, policy = await link.send((b"CONFIG", b"GET", b"maxmemory-policy"))
        return {"maxmemory_policy": policy.decode()}
    return {}
