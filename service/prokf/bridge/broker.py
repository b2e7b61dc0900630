"""What the bridge needs of a broker, and where to find one."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol
from urllib.parse import unquote, urlsplit

from prokf.errors import Invalid

PORTS = {"mqtt": 1883, "mqtts": 8883, "kafka": 9092, "kafkas": 9093}
LARGEST_PAYLOAD = 2**20
IDS_REMEMBERED = 64
"""By any session. No more of one are stored and unacknowledged, so a redelivery is recognised."""


class Message(NamedTuple):
    source: str | None
    """Who sent it: Kafka's key, or the MQTT topic with `.` for `/`."""
    payload: bytes
    receipt: Any
    """What the broker needs for an acknowledgement. Its text is the same in a redelivery."""
    sent_at: float | None = None
    is_first_delivery: bool = False
    """Known never to have been delivered before, though its receipt may have been used."""
    is_retained: bool = False
    is_stale: bool = False
    """Retained, and delivered to this bridge before."""


class Broker(Protocol):
    def take(self) -> list[Message]:
        """The next messages in order; none if a short wait brought none."""

    def wait(self, seconds: float) -> bool:
        """Stay connected. False if what was taken and not acknowledged is no longer ours."""

    def publish(self, estimates: Sequence[tuple[str, str, bytes]]) -> bool:
        """Each is a topic, a session and a payload. False if a stop came before all were taken."""

    def acknowledge(self, messages: Sequence[Message]) -> bool:
        """False if they, and those taken behind them, are no longer ours."""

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
