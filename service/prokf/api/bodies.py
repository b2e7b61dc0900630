"""Parses a request's JSON within limits, and reads long lists and fleets a slice at a time."""

import asyncio
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import orjson

from prokf.engine.batcher import STEPS_PER_BATCH
from prokf.engine.jobs import Caller, Job
from prokf.engine.service import Engine
from prokf.errors import Invalid, Refusal, TooLarge
from prokf.ids import check_id
from prokf.keys.accounts import current_account
from prokf.limits import Limits
from prokf.spec import requests
from prokf.spec.base import validate
from prokf.tracks.requests.steps import (
    OBSERVE,
    Columns,
    Step,
    check_columns,
    check_length,
    read_observations,
    step_from_body,
    steps_from_columns,
    to_columns,
)
from prokf.tracks.state.config import Config

SLICE = 1000
"""How many observations are read or answered before other requests get their turn."""
BYTES_PER_PART = 24
"""Once parsed, a list, an object or a key takes hundreds of bytes. So a body may have only one of
them for every so many bytes that it is allowed."""
LONGEST_REPARSED = 2**21

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}":'))
_DEPTH_CHANGES = np.zeros(256, np.int8)
_DEPTH_CHANGES[list(b"[{")] = 1
_DEPTH_CHANGES[list(b"]}")] = -1


def parse_json(body: bytes, limits: Limits) -> Any:
    """Parse a body, but first refuse one that would take too much memory or nests too deeply."""
    marks = body.translate(None, _NOT_STRUCTURE)
    containers = marks.count(b"[") + marks.count(b"{")
    parts = containers + marks.count(b":")
    most = limits.body_bytes // BYTES_PER_PART + 5000
    if parts > most:
        raise TooLarge(f"body: got about {parts} lists, objects and keys, the limit is {most}")
    if containers > limits.nesting and (depth := _depth(body, marks)) > limits.nesting:
        raise Invalid(f"body: got nesting {depth} deep, the limit is {limits.nesting}")
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError as error:
        why = f"body: expected JSON, but {error.msg} at character {error.pos}"
    if len(body) > LONGEST_REPARSED:
        raise Refusal(why)
    try:
        # This slower parser lets NaN and 1e999 through, so that validation can say where they are.
        value = json.loads(body)
        json.dumps(value, ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        raise Refusal(why) from None
    return value


def _depth(body: bytes, marks: bytes) -> int:
    """Return how deeply a body nests. `marks` are its brackets, quotes and colons."""
    if b"\\" in body:
        marks = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    codes = np.frombuffer(marks, np.uint8)
    is_outside_strings = ~np.logical_xor.accumulate(codes == ord('"'))
    changes = _DEPTH_CHANGES.take(codes) * is_outside_strings
    return int(changes.cumsum(dtype=np.int32).max(initial=0))


async def read_list(session: str, observations: list[Any], limits: Limits) -> list[Step]:
    """Check one session's list of observations, and return its steps."""
    check_length(observations, limits)
    steps = []
    for first in range(0, len(observations), SLICE):
        if len(observations) > SLICE:
            await asyncio.sleep(0)
        steps += read_observations(session, observations[first : first + SLICE], first)
    return steps


class Fleet(NamedTuple):
    """A request with observations for many sessions, each of which succeeds or fails alone."""

    observations: list[Any] | None
    columns: Columns | None
    """The request as it was sent, which is one of these two."""
    template: Config | None
    """The spec with which to create the sessions that do not exist."""
    steps: list[Step]
    """A step for each observation. That of an invalid one has its refusal already."""
    slices: list[list[Step]]
    """The valid steps, in slices that each fill about a batch."""

    def observation(self, index: int) -> Any:
        """Return one observation as it was sent."""
        if self.columns is None:
            return (self.observations or [])[index]
        return {name: column[index] for name, column in self.columns.items()}

    def jobs(self, caller: Caller) -> list[Job]:
        return [Job(caller, steps) for steps in self.slices]


async def read_fleet(engine: Engine, body: Any, prefix: str = "") -> Fleet:
    """Check a fleet's request. Its sessions must be under `prefix`, or by default the key's."""
    prefix = prefix or current_account.get().prefix
    parsed = validate(requests.FLEET, body)
    observations = parsed.get("observations")
    columns = parsed.get("columns")
    count = _count_observations(observations, columns, engine.limits)
    template = None
    if (spec := parsed.get("spec")) is not None:
        try:
            template = await engine.template(spec)
        except Refusal as refusal:
            raise refusal.within("spec") from None

    fleet = Fleet(observations, columns, template, [], [])
    for first in range(0, count, STEPS_PER_BATCH):
        if first % SLICE == 0 and count > SLICE:
            await asyncio.sleep(0)
        part = slice(first, first + STEPS_PER_BATCH)
        given: Columns | None = None
        if columns:
            given = {name: column[part] for name, column in columns.items()}
        elif count > 1:  # one observation, as websockets often send, is quicker to check alone
            given = to_columns((observations or [])[part])
        checked = check_columns(given, is_fleet=True)
        if checked is not None and _are_plain_ids(checked["session"], prefix):
            valid = steps = steps_from_columns(checked["session"], checked)
        else:
            steps = [_read_alone(fleet.observation(index), prefix) for index in range(count)[part]]
            valid = [step for step in steps if not isinstance(step.result, Refusal)]
        fleet.steps.extend(steps)
        if valid:
            fleet.slices.append(valid)
    return fleet


def _count_observations(
    observations: list[Any] | None, columns: Columns | None, limits: Limits
) -> int:
    """Check that a fleet is given in one way and is not too long, and return its size."""
    if (observations is None) == (columns is None):
        raise Invalid("observations: this key is required, or columns in its place")
    items = columns["session"] if columns else observations or []
    check_length(items, limits)
    for name, column in (columns or {}).items():
        if len(column) != len(items):
            raise Invalid(
                f"columns.{name}: got {len(column)} items, expected {len(items)} as in session"
            )
    return len(items)


def _are_plain_ids(sessions: list[str], prefix: str) -> bool:
    """Return whether all the ids have the prefix, and none starts with a dot, as `..` does."""
    text = " " + " ".join(sessions)
    return " ." not in text and text.count(" " + prefix) == len(sessions)


def _read_alone(observation: Any, prefix: str) -> Step:
    """Return the step for one observation of a fleet, with a refusal as its result if invalid."""
    try:
        body = validate(requests.FLEET_OBSERVATION, observation)
        session = check_id(body["session"])
        if not session.startswith(prefix):
            current_account.get().check_reach(session)
            raise Invalid(f"session: got {session!r}, expected the prefix {prefix!r}")
    except Refusal as refusal:
        return Step("", OBSERVE, result=refusal.with_traceback(None))
    return step_from_body(session, OBSERVE, body)


def id_text(value: Any) -> str | None:
    """Return an observation's id as the text that is kept, or None if it cannot be an id."""
    return str(value) if type(value) in (str, int) else None


def ids_in(body: Any) -> list[str] | None:
    """Return the ids in a message of several observations, whatever else is wrong with it."""
    columns = body.get("columns") if isinstance(body, dict) else None
    observations = body.get("observations") if isinstance(body, dict) else body
    values: Iterable[Any]
    if isinstance(columns, dict):
        values = columns["id"] if isinstance(columns.get("id"), list) else ()
    elif isinstance(observations, list):
        values = (item.get("id") for item in observations if isinstance(item, dict))
    else:
        return None
    return [text for text in map(id_text, values) if text is not None]
