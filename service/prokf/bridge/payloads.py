"""A message as an observation."""

import math
import re
import reprlib
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from hashlib import blake2b
from typing import Any

import orjson
import structlog

from prokf.bridge.broker import LARGEST_PAYLOAD, Message
from prokf.bridge.names import LONGEST_ID, Names
from prokf.errors import Invalid

OBSERVATION_FIELDS = ("t", "id", "sensor", "std", "R", "u", "at")
MODEL_INPUTS = {"params": dict, "H": list}
"""Devices use these names for other things too, so each is an input only if it has this type."""
DEEPEST_FIELD = 4
OWN_OUTPUT = {
    "estimates": frozenset({"session", "seq", "mean", "status"}),
    "events": frozenset({"session", "seq", "type", "event_id"}),
    "dead_letters": frozenset({"reason", "topic", "payload", "payload_bytes"}),
}
"""The fields by which a bridge knows what bridges publish, on a topic that it also reads."""

log = structlog.get_logger()


class BadPayload(Exception):
    """The message is no observation. The text says why."""


class MissingField(BadPayload):
    """The flag that names the field may be what is wrong."""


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
                raise MissingField(f"it has no field {self.name!r}") from None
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
        ids: str = "short",
        params: Sequence[str] = (),
        H: Sequence[str] = (),
        inputs: Iterable[str] = MODEL_INPUTS,
    ) -> None:
        """These are the flags. `inputs` are the `MODEL_INPUTS` that the sessions may take."""
        if not re.fullmatch(r"[A-Za-z0-9_.:@-]{0,64}", prefix):
            raise Invalid(f"--prefix: got {prefix!r}, expected up to 64 letters, digits, _ . : @ -")
        self._y = [Field(path) for path in y]
        self._t, self._std, self._session = (Field(p) if p else None for p in (t, std, session))
        self._params = dict(map(_named_field, params))
        self._H = [Field(path) for path in H]
        self._sensor, self._inputs = sensor, tuple(inputs)
        self._names = Names(prefix, ids, lambda name: session_id(prefix + name), log.warning)
        self.columns = ["session", "y"] + ["params"] * bool(params) + ["H"] * bool(H)
        """Those that the server must know of."""
        # Two bridges may take different readings from one message into one session.
        self._salt = repr((list(y), sensor)).encode()

    def observation(self, message: Message) -> tuple[dict[str, Any], bool]:
        """The observation, and whether only its delivery tells it from an equal one."""
        if message.ignored_as:
            raise Ignored(message.ignored_as)
        document = _parse(message.payload)
        row = self._reading(document)
        if self._t:
            row["t"] = _time(self._t.require(document), self._t.name)
        if self._std:
            std = _number(self._std.require(document), self._std.name)
            # Devices report an unknown accuracy as 0 or -1.
            row["std"] = std if std is not None and std > 0 else None
        if self._params:
            row["params"] = self._params_of(document)
        if self._H:
            row["H"] = _matrix([_numbers(f.require(document), f.name) for f in self._H])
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
            for name in self._inputs:
                if type(document.get(name)) is MODEL_INPUTS[name]:
                    row[name] = document[name]
            for name, value in row.items():
                _check_depth(value, name)
            if "H" in row:
                row["H"] = _matrix([row["H"]])
        else:
            raise MissingField("it has no field 'y'; --y names the fields that hold the reading")
        row["y"] = [value if type(value) is float else _number(value, "y") for value in values]
        return row

    def _params_of(self, document: Any) -> dict[str, Any] | None:
        """One that is optional and absent keeps the spec's value."""
        found = {name: field.require(document) for name, field in self._params.items()}
        return {k: _numbers(value, k) for k, value in found.items() if value is not None} or None

    def _session_of(self, message: Message, document: Any) -> str:
        name = self._session.require(document) if self._session else None
        if name is None and (source := message.source) is not None:
            return self._names.session(message.key or message.topic or source, source)
        if name is None and type(document) is dict:
            name = document.get("session")
        if name is None:
            raise MissingField("it has no key; --session names the field that holds the id")
        if type(name) not in (str, int) or name == "":
            raise BadPayload(f"session: got {reprlib.repr(name)}, expected text or a whole number")
        return self._names.session(text := str(name), text)


def _named_field(text: str) -> tuple[str, Field]:
    """NAME=FIELD, or a field whose last key is the name."""
    name, _, path = text.rpartition("=")
    field = Field(path)
    return name or field.name.rpartition(".")[2], field


def _parse(payload: bytes) -> Any:
    if len(payload) > LARGEST_PAYLOAD:
        raise BadPayload(f"it is over {LARGEST_PAYLOAD} bytes")
    try:
        document = orjson.loads(payload.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError:
        raise BadPayload("it is not JSON" if payload else "it is empty") from None
    if type(document) is dict and ("seq" in document or "reason" in document):
        for kind, fields in OWN_OUTPUT.items():
            if document.keys() >= fields:
                raise Ignored(kind)
    return document


def _check_depth(value: Any, name: str, depth: int = 0) -> None:
    """What is passed on as it came must not be too deep to encode."""
    if type(value) in (list, dict):
        if depth == DEEPEST_FIELD:
            raise BadPayload(f"{name}: got nesting over {DEEPEST_FIELD} deep")
        for item in value.values() if type(value) is dict else value:
            _check_depth(item, name, depth + 1)


def _matrix(parts: list[Any]) -> list[Any] | None:
    """Each part is a row, or all are the numbers of one row, or one is the whole matrix."""
    if None in parts:
        return None
    if type(parts[0]) is not list:
        return [parts]
    is_whole = len(parts) == 1 and list in map(type, parts[0])
    return parts[0] if is_whole else parts


def _numbers(value: Any, name: str) -> Any:
    """A number, or lists of them."""
    _check_depth(value, name)
    return [_numbers(item, name) for item in value] if type(value) is list else _number(value, name)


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


def session_id(name: str) -> str:
    """The name itself where it can be an id. A hash keeps most altered ones apart."""
    plain = re.sub(r"[^A-Za-z0-9_.:@-]+", "_", name)
    if plain == name and len(name) <= LONGEST_ID and name.strip("."):
        return name
    digest = blake2b(name.encode(errors="backslashreplace"), digest_size=4).hexdigest()
    return f"{plain[:100]}-{digest}"
