"""The bodies of requests that change a session. They are dicts, since dicts are quick to check."""

from typing import Annotated, Any, NotRequired

from pydantic import Field, TypeAdapter, with_config
from typing_extensions import TypedDict

from prokf.limits import LARGEST_STATE
from prokf.spec.base import STRICT, Covariance, NumberOrList, Time, Vector
from prokf.spec.session import Initial
from prokf.store.keys import ID_PATTERN

Reading = Annotated[
    list[float | None],
    Field(max_length=LARGEST_STATE, description="null is a missing component."),
]
ObservationId = Annotated[
    str, Field(min_length=1, max_length=128, description="Makes a retry safe.")
]


@with_config(STRICT)
class Update(TypedDict):
    y: Reading
    sensor: NotRequired[str | None]
    std: NotRequired[NumberOrList | None]
    R: NotRequired[Covariance | None]
    id: NotRequired[ObservationId | None]


@with_config(STRICT)
class Observation(Update):
    t: NotRequired[Time | None]
    u: NotRequired[Vector | None]


@with_config(STRICT)
class FleetObservation(Observation):
    session: Annotated[str, Field(pattern=ID_PATTERN)]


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


@with_config(STRICT)
class Fleet(TypedDict):
    """Its items are checked apart from it, so that a bad one fails alone."""

    spec: NotRequired[Any]
    observations: list[Any]


@with_config(STRICT)
class RecordedObservation(Observation):
    session: NotRequired[Annotated[str, Field(max_length=128, description="Tells tracks apart.")]]


@with_config(STRICT)
class FitRequest(TypedDict):
    spec: dict[str, Any]
    observations: Annotated[list[RecordedObservation], Field(fail_fast=True)]
    robust: NotRequired[Annotated[bool, Field(description="false fits a plain Gaussian model.")]]


UPDATE = TypeAdapter(Update)
OBSERVATION = TypeAdapter(Observation)
FLEET_OBSERVATION = TypeAdapter(FleetObservation)
FLEET_OBSERVATIONS = TypeAdapter(Annotated[list[FleetObservation], Field(fail_fast=True)])
PREDICTION = TypeAdapter(Prediction)
RESET = TypeAdapter(Reset)
FLEET = TypeAdapter(Fleet)
FIT = TypeAdapter(FitRequest)
