"""What the server answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple


class Geo(NamedTuple):
    """Degrees, m/s, and degrees clockwise from true north."""

    lat: float
    lon: float
    speed: float
    course: float


@dataclass(frozen=True, slots=True)
class Estimate:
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

    @property
    def std(self) -> list[float]:
        """The standard deviation of each component."""
        if self.cov is None:
            raise AttributeError("this estimate was asked for with cov=False")
        return [math.sqrt(max(row[index], 0)) for index, row in enumerate(self.cov)]


class Health(NamedTuple):
    readings: int
    nis_ratio: float | None
    surprise_share: float | None
    verdict: Literal["too_few_readings", "ok", "noise_too_low", "noise_too_high"]


class SessionInfo(NamedTuple):
    spec: dict[str, Any]
    states: list[str]
    estimate: Estimate
    health: Health


class Fit(NamedTuple):
    spec: dict[str, Any]
    score_before: float | None
    score_after: float
    readings: int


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
    session: str


Event = Estimate | Gap | Deleted


def known(kind: Any, data: Mapping[str, Any]) -> Any:
    """Leaves out what a newer server has added."""
    return kind(**{key: value for key, value in data.items() if key in kind.__annotations__})


def to_estimate(data: Mapping[str, Any]) -> Estimate:
    return known(Estimate, {**data, "geo": known(Geo, data["geo"])} if "geo" in data else data)


def to_info(data: Mapping[str, Any]) -> SessionInfo:
    health = known(Health, data["health"])
    return SessionInfo(data["spec"], data["states"], to_estimate(data["estimate"]), health)
