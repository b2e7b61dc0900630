"""One try at the jobs that wait for a session."""

import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from prokf.engine import metrics
from prokf.engine.jobs import Job, Result
from prokf.errors import Refusal, TooLarge
from prokf.kernels.model import Model
from prokf.limits import Limits
from prokf.record import Entry
from prokf.store.sessions import EVERYTHING, Commit, Stored
from prokf.tracks.draft import Draft, Duplicate, Past
from prokf.tracks.estimates import is_surprising
from prokf.tracks.stepping import Steps

DEPTHS = (1, 512, EVERYTHING)
"""How many entries a turn loads, by its level. The level rises when more of the past is needed."""


class Turn:
    __slots__ = (
        "commit",
        "is_over",
        "jobs",
        "last",
        "level",
        "model",
        "next_last",
        "results",
        "session",
        "steps",
        "stored",
        "surprises",
        "unconverged",
    )
    model: Model
    results: Sequence[Result]
    next_last: bytes
    """The session's last entry if the commit goes through."""
    steps: int
    surprises: int
    unconverged: int

    def __init__(self, session: str, jobs: list[Job], level: int = 0) -> None:
        self.session, self.jobs, self.level = session, jobs, level
        self.is_over = False
        self.last: bytes | None = None
        self.stored: Stored | None = None
        self.commit: Commit | None = None

    def work_out(self, limits: Limits) -> Steps[None]:
        """Makes the commit, and the results of as many jobs as fit it."""
        past, stored = None, self.stored
        if stored is not None:
            past = Past(stored.entries, stored.ids, len(stored.entries) < DEPTHS[self.level])
        draft = Draft(self.model, self.last, limits, past)
        answers = yield from self._answers(draft, limits.change_bytes)
        self.commit, encoded = draft.commit(self.session)
        self.next_last = encoded[-1] if encoded else self.commit.expected
        first = draft.head.seq + 1 - len(encoded)
        self.results = [
            answer
            if isinstance(answer, Refusal)
            else [a if isinstance(a, Duplicate) else encoded[a.seq - first] for a in answer]
            for answer in answers
        ]
        self.steps = len(encoded) - (self.last is None)
        self.surprises = sum([is_surprising(entry.point.scores) for entry in draft.entries])
        self.unconverged = sum([not entry.point.converged for entry in draft.entries])

    def _answers(
        self, draft: Draft, max_bytes: int
    ) -> Steps[list[list[Entry | Duplicate] | Refusal]]:
        jobs = self._affordable(max_bytes)
        if len(jobs) > 1 and all(job.is_charged for job in jobs):
            # All at once if none is refused, which is one kernel call in place of one a job.
            with suppress(Refusal):
                together = yield from draft.take([item for job in jobs for item in job.requests])
                shares = iter(together)
                return [list(islice(shares, len(job.requests))) for job in jobs]
        answers: list[list[Entry | Duplicate] | Refusal] = []
        for job in jobs:
            try:
                if not job.is_charged:
                    raise TooLarge(f"the request's changes pass the limit of {max_bytes} bytes")
                answers.append((yield from draft.take(job.requests)))
            except Refusal as refusal:
                answers.append(refusal.with_traceback(None))
        return answers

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
    now, total = time.monotonic(), 0
    by_method: dict[str, list[Turn]] = {}
    for turn in committed:
        by_method.setdefault(turn.model.shape.method, []).append(turn)
    for method, turns in by_method.items():
        own, steps, latencies = metrics.of_method(method), 0, []
        for turn in turns:
            steps += turn.steps
            if turn.surprises:
                own.surprises.inc(turn.surprises)
            if turn.unconverged:
                own.unconverged.inc(turn.unconverged)
            for job in turn.jobs[: len(turn.results)]:
                if not job.order.timed:
                    job.order.timed = True
                    latencies.append(now - job.order.arrived)
        own.latency.observe_all(latencies)
        own.steps.inc(steps)
        total += steps
    if total:
        metrics.BATCH_SIZE.observe(total)
