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
from redis.asyncio.connection import Connection, SSLConnection
from redis.asyncio.sentinel import MasterNotFoundError, SentinelConnectionPool

from prokf.store.address import Address
from prokf.store.cluster import Node
from prokf.store.link import FAILURES, TIMEOUT

ANNOUNCEMENTS = ("+promoted-slave", "+switch-master")
"""The Sentinel channels that announce a new master.

Both are needed: a failover's leader sends the second only once the other replicas follow.
"""
CHECK_SECONDS = 0.5
"""Each Sentinel is also polled this often, since an announcement can be missed or forbidden."""

log = structlog.get_logger()


class View(NamedTuple):
    """One Sentinel's view of where the master is. Each failover raises the epoch."""

    epoch: int
    master: Node


class MasterPool(SentinelConnectionPool):
    """Makes connections to the present master, and breaks those that lead to a former one."""

    def __init__(self, address: Address, options: dict[str, Any], common: dict[str, Any]) -> None:
        """Use `options` for connections to the master, and `common` for the Sentinels' too."""
        options = {k: v for k, v in options.items() if k not in ("host", "port")}
        options["ssl"] = options.pop("connection_class", None) is SSLConnection
        super().__init__(address.service, None, **options)
        tls_options = {key: value for key, value in options.items() if key.startswith("ssl")}
        sentinel_options = {
            **tls_options,
            **common,
            "username": address.sentinel_username,
            "password": address.sentinel_password,
            "socket_timeout": TIMEOUT / 4,
            "socket_connect_timeout": TIMEOUT / 4,
        }
        self._sentinels = [
            Redis(host=host, port=port, **sentinel_options) for host, port in address.hosts
        ]
        self._views: dict[Redis, View] = {}
        self._auth_error: exceptions.RedisError | None = None
        """The error from a Sentinel that refused our credentials, until any Sentinel answers."""
        self._master_connections: WeakSet[Connection] = WeakSet()
        self._watchers: list[asyncio.Task[None]] = []

    def make_connection(self) -> Connection:
        connection = super().make_connection()
        self._master_connections.add(connection)
        return connection

    async def get_master_address(self) -> Node:
        """Return the master's address from the newest view. Each new connection calls this.

        Sentinels that answered last time are asked first, to avoid waiting for one that is down.
        """
        if self._views:
            await asyncio.gather(*map(self._refresh_view, list(self._views)))
        if not self._views:
            await asyncio.gather(*map(self._refresh_view, self._sentinels))
        if not self._views:
            raise self._auth_error or MasterNotFoundError(
                f"no Sentinel knows {self.service_name!r}"
            )
        if not self._watchers:
            self._watchers = [asyncio.create_task(self._watch(s)) for s in self._sentinels]
        return max(self._views.values()).master

    async def close(self) -> None:
        # redis-py sends under `wait_for`, which in Python 3.11 can swallow a cancellation.
        while running := [watcher for watcher in self._watchers if watcher.cancel()]:
            await asyncio.wait(running, timeout=0.1)
        for sentinel in self._sentinels:
            await sentinel.aclose()

    async def _refresh_view(self, sentinel: Redis) -> None:
        """Update one Sentinel's view of the master, or forget its view if it does not answer."""
        try:
            state: Any = await sentinel.sentinel_master(self.service_name, return_responses=True)
            # Unlike the state, this names a promoted replica before the failover has ended.
            host, port = await sentinel.execute_command(
                "SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.service_name
            )
            self._views[sentinel] = View(state["config-epoch"], (host.decode(), int(port)))
            self._auth_error = None
        except FAILURES as error:
            self._views.pop(sentinel, None)
            if isinstance(error, exceptions.AuthenticationError | exceptions.NoPermissionError):
                self._auth_error = error

    async def _watch(self, sentinel: Redis) -> None:
        """Check the master at each of a Sentinel's announcements, and regularly in between."""
        while True:
            with suppress(*FAILURES):
                async with sentinel.pubsub() as announcements:
                    await announcements.subscribe(*ANNOUNCEMENTS)
                    while True:
                        await announcements.get_message(timeout=CHECK_SECONDS)
                        await self._check_master(sentinel)
            await self._check_master(sentinel)
            await asyncio.sleep(CHECK_SECONDS)

    async def _check_master(self, sentinel: Redis) -> None:
        """Ask a Sentinel for the master, and break the connections that lead anywhere else.

        A script that was in flight on such a connection is sent again, to the new master.
        """
        await self._refresh_view(sentinel)
        if not self._views:
            return
        master = max(self._views.values()).master
        stale = [
            c for c in self._master_connections if c.is_connected and (c.host, c.port) != master
        ]
        if stale:
            log.warning("following a new master", host=master[0], port=master[1])
            for connection in stale:
                with suppress(*FAILURES):
                    await connection.disconnect(nowait=True)
