"""Kafka: one member of a consumer group, which commits by hand."""

import time
from collections.abc import Mapping, Sequence
from threading import Event
from typing import Any

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from prokf.bridge.broker import Address, Message
from prokf.errors import Forbidden, Invalid

LONGEST_BATCH = 5000
CONSUMER = {
    "enable.auto.commit": False,
    "auto.offset.reset": "earliest",
    # So long a killed bridge keeps its partitions from the others, and from its successor.
    "session.timeout.ms": 10_000,
    "queued.max.messages.kbytes": 16_384,
    "fetch.queue.backoff.ms": 10,
    "topic.metadata.refresh.interval.ms": 10_000,
}
PRODUCER = {"message.timeout.ms": 0, "partitioner": "murmur2_random"}
FATAL = (
    KafkaError._AUTHENTICATION,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_EXCEPTION,
)
QUIET_SECONDS = 60

log = structlog.get_logger()


class Kafka:
    def __init__(
        self,
        address: Address,
        topics: Sequence[str],
        group: str,
        options: Mapping[str, str],
        publishes: bool,
        stopping: Event,
    ) -> None:
        """`options` are librdkafka's."""
        self._address, self._stopping = address, stopping
        self._was_revoked = self._is_paused = False
        self._failure: Exception | None = None
        self._logged_at: dict[int, float] = {}
        shared = _connection(address) | {"error_cb": self._on_error, "log_level": 0}
        # With another strategy a rebalance would keep partitions whose messages were dropped.
        group_settings = {"group.id": group, "partition.assignment.strategy": "range,roundrobin"}
        try:
            self._consumer = Consumer(shared | CONSUMER | dict(options) | group_settings)
            self._producer = Producer(shared | PRODUCER | dict(options)) if publishes else None
            self._consumer.subscribe(
                list(topics), on_assign=self._on_assign, on_revoke=self._on_revoke
            )
        except KafkaException as error:
            raise Invalid(f"Kafka: {error.args[0].str()}") from None

    def take(self) -> list[Message]:
        if self._is_paused:
            self._is_paused = False
            self._consumer.resume(self._consumer.assignment())
        # A batch waits to be full, so wait for one message and add those that are there.
        if not (records := self._consumer.consume(1, 0.2)):
            return self._messages([])
        self._was_revoked = False
        rest = self._consumer.consume(LONGEST_BATCH - 1, 0)
        records, self._was_revoked = rest if self._was_revoked else records + rest, False
        return self._messages(records)

    def _messages(self, records: list[Any]) -> list[Message]:
        messages = []
        for record in records:
            if error := record.error():
                self._on_error(error)
                continue
            key, (_, milliseconds) = record.key(), record.timestamp()
            messages.append(
                Message(
                    key.decode(errors="backslashreplace") if key else None,
                    record.value() or b"",
                    (record.topic(), record.partition(), record.offset()),
                    milliseconds / 1000 if milliseconds > 0 else None,
                )
            )
        if self._failure:
            raise self._failure
        return messages

    def wait(self, seconds: float) -> bool:
        """A member that stops polling is put out of its group, so it polls with nothing to get."""
        self._is_paused = True
        self._consumer.pause(self._consumer.assignment())
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and not self._stopping.is_set():
            stray = self._messages(self._consumer.consume(1, min(left, 0.2)))
            assert not stray, "a paused consumer got a message"
        return not self._was_revoked

    def publish(self, estimates: Sequence[tuple[str, str, bytes]]) -> bool:
        assert self._producer is not None
        try:
            for topic, session, payload in estimates:
                self._producer.produce(topic, payload, session, on_delivery=self._on_delivery)
        except KafkaException as error:
            self._on_delivery(error.args[0], None)
        while (unsent := self._producer.flush(1)) and not (
            self._stopping.is_set() or self._failure
        ):
            pass
        if self._failure:
            raise self._failure
        return not unsent

    def acknowledge(self, messages: Sequence[Message]) -> bool:
        last = {message.receipt[:2]: message.receipt[2] for message in messages}
        offsets = [TopicPartition(topic, part, at + 1) for (topic, part), at in last.items()]
        # To go on without the commit would store more than a redelivery could be told from.
        while not self._commit(offsets):
            if not self.wait(0.5) or self._stopping.is_set():
                return False
        return True

    def _commit(self, offsets: list[TopicPartition]) -> bool:
        try:
            results = self._consumer.commit(offsets=offsets, asynchronous=False)
            errors = [part.error for part in results if part.error]
        except KafkaException as failure:
            errors = [failure.args[0]]
        for error in errors:
            self._on_error(error)
        return not errors

    def close(self) -> None:
        self._consumer.close()

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        consumer.assign(partitions)
        (consumer.pause if self._is_paused else consumer.resume)(partitions)
        names = [f"{part.topic}/{part.partition}" for part in partitions]
        log.info("subscribed", broker=str(self._address), partitions=names)

    def _on_revoke(self, _: Consumer, __: list[TopicPartition]) -> None:
        self._was_revoked = True

    def _on_delivery(self, error: KafkaError | None, _: Any) -> None:
        if error:
            self._failure = Forbidden(f"--publish: {self._address} took no estimate: {error.str()}")

    def _on_error(self, error: KafkaError) -> None:
        code, now = error.code(), time.monotonic()
        if error.fatal() or code in FATAL or "certificate verify failed" in error.str():
            self._failure = Forbidden(f"Kafka: {error.str()}")
        elif now > self._logged_at.get(code, -QUIET_SECONDS) + QUIET_SECONDS:
            self._logged_at[code] = now
            log.warning("waiting for the broker", broker=str(self._address), why=error.str())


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
