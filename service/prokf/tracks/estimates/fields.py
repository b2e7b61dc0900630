"""The fields of an estimate. The OpenAPI document, `?fields=` and exports follow from these types.

`columns.py` gives each field its value. A field that a watcher reports needs only its line in
`Answers` here, since it is stored and given back as it is.
"""

from collections.abc import Iterable
from typing import Literal, NotRequired

from pydantic import with_config
from typing_extensions import TypedDict

from prokf.errors import Invalid
from prokf.spec.base import STRICT, show


class Geo(TypedDict):
    """Degrees, m/s, and degrees clockwise from true north."""

    lat: float
    lon: float
    speed: float
    course: float


class Calibrated(TypedDict):
    mean: list[float]
    std: list[float]


class Zone(TypedDict):
    inside: bool | None
    chance: float | None


class Event(TypedDict):
    type: Literal["enter", "exit", "jump"]
    zone: NotRequired[str]
    size: NotRequired[list[float | None]]
    t: float | None


class Interval(TypedDict):
    """Where the next reading will lie: within `radius` metres of a place, or `low` to `high`."""

    level: float
    radius: NotRequired[float]
    low: NotRequired[list[float]]
    high: NotRequired[list[float]]


@with_config(STRICT)
class Answers(TypedDict, total=False):
    totals: dict[str, float | None]
    zones: dict[str, Zone]
    events: list[Event]


class Estimate(Answers):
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
    alarm: NotRequired[Literal["unlikely", "stuck", "record"]]
    started: NotRequired[Literal[False]]
    reading_t: NotRequired[float | None]
    set_aside: NotRequired[list[int]]
    restored: NotRequired[list[int]]
    restarted: NotRequired[Literal[True]]
    calibration: NotRequired[dict[str, dict[Literal["drift", "scale", "offset"], Calibrated]]]
    notice: NotRequired[str]
    intervals: NotRequired[list[Interval]]


Wanted = frozenset[str]
"""The names of the fields that a reply is to have."""
ALL: Wanted = frozenset(Estimate.__annotations__)
_WITHOUT_COV = ALL - {"cov"}


def wanted(cov: bool = True, fields: Iterable[str] | None = None) -> Wanted:
    """Return the fields that a query asks for. Each item may be several names with commas."""
    most = ALL if cov else _WITHOUT_COV
    if fields is None:
        return most
    names = frozenset(name for text in fields for name in text.replace(",", " ").split())
    if unknown := names - ALL:
        raise Invalid(
            f"fields: got {show(min(unknown))}, expected some of {', '.join(sorted(ALL))}"
        )
    return names & most
