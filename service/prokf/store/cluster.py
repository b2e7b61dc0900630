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
    deadline_apart,
    patience,
    refuses_slots,
    unavailable,
)
from prokf.store.scripts import ELSEWHERE, Calls

SLOTS = 16384
HALF_MOVED_SECONDS = 0.02
LOST = (exceptions.ConnectionError, exceptions.ClusterDownError, exceptions.ReadOnlyError)

Node = tuple[str, int]


def slot_of(tag: str) -> int:
    return crc_hqx(tag.encode(), 0) % SLOTS


class Cluster:
    def __init__(self, seeds: list[Node], link_to: Callable[[Node], Link]) -> None:
        self._seeds, self._link_to = seeds, link_to
        self._links: dict[Node, Link] = {}
        self._owners = [seeds[0]] * SLOTS
        self._members = seeds
        self._is_stale = False
        self._suspect: Node | None = None

    def link(self, node: Node) -> Link:
        if node not in self._links:
            self._links[node] = self._link_to(node)
        return self._links[node]

    def any_master(self) -> Link:
        return self.link(random.choice(list(set(self._owners))))

    def masters(self) -> dict[Link, str]:
        """Each with a hash tag that it holds, and that no session can have."""
        found: dict[Node, str] = {}
        wanted = len(set(self._owners))
        for tag in map("#{}".format, count()):
            found.setdefault(self._owners[slot_of(tag)], tag)
            if len(found) == wanted:
                break
        return {self.link(node): tag for node, tag in found.items()}

    async def refresh(self) -> None:
        """Takes the slots from the first node that knows any, asking one that failed last."""
        self._is_stale = False
        failure: BaseException = exceptions.ClusterDownError("no node serves any slot")
        nodes = dict.fromkeys(self._members + self._seeds)
        for node in sorted(nodes, key=lambda node: node == self._suspect):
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
        places, owners = defaultdict(list), self._owners
        for place, tag in enumerate(calls.tags):
            places[owners[slot_of(tag)]].append(place)
        if len(places) == 1:
            return await self._run_on(next(iter(places)), calls, may_resend)
        shares = [self._run_on(node, calls.select(own), may_resend) for node, own in places.items()]
        replies, values = await asyncio.gather(*shares), [None] * len(calls)
        for own, reply in zip(places.values(), replies, strict=True):
            _fill(values, own, reply.values)
        return Replies(values, any(reply.resent for reply in replies))

    async def _run_on(self, node: Node, calls: Calls, may_resend: bool) -> Replies:
        deadline = deadline_apart(calls)
        values: list[Any] = await self._together(node, calls) if len(calls) > 1 else [ELSEWHERE]
        if moved := [place for place, value in enumerate(values) if value == ELSEWHERE]:
            alone = [self._alone(calls.select([place]), deadline) for place in moved]
            _fill(values, moved, await asyncio.gather(*alone) if moved[1:] else [await alone[0]])
        failed = [place for place, value in enumerate(values) if isinstance(value, Exception)]
        if not failed:
            return Replies(values, False)
        self._is_stale, self._suspect = True, node
        lost = [place for place in failed if may_resend and isinstance(values[place], LOST)]
        _fill(values, failed, [unavailable(values[place]) for place in failed])
        if lost:
            _fill(values, lost, (await self.run(calls.select(lost), may_resend=False)).values)
        return Replies(values, bool(lost))

    async def _together(self, node: Node, calls: Calls) -> list[Any]:
        """Each call's reply, or the error that it ended in."""
        try:
            async with asyncio.timeout(patience(calls)):
                return await self.link(node).evaluate(calls, "node", ())
        except FAILURES as error:
            # Some hosted clusters run no script that declares no keys.
            is_refused = type(error) is exceptions.ResponseError or refuses_slots(error)
            return [ELSEWHERE if is_refused else error] * len(calls)

    async def _alone(self, call: Calls, deadline: float) -> Any:
        slot, keys = slot_of(call.tags[0]), call.keys(0)
        node, asking = self._owners[slot], False
        try:
            async with asyncio.timeout_at(deadline):
                while True:
                    try:
                        return (await self.link(node).evaluate(call, "one", keys, asking=asking))[0]
                    except exceptions.MovedError as moved:
                        node, asking = (moved.host or node[0], moved.port), False
                        self._owners[slot], self._is_stale = node, True
                    except exceptions.AskError as ask:
                        node, asking = (ask.host or node[0], ask.port), True
                    except exceptions.TryAgainError:
                        await asyncio.sleep(HALF_MOVED_SECONDS)
                        node, asking = self._owners[slot], False
        except FAILURES as error:
            return error

    async def close(self) -> None:
        for link in list(self._links.values()):
            await link.close()


def _fill(values: list[Any], places: list[int], new: Sequence[Any]) -> None:
    for place, value in zip(places, new, strict=True):
        values[place] = value
