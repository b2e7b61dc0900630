"""A job is the unit of work: requests to change sessions, held as a column per field."""

from collections.abc import Container, Sequence
from itertools import chain
from typing import Any

from msgspec import Struct
from msgspec.structs import replace
from pydantic import ValidationError

from prokf.errors import Refusal, TooLarge
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec import requests
from prokf.spec.base import validate

ACTIONS: dict[str, tuple[int, Any]] = {
    "observations": (int(Kind.OBSERVE), requests.OBSERVATION),
    "update": (int(Kind.UPDATE), requests.UPDATE),
    "predict": (int(Kind.PREDICT_TO), requests.PREDICTION),
    "reset": (int(Kind.START), requests.RESET),
}

Fields = dict[str, list[Any]]
"""None where a request does not give a field. One that none gives has no column."""


class Duplicate(Struct):
    """`entry` is the first answer to this id if that is still kept, else the latest change."""

    entry: bytes
    id: str


Result = bytes | Duplicate | Refusal
"""The entry that a request made, or why it made none."""


class Job(Struct, eq=False):
    sessions: list[str]
    kinds: list[int]
    fields: Fields
    places: Sequence[int]
    """Where each request's result goes, among its caller's."""
    is_list: bool = False
    """The requests are to one session, and stand or fall together. If not, each does alone."""
    caller: Any = None
    is_charged: bool = False

    @classmethod
    def of_one(cls, session: str, kind: int, body: dict[str, Any]) -> "Job":
        return cls([session], [kind], {name: [value] for name, value in body.items()}, range(1))

    @classmethod
    def of_list(cls, session: str, fields: Fields) -> "Job":
        count = len(fields["y"])
        return cls([session] * count, [int(Kind.OBSERVE)] * count, fields, range(count), True)

    @classmethod
    def merged(cls, jobs: Sequence["Job"]) -> "Job":
        """Its places count through all of them."""
        if len(jobs) == 1:
            return replace(jobs[0], places=range(len(jobs[0].sessions)))
        sessions = list(chain.from_iterable([job.sessions for job in jobs]))
        kinds = list(chain.from_iterable([job.kinds for job in jobs]))
        fields = joined([job.fields for job in jobs], [len(job.sessions) for job in jobs])
        return cls(sessions, kinds, fields, range(len(sessions)))

    def part(self, rows: Sequence[int]) -> "Job":
        def picked(column: Sequence[Any]) -> list[Any]:
            return [column[row] for row in rows]

        fields = {name: picked(column) for name, column in self.fields.items()}
        sessions, kinds, places = picked(self.sessions), picked(self.kinds), picked(self.places)
        return replace(self, sessions=sessions, kinds=kinds, fields=fields, places=places)

    def by_session(self, only: Container[str] | None = None) -> dict[str, "Job"]:
        rows: dict[str, list[int]] = {}
        for row, session in enumerate(self.sessions):
            if only is None or session in only:
                rows.setdefault(session, []).append(row)
        return {
            s: self if len(own) == len(self.kinds) else self.part(own) for s, own in rows.items()
        }

    def body(self, row: int) -> dict[str, Any]:
        return {name: column[row] for name, column in self.fields.items()}


def joined(parts: Sequence[Fields], counts: Sequence[int]) -> Fields:
    fields: Fields = {name: [] for part in parts for name in part}
    for name, column in fields.items():
        for part, count in zip(parts, counts, strict=True):
            column += part.get(name) or [None] * count
    return fields


def check_length(items: Sequence[Any], limits: Limits) -> None:
    if len(items) > limits.list_length:
        raise TooLarge(f"observations: got {len(items)}, the limit is {limits.list_length}")


def as_columns(observations: list[Any]) -> Fields | None:
    """None unless all are objects with no unknown keys."""
    try:
        if (names := set().union(*observations)) <= requests.COLUMNS.keys():
            return {name: [item.get(name) for item in observations] for name in names}
    except (TypeError, AttributeError):
        pass
    return None


def checked_columns(columns: Fields | None, is_fleet: bool) -> Fields | None:
    """None if anything is wrong with them. Checking each observation alone then says what."""
    if not columns or "y" not in columns or ("session" in columns) != is_fleet:
        return None
    try:
        return {
            name: requests.COLUMNS[name].validator.validate_python(column)
            for name, column in columns.items()
        }
    except ValidationError:
        return None


def list_fields(observations: list[Any], first: int = 0) -> Fields:
    """Of a list of observations, or of its part from the place `first` on."""
    if (fields := checked_columns(as_columns(observations), is_fleet=False)) is not None:
        return fields
    for item, observation in enumerate(observations, first):
        try:
            validate(requests.OBSERVATION, observation)
        except Refusal as refusal:
            refusal.extensions["item"] = item
            raise refusal_of(refusal, is_list=True) from None
    return {"y": []}


def job_of(session: str, action: str, body: Any, limits: Limits) -> Job:
    """From one request, or from a list of observations."""
    kind, schema = ACTIONS[action]
    if not (action == "observations" and isinstance(body, list)):
        return Job.of_one(session, kind, validate(schema, body))
    check_length(body, limits)
    return Job.of_list(session, list_fields(body))


def refusal_of(refusal: Refusal, is_list: bool) -> Refusal:
    """A job's refusal as its sender is told: it names the item at fault only in a list."""
    item = refusal.extensions.get("item")
    if is_list:
        return refusal if item is None else refusal.within(f"item {item}")
    extensions = {key: value for key, value in refusal.extensions.items() if key != "item"}
    return type(refusal)(refusal.detail, **extensions)
