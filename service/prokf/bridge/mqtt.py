"""MQTT 3.1.1 and 5: a session that the broker keeps, and acknowledgements by hand."""

import socket
import ssl
import time
from collections import deque
from collections.abc import Sequence
from secrets import token_hex
from threading import Event
from typing import Any, NamedTuple

import structlog
from paho.mqtt.client import Client, ConnectFlags, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from prokf.bridge.broker import IDS_REMEMBERED, LARGEST_PAYLOAD, Address, Message
from prokf.bridge.tally import Tally
from prokf.errors import Forbidden, Invalid

WINDOW = 1000
"""Messages that an MQTT 5 broker is asked to leave unacknowledged at most. Not all obey."""
MOST_HELD = 32 * 2**20
"""Bytes. Past this, messages are left for the broker to send again, or at QoS 0 dropped."""
NO_TOPIC = "prokf/never-subscribed"
BYTES_BESIDE_PAYLOAD = 400
NEVER_EXPIRES = 0xFFFFFFFF
PASSING_REFUSALS = ("Server unavailable", "Server busy", "Connection rate exceeded")

log = structlog.get_logger()


class Receipt(NamedTuple):
    connection: int
    packet: int

    def __str__(self) -> str:
        """A redelivery keeps its packet id. A message at QoS 0 has none, and comes only once."""
        return str(self.packet or token_hex(8))


