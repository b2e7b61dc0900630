"""Work that waits its turn: order within a session, and a bound on the whole."""

import time
from collections.abc import Callable, Sequence
from itertools import islice

from prokf.errors import Busy, Refusal
from prokf.kernels.model import Model
from prokf.tracks.draft import Duplicate, Request

Result = list[bytes | Duplicate] | Refusal
"""The stored entry that answers each request, or why none was applied."""


class Job:
    """Requests to one session that are applied together or not at all."""

    __slots__ = ("conflicts", "is_charged", "order", "requests", "result", "session")
    order: "Order"
    result: Result

    def __init__(self, session: str, requests: Sequence[Request]) -> None:
        self.session, self.requests = session, requests
        self.conflicts, self.is_charged = 0, False

    def charge(self, size: int) -> bool:
        """Count `size` stored bytes against its order, once. False if that is too much."""
        if not self.is_charged and size <= self.order.bytes_left:
            self.order.bytes_left -= size
            self.is_charged = True
        return self.is_charged


class Order:
    """The jobs of one HTTP request or websocket message."""

    __slots__ = ("arrived", "bytes_left", "jobs_left", "on_done", "template", "timed")

    def __init__(
        self, jobs: int, template: Model | None, max_bytes: int, on_done: Callable[[], None]
    ) -> None:
        """`template` is the model for sessions that do not exist yet."""
        self.jobs_left, self.template, self.bytes_left = jobs, template, max_bytes
        self.on_done, self.arrived, self.timed = on_done, time.monotonic(), False


class JobQueue:
    def __init__(self, max_depth: int) -> None:
        self._max_depth, self.depth = max_depth, 0
        self.ready: dict[str, list[Job]] = {}
        self._behind: dict[str, list[Job]] = {}
        """For each session being worked on, the jobs that have come since."""

    def put(self, jobs: Sequence[Job], order: Order) -> None:
        size = sum([len(job.requests) for job in jobs])
        if self.depth + size > self._max_depth:
            raise Busy(
                f"{self.depth} observations are waiting and {size} came; "
                f"the limit is {self._max_depth}"
            )
        self.depth += size
        for job in jobs:
            job.order = order
            line = self._behind if job.session in self._behind else self.ready
            line.setdefault(job.session, []).append(job)

    def take(self, count: int) -> dict[str, list[Job]]:
        """The jobs of up to `count` sessions, each of which must later be released."""
        taken = {session: self.ready.pop(session) for session in list(islice(self.ready, count))}
        for session in taken:
            self._behind[session] = []
        return taken

    def release(self, session: str, jobs: list[Job], results: Sequence[Result]) -> None:
        """Finish the first of the jobs taken. The rest go back to the front of their line."""
        waiting = self._behind.pop(session)
        if len(results) < len(jobs):
            waiting = jobs[len(results) :] + waiting
        if waiting:
            self.ready[session] = waiting
        for index, result in enumerate(results):
            job = jobs[index]
            job.result, order = result, job.order
            self.depth -= len(job.requests)
            order.jobs_left -= 1
            if not order.jobs_left:
                order.on_done()
                # It may refer to the jobs, and a cycle would wait for the collector's pause.
                del order.on_done
