"""Messages on their way through the bridge, a request's worth at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct

from prokf.bridge.broker import IDS_REMEMBERED, Message
from prokf.bridge.payloads import BadPayload, Ignored, Mapper, MissingField

MOST_OF_ONE_SESSION = IDS_REMEMBERED // 2
"""In a batch. Two batches can be stored and unacknowledged at once."""


class Reading(Struct, gc=False):
    message: Message
    observation: dict[str, Any]
    is_new: bool
    """Certainly not stored yet, even if its id is that of an equal reading before it."""
    was_sent: bool = False
    """By a request that may have got through."""


class Fault(NamedTuple):
    message: Message
    why: str
    blames_flags: bool = False
    """A wrong flag would explain it too."""
    outcome: str = "skipped"


class Batch(Struct):
    messages: list[Message] = []
    readings: list[Reading] = []
    faults: list[Fault] = []
    ignored: list[str] = []
    """The count of each message that is expected, and no reading."""
    answers: list[tuple[Reading, dict[str, Any]]] = []
    """The estimates of the stored readings, if any are to be published."""


def batches_of(messages: list[Message], mapper: Mapper) -> Iterator[Batch]:
    batch, per_session = Batch(), dict[str, int]()
    for message in messages:
        batch.messages.append(message)
        try:
            observation, is_anonymous = mapper.observation(message)
        except BadPayload as bad:
            batch.faults.append(Fault(message, str(bad), isinstance(bad, MissingField)))
            continue
        except Ignored as kind:
            batch.ignored.append(str(kind))
            continue
        is_new = is_anonymous and message.is_first_delivery
        batch.readings.append(Reading(message, observation, is_new))
        session = observation["session"]
        count = per_session[session] = per_session.get(session, 0) + 1
        if count == MOST_OF_ONE_SESSION:
            yield batch
            batch, per_session = Batch(), {}
    if batch.messages:
        yield batch
