"""The types of bodies, for the OpenAPI document only: replies are built as plain dicts.

The names and docstrings of these classes are published in that document.
"""

from typing import Any, Literal, NotRequired, get_args, get_origin, get_type_hints

from typing_extensions import TypedDict

from prokf.spec.requests import Columns, FleetObservation
from prokf.spec.session import Spec
from prokf.tracks.estimates.fields import Estimate

_ESTIMATE_FIELD_TYPES = {
    name: get_args(field)[0] if get_origin(field) is NotRequired else field
    for name, field in get_type_hints(Estimate, include_extras=True).items()
}
SomeFields: Any = TypedDict("SomeFields", _ESTIMATE_FIELD_TYPES, total=False)  # type: ignore[misc]
SomeFields.__doc__ = "An estimate with only the fields that the `fields` parameter asked for."


class Problem(TypedDict):
    """An error, as an RFC 9457 problem document."""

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


class Retuned(TypedDict):
    """The number of sessions that now have the patch, and the unreadable ones' errors by id."""

    retuned: int
    errors: dict[str, Problem]


class SessionPage(TypedDict):
    sessions: list[Listed | ItemError]
    next: str | None


class History(TypedDict):
    estimates: list[Estimate]
    next: int | None


class Fleet(TypedDict):
    """Observations for many sessions. Give either `observations` or `columns`."""

    spec: NotRequired[Spec | None]
    observations: NotRequired[list[FleetObservation]]
    columns: NotRequired[Columns]


class FleetResults(TypedDict):
    """The outcome of observations for many sessions.

    A request with `observations` gets `results`. One with `columns` gets `columns`, an array for
    each field of an estimate, and `errors` by index. With an empty `fields`, either kind gets
    `errors` and no `results`.
    """

    results: NotRequired[list[Estimate | SomeFields | ItemError]]
    columns: NotRequired[dict[str, list[Any]]]
    errors: NotRequired[dict[str, Problem]]


class FittedSensor(TypedDict):
    """Whether a sensor's std was fitted or kept, and the scatter that its readings show."""

    std: Literal["fitted", "kept"]
    scatter: list[float]


class Fit(TypedDict):
    """A fitted spec, with its score before and after fitting.

    A score is the mean log predictive density of a reading; higher is better.
    """

    spec: dict[str, Any]
    score_before: float | None
    score_after: float
    readings: int
    sensors: dict[str, FittedSensor]
    notice: str | None
