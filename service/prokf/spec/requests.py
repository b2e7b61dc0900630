"""The bodies of requests that change a session. They are dicts, since dicts are quick to check."""

from typing import Annotated, Any, Literal, NotRequired, get_args, get_origin, get_type_hints

from pydantic import FailFast, Field, TypeAdapter, with_config
from typing_extensions import TypedDict

from prokf.ids import ID_PATTERN
from prokf.limits import LARGEST_STATE
from prokf.spec.base import STRICT, Covariance, Matrix, NumberOrList, Time, Vector
from prokf.spec.motion import Params
from prokf.spec.session import Initial

Reading = Annotated[
    Annotated[list[float | None], Field(max_length=LARGEST_STATE)] | float,
    Field(union_mode="left_to_right", description="null is a missing component."),
]
ObservationId = Annotated[
    Annotated[str, Field(min_length=1, max_length=128)]
    | Annotated[int, Field(ge=-(2**63), lt=2**64)],
    Field(union_mode="left_to_right", description="Makes a retry safe. A number is kept as text."),
]
SessionId = Annotated[str, Field(pattern=ID_PATTERN)]
Site = Annotated[Vector, Field(max_length=3, description="The sensor's site, for this reading.")]


@with_config(STRICT)
class Update(TypedDict):
    y: Reading
    sensor: NotRequired[str | None]
    std: NotRequired[NumberOrList | None]
    R: NotRequired[Covariance | None]
    at: NotRequired[Site | None]
    params: NotRequired[Params | None]
    H: NotRequired[Matrix | None]
    id: NotRequired[ObservationId | None]


@with_config(STRICT)
class Observation(Update):
    t: NotRequired[Time | None]
    u: NotRequired[Vector | None]


@with_config(STRICT)
class FleetObservation(Observation):
    session: SessionId


@with_config(STRICT)
class Prediction(TypedDict, total=False):
    dt: Annotated[float, Field(ge=0)] | None
    t: Time | None
    u: Vector | None
    id: ObservationId | None


@with_config(STRICT)
class Reset(TypedDict, total=False):
    initial: Initial | None
    id: ObservationId | None


_FIELDS = get_type_hints(FleetObservation, include_extras=True)
_ARRAYS = {
    name: NotRequired[list[Any]] if get_origin(field) is NotRequired else list[Any]
    for name, field in _FIELDS.items()
}
Columns: Any = with_config(STRICT)(TypedDict("Columns", _ARRAYS))  # type: ignore[operator]
Columns.__doc__ = "The fields of observations, an array each. null means not given."


@with_config(STRICT)
class Fleet(TypedDict):
    """Its items are checked apart from it, so that a bad one fails alone."""

    spec: NotRequired[Any]
    observations: NotRequired[list[Any]]
    columns: NotRequired[Columns]


@with_config(STRICT)
class RecordedObservation(Observation):
    session: NotRequired[Annotated[str, Field(max_length=128, description="Tells tracks apart.")]]


@with_config(STRICT)
class FitRequest(TypedDict):
    spec: dict[str, Any]
    observations: Annotated[list[RecordedObservation], Field(fail_fast=True)]
    robust: NotRequired[Annotated[bool, Field(description="false fits a plain Gaussian model.")]]
    std: NotRequired[
        Annotated[
            Literal["stated", "guess"],
            Field(description="A stated std, the default, never just shrinks to the scatter."),
        ]
    ]


UPDATE = TypeAdapter(Update)
OBSERVATION = TypeAdapter(Observation)
FLEET_OBSERVATION = TypeAdapter(FleetObservation)


def _column_of(field: Any) -> TypeAdapter[Any]:
    kind = get_args(field)[0] if get_origin(field) is NotRequired else field
    column: Any = Annotated[list[kind], FailFast()]  # type: ignore[valid-type]
    return TypeAdapter(column, config=STRICT)


COLUMNS = {name: _column_of(field) for name, field in _FIELDS.items()}
"""For each field of an observation, an array of its values."""
PREDICTION = TypeAdapter(Prediction)
RESET = TypeAdapter(Reset)
FLEET = TypeAdapter(Fleet)
FIT = TypeAdapter(FitRequest)