class Mqtt:
    """Everything happens on the caller's thread, inside `_pump`."""

    def __init__(
        self,
        address: Address,
        topics: Sequence[str],
        client_id: str,
        version: str,
        tally: Tally,
        stopping: Event,
    ) -> None:
        self._address, self._topics, self._tally, self._stopping = address, topics, tally, stopping
        self._held: deque[Message] = deque()
        self._held_bytes = self._packets = self._connection = self._unconfirmed = 0
        self._is_resumed = self._is_down = self._has_overflowed = self._is_heard = False
        self._acknowledged: set[int] = set()
        self._next_try = 0.0
        for topic in topics:
            _check_filter(topic)
        self._client = client = _client_for(address, client_id, version)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_publish = self._on_message, self._on_publish
        client.on_unsubscribe = self._on_unsubscribe
        client.on_disconnect = lambda _, __, ___, reason, ____: self._note_down(str(reason))

    def take(self) -> list[Message]:
        if self._has_overflowed and not self._held:
            self._connect()
        self._pump(0 if self._held and self._client.is_connected() else 0.2)
        for _ in range(IDS_REMEMBERED):
            if len(self._held) >= IDS_REMEMBERED or not self._pump(0):
                break
        # With no connection they could not be acknowledged, and would all come again.
        count = min(len(self._held), IDS_REMEMBERED) if self._client.is_connected() else 0
        messages = [self._held.popleft() for _ in range(count)]
        self._held_bytes -= sum(map(_size, messages))
        return messages

    def wait(self, seconds: float) -> bool:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and not self._stopping.is_set():
            self._pump(min(left, 0.2))
        return True

    def publish(self, estimates: Sequence[tuple[str, str, bytes]]) -> bool:
        self._unconfirmed += len(estimates)
        for topic, _, payload in estimates:
            self._client.publish(topic, payload, qos=1)
        while self._unconfirmed and (self._client.is_connected() or not self._stopping.is_set()):
            self._pump(0.2)
        return not self._unconfirmed

    def acknowledge(self, messages: Sequence[Message]) -> bool:
        # On a later connection a packet id may be another message's.
        receipts = [m.receipt for m in messages if m.receipt.connection == self._connection]
        if packets := [receipt.packet for receipt in receipts if receipt.packet]:
            for packet in packets:
                self._client.ack(packet, 1)
            self._acknowledged.update(packets)
            # An acknowledgement has no answer, and dies unread with its connection. The answer to
            # a request behind it shows that it was read.
            self._is_heard = False
            self._client.unsubscribe(NO_TOPIC)
            while not self._is_heard and self._client.is_connected():
                self._pump(0.2)
        return True

    def close(self) -> None:
        self._is_down = True
        self._client.disconnect()

    def _pump(self, seconds: float) -> bool:
        """One turn of the network. Says whether a message came."""
        before = self._packets
        if self._client.socket() is not None:
            self._client.loop(seconds)
        elif time.monotonic() < self._next_try:
            time.sleep(seconds)
        else:
            self._connect()
        return self._packets > before

    def _connect(self) -> None:
        self._next_try = time.monotonic() + 1
        self._connection, self._has_overflowed = self._connection + 1, False
        try:
            self._client.reconnect()
            link: Any = self._client.socket()
            # Acknowledgements are tiny, and the broker waits for them before it sends more.
            if link is not None:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except ssl.SSLCertVerificationError as error:
            raise Forbidden(
                f"the certificate of {self._address} is not trusted: {error.verify_message}. "
                "PROKF_BROKER_CA names the file of its authority"
            ) from None
        except OSError as error:
            self._note_down(str(error))

    def _note_down(self, why: str) -> None:
        if not self._is_down:
            log.warning("waiting for the broker", broker=str(self._address), why=why)
        self._is_down = True

    def _on_connect(
        self, client: Client, _: Any, flags: ConnectFlags, reason: ReasonCode, __: Any
    ) -> None:
        if str(reason) in PASSING_REFUSALS:
            return self._note_down(str(reason))
        if reason.is_failure:
            is_version = "protocol" in str(reason)
            hint = "--mqtt-version" if is_version else "PROKF_BROKER_USERNAME and _PASSWORD"
            raise Forbidden(f"{self._address} refused the connection: {reason}. See {hint}")
        self._is_resumed, self._is_down, self._acknowledged = flags.session_present, False, set()
        if self._is_resumed:  # the broker is about to send these again
            self._held = deque(message for message in self._held if not message.receipt.packet)
            self._held_bytes = sum(map(_size, self._held))
        client.subscribe([(topic, 1) for topic in self._topics])
        return None

    def _on_subscribe(
        self, _: Client, __: Any, ___: int, codes: list[ReasonCode], ____: Any
    ) -> None:
        for topic, code in zip(self._topics, codes, strict=False):
            if code.is_failure:
                raise Forbidden(f"{self._address} refused the topic {topic!r}: {code}")
            if code.value == 0:
                log.warning("the broker grants only QoS 0, so messages can be lost", topic=topic)
        log.info("subscribed", broker=str(self._address), resumed=self._is_resumed)

    def _on_unsubscribe(self, *_: Any) -> None:
        self._is_heard = True

    def _on_message(self, client: Client, _: Any, packet: MQTTMessage) -> None:
        self._packets += 1
        if packet.qos and (self._has_overflowed or self._held_bytes > MOST_HELD):
            self._has_overflowed = True
            return
        if not packet.qos and self._held_bytes > MOST_HELD:
            if not self._tally.counts["dropped"]:
                log.warning("dropping messages at QoS 0", held=len(self._held))
            self._tally.counts["dropped"] += 1
            return
        # A broker that comes back from a crash may deliver again without saying so.
        is_first = not packet.dup and (not self._is_resumed or packet.mid in self._acknowledged)
        message = Message(
            packet.topic.replace("/", "."),
            bytes(packet.payload[: LARGEST_PAYLOAD + 1]),
            Receipt(self._connection, packet.mid if packet.qos else 0),
            is_first_delivery=is_first,
            is_retained=packet.retain,
            # Every subscription brings it again, though the session has had it.
            is_stale=packet.retain and self._is_resumed and not packet.dup,
        )
        self._held.append(message)
        self._held_bytes += _size(message)

    def _on_publish(self, _: Client, __: Any, ___: int, reason: ReasonCode, ____: Any) -> None:
        self._unconfirmed -= 1
        if reason.is_failure:
            raise Forbidden(f"{self._address} refused an estimate for --publish: {reason}")


def _size(message: Message) -> int:
    return len(message.payload) + len(message.source or "") + BYTES_BESIDE_PAYLOAD


def _check_filter(topic: str) -> None:
    *levels, last = topic.split("/")
    names = [level for level in (*levels, last.removeprefix("#") and last) if level != "+"]
    if not topic or any("+" in name or "#" in name for name in names):
        raise Invalid(f"--topic: got {topic!r}; + stands for a whole level, and # for the last")


def _client_for(address: Address, client_id: str, version: str) -> Client:
    is_five = version == "5"
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if is_five else False,
        protocol=MQTTv5 if is_five else MQTTv311,
        reconnect_on_failure=False,
        manual_ack=True,
    )
    if address.username:
        client.username_pw_set(address.username, address.password)
    if address.uses_tls:
        try:
            context = ssl.create_default_context(cafile=address.ca)
            if address.cert:
                context.load_cert_chain(address.cert, address.key)
        except OSError as error:
            raise Invalid(f"PROKF_BROKER_CA, _CERT or _KEY cannot be used: {error}") from None
        client.tls_set_context(context)
    if is_five:
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = NEVER_EXPIRES, WINDOW
        client.connect_async(*address.hosts[0], clean_start=False, properties=properties)
    else:
        client.connect_async(*address.hosts[0])
    return client
