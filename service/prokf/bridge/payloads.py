"""A message as an observation."""

import math
import re
import reprlib
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import orjson

from prokf.bridge.broker import LARGEST_PAYLOAD, Message
from prokf.errors import Invalid

OBSERVATION_FIELDS = ("t", "id", "sensor", "std", "R", "u", "at")
ESTIMATE_FIELDS = frozenset({"session", "seq", "mean", "status"})
LONGEST_ID = 128


class BadPayload(Exception):
    """The message is no observation. The text says why."""


class Ignored(Exception):
    """The message is expected, and no reading. The text names the count that it goes to."""


class Field:
    """A dotted path into JSON, where a number indexes a list. With `?` at its end it may lack."""

    def __init__(self, path: str) -> None:
        self.name, self.is_optional = path.removesuffix("?"), path.endswith("?")
        self._keys = self.name.split(".")
        if not all(self._keys):
            raise Invalid(f"got the field {path!r}, expected a dotted path such as gps.lat")

    def read(self, document: Any) -> Any:
        try:
            for key in self._keys:
                document = document[int(key) if type(document) is list else key]
        except (LookupError, TypeError, ValueError):
            if not self.is_optional:
                raise BadPayload(f"it has no field {self.name!r}") from None
            return None
        return document

    def require(self, document: Any) -> Any:
        """As `read`, where null is as bad as absent."""
        if (value := self.read(document)) is None and not self.is_optional:
            raise BadPayload(f"{self.name}: got null")
        return value


class Mapper:
    def __init__(
        self,
        y: Sequence[str] = (),
        t: str | None = None,
        std: str | None = None,
        session: str | None = None,
        sensor: str | None = None,
        prefix: str = "",
    ) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_.:@-]{0,64}", prefix):
            raise Invalid(f"--prefix: got {prefix!r}, expected up to 64 letters, digits, _ . : @ -")
        self._y = [Field(path) for path in y]
        self._t, self._std, self._session = (Field(p) if p else None for p in (t, std, session))
        self._sensor, self._prefix = sensor, prefix
        # Two bridges may take different readings from one message into one session.
        self._salt = repr((list(y), sensor)).encode()

    def observation(self, message: Message) -> tuple[dict[str, Any], bool]:
        """The observation, and whether only its delivery tells it from an equal one."""
        if message.is_stale:
            raise Ignored("retained")
        document = _parse(message.payload)
        row = self._reading(document)
        if self._t:
            row["t"] = _time(self._t.require(document), self._t.name)
        if self._std:
            std = _number(self._std.require(document), self._std.name)
            # Devices report an unknown accuracy as 0 or -1.
            row["std"] = std if std is not None and std > 0 else None
        if self._sensor:
            row["sensor"] = self._sensor
        row["session"] = self._session_of(message, document)

        is_timed = row.get("t") is not None
        is_anonymous = not is_timed and row.get("id") is None
        if message.is_retained and not is_timed:
            raise Ignored("retained")
        if row.get("id") is None:
            delivery = b"" if is_timed else f"{message.receipt}{message.sent_at}".encode()
            row["id"] = blake2b(self._salt + delivery + message.payload, digest_size=8).hexdigest()
        if not is_timed and message.sent_at is not None:
            row["t"] = _date(message.sent_at)
        return row, is_anonymous

    def _reading(self, document: Any) -> dict[str, Any]:
        if self._y:
            values = [field.read(document) for field in self._y]
            if len(values) == 1 and type(values[0]) is list:
                values = values[0]
            row: dict[str, Any] = {}
        elif type(document) is not dict:
            values, row = document if type(document) is list else [document], {}
        elif "y" in document:
            values = document["y"] if type(document["y"]) is list else [document["y"]]
            row = {name: document[name] for name in OBSERVATION_FIELDS if name in document}
        else:
            raise BadPayload("it has no field 'y'; --y names the fields that hold the reading")
        row["y"] = [value if type(value) is float else _number(value, "y") for value in values]
        return row

    def _session_of(self, message: Message, document: Any) -> str:
        name = self._session.require(document) if self._session else None
        if name is None:
            name = message.source
        if name is None and type(document) is dict:
            name = document.get("session")
        if name is None:
            raise BadPayload("it has no key; --session names the field that holds the id")
        if type(name) not in (str, int) or name == "":
            raise BadPayload(f"session: got {reprlib.repr(name)}, expected text or a whole number")
        name = self._prefix + str(name)
        return _usual_id(name) if len(name) <= LONGEST_ID else session_id(name)


def session_id(name: str) -> str:
    """The name itself where it can be an id. A hash keeps altered ones apart."""
    plain = re.sub(r"[^A-Za-z0-9_.:@-]+", "_", name)
    if plain == name and len(name) <= LONGEST_ID and name.strip("."):
        return name
    digest = blake2b(name.encode(errors="backslashreplace"), digest_size=4).hexdigest()
    return f"{plain[:100]}-{digest}"


_usual_id = lru_cache(2**16)(session_id)


def _parse(payload: bytes) -> Any:
    if len(payload) > LARGEST_PAYLOAD:
        raise BadPayload(f"it is over {LARGEST_PAYLOAD} bytes")
    try:
        document = orjson.loads(payload.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError:
        raise BadPayload("it is not JSON" if payload else "it is empty") from None
    if type(document) is dict and "seq" in document and document.keys() >= ESTIMATE_FIELDS:
        raise Ignored("estimates")
    return document


def _number(value: Any, name: str) -> float | None:
    """Many devices put their numbers in quotes."""
    if value is None:
        return None
    try:
        if not isinstance(value, bool) and math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise BadPayload(f"{name}: got {reprlib.repr(value)}, expected a number")


def _time(value: Any, name: str) -> float | str | None:
    if type(value) is str and not value.replace(".", "", 1).isdigit():
        return value
    return _number(value, name)


def _date(seconds: float) -> str:
    """As text, since a spec's `time_unit` would apply to a number."""
    try:
        return datetime.fromtimestamp(seconds, UTC).isoformat()
    except (ValueError, OverflowError, OSError):
        raise BadPayload(f"its timestamp of {seconds} s is no date") from None
