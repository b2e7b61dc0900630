"""Kafka: one member of a consumer group, which commits by hand."""

import re
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from math import inf
from threading import Event
from typing import Any

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from prokf.bridge.broker import Address, Message, Outgoing, Rejection, Stopped
from prokf.bridge.kafka_positions import Partition, Positions
from prokf.bridge.tally import Tally
from prokf.errors import Forbidden, Invalid

LONGEST_BATCH = 5000
CONSUMER = {
    "enable.auto.commit": False,
    "auto.offset.reset": "earliest",
    "queued.max.messages.kbytes": 16_384,
    "fetch.queue.backoff.ms": 10,
    "topic.metadata.refresh.interval.ms": 10_000,
}
# So long a killed bridge keeps its partitions from the others, and from its successor.
CLASSIC_SESSION = {"session.timeout.ms": 10_000}
# All members of a group must agree on it, whichever release each runs.
CLASSIC_STRATEGY = {"partition.assignment.strategy": "range,roundrobin"}
PRODUCER = {"message.timeout.ms": 0, "partitioner": "murmur2_random"}
# Everything waits while a session's own topic is looked for, by default for 30 s.
TOPIC_PER_SESSION = {"topic.metadata.propagation.max.ms": 3000}
FATAL = (
    KafkaError._AUTHENTICATION,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_EXCEPTION,
    KafkaError.UNSUPPORTED_ASSIGNOR,
)
ABOUT_ONE_RECORD = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
QUIET_SECONDS = 60
QUERY_SECONDS = 5
READ_BACK = 2 * LONGEST_BATCH
"""Records of each partition: as many as there are messages in hand."""

is_topic = re.compile(r"(?!\.\.?$)[A-Za-z0-9_.-]{1,249}").fullmatch

log = structlog.get_logger()


