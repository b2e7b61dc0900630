"""What the bridge needs of a broker, and where to find one."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol
from urllib.parse import unquote, urlsplit

from msgspec import Struct

from prokf.errors import Invalid

PORTS = {"mqtt": 1883, "mqtts": 8883, "kafka": 9092, "kafkas": 9093}
LARGEST_PAYLOAD = 2**20
IDS_REMEMBERED = 64
"""By any session. No more of one are stored and unacknowledged, so a redelivery is recognised."""


class Message(Struct, gc=False):
    source: str | None
    """Who sent it: Kafka's key, or the MQTT topic with `.` for `/`."""
    payload: bytes
    receipt: Any
    """What the broker needs for an acknowledgement. Its text is the same in a redelivery."""
    sent_at: float | None = None
    topic: str = ""
    key: bytes | None = None
    term: int = 0
    """The broker's `term` when it came."""
    is_first_delivery: bool = False
    """Known never to have been delivered before, though its receipt may have been used."""
    may_be_redelivery: bool = True
    is_retained: bool = False
    ignored_as: str | None = None
    """The count that it goes to, if the way it was delivered shows that it is no reading."""


class Outgoing(NamedTuple):
    topic: str
    key: str
    payload: bytes


class Rejection(NamedTuple):
    """Why a broker will not take one outgoing message."""

    why: str
    is_about_topic: bool
    """So others to that topic would fare no better."""


class Stopped(Exception):
    """A stop came during a wait. What is in hand stays unacknowledged, and will come again."""


class Broker(Protocol):
    @property
    def term(self) -> int:
        """Rises whenever the broker takes back unacknowledged messages, to deliver them again."""

    def take(self, is_idle: bool) -> list[Message]:
        """The next messages in order. With none in hand, `is_idle`, it waits briefly for some."""

    def owns(self, message: Message) -> bool:
        """False once the broker has taken it back."""

    def wait(self, seconds: float) -> None:
        """Stay connected."""

    def publish(self, messages: Sequence[Outgoing]) -> dict[int, Rejection]:
        """Returns when the broker has each, in order, or has rejected it."""

    def latest(self, topic: str) -> list[bytes]:
        """The last payloads published there, if the broker keeps them."""

    def acknowledge(self, messages: Sequence[Message], defer: bool) -> None:
        """With `defer` they wait for the next that are acknowledged, as long as the broker can."""

    def leave(self) -> bool:
        """Called at a stop. True if what the broker has for this bridge must be taken first."""

    def lag(self) -> int:
        """Messages known to be waiting or in hand. Any thread may ask."""

    def is_connected(self) -> bool:
        """Any thread may ask."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Address:
    kind: str
    hosts: tuple[tuple[str, int], ...]
    uses_tls: bool
    username: str | None
    password: str | None = field(repr=False)
    ca: str | None
    cert: str | None
    key: str | None

    @classmethod
    def parse(cls, url: str) -> "Address":
        """Credentials and certificates come from the PROKF_BROKER_ variables."""
        scheme, _, rest = url.partition("://")
        login, _, places = rest.rstrip("/").rpartition("@")
        try:
            parts = [urlsplit(f"//{place}") for place in places.split(",")]
            hosts = tuple((part.hostname or "", part.port or PORTS[scheme]) for part in parts)
            is_valid = scheme in PORTS and all(part.hostname and not part.path for part in parts)
        except (KeyError, ValueError):
            is_valid = False
        if not is_valid or (len(hosts) > 1 and not scheme.startswith("kafka")):
            raise Invalid("broker: expected mqtt://, mqtts://, kafka:// or kafkas:// and HOST:PORT")
        files = {name: _variable(name) for name in ("ca", "cert", "key")}
        for name, path in files.items():
            if path and not scheme.endswith("s"):
                raise Invalid(f"PROKF_BROKER_{name.upper()} is for TLS: expected {scheme}s://")
            if path and not os.path.isfile(path):
                raise Invalid(f"PROKF_BROKER_{name.upper()}: there is no file {path!r}")
        username, _, password = map(unquote, login.partition(":"))
        secrets = username or _variable("username"), password or _variable("password")
        return cls(scheme.removesuffix("s"), hosts, scheme.endswith("s"), *secrets, **files)

    def __str__(self) -> str:
        return ",".join(f"[{h}]:{port}" if ":" in h else f"{h}:{port}" for h, port in self.hosts)


def _variable(name: str) -> str | None:
    return os.environ.get(f"PROKF_BROKER_{name.upper()}") or None
