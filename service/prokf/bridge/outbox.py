"""What the bridge publishes: estimates, their events, and dead letters."""

from base64 import b64encode
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from hashlib import blake2b
from typing import Any, NamedTuple

import orjson

from prokf.bridge.batches import Batch, Fault, Reading
from prokf.bridge.broker import LARGEST_PAYLOAD, Broker, Message, Outgoing
from prokf.bridge.tally import Tally
from prokf.errors import Forbidden

NULLABLE = ("t", "innovation", "nis", "log_likelihood")
"""The fields that an estimate has even when they are null."""
EVENTS_REMEMBERED = 100_000


class Topics(NamedTuple):
    """Each is named as its flag, and None if that was not given."""

    publish: str | None
    events: str | None
    dead_letters: str | None

    @property
    def wanted(self) -> tuple[str, ...] | None:
        """The fields of estimates that these need; None is all of them."""
        return None if self.publish else ("seq", "events") if self.events else ()


class Outbox:
    def __init__(self, broker: Broker, topics: Topics, tally: Tally) -> None:
        self._broker, self.topics, self._tally = broker, topics, tally
        self._published = OrderedDict[str, None]()
        """The ids of recent events."""
        self._read_back: set[str] = set()
        self._term = broker.term

    def publish(self, batch: Batch) -> None:
        """Returns when the broker has everything that the batch gave rise to."""
        if template := self.topics.publish:
            estimates = [
                (reading.message, _outgoing(template, reading, dict.fromkeys(NULLABLE) | estimate))
                for reading, estimate in batch.answers
            ]
            batch.faults += self._send("--publish", template, estimates)
        if template := self.topics.events:
            events = [
                (reading.message, event)
                for reading, estimate in batch.answers
                if "events" in estimate
                for event in self._new_events(template, reading, estimate)
            ]
            batch.faults += self._send("--events", template, events)
        # Those that the broker has taken back will be met again.
        faults = [fault for fault in batch.faults if self._broker.owns(fault.message)]
        for fault in faults:
            self._tally.fault(fault.outcome, fault.message, fault.why)
        if self.topics.dead_letters:
            self._send_dead_letters(self.topics.dead_letters, faults)

    def _send(self, flag: str, template: str, pairs: list[tuple[Message, Outgoing]]) -> list[Fault]:
        """A topic that all sessions share is part of the set-up, and one session's own is not."""
        faults = []
        for index, rejection in self._broker.publish([pair[1] for pair in pairs]).items():
            message, outgoing = pairs[index]
            why = f"{flag}: nothing could be published to {outgoing.topic!r}: {rejection.why}"
            if rejection.is_about_topic and "{session}" not in template:
                raise Forbidden(why)
            faults.append(Fault(message, why, outcome="unpublished"))
        return faults

    def _new_events(
        self, template: str, reading: Reading, estimate: dict[str, Any]
    ) -> Iterator[Outgoing]:
        """A duplicate repeats its first answer, whose events may or may not have been published."""
        is_repeat = estimate["status"] == "duplicate"
        if is_repeat and not (reading.was_sent or reading.message.may_be_redelivery):
            return
        session = reading.observation["session"]
        if is_repeat:
            self._learn_from(template.replace("{session}", session))
        for place, event in enumerate(estimate["events"]):
            fields = {"session": session, "seq": estimate["seq"]} | event
            text = orjson.dumps([fields, place], option=orjson.OPT_SORT_KEYS)
            event_id = blake2b(text, digest_size=8).hexdigest()
            if not (is_repeat and event_id in self._published):
                self._remember(event_id)
                yield _outgoing(template, reading, fields | {"event_id": event_id})

    def _learn_from(self, topic: str) -> None:
        """What was published by whichever bridge had these messages before."""
        if self._term != self._broker.term:
            self._term, self._read_back = self._broker.term, set()
        if topic not in self._read_back:
            self._read_back.add(topic)
            for payload in self._broker.latest(topic):
                with suppress(ValueError, LookupError, TypeError):
                    self._remember(orjson.loads(payload)["event_id"])

    def _remember(self, event_id: str) -> None:
        self._published[event_id] = None
        if len(self._published) > EVENTS_REMEMBERED:
            self._published.popitem(last=False)

    def _send_dead_letters(self, topic: str, faults: list[Fault]) -> None:
        """A letter that is too large for the broker is sent with less and less of its payload."""
        room = LARGEST_PAYLOAD
        while faults:
            letters = [_dead_letter(topic, fault, room) for fault in faults]
            rejections = self._broker.publish(letters)
            for rejection in rejections.values():
                if rejection.is_about_topic:
                    why = f"nothing could be published to {topic!r}: {rejection.why}"
                    raise Forbidden(f"--dead-letters: {why}")
            faults = [faults[index] for index in rejections]
            if not room:
                for fault in faults:
                    self._tally.fault("unpublished", fault.message, "its dead letter is too large")
                return
            room = min(room, max((len(fault.message.payload) for fault in faults), default=0)) // 4


def _outgoing(template: str, reading: Reading, fields: dict[str, Any]) -> Outgoing:
    session = reading.observation["session"]
    return Outgoing(template.replace("{session}", session), session, orjson.dumps(fields))


def _dead_letter(topic: str, fault: Fault, room: int) -> Outgoing:
    """With up to `room` bytes of the payload, and small enough for a bridge to recognise."""
    message = fault.message
    key = message.key and message.key[:1000].decode(errors="backslashreplace")
    letter: dict[str, Any] = {"reason": fault.why, "topic": message.topic}
    letter |= {"key": key} if key else {}
    letter |= {"stored": True} if fault.outcome == "unpublished" else {}
    letter |= {"payload_bytes": len(message.payload)}
    try:
        letter["payload"] = message.payload[:room].decode()
    except UnicodeDecodeError:
        letter |= {"payload": b64encode(message.payload[:room]).decode(), "encoding": "base64"}
    if len(text := orjson.dumps(letter)) > LARGEST_PAYLOAD:
        return _dead_letter(topic, fault, room // 2)
    return Outgoing(topic, key or message.topic, text)