class Kafka:
    def __init__(
        self,
        address: Address,
        topics: Sequence[str],
        group: str,
        options: Mapping[str, str],
        outputs: Sequence[str],
        tally: Tally,
        stopping: Event,
    ) -> None:
        """`options` are librdkafka's, and `outputs` the topics that will be published to."""
        self._address, self._tally, self._stopping = address, tally, stopping
        self._positions = Positions()
        self._early: list[Message] = []
        self._is_paused = self._is_up = False
        self._joins_by = time.monotonic() + QUIET_SECONDS
        self._failure: Exception | None = None
        self._logged_at: dict[int, float] = {}
        # Under the newer protocol the broker sets the timeout, and moves only some partitions.
        self._is_classic = options.get("group.protocol", "").lower() != "consumer"
        settings: dict[str, Any] = CONSUMER | dict(options)
        if self._is_classic:
            settings = CLASSIC_SESSION | settings | CLASSIC_STRATEGY
        self._settings = _connection(address) | {"log_level": 0} | settings | {"group.id": group}
        producing = _connection(address) | {"log_level": 0} | PRODUCER
        if any("{session}" in topic for topic in outputs):
            producing |= TOPIC_PER_SESSION
        try:
            errors = {"error_cb": self._on_error}
            self._consumer = Consumer(self._settings | errors)
            self._producer = Producer(producing | dict(options) | errors) if outputs else None
            self._consumer.subscribe(
                list(topics), on_assign=self._on_assign, on_revoke=self._on_revoke
            )
        except KafkaException as error:
            raise Invalid(f"Kafka: {error.args[0].str()}") from None

    @property
    def term(self) -> int:
        return self._positions.term

    def take(self, is_idle: bool) -> list[Message]:
        if self._is_paused:
            self._is_paused = False
            self._consumer.resume(self._consumer.assignment())
        if time.monotonic() > self._joins_by:  # librdkafka itself says nothing
            self._joins_by = inf
            log.warning("no partitions yet: the broker may lack --topic, or this group.protocol")
        messages, self._early = self._early, []
        # A batch waits to be full, so wait for one message and add those that are there.
        if is_idle and not messages:
            messages = self._consume(1, 0.2)
        return messages + self._consume(LONGEST_BATCH - len(messages[:1]), 0)

    def owns(self, message: Message) -> bool:
        return self._positions.owns(message)

    def wait(self, seconds: float) -> None:
        """A member that stops polling is put out of its group, so it polls with nothing to get."""
        if seconds:
            self._is_paused = True
            self._consumer.pause(self._consumer.assignment())
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and not self._stopping.is_set():
            self._early += self._consume(1, min(left, 0.2))

    def publish(self, messages: Sequence[Outgoing]) -> dict[int, Rejection]:
        assert self._producer is not None
        rejections: dict[int, Rejection] = {}

        def on_delivery(index: int, error: KafkaError | None, _: Any = None) -> None:
            if error:
                rejections[index] = Rejection(error.str(), error.code() not in ABOUT_ONE_RECORD)

        for index, (topic, key, payload) in enumerate(messages):
            if not is_topic(topic):
                rejections[index] = Rejection("Kafka allows no such name for a topic", True)
                continue
            report = partial(on_delivery, index)
            try:
                try:
                    self._producer.produce(topic, payload, key, on_delivery=report)
                except BufferError:
                    self._flush()
                    self._producer.produce(topic, payload, key, on_delivery=report)
            except BufferError:
                rejections[index] = Rejection("it is over queue.buffering.max.kbytes", False)
            except KafkaException as failure:
                report(failure.args[0])
        self._flush()
        return dict(sorted(rejections.items()))

    def latest(self, topic: str) -> list[bytes]:
        payloads, settings = [], self._settings | {"enable.partition.eof": True}
        with closing(Consumer(settings)) as reader, suppress(KafkaException):
            starts = []
            for number in reader.list_topics(topic, QUERY_SECONDS).topics[topic].partitions:
                part = TopicPartition(topic, number)
                low, high = reader.get_watermark_offsets(part, QUERY_SECONDS) or (0, 0)
                if high > low:
                    starts.append(TopicPartition(topic, number, max(low, high - READ_BACK)))
            reader.assign(starts)
            unfinished = {part.partition for part in starts}
            while unfinished and (record := reader.poll(QUERY_SECONDS)) is not None:
                if record.error():
                    unfinished.discard(record.partition() or 0)
                else:
                    payloads.append(record.value() or b"")
        return payloads

    def acknowledge(self, messages: Sequence[Message], defer: bool) -> None:
        self._positions.note_done(messages)
        # To go on without the commit would store more than a redelivery could be told from.
        while self._positions.due and not defer and not self._commit():
            self.wait(0.5)
            if self._stopping.is_set():
                raise Stopped

    def leave(self) -> bool:
        return False

    def lag(self) -> int:
        """Each fetch brings its partition's end. While there are none, the broker is asked."""
        lag, may_ask = 0, self._is_paused
        for partition, committed in dict(self._positions.committed).items():
            low, high = self._watermarks(partition, cached=not (may_ask and self._is_up))
            may_ask &= high >= 0
            lag += max(high - max(low, committed or 0, 0), 0)
        return lag

    def is_connected(self) -> bool:
        """librdkafka reports a connection's loss, and not its return."""
        if not self._is_up:
            with suppress(KafkaException):
                self._consumer.list_topics(timeout=1)
                self._is_up = True
        return self._is_up

    def close(self) -> None:
        self._consumer.close()

    def _consume(self, most: int, seconds: float) -> list[Message]:
        records: list[Any] = self._consumer.consume(most, seconds)
        messages, term = [], self.term
        for record in records:
            if error := record.error():
                self._on_error(error)
                continue
            key, topic, (_, milliseconds) = record.key(), record.topic(), record.timestamp()
            source = key.decode(errors="backslashreplace") if key else None
            receipt = topic, record.partition(), record.offset()
            sent_at = milliseconds / 1000 if milliseconds > 0 else None
            payload = record.value() or b""
            messages.append(Message(source, payload, receipt, sent_at, topic, key, term))
        if self._failure:
            raise self._failure
        for partition, gap in self._positions.note_read(messages):
            self._count_expired(partition, gap)
        return messages

    def _count_expired(self, partition: Partition, gap: range) -> None:
        """Compaction and transactions leave gaps too, but not before a partition's start."""
        start = self._watermarks(partition, cached=True)[0]
        if start < 0:
            start = self._watermarks(partition, cached=False)[0]
        if count := len(range(gap.start, min(gap.stop, start))):
            self._tally.counts["expired"] += count
            log.warning(
                "messages were lost to the topic's retention before they were read",
                partition=_name(partition),
                expired=count,
            )

    def _watermarks(self, partition: Partition, cached: bool) -> tuple[int, int]:
        """The partition's start and end; negative if they are unknown."""
        with suppress(KafkaException):
            part = TopicPartition(*partition)
            return self._consumer.get_watermark_offsets(part, QUERY_SECONDS, cached) or (-1, -1)
        return -1, -1

    def _flush(self) -> None:
        assert self._producer is not None
        while self._producer.flush(1) and not self._failure:
            if self._stopping.is_set():
                raise Stopped
        if self._failure:
            raise self._failure

    def _commit(self) -> bool:
        due = self._positions.due
        offsets = [TopicPartition(*partition, offset) for partition, offset in due.items()]
        try:
            results = self._consumer.commit(offsets=offsets, asynchronous=False)
            errors = [part.error for part in results if part.error]
        except KafkaException as failure:
            errors = [failure.args[0]]
        for error in errors:
            self._on_error(error)
        if not errors:
            self._positions.committed |= due
            due.clear()
        return not errors

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        starts = {}
        with suppress(KafkaException):
            asked = [TopicPartition(part.topic, part.partition) for part in partitions]
            found = consumer.committed(asked, QUERY_SECONDS) if asked else []
            starts = {(p.topic, p.partition): p.offset for p in found if p.offset >= 0}
        for part in partitions:
            partition = part.topic, part.partition
            self._positions.assign(partition, starts.get(partition))
        (consumer.assign if self._is_classic else consumer.incremental_assign)(partitions)
        (consumer.pause if self._is_paused else consumer.resume)(partitions)
        self._is_up, self._joins_by = True, inf
        names = list(map(_name, self._positions.committed))
        log.info("subscribed", broker=str(self._address), partitions=names)

    def _on_revoke(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self._positions.revoke((part.topic, part.partition) for part in partitions)

    def _on_error(self, error: KafkaError) -> None:
        code, now = error.code(), time.monotonic()
        if code in (KafkaError._ALL_BROKERS_DOWN, KafkaError._TRANSPORT):
            self._is_up = False
        if error.fatal() or code in FATAL or "certificate verify failed" in error.str():
            self._failure = Forbidden(f"Kafka: {error.str()}")
        elif code == KafkaError._PARTITION_EOF:
            pass
        elif now > self._logged_at.get(code, -QUIET_SECONDS) + QUIET_SECONDS:
            self._logged_at[code] = now
            log.warning("waiting for the broker", broker=str(self._address), why=error.str())


def _name(partition: Partition) -> str:
    return "{}/{}".format(*partition)


def _connection(address: Address) -> dict[str, Any]:
    transport = "ssl" if address.uses_tls else "plaintext"
    settings = {
        "bootstrap.servers": str(address),
        "client.id": "prokf-bridge",
        "security.protocol": f"sasl_{transport}" if address.username else transport,
        "sasl.mechanism": address.username and "PLAIN",
        "sasl.username": address.username,
        "sasl.password": address.password,
        "ssl.ca.location": address.ca,
        "ssl.certificate.location": address.cert,
        "ssl.key.location": address.key,
    }
    return {name: value for name, value in settings.items() if value}
