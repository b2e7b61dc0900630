"""MQTT 3.1.1 and 5: a session that the broker keeps, and acknowledgements by hand."""

import time
from collections import deque
from collections.abc import Sequence
from math import inf
from secrets import token_hex
from threading import Event
from typing import NamedTuple

import structlog
from paho.mqtt.client import MQTTMessage

from prokf.bridge.broker import (
    IDS_REMEMBERED,
    LARGEST_PAYLOAD,
    Address,
    Message,
    Outgoing,
    Rejection,
    Stopped,
)
from prokf.bridge.mqtt_link import Link
from prokf.bridge.mqtt_topics import Filters
from prokf.bridge.tally import Tally

MOST_HELD = 32 * 2**20
"""Bytes. Past this, messages are left for the broker to send again, or at QoS 0 dropped."""
BYTES_BESIDE_PAYLOAD = 400
LONGEST_DEFERRAL = 15
"""Seconds. A broker sends only so many unacknowledged messages, so good ones may wait behind."""
ABOUT_TOPIC = ("Not authorized", "Topic name invalid")
CUT_OFF = Rejection("the broker closes the connection at it, so it may be too large", False)
CUT_OFF_SECONDS = 600
"""For so long nothing as large is tried on that topic."""

log = structlog.get_logger()


class Receipt(NamedTuple):
    connection: int
    packet: int
    seat: int

    def __str__(self) -> str:
        """A redelivery keeps its packet id. A message at QoS 0 has none, and comes only once."""
        return str(self.packet or token_hex(8)) + (f"x{self.seat}" if self.seat > 1 else "")


