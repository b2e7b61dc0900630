"""The bridge's loop: take messages, store them, publish the estimates, then acknowledge."""

from collections import Counter
from collections.abc import Iterator, Mapping
from secrets import token_hex
from threading import Event
from typing import Any, NamedTuple

import orjson
import structlog

from prokf.bridge.broker import IDS_REMEMBERED, Broker, Message
from prokf.bridge.payloads import BadPayload, Ignored, Mapper
from prokf.bridge.tally import Tally
from prokf_client import APIError, Client, Columns, ConnectionFailed, InvalidError, ProkfError

LONGEST_PAUSE = 2.0
PASSING = (429, 502, 503, 504)
NULLABLE = ("t", "innovation", "nis", "log_likelihood")
"""The fields that an estimate has even when they are null."""

log = structlog.get_logger()


class Reading(NamedTuple):
    message: Message
    observation: dict[str, Any]
    is_new: bool
    """Certainly not stored yet, even if its id is that of an equal reading before it."""


class Abandoned(Exception):
    """The messages in hand stay unacknowledged, for the broker to deliver again."""


class Relay:
    def __init__(
        self,
        broker: Broker,
        mapper: Mapper,
        client: Client,
        spec: Mapping[str, Any] | None,
        publish: str | None,
        tally: Tally,
        stopping: Event,
    ) -> None:
        """`client` must not retry by itself: the broker needs attention meanwhile."""
        self._broker, self._mapper, self._client, self._spec = broker, mapper, client, spec
        self._publish, self._tally, self._stopping = publish, tally, stopping
        self._failures = 0

    def run(self) -> None:
        is_checked = False
        while not self._stopping.is_set():
            try:
                if not is_checked:
                    self._check_service()
                    is_checked = True
                for messages, readings in self._batches(self._broker.take()):
                    self._store(readings)
                    if not self._broker.acknowledge(messages) or self._stopping.is_set():
                        break
            except Abandoned:
                pass
            self._tally.report_if_due()

    def _check_service(self) -> None:
        """A wrong address, key or spec should end the bridge now, and not at the first message."""
        while self._send([]) is None:
            pass
        log.info("the service is ready")

    def _batches(self, messages: list[Message]) -> Iterator[tuple[list[Message], list[Reading]]]:
        first, readings, per_session = 0, [], Counter[str]()
        for end, message in enumerate(messages, 1):
            try:
                observation, is_anonymous = self._mapper.observation(message)
            except BadPayload as bad:
                self._tally.skip(message, str(bad))
                continue
            except Ignored as kind:
                self._tally.counts[str(kind)] += 1
                continue
            is_new = is_anonymous and message.is_first_delivery
            readings.append(Reading(message, observation, is_new))
            session = observation["session"]
            count = per_session[session] = per_session.get(session, 0) + 1
            if count == IDS_REMEMBERED:
                yield messages[first:end], readings
                first, readings, per_session = end, [], Counter[str]()
        if first < len(messages):
            yield messages[first:], readings

    def _store(self, readings: list[Reading]) -> None:
        while readings:
            try:
                answer = self._send(readings)
            except InvalidError as refusal:
                if refusal.detail.startswith("spec"):
                    raise
                # One payload, say a deeply nested one, has spoiled the whole request.
                if len(readings) == 1:
                    return self._tally.skip(readings[0].message, refusal.detail)
                self._store(readings[: len(readings) // 2])
                return self._store(readings[len(readings) // 2 :])
            readings = _maybe_stored(readings) if answer is None else self._settle(readings, answer)
        return None

    def _send(self, readings: list[Reading]) -> Columns | None:
        """None, after a pause, if the service could not answer."""
        rows = [reading.observation for reading in readings]
        fields = {"session", "y"}.union(*rows)
        columns = {field: [row.get(field) for row in rows] for field in fields}
        try:
            return self._client.observe_columns(columns, spec=self._spec, cov=bool(self._publish))
        except ConnectionFailed as failure:
            self._pause(failure)
        except APIError as refusal:
            if refusal.status not in (*PASSING, 500):
                raise
            self._pause(refusal)
        return None

    def _settle(self, readings: list[Reading], answer: Columns) -> list[Reading]:
        """Counts and publishes what is done, and gives what must be sent again."""
        again, done, passing = [], [], None
        statuses = answer.columns.get("status", [])
        for index, reading in enumerate(readings):
            if (error := answer.errors.get(index)) is None:
                if statuses[index] != "duplicate" or not reading.is_new:
                    done.append(index)
                else:
                    renamed = reading.observation | {"id": token_hex(8)}
                    again.append(Reading(reading.message, renamed, False))
            elif error.status in PASSING:
                passing = error
                again.append(reading._replace(is_new=False))
            else:
                self._tally.skip(reading.message, error.detail)
        duplicates = [statuses[index] for index in done].count("duplicate")
        self._tally.counts.update(stored=len(done) - duplicates, duplicates=duplicates)
        if self._publish and not self._broker.publish([self._outgoing(answer, k) for k in done]):
            raise Abandoned
        if passing:
            self._pause(passing)
        elif self._failures:
            log.info("the service is back")
            self._failures = 0
        return again

    def _outgoing(self, answer: Columns, index: int) -> tuple[str, str, bytes]:
        estimate = {
            field: column[index]
            for field, column in answer.columns.items()
            if column[index] is not None
        }
        session, topic = estimate["session"], self._publish or ""
        payload = orjson.dumps(dict.fromkeys(NULLABLE) | estimate)
        return topic.replace("{session}", session), session, payload

    def _pause(self, why: ProkfError) -> None:
        if not self._failures:
            log.warning("waiting for the service", why=str(why))
        self._failures += 1
        asked = why.problem.get("retry_after", 0) if isinstance(why, APIError) else 0
        seconds = max(min(0.05 * 2 ** min(self._failures, 10), LONGEST_PAUSE), min(asked, 60))
        if not self._broker.wait(seconds) or self._stopping.is_set():
            raise Abandoned
        self._tally.report_if_due()


def _maybe_stored(readings: list[Reading]) -> list[Reading]:
    """A request that got no answer may have got through."""
    return [reading._replace(is_new=False) for reading in readings]
