"""The connection to an MQTT broker, made again whenever it breaks, and the broker's limits."""

import socket
import ssl
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import structlog
from paho.mqtt.client import Client, ConnectFlags, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from prokf.bridge.broker import Address, Outgoing
from prokf.bridge.mqtt_topics import Filters, identifier
from prokf.errors import Forbidden, Invalid

WINDOW = 1000
"""Messages that an MQTT 5 broker is asked to leave unacknowledged at most. Not all obey."""
NO_TOPIC = "prokf/never-subscribed"
NEVER_EXPIRES = 0xFFFFFFFF
PASSING_REFUSALS = ("Server unavailable", "Server busy", "Connection rate exceeded")
RETRY_SECONDS = 1
BRIEF_SECONDS = 3 * RETRY_SECONDS
"""A connection that another bridge's retry ends lasts no longer."""
EVICTIONS = 3

log = structlog.get_logger()


@dataclass
class Limits:
    """What the broker takes. MQTT 3.1.1 states none of it, but grants no QoS above its highest."""

    qos: int = 1
    packet_bytes: int = 2**28
    unconfirmed: int = 20


class Link:
    """Everything happens on the caller's thread, inside `pump`."""

    def __init__(
        self,
        address: Address,
        filters: Filters,
        client_id: str,
        version: str,
        on_connect: Callable[[], None],
        on_message: Callable[[MQTTMessage], None],
    ) -> None:
        self._address, self._filters, self._client_id = address, filters, client_id
        self._is_five, self._tls = version == "5", _tls_context(address)
        self._on_ready, self._on_packet = on_connect, on_message
        self._client = Client(CallbackAPIVersion.VERSION2)
        self.number = 0
        """Of the present connection."""
        self.seat = 1
        """Bridges that share subscriptions need a client id each, and number them."""
        self.limits, self.is_resumed = Limits(), False
        self._is_down = self._is_publishing = self._has_left = False
        self._last_unsubscribed = 0
        self._next_try, self._connected_at, self._evictions = 0.0, 0.0, 0
        self._unanswered: dict[int | None, str] = {}
        self._confirmed: dict[int, ReasonCode] = {}

    def is_ready(self) -> bool:
        return self._client.is_connected() and not self._unanswered

    def pump(self, seconds: float) -> None:
        """One turn of the network."""
        if self._client.socket() is not None:
            self._client.loop(seconds)
        elif time.monotonic() < self._next_try:
            time.sleep(seconds)
        else:
            self.connect()

    def connect(self) -> None:
        """With a new client, since an old one would send again whatever broke its connection."""
        self.close()
        self._next_try, self.number = time.monotonic() + RETRY_SECONDS, self.number + 1
        self._client = self._new_client()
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
            self._evictions = 0
            self._note_down(str(error))

    def acknowledge(self, packets: Sequence[int]) -> None:
        for packet in packets:
            self._client.ack(packet, 1)
        self._synchronize()

    def send(self, messages: Sequence[Outgoing]) -> list[ReasonCode | None]:
        """The broker's answer to each; None where the connection broke first."""
        self._confirmed, self._is_publishing, qos = {}, True, self.limits.qos
        packets = [self._client.publish(m.topic, m.payload, qos).mid for m in messages]
        if not qos and not self._synchronize():
            self._confirmed.clear()
        while len(self._confirmed) < len(packets) and self._client.is_connected():
            self.pump(0.2)
        self._is_publishing = False
        return [self._confirmed.get(packet) for packet in packets]

    def size_of(self, message: Outgoing) -> int:
        """As a packet: a byte for its type, its length in 7-bit digits, and the rest."""
        rest = 2 + len(message.topic.encode()) + 2 * self.limits.qos + 1 + len(message.payload)
        return 1 + (rest.bit_length() + 6) // 7 + rest

    def give_up_seat(self) -> bool:
        """A broker may give an absent bridge its share, so only the first seat stays subscribed."""
        if self.seat == 1:
            return False
        self._has_left = True
        self._client.unsubscribe(self._filters.all)
        return self._synchronize()

    def close(self) -> None:
        self._client.on_disconnect = None
        self._client.disconnect()

    def _synchronize(self) -> bool:
        """A packet with no answer dies unread with its connection.

        The answer to a request behind it shows that it was read.
        """
        self._last_unsubscribed = 0
        _, request = self._client.unsubscribe(NO_TOPIC)
        while self._last_unsubscribed != request and self._client.is_connected():
            self.pump(0.2)
        return self._last_unsubscribed == request

    def _new_client(self) -> Client:
        address = self._address
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id + (f"x{self.seat}" if self.seat > 1 else ""),
            clean_session=None if self._is_five else False,
            protocol=MQTTv5 if self._is_five else MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = 0  # `limits` says how many
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_publish, client.on_unsubscribe = self._on_publish, self._on_unsubscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = lambda _, __, packet: self._on_packet(packet)
        if address.username:
            client.username_pw_set(address.username, address.password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._is_five:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval, properties.ReceiveMaximum = NEVER_EXPIRES, WINDOW
            client.connect_async(*address.hosts[0], clean_start=False, properties=properties)
        else:
            client.connect_async(*address.hosts[0])
        return client

    def _note_down(self, why: str) -> None:
        if not self._is_down:
            log.warning("waiting for the broker", broker=str(self._address), why=why)
        self._is_down = True

    def _on_connect(
        self, client: Client, _: Any, flags: ConnectFlags, reason: ReasonCode, stated: Any
    ) -> None:
        if str(reason) in PASSING_REFUSALS:
            return self._note_down(str(reason))
        if reason.is_failure:
            is_version = "protocol" in str(reason)
            hint = "--mqtt-version" if is_version else "PROKF_BROKER_USERNAME and _PASSWORD"
            raise Forbidden(f"{self._address} refused the connection: {reason}. See {hint}")
        self.is_resumed, self._is_down = flags.session_present, False
        self._connected_at = time.monotonic()
        self.limits = Limits(
            min(getattr(stated, "MaximumQoS", 1), 1),
            getattr(stated, "MaximumPacketSize", Limits.packet_bytes),
            getattr(stated, "ReceiveMaximum", Limits.unconfirmed),
        )
        if (kept := getattr(stated, "SessionExpiryInterval", NEVER_EXPIRES)) < NEVER_EXPIRES:
            log.warning("the broker keeps an absent bridge's messages only so long", seconds=kept)
        self._on_ready()
        self._subscribe(client, stated)
        return None

    def _subscribe(self, client: Client, stated: Any) -> None:
        self._unanswered = {}
        for text in () if self._has_left else self._filters.all:
            needs = {"Wildcard": "+" in text or "#" in text, "Shared": text.startswith("$share/")}
            for kind, is_needed in needs.items():
                if is_needed and not getattr(stated, f"{kind}SubscriptionAvailable", True):
                    why = f"it has no {kind.lower()} subscriptions"
                    raise Forbidden(f"{self._address} refused the topic {text!r}: {why}")
            properties = None
            if self._is_five and getattr(stated, "SubscriptionIdentifierAvailable", True):
                properties = Properties(PacketTypes.SUBSCRIBE)
                properties.SubscriptionIdentifier = identifier(text)
            self._unanswered[client.subscribe(text, 1, properties=properties)[1]] = text

    def _on_subscribe(
        self, _: Client, __: Any, packet: int, codes: list[ReasonCode], ___: Any
    ) -> None:
        text, code = self._unanswered.pop(packet), codes[0]
        if code.is_failure:
            raise Forbidden(f"{self._address} refused the topic {text!r}: {code}")
        if code.value == 0:
            log.warning("the broker grants only QoS 0, so messages can be lost", topic=text)
            if not self._is_five:
                self.limits.qos = 0
        if not self._unanswered:
            log.info("subscribed", broker=str(self._address), resumed=self.is_resumed)

    def _on_unsubscribe(self, _: Client, __: Any, packet: int, *___: Any) -> None:
        self._last_unsubscribed = packet

    def _on_publish(self, _: Client, __: Any, packet: int, reason: ReasonCode, ___: Any) -> None:
        self._confirmed[packet] = reason

    def _on_disconnect(self, _: Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
        """Few brokers say that another client took this id. Brief connections show it too.

        The bridge that was there first is cut off first, so it moves, and its successor in a
        rolling update is left with the first seat.
        """
        is_brief = time.monotonic() < self._connected_at + BRIEF_SECONDS
        if self._is_down:  # it was never accepted
            self._evictions = 0
        elif not self._is_publishing:
            self._evictions = self._evictions + 1 if is_brief else 1
        self._note_down(str(reason))
        if self._evictions < EVICTIONS and str(reason) != "Session taken over":
            return
        self._evictions = 0
        if self._filters.are_shared:
            self.seat += 1
            log.info("another bridge has this client id, so taking the next", seat=self.seat)
        else:
            log.warning("another client seems to have this id; see --group", id=self._client_id)


def _tls_context(address: Address) -> ssl.SSLContext | None:
    if not address.uses_tls:
        return None
    try:
        context = ssl.create_default_context(cafile=address.ca)
        if address.cert:
            context.load_cert_chain(address.cert, address.key)
    except OSError as error:
        raise Invalid(f"PROKF_BROKER_CA, _CERT or _KEY cannot be used: {error}") from None
    return context
