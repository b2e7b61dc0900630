"""Finds the master through its Sentinels, and leaves it as soon as they replace it.

After a planned failover the old master takes writes for ten seconds more, and then forgets them.
"""

import asyncio
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakSet

import structlog
from redis import exceptions
from redis.asyncio import Redis
from redis.asyncio.connection import SSLConnection
from redis.asyncio.sentinel import MasterNotFoundError, SentinelConnectionPool

from prokf.store.address import Address
from prokf.store.cluster import Node
from prokf.store.link import FAILURES, TIMEOUT

ANNOUNCEMENTS = ("+promoted-slave", "+switch-master")
"""The Sentinel that leads a failover sends the second only once the other replicas follow."""
CHECK_SECONDS = 0.5
"""A Sentinel is also asked this often, since an announcement can be missed or forbidden."""

log = structlog.get_logger()


class View(NamedTuple):
    """Where one Sentinel says that the master is. Each failover raises the epoch."""

    epoch: int
    master: Node


class MasterPool(SentinelConnectionPool):
    """Makes connections to the present master, and breaks those that lead to a former one."""

    def __init__(self, address: Address, options: dict[str, Any], common: dict[str, Any]) -> None:
        """`options` are for the master, and `common` for the Sentinels too."""
        options = {k: v for k, v in options.items() if k not in ("host", "port")}
        options["ssl"] = options.pop("connection_class", None) is SSLConnection
        super().__init__(address.service, None, **options)
        theirs = {key: value for key, value in options.items() if key.startswith("ssl")} | common
        theirs |= {"username": address.sentinel_username, "password": address.sentinel_password}
        theirs |= {"socket_timeout": TIMEOUT / 4, "socket_connect_timeout": TIMEOUT / 4}
        self._sentinels = [Redis(host=host, port=port, **theirs) for host, port in address.hosts]
        self._views: dict[Redis, View] = {}
        self._refusal: exceptions.RedisError | None = None
        self._made: WeakSet[Any] = WeakSet()
        self._followers: list[asyncio.Task[None]] = []

    def make_connection(self) -> Any:
        self._made.add(connection := super().make_connection())
        return connection

    async def get_master_address(self) -> Node:
        """Called for each new connection, which should not wait for a Sentinel that is down."""
        if self._views:
            await asyncio.gather(*map(self._ask, list(self._views)))
        if not self._views:
            await asyncio.gather(*map(self._ask, self._sentinels))
        if not self._views:
            raise self._refusal or MasterNotFoundError(f"no Sentinel knows {self.service_name!r}")
        if not self._followers:
            self._followers = [asyncio.create_task(self._follow(s)) for s in self._sentinels]
        return max(self._views.values()).master

    async def close(self) -> None:
        # redis-py sends under `wait_for`, which in Python 3.11 can swallow a cancellation.
        while running := [follower for follower in self._followers if follower.cancel()]:
            await asyncio.wait(running, timeout=0.1)
        for sentinel in self._sentinels:
            await sentinel.aclose()

    async def _ask(self, sentinel: Redis) -> None:
        try:
            state: Any = await sentinel.sentinel_master(self.service_name, return_responses=True)
            # Unlike the state, this names a promoted replica before the failover has ended.
            host, port = await sentinel.execute_command(
                "SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.service_name
            )
            self._views[sentinel] = View(state["config-epoch"], (host.decode(), int(port)))
            self._refusal = None
        except FAILURES as error:
            self._views.pop(sentinel, None)
            if isinstance(error, exceptions.AuthenticationError | exceptions.NoPermissionError):
                self._refusal = error

    async def _follow(self, sentinel: Redis) -> None:
        while True:
            with suppress(*FAILURES):
                async with sentinel.pubsub() as announcements:
                    await announcements.subscribe(*ANNOUNCEMENTS)
                    while True:
                        await announcements.get_message(timeout=CHECK_SECONDS)
                        await self._check(sentinel)
            await self._check(sentinel)
            await asyncio.sleep(CHECK_SECONDS)

    async def _check(self, sentinel: Redis) -> None:
        """A script in flight on a connection that this breaks is sent again, to the new master."""
        await self._ask(sentinel)
        if not self._views:
            return
        master = max(self._views.values()).master
        if astray := [c for c in self._made if c.is_connected and (c.host, c.port) != master]:
            log.warning("following a new master", host=master[0], port=master[1])
            for connection in astray:
                with suppress(*FAILURES):
                    await connection.disconnect(nowait=True)
