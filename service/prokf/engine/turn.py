"""One try at the jobs that wait for a session."""

import time
from contextlib import suppress
from itertools import islice

from prokf.engine import metrics
from prokf.engine.draft import Draft, Past
from prokf.engine.estimates import is_surprising
from prokf.engine.jobs import Job, Result
from prokf.engine.model import Model
from prokf.engine.stepping import Steps
from prokf.errors import Refusal, TooLarge
from prokf.limits import Limits
from prokf.store.record import Entry
from prokf.store.sessions import EVERYTHING, Commit, Stored

DEPTHS = (1, 512, EVERYTHING)
"""How many entries a turn loads, by its level. The level rises when more of the past is needed."""


class Turn:
    __slots__ = (
        "entries",
        "is_over",
        "jobs",
        "last",
        "level",
        "model",
        "results",
        "session",
        "stored",
    )
    model: Model
    entries: list[Entry]

    def __init__(self, session: str, jobs: list[Job], level: int = 0) -> None:
        self.session, self.jobs, self.level, self.is_over = session, jobs, level, False
        self.last: bytes | None = None
        self.stored: Stored | None = None
        self.results: list[Result] = []

    def work_out(self, limits: Limits) -> Steps[tuple[Commit, bytes | None]]:
        """Fills `results` for as many jobs as fit one commit."""
        past, stored = None, self.stored
        if stored is not None:
            past = Past(stored.entries, stored.ids, len(stored.entries) < DEPTHS[self.level])
        draft = Draft(self.model, self.last, limits, past)
        jobs = self._affordable(limits.change_bytes)
        if len(jobs) > 1 and all(job.is_charged for job in jobs):
            # All at once if none is refused, which is one kernel call in place of one a job.
            with suppress(Refusal):
                together = yield from draft.take([item for job in jobs for item in job.requests])
                shares = iter(together)
                self.results = [list(islice(shares, len(job.requests))) for job in jobs]
                jobs = []
        for job in jobs:
            try:
                if not job.is_charged:
                    limit = limits.change_bytes
                    raise TooLarge(f"the request's changes pass the limit of {limit} bytes")
                self.results.append((yield from draft.take(job.requests)))
            except Refusal as refusal:
                self.results.append(refusal.with_traceback(None))
        self.entries = draft.entries
        return draft.commit(self.session)

    def _affordable(self, max_bytes: int) -> list[Job]:
        """The jobs that fit one commit. One that its own request cannot afford stays uncharged."""
        total = 0
        for count, job in enumerate(self.jobs):
            size = len(job.requests) * self.model.entry_bytes
            total += size
            if count and total > max_bytes:
                return self.jobs[:count]
            job.charge(size)
        return self.jobs


def measure(committed: list[Turn]) -> None:
    now = time.monotonic()
    steps: dict[str, int] = {}
    for turn in committed:
        method, entries = turn.model.shape.method, turn.entries
        steps[method] = steps.get(method, 0) + len(entries) - (turn.last is None)
        for entry in entries:
            if is_surprising(entry.point.scores):
                metrics.of_method(method).surprises.inc()
            if not entry.point.converged:
                metrics.of_method(method).unconverged.inc()
        for job in turn.jobs[: len(turn.results)]:
            if not job.order.timed:
                job.order.timed = True
                metrics.of_method(method).latency.observe(now - job.order.arrived)
    for method, count in steps.items():
        metrics.of_method(method).steps.inc(count)
    if total := sum(steps.values()):
        metrics.BATCH_SIZE.observe(total)
