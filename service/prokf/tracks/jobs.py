"""A job is the unit of work: requests to one session, applied together or not at all."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from pydantic import ValidationError

from prokf.errors import Refusal, TooLarge
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec import requests
from prokf.spec.base import validate
from prokf.tracks.estimates import Estimate, describe
from prokf.tracks.operations import Body

ACTIONS: dict[str, tuple[int, Any]] = {
    "observations": (int(Kind.OBSERVE), requests.OBSERVATION),
    "update": (int(Kind.UPDATE), requests.UPDATE),
    "predict": (int(Kind.PREDICT_TO), requests.PREDICTION),
    "reset": (int(Kind.START), requests.RESET),
}


class Duplicate(Struct):
    """`entry` is the first answer to this id if that is still kept, else the latest change."""

    entry: bytes
    id: str


Answer = bytes | Duplicate


class Job(Struct, gc=False):
    session: str
    kind: int
    bodies: Sequence[Body]
    result: Sequence[Answer] | Refusal = ()
    """The entry that answers each body, or why none was applied."""
    caller: Any = None
    """Whoever waits for it."""
    is_charged: bool = False
    conflicts: int = 0


def check_length(items: Sequence[Any], limits: Limits) -> None:
    if len(items) > limits.list_length:
        raise TooLarge(f"observations: got {len(items)}, the limit is {limits.list_length}")


def job_of(session: str, action: str, body: Any, limits: Limits) -> Job:
    """From one request, or from a list of observations."""
    kind, schema = ACTIONS[action]
    if not (action == "observations" and isinstance(body, list)):
        return Job(session, kind, [validate(schema, body)])
    check_length(body, limits)
    return Job(session, kind, checked_observations(body))


def checked_observations(observations: list[Any], first: int = 0) -> list[Any]:
    """`first` is the place of the first one in its request."""
    try:
        return requests.OBSERVATIONS.validator.validate_python(observations)
    except ValidationError as failure:
        item = int(failure.errors()[0]["loc"][0])
    try:
        return [validate(requests.OBSERVATION, observations[item])]
    except Refusal as refusal:
        refusal.extensions["item"] = first + item
        raise refusal_of(refusal, is_list=True) from None


def share_out(answers: Sequence[Answer], jobs: Sequence[Job]) -> None:
    """Gives the jobs that have not been refused their answers."""
    first = 0
    for job in jobs:
        if not job.result:
            job.result = answers[first : (first := first + len(job.bodies))]


def refusal_of(refusal: Refusal, is_list: bool) -> Refusal:
    """A job's refusal as its sender is told: it names the item at fault only in a list."""
    item = refusal.extensions.get("item")
    if is_list:
        return refusal if item is None else refusal.within(f"item {item}")
    extensions = {key: value for key, value in refusal.extensions.items() if key != "item"}
    return type(refusal)(refusal.detail, **extensions)


def estimates_of(
    sessions: Sequence[str], answers: Sequence[Answer], with_cov: bool
) -> list[Estimate]:
    raws = [answer if isinstance(answer, bytes) else answer.entry for answer in answers]
    estimates = describe(sessions, raws, with_cov)
    for estimate, answer in zip(estimates, answers, strict=True):
        if not isinstance(answer, bytes):
            estimate |= {"status": "duplicate", "id": answer.id}
    return estimates
