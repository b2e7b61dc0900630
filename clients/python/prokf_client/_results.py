"""What the server answers."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import MISSING, dataclass, field
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

from prokf_client._errors import APIError


class Geo(NamedTuple):
    """Degrees, m/s, and degrees clockwise from true north."""

    lat: float
    lon: float
    speed: float
    course: float


class Calibrated(NamedTuple):
    """A sensor's estimated drift, scale or offset, per component."""

    mean: list[float]
    std: list[float]


class Presence(TypedDict):
    """Of one zone. `inside` is None until it is known."""

    inside: bool | None
    chance: float | None


class Happening(TypedDict):
    """One of an estimate's `events`. `t` is when it began."""

    type: Literal["enter", "exit", "jump"]
    t: float
    zone: NotRequired[str]
    size: NotRequired[list[float]]


class Interval(TypedDict):
    """Where the next reading will lie: within `radius` metres of a place, or `low` to `high`."""

    level: float
    radius: NotRequired[float]
    low: NotRequired[list[float]]
    high: NotRequired[list[float]]


@dataclass(frozen=True, slots=True)
class Estimate:
    """A session's state after one change. docs/api.md describes the fields.

    >>> from prokf_client import Client
    >>> tank = Client().session("tank-1", motion="series")
    >>> estimate = tank.observe(4, t=0)
    >>> estimate.seq, estimate.mean, estimate.status, estimate.alarm
    (1, [4.0], 'applied', None)
    """

    session: str
    seq: int
    t: float | None
    mean: list[float]
    status: Literal["applied", "late", "missing", "duplicate"]
    innovation: list[float | None] | None
    nis: float | None
    log_likelihood: float | None
    surprising: bool
    converged: bool
    cov: list[list[float]] | None = None
    geo: Geo | None = None
    noise_scale: float | None = None
    sensor: str | None = None
    y: list[float | None] | None = None
    id: str | None = None
    started: bool = True
    reading_t: float | None = None
    set_aside: list[int] | None = None
    restored: list[int] | None = None
    notice: str | None = None
    restarted: bool = False
    calibration: dict[str, dict[str, Calibrated]] | None = None
    received: float | None = field(default=None, compare=False)
    """From `read` and `sessions`: the server's clock at the session's last change."""
    totals: dict[str, float] | None = None
    zones: dict[str, Presence] | None = None
    events: list[Happening] | None = None
    alarm: Literal["unlikely", "stuck", "record"] | None = None
    intervals: list[Interval] | None = None

    @property
    def std(self) -> list[float]:
        """The standard deviation of each component."""
        if self.cov is None:
            raise AttributeError("this estimate was asked for with cov=False")
        return [math.sqrt(max(row[index], 0)) for index, row in enumerate(self.cov)]


class PartialEstimate(Estimate):
    """The answer to a call with `fields`. Reading another field raises `AttributeError`.

    A default in its place, such as `surprising=False`, would pass for the server's word.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __getattr__(self, name: str) -> Any:
        needed = "cov" if name == "std" else name
        if needed in _DEFAULTS and needed not in self._values():
            raise AttributeError(f"this estimate was asked for without {needed!r} in its fields")
        return object.__getattribute__(self, name)

    def _values(self) -> dict[str, Any]:
        values = {}
        for name in _DEFAULTS:
            with suppress(AttributeError):
                values[name] = object.__getattribute__(self, name)
        return values

    def __repr__(self) -> str:
        return f"PartialEstimate({self._values()})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PartialEstimate) and self._values() == other._values()

    def __reduce__(self) -> tuple[Any, ...]:
        return PartialEstimate, (self._values(),)


_DEFAULTS = {
    name: None if declared.default is MISSING else declared.default
    for name, declared in Estimate.__dataclass_fields__.items()
}


@dataclass(frozen=True)
class SensorHealth:
    """One sensor's `Health`, over its last 100 readings. `last_t` is the time of its latest."""

    readings: int
    nis_ratio: float | None
    surprise_share: float | None
    last_t: float | None
    verdict: Literal[
        "too_few_readings", "ok", "noise_too_low", "noise_too_high", "frozen", "silent"
    ]


class _Health(NamedTuple):
    readings: int
    nis_ratio: float | None
    surprise_share: float | None
    verdict: Literal["too_few_readings", "ok", "noise_too_low", "noise_too_high"]


class Health(_Health):
    """Whether the stated noise fits the last 100 kept steps.

    `nis_ratio` should be near 1, and `surprise_share` near 0.001. It unpacks as four values;
    `sensors`, with each one's own by its name, is an attribute beside them.
    """

    sensors: Mapping[str, SensorHealth] = {}


class SessionInfo(NamedTuple):
    """What `Session.read` gives. `states` names the components of the estimate's `mean`."""

    spec: dict[str, Any]
    states: list[str]
    estimate: Estimate
    health: Health

    @property
    def received(self) -> float | None:
        """The server's clock at the last change."""
        return self.estimate.received


class Columns(NamedTuple):
    """A list per field of an estimate, row for row. A refused row is None, and in `errors`."""

    columns: dict[str, list[Any]]
    errors: dict[int, APIError]


class _Fit(NamedTuple):
    spec: dict[str, Any]
    score_before: float | None
    score_after: float
    readings: int


class Fit(_Fit):
    """What `Client.fit` gives: a `spec` that is ready to use, and mean log densities as scores.

    It unpacks as four values. `sensors` and `notice`, beside them, say what became of each `std`.
    """

    sensors: Mapping[str, Mapping[str, Any]] = {}
    notice: str | None = None


@dataclass(frozen=True)
class Gap:
    """Changes after seq `after` were missed; the next estimate is the present one.

    With no `session`, it is about the sessions that this stream has not yet reported.
    """

    session: str | None
    after: int | None
    resumes_at: int | None


@dataclass(frozen=True)
class Deleted:
    """A stream's word that a session was removed or has expired."""

    session: str


Event = Estimate | Gap | Deleted


def known(kind: Any, data: Mapping[str, Any]) -> Any:
    """Leaves out what a newer server has added."""
    return kind(**{key: value for key, value in data.items() if key in kind.__annotations__})


def to_estimate(data: Mapping[str, Any], fields: str | None = None) -> Estimate:
    """`fields` are those that were asked for, with commas. An older server sends all."""
    if data.get("geo"):
        data = {**data, "geo": known(Geo, data["geo"])}
    if data.get("calibration"):
        calibration = {
            sensor: {name: known(Calibrated, value) for name, value in errors.items()}
            for sensor, errors in data["calibration"].items()
        }
        data = {**data, "calibration": calibration}
    if fields is None:
        return known(Estimate, data)
    names = [name for name in fields.split(",") if name in _DEFAULTS]
    return PartialEstimate({name: data.get(name, _DEFAULTS[name]) for name in names})


def to_present(item: Mapping[str, Any]) -> Estimate:
    """The estimate in a session's description, or in an item of the list."""
    return to_estimate({**item["estimate"], "received": item.get("received")})


def to_fit(data: Mapping[str, Any]) -> Fit:
    fit = Fit(*known(_Fit, data))
    fit.sensors, fit.notice = data.get("sensors", {}), data.get("notice")
    return fit


def to_info(data: Mapping[str, Any]) -> SessionInfo:
    health = Health(*known(_Health, data["health"]))
    sensors = data["health"].get("sensors", {})
    health.sensors = {name: known(SensorHealth, sensor) for name, sensor in sensors.items()}
    return SessionInfo(data["spec"], data["states"], to_present(data), health)
