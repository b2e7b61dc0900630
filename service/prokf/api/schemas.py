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
SomeFields.__doc__ = "Of an estimate, as `fields` chose them."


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


class Retuned(TypedDict):
    """How many sessions now have the patch, and by id those that could not be read."""

    retuned: int
    errors: dict[str, Problem]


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
    """`results`; or for `columns`, an array per field of an estimate and the errors by index.

    With an empty `fields` there are no `results`, and `errors` in any case.
    """

    results: NotRequired[list[Estimate | SomeFields | ItemError]]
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
