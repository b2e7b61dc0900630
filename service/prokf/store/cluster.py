"""A Redis Cluster: each node gets all of its sessions in one script, and all nodes at once.

Such a script declares no keys, since Redis would refuse those of several slots. It answers
`ELSEWHERE` for a session that is not wholly on its node, which is then sent alone, with its keys,
wherever the cluster redirects it.
"""

import asyncio
import random
from binascii import crc_hqx
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from redis import exceptions

from prokf.store.link import (
    FAILURES,
    TIMEOUT,
    Link,
    Replies,
    deadline_for,
    deadline_for_each,
    is_cross_slot_error,
    unavailable,
)
from prokf.store.scripts import ELSEWHERE, Calls

SLOTS = 16384
HALF_MOVED_SECONDS = 0.02
"""How long to wait before asking again for a session of which only some keys have moved."""
NODE_LOST = (exceptions.ConnectionError, exceptions.ClusterDownError, exceptions.ReadOnlyError)
"""Errors after which a call is sent once more, to whichever node then has its slot."""

Node = tuple[str, int]


def slot_of(tag: str) -> int:
    return crc_hqx(tag.encode(), 0) % SLOTS


class Cluster:
    """Knows which node owns each slot, and routes calls by it."""

    def __init__(self, seeds: list[Node], link_to: Callable[[Node], Link]) -> None:
        self._seeds = seeds
        self._link_to = link_to
        self._links: dict[Node, Link] = {}
        self._owners = [seeds[0]] * SLOTS
        self._members = seeds
        self._is_stale = False
        self._last_failed: Node | None = None

    def link(self, node: Node) -> Link:
        if node not in self._links:
            self._links[node] = self._link_to(node)
        return self._links[node]

    def any_master(self) -> Link:
        return self.link(random.choice(list(set(self._owners))))

    def masters(self) -> dict[Link, str]:
        """Return the link to each master, with a hash tag that it holds."""
        found: dict[Node, str] = {}
        wanted = len(set(self._owners))
        for tag in map("#{}".format, count()):
            found.setdefault(self._owners[slot_of(tag)], tag)
            if len(found) == wanted:
                break
        return {self.link(node): tag for node, tag in found.items()}

    async def refresh(self) -> None:
        """Learn the slots from the first node that knows them, asking a failed one last."""
        self._is_stale = False
        failure: BaseException = exceptions.ClusterDownError("no node serves any slot")
        nodes = dict.fromkeys(self._members + self._seeds)
        for node in sorted(nodes, key=lambda node: node == self._last_failed):
            try:
                async with asyncio.timeout(TIMEOUT / 2):
                    ranges = await self.link(node).send((b"CLUSTER", b"SLOTS"))
            except FAILURES as error:
                failure = error
                continue
            if ranges:
                return await self._adopt(ranges, node)
        raise failure

    async def _adopt(self, ranges: list[Any], asked: Node) -> None:
        members: list[Node] = []
        for first, last, *servers in ranges:
            nodes = [((host or b"").decode() or asked[0], port) for host, port, *_ in servers]
            self._owners[first : last + 1] = nodes[:1] * (last + 1 - first)
            members += nodes
        self._members = list(dict.fromkeys(members))
        for link in [self._links.pop(node) for node in self._links.keys() - set(members)]:
            await link.close()

    async def run(self, calls: Calls, may_resend: bool = True) -> Replies:
        if self._is_stale:
            with suppress(*FAILURES):
                async with asyncio.timeout(TIMEOUT):
                    await self.refresh()
        indices_by_node = defaultdict(list)
        for index, tag in enumerate(calls.tags):
            indices_by_node[self._owners[slot_of(tag)]].append(index)
        if len(indices_by_node) == 1:
            return await self._run_on(next(iter(indices_by_node)), calls, may_resend)
        shares = [
            self._run_on(node, calls.select(indices), may_resend)
            for node, indices in indices_by_node.items()
        ]
        replies = await asyncio.gather(*shares)
        values = [None] * len(calls)
        for indices, reply in zip(indices_by_node.values(), replies, strict=True):
            _fill(values, indices, reply.values)
        return Replies(values, any(reply.was_resent for reply in replies))

    async def _run_on(self, node: Node, calls: Calls, may_resend: bool) -> Replies:
        """Run calls on the node that is thought to own them, and follow those that have moved."""
        deadline = deadline_for_each(calls)
        values: list[Any] = await self._together(node, calls) if len(calls) > 1 else [ELSEWHERE]
        if moved := [index for index, value in enumerate(values) if value == ELSEWHERE]:
            alone = [self._alone(calls.select([index]), deadline) for index in moved]
            found = await asyncio.gather(*alone) if len(alone) > 1 else [await alone[0]]
            _fill(values, moved, found)
        failed = [index for index, value in enumerate(values) if isinstance(value, Exception)]
        if not failed:
            return Replies(values, False)
        self._is_stale = True
        self._last_failed = node
        lost = [index for index in failed if may_resend and isinstance(values[index], NODE_LOST)]
        _fill(values, failed, [unavailable(values[index]) for index in failed])
        if lost:
            _fill(values, lost, (await self.run(calls.select(lost), may_resend=False)).values)
        return Replies(values, bool(lost))

    async def _together(self, node: Node, calls: Calls) -> list[Any]:
        """Run calls in one script, and return each one's reply or the error that it ended in."""
        try:
            return await self.link(node).evaluate(calls, "node", (), deadline_for(calls))
        except FAILURES as error:
            # Some hosted clusters run no script that declares no keys.
            is_refused = type(error) is exceptions.ResponseError or is_cross_slot_error(error)
            return [ELSEWHERE if is_refused else error] * len(calls)

    async def _alone(self, call: Calls, deadline: float) -> Any:
        """Run one call wherever the cluster redirects it, and return its reply or its error."""
        slot = slot_of(call.tags[0])
        keys = call.keys(0)
        node = self._owners[slot]
        asking = False
        try:
            async with asyncio.timeout_at(deadline):
                while True:
                    try:
                        return (await self.link(node).evaluate(call, "one", keys, asking=asking))[0]
                    except exceptions.MovedError as moved:
                        node = self._owners[slot] = moved.host or node[0], moved.port
                        asking = False
                        self._is_stale = True
                    except exceptions.AskError as ask:
                        node = ask.host or node[0], ask.port
                        asking = True
                    except exceptions.TryAgainError:
                        await asyncio.sleep(HALF_MOVED_SECONDS)
                        node = self._owners[slot]
                        asking = False
        except FAILURES as error:
            return error

    async def close(self) -> None:
        for link in list(self._links.values()):
            await link.close()


def _fill(values: list[Any], indices: list[int], new: Sequence[Any]) -> None:
    for index, value in zip(indices, new, strict=True):
        values[index] = value
