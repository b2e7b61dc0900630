"""What waits in a worker's queue: jobs, and the callers that wait for their results."""

import time
from collections.abc import Callable, Container

from prokf.keys.accounts import current_account
from prokf.tracks.requests.steps import Step
from prokf.tracks.state.config import Config


class Caller:
    """One HTTP request or websocket message, while it waits for the results of its steps."""

    def __init__(self, template: Config | None = None, with_cov: bool = False) -> None:
        self.template = template
        """The spec with which to create any of its sessions that do not exist."""
        self.with_cov = with_cov
        """Whether its reply has covariances, which makes each step use more of the limits."""
        self.account = current_account.get()
        self.arrived = time.monotonic()
        self.allowance = 1.0
        """The share of the limits on one request that its steps have not used."""
        self.is_large = False
        self.is_timed = False
        self.unanswered = 0
        self.on_done: Callable[[], None] | None = None
        """Called once every one of its steps has its final result."""


class Job:
    """Some of a caller's steps, queued as one. A large fleet request is cut into several."""

    __slots__ = ("caller", "is_charged", "is_list", "sessions", "steps")

    def __init__(
        self, caller: Caller, steps: list[Step], is_list: bool = False, is_charged: bool = False
    ) -> None:
        self.caller = caller
        self.steps = steps
        self.is_list = is_list
        """Whether the steps are one session's list, which is applied whole or not at all."""
        self.is_charged = is_charged
        """Whether the steps have been counted against the caller's allowance."""
        is_for_one_session = is_list or len(steps) == 1
        self.sessions = [steps[0].session] if is_for_one_session else [s.session for s in steps]

    def part(self, steps: list[Step]) -> "Job":
        """Return a job like this one, with only some of its steps."""
        if len(steps) == len(self.steps):
            return self
        return Job(self.caller, steps, self.is_list, self.is_charged)

    def by_session(self) -> dict[str, "Job"]:
        """Split the job into one for each of its sessions."""
        steps: dict[str, list[Step]] = {}
        for step in self.steps:
            steps.setdefault(step.session, []).append(step)
        return {session: self.part(own) for session, own in steps.items()}

    def groups(self) -> list[list[Step]]:
        """Return the steps in the groups that succeed or fail together."""
        return [self.steps] if self.is_list else [[step] for step in self.steps]


def take_out(batch: list[Job], sessions: Container[str]) -> list[Job]:
    """Remove every step for these sessions from a batch, and return them as jobs."""
    taken = []
    left = []
    for job in batch:
        if inside := [step for step in job.steps if step.session in sessions]:
            taken.append(job.part(inside))
        if len(inside) < len(job.steps):
            left.append(job.part([step for step in job.steps if step.session not in sessions]))
    batch[:] = left
    return taken
