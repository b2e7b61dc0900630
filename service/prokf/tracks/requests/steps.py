"""Steps as they were sent: checked for their types, but not yet against a session's model."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any

from msgspec import Struct
from pydantic import TypeAdapter, ValidationError

from prokf.errors import Refusal, TooLarge
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec import requests
from prokf.spec.base import validate

OBSERVE = int(Kind.OBSERVE)

ACTIONS: dict[str, tuple[int, TypeAdapter[Any]]] = {
    "observations": (OBSERVE, requests.OBSERVATION),
    "update": (int(Kind.UPDATE), requests.UPDATE),
    "predict": (int(Kind.PREDICT_TO), requests.PREDICTION),
    "reset": (int(Kind.START), requests.RESET),
}
"""The kind of step and the schema of its body, by the last word of its route."""

_COMMON_FIELDS = frozenset({"session", "y", "t", "id", "sensor"})

Columns = dict[str, list[Any]]
"""Observations as one list for each field, with None where an observation does not give it."""


class Duplicate(Struct):
    """The result of a step whose id the session has seen before."""

    entry: bytes
    """The entry that the id first made, or the session's latest if that one has been trimmed."""
    id: str


Result = bytes | Duplicate | Refusal
"""The entry that a step made, or why it made none."""


class Step(Struct):
    """One thing asked of one session: an observation, a prediction, a reset or a retune."""

    session: str
    kind: int
    y: list[float | None] | float | None = None
    t: float | str | None = None
    id: str | int | None = None
    sensor: str | None = None
    other_fields: dict[str, Any] | None = None
    """The rarer fields of its body, such as `std`, `dt` or `initial`. None means not given."""
    result: Result = b""
    """Filled in by whatever does the step. An entry counts only once it has been committed."""


def step_from_body(session: str, kind: int, body: Mapping[str, Any]) -> Step:
    """Make a step from a body whose types have been checked."""
    step = Step(session, kind, body.get("y"), body.get("t"), body.get("id"), body.get("sensor"))
    if not _COMMON_FIELDS.issuperset(body):
        step.other_fields = {name: body[name] for name in body.keys() - _COMMON_FIELDS}
    return step


def steps_from_columns(sessions: Iterable[str], columns: Columns) -> list[Step]:
    """Make an observation for each row of `columns`, whose types have been checked."""
    common = [columns.get(name, repeat(None)) for name in ("y", "t", "id", "sensor")]
    steps = list(map(Step, sessions, repeat(OBSERVE), *common))
    if names := columns.keys() - _COMMON_FIELDS:
        rows = zip(*(columns[name] for name in names), strict=True)
        for step, values in zip(steps, rows, strict=True):
            step.other_fields = dict(zip(names, values))  # noqa: B905 - strict doubles its cost
    return steps


def retune_step(session: str, patch: Any) -> Step:
    """Make the step that applies a JSON merge patch to a session's spec."""
    return Step(session, Kind.RETUNE, other_fields={"patch": patch})


def read_steps(session: str, action: str, body: Any, limits: Limits) -> list[Step]:
    """Check the body of a request to one session, and return the steps that it asks for."""
    if is_list(action, body):
        check_length(body, limits)
        return read_observations(session, body)
    kind, schema = ACTIONS[action]
    return [step_from_body(session, kind, validate(schema, body))]


def is_list(action: str, body: Any) -> bool:
    """Return whether a body is a list of observations, which is applied whole or not at all."""
    return isinstance(body, list) and action == "observations"


def read_observations(session: str, observations: list[Any], first_item: int = 0) -> list[Step]:
    """Check a list of observations, or its part that starts at the index `first_item`."""
    columns = check_columns(to_columns(observations), is_fleet=False)
    if columns is not None:
        return steps_from_columns(repeat(session), columns)
    steps = []
    for item, observation in enumerate(observations, first_item):
        try:
            body = validate(requests.OBSERVATION, observation)
        except Refusal as refusal:
            refusal.extensions["item"] = item
            raise refusal_for_sender(refusal, is_list=True) from None
        steps.append(step_from_body(session, OBSERVE, body))
    return steps


def check_length(observations: Sequence[Any], limits: Limits) -> None:
    if len(observations) > limits.list_length:
        raise TooLarge(f"observations: got {len(observations)}, the limit is {limits.list_length}")


def to_columns(observations: list[Any]) -> Columns | None:
    """Turn objects into columns. Return None if any is no object, or has an unknown key."""
    try:
        names = set().union(*observations)
        if names <= requests.COLUMNS.keys():
            return {name: list(map(dict.get, observations, repeat(name))) for name in names}
    except TypeError:
        pass
    return None


def check_columns(columns: Columns | None, is_fleet: bool) -> Columns | None:
    """Check the types of many observations at once, which is quicker than one by one.

    Return None if anything is wrong. Checking each observation alone then says what it is.
    """
    if not columns or "y" not in columns or ("session" in columns) != is_fleet:
        return None
    try:
        return {
            name: requests.COLUMNS[name].validator.validate_python(column)
            for name, column in columns.items()
        }
    except ValidationError:
        return None


def refusal_for_sender(refusal: Refusal, is_list: bool) -> Refusal:
    """Return a step's refusal as its sender sees it, naming the item at fault only in a list."""
    item = refusal.extensions.get("item")
    if is_list:
        return refusal if item is None else refusal.within(f"item {item}")
    extensions = {key: value for key, value in refusal.extensions.items() if key != "item"}
    return type(refusal)(refusal.detail, **extensions)