class Mqtt:
    def __init__(
        self,
        address: Address,
        topics: Sequence[str],
        client_id: str,
        version: str,
        tally: Tally,
        stopping: Event,
    ) -> None:
        self._filters, self._tally, self._stopping = Filters(topics), tally, stopping
        self._link = Link(
            address, self._filters, client_id, version, self._on_connect, self._on_message
        )
        self.term = self._held_bytes = self._packets = self._in_hand = 0
        self._held: deque[Message] = deque()
        self._has_overflowed = False
        self._acknowledged: set[int] = set()
        self._deferred: list[Receipt] = []
        self._deferred_until = inf
        self._cut_off: dict[str, tuple[int, float]] = {}

    def take(self, is_idle: bool) -> list[Message]:
        if self._deferred:
            self.acknowledge([], defer=True)
        # A new connection brings back all that is unacknowledged, so nothing may be in hand.
        if self._has_overflowed and is_idle and not self._held:
            self._link.connect()
        self._link.pump(0.2 if is_idle and not (self._held and self._link.is_ready()) else 0)
        for _ in range(IDS_REMEMBERED):
            before = self._packets
            if len(self._held) < IDS_REMEMBERED:
                self._link.pump(0)
            if self._packets == before:
                break
        # With no connection they could not be acknowledged, and would all come again.
        count = min(len(self._held), IDS_REMEMBERED) if self._link.is_ready() else 0
        messages = [self._held.popleft() for _ in range(count)]
        self._held_bytes -= sum(map(_size, messages))
        self._in_hand += count
        return messages

    def owns(self, message: Message) -> bool:
        return message.term == self.term or not message.receipt.packet

    def wait(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        self._link.pump(0)
        while (left := end - time.monotonic()) > 0 and not self._stopping.is_set():
            self._link.pump(min(left, 0.2))

    def publish(self, messages: Sequence[Outgoing]) -> dict[int, Rejection]:
        rejections: dict[int, Rejection] = {}
        first = 0
        while first < len(messages):
            self._await_connection()
            part = range(len(messages))[first : first + min(self._link.limits.unconfirmed, 1000)]
            first = part.stop
            for index in self._try(messages, part, rejections):
                # The connection broke. Sending them singly shows whether one of them breaks it.
                if all(self._try(messages, [index], rejections) for _ in range(2)):
                    rejections[index] = CUT_OFF
                    self._remember_cut_off(messages[index])
        return dict(sorted(rejections.items()))

    def latest(self, topic: str) -> list[bytes]:
        return []

    def acknowledge(self, messages: Sequence[Message], defer: bool) -> None:
        self._in_hand -= len(messages)
        self._deferred += [message.receipt for message in messages if message.receipt.packet]
        if defer:
            self._deferred_until = min(self._deferred_until, time.monotonic() + LONGEST_DEFERRAL)
            if time.monotonic() < self._deferred_until:
                return
        receipts, self._deferred = self._deferred, []
        # On a later connection a packet id may be another message's.
        packets = [one.packet for one in receipts if one.connection == self._link.number]
        self._acknowledged.update(packets)
        if packets:
            self._link.acknowledge(packets)
        # Only the next connection can tell which of the messages in hand will come again.
        if receipts:
            self._await_connection()

    def leave(self) -> bool:
        return self._link.give_up_seat()

    def lag(self) -> int:
        return len(self._held) + self._in_hand + len(self._deferred)

    def is_connected(self) -> bool:
        return self._link.is_ready()

    def close(self) -> None:
        self._link.close()

    def _await_connection(self) -> None:
        while not self._link.is_ready():
            if self._stopping.is_set():
                raise Stopped
            self._link.pump(0.2)

    def _try(
        self, messages: Sequence[Outgoing], part: Sequence[int], rejections: dict[int, Rejection]
    ) -> list[int]:
        """Sends some of the messages, and gives those that got no answer."""
        self._await_connection()
        rejections |= {k: why for k in part if (why := self._foreseen_rejection(messages[k]))}
        sent = [index for index in part if index not in rejections]
        answers = dict(zip(sent, self._link.send([messages[k] for k in sent]), strict=True))
        for index, answer in answers.items():
            if answer is not None and answer.is_failure:
                rejections[index] = Rejection(str(answer), str(answer) in ABOUT_TOPIC)
        return [index for index, answer in answers.items() if answer is None]

    def _foreseen_rejection(self, message: Outgoing) -> Rejection | None:
        if (size := self._link.size_of(message)) > (most := self._link.limits.packet_bytes):
            return Rejection(f"it is {size} bytes, and the broker's limit is {most}", False)
        least, until = self._cut_off.get(message.topic, (0, -inf))
        return CUT_OFF if size >= least and time.monotonic() < until else None

    def _remember_cut_off(self, message: Outgoing) -> None:
        """Its reading is about to come again, and would break the connection for ever."""
        now = time.monotonic()
        self._cut_off = {topic: cut for topic, cut in self._cut_off.items() if now < cut[1]}
        self._cut_off[message.topic] = self._link.size_of(message), now + CUT_OFF_SECONDS

    def _on_connect(self) -> None:
        self._acknowledged, self._has_overflowed = set(), False
        if self._link.is_resumed:  # the broker is about to send these again
            self.term += 1
            self._held = deque(message for message in self._held if not message.receipt.packet)
            self._held_bytes = sum(map(_size, self._held))

    def _on_message(self, packet: MQTTMessage) -> None:
        self._packets += 1
        if packet.qos and (self._has_overflowed or self._held_bytes > MOST_HELD):
            self._has_overflowed = True
            return
        if not packet.qos and self._held_bytes > MOST_HELD:
            if not self._tally.counts["dropped"]:
                log.warning("dropping messages at QoS 0", held=len(self._held))
            self._tally.counts["dropped"] += 1
            return
        link, topic = self._link, packet.topic
        payload = bytes(packet.payload[: LARGEST_PAYLOAD + 1])
        # A broker that comes back from a crash may deliver again without saying so.
        is_first = not packet.dup and (not link.is_resumed or packet.mid in self._acknowledged)
        message = Message(
            topic.replace("/", "."),
            payload,
            Receipt(link.number, packet.mid if packet.qos else 0, link.seat),
            topic=topic,
            term=self.term,
            is_first_delivery=is_first,
            may_be_redelivery=packet.dup,
            is_retained=packet.retain,
            ignored_as=self._ignored_as(packet, topic, payload),
        )
        self._held.append(message)
        self._held_bytes += _size(message)

    def _ignored_as(self, packet: MQTTMessage, topic: str, payload: bytes) -> str | None:
        is_resumed = self._link.is_resumed
        if is_resumed and not self._filters.name(topic):
            return "unnamed"
        if packet.retain:
            # Every subscription brings it again, though the session has had it.
            return "retained" if is_resumed and not packet.dup else None
        identifiers = getattr(packet.properties, "SubscriptionIdentifier", ())
        return "copies" if self._filters.is_copy(topic, payload, identifiers) else None


def _size(message: Message) -> int:
    return len(message.payload) + 2 * len(message.topic) + BYTES_BESIDE_PAYLOAD
