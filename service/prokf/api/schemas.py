"""The shapes of replies. They document the API; replies themselves are built as plain dicts."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from prokf.spec.requests import Columns, FleetObservation
from prokf.spec.session import Spec


class Geo(TypedDict):
    """Degrees, m/s, and degrees clockwise from true north."""

    lat: float
    lon: float
    speed: float
    course: float


class Calibrated(TypedDict):
    mean: list[float]
    std: list[float]


class Estimate(TypedDict):
    session: str
    seq: int
    t: float | None
    mean: list[float]
    cov: NotRequired[list[list[float]]]
    innovation: list[float | None] | None
    nis: float | None
    log_likelihood: float | None
    status: Literal["applied", "late", "missing", "duplicate"]
    surprising: bool
    converged: bool
    geo: NotRequired[Geo]
    noise_scale: NotRequired[float]
    sensor: NotRequired[str]
    y: NotRequired[list[float | None]]
    id: NotRequired[str]
    started: NotRequired[Literal[False]]
    reading_t: NotRequired[float | None]
    set_aside: NotRequired[list[int]]
    restored: NotRequired[list[int]]
    restarted: NotRequired[Literal[True]]
    calibration: NotRequired[dict[str, dict[Literal["drift", "scale", "offset"], Calibrated]]]
    notice: NotRequired[str]


class Problem(TypedDict):
    """RFC 9457."""

    type: str
    title: str
    status: int
    detail: str


class ItemError(TypedDict):
    session: str | None
    error: Problem
    id: NotRequired[str]


class SensorHealth(TypedDict):
    readings: int
    nis_ratio: float | None
    surprise_share: float | None
    last_t: float | None
    verdict: Literal[
        "too_few_readings", "ok", "noise_too_low", "noise_too_high", "frozen", "silent"
    ]


class Health(TypedDict):
    readings: int
    nis_ratio: float | None
    surprise_share: float | None
    verdict: Literal["too_few_readings", "ok", "noise_too_low", "noise_too_high"]
    sensors: dict[str, SensorHealth]


class SessionDescription(TypedDict):
    session: str
    spec: Spec
    states: list[str]
    estimate: Estimate
    health: Health
    received: int | None


class Listed(TypedDict):
    session: str
    estimate: Estimate
    received: int | None


class Deleted(TypedDict):
    deleted: int


class SessionPage(TypedDict):
    sessions: list[Listed | ItemError]
    next: str | None


class History(TypedDict):
    estimates: list[Estimate]
    next: int | None


class Fleet(TypedDict):
    """One of `observations` and `columns`."""

    spec: NotRequired[Spec | None]
    observations: NotRequired[list[FleetObservation]]
    columns: NotRequired[Columns]


class FleetResults(TypedDict):
    """`results`; or for `columns`, an array per field of an estimate and the errors by index."""

    results: NotRequired[list[Estimate | ItemError]]
    columns: NotRequired[dict[str, list[Any]]]
    errors: NotRequired[dict[str, Problem]]


class FittedSensor(TypedDict):
    """What became of its std, and the scatter that its readings show."""

    std: Literal["fitted", "kept"]
    scatter: list[float]


class Fit(TypedDict):
    """A score is the mean log predictive density of a reading; higher is better."""

    spec: dict[str, Any]
    score_before: float | None
    score_after: float
    readings: int
    sensors: dict[str, FittedSensor]
    notice: str | None
