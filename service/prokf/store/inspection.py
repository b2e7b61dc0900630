"""Checks that a Redis is set up to keep sessions safely, and reads how full it is."""

import asyncio
from contextlib import suppress

from redis import exceptions

from prokf.errors import Unavailable
from prokf.store import scripts
from prokf.store.backend import Backend
from prokf.store.link import FAILURES, TIMEOUT, Link, unavailable

REQUIRED_COMMANDS = (
    "get {key},set {key} x,append {key} x,getrange {key} 0 0,del {key},exists {key},"
    "rpush {key} x,ltrim {key} 0 0,lindex {key} 0,llen {key},lrange {key} 0 0,"
    "pexpire {key} 1,persist {key},pttl {key},time,zadd {index} 0 x,zrem {index} x,zcard {index},"
    "zscore {index} x,zrangebylex {index} - +,zrangebyscore {index} 0 0,"
    "publish {feed} x,publish {feed}:id x,subscribe {feed} {feed}:id {feed}-idle {feed}-each,"
    "unsubscribe,ping,eval x 0,"
)
"""A sample of each command that the service cannot do without, each ending in a comma."""
ACL_HINT = "its ACL needs the commands in the manual, keys ~prokf:* and channels &prokf:*"


class Misconfigured(Unavailable):
    """Redis is misconfigured, so waiting and trying again will not help."""


async def check_permissions(backend: Backend, channel: bytes) -> None:
    """Raise `Misconfigured` if any master forbids the Redis user a required command."""
    samples = REQUIRED_COMMANDS.format(
        key="prokf:{id}:log", index="prokf:index:{#}", feed=channel.decode()
    )
    await _discover(backend)
    for tag in backend.masters().values():
        (refused,) = await backend.run_all(
            scripts.Calls(scripts.PERMITTED, [tag], (samples.encode(),))
        )
        if refused:
            names = ", ".join(dict.fromkeys(sample.split()[0].decode() for sample in refused))
            raise Misconfigured(f"the Redis user may not run {names}; {ACL_HINT}")


async def check_eviction(backend: Backend) -> bool:
    """Raise `Misconfigured` if Redis evicts keys when full. Return whether its policy is known."""
    policies = {memory.get("maxmemory_policy") for memory in await memory_info(backend)}
    if evicting := policies - {"noeviction", None}:
        raise Misconfigured(
            f"Redis has maxmemory-policy {evicting.pop()}, and would silently drop sessions when "
            "full: set it to noeviction, or pass --allow-eviction"
        )
    return None not in policies


async def memory_info(backend: Backend) -> list[dict[str, str]]:
    """Return each master's `INFO memory` fields, as far as the Redis user may see them."""
    await _discover(backend)
    try:
        async with asyncio.timeout(TIMEOUT):
            return [await _read_memory_info(link) for link in backend.masters()]
    except FAILURES as error:
        raise unavailable(error) from None


async def _discover(backend: Backend) -> None:
    """Find the masters, and turn a failure to do so into a refusal."""
    try:
        await backend.discover()
    except exceptions.NoPermissionError as error:
        raise Misconfigured(f"the Redis user lacks a permission ({error}); {ACL_HINT}") from None
    except FAILURES as error:
        raise unavailable(error) from None


async def _read_memory_info(link: Link) -> dict[str, str]:
    """Read one master's `INFO memory`. If that is refused, read just its eviction policy."""
    with suppress(exceptions.ResponseError):
        lines = (await link.send((b"INFO", b"memory"))).decode(errors="replace").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)
    with suppress(exceptions.ResponseError, ValueError):
        _, policy = await link.send((b"CONFIG", b"GET", b"maxmemory-policy"))
        return {"maxmemory_policy": policy.decode()}
    return {}
