"""A request's JSON, and the jobs that it asks for. Long ones are read a slice at a time."""

import asyncio
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import orjson
from pydantic import ValidationError

from prokf.engine.service import Engine
from prokf.errors import Invalid, Refusal, TooLarge
from prokf.ids import check_id
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec import requests
from prokf.spec.base import validate
from prokf.tracks import jobs
from prokf.tracks.jobs import Job
from prokf.tracks.tuning import Tuning

SLICE = 1000
"""Observations read or answered before other requests get their turn."""
BYTES_PER_PART = 24
"""Parsed, a list, an object or a key takes hundreds of bytes, so their number is limited too."""
LONGEST_REPARSED = 2**21

_OBSERVE = int(Kind.OBSERVE)


def parse_json(body: bytes, limits: Limits) -> Any:
    marks = body.translate(None, _NOT_STRUCTURE)
    containers = marks.count(b"[") + marks.count(b"{")
    parts, most = containers + marks.count(b":"), limits.body_bytes // BYTES_PER_PART + 5000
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
    if b"\\" in body:
        marks = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    codes = np.frombuffer(marks, np.uint8)
    outside = ~np.logical_xor.accumulate(codes == ord('"'))
    return int((_STEPS.take(codes) * outside).cumsum(dtype=np.int32).max(initial=0))


_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}":'))
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


async def session_job(session: str, action: str, body: Any, limits: Limits) -> Job:
    if not (action == "observations" and isinstance(body, list) and len(body) > SLICE):
        return jobs.job_of(session, action, body, limits)
    jobs.check_length(body, limits)
    checked = []
    for first in range(0, len(body), SLICE):
        await asyncio.sleep(0)
        checked += jobs.checked_observations(body[first : first + SLICE], first)
    return Job(session, _OBSERVE, checked)


class Fleet(NamedTuple):
    """Observations for many sessions, each of which succeeds or fails alone."""

    jobs: list[Job]
    """One for each. Those that were refused on sight have their result already."""
    accepted: list[Job]
    template: Tuning | None
    is_columns: bool


async def fleet_of(engine: Engine, body: Any, prefix: str = "") -> Fleet:
    parsed = validate(requests.FLEET, body)
    if ("columns" in parsed) == ("observations" in parsed):
        raise Invalid("observations: this key is required, or columns in its place")
    columns: Any = parsed.get("columns")
    items = columns["session"] if columns else parsed["observations"]
    jobs.check_length(items, engine.limits)
    for name, column in columns.items() if columns else ():
        if len(column) != len(items):
            raise Invalid(
                f"columns.{name}: got {len(column)} items, expected {len(items)} as in session"
            )
    template = None
    if (spec := parsed.get("spec")) is not None:
        try:
            template = engine.tuning(spec)
        except Refusal as refusal:
            raise refusal.within("spec") from None

    found: list[Job] = []
    for first in range(0, len(items), SLICE):
        if len(items) > SLICE:
            await asyncio.sleep(0)
        part = slice(first, first + SLICE)
        if columns:
            found += _from_columns({name: column[part] for name, column in columns.items()})
        else:
            found += _from_objects(items[part])
    for job in found:
        if not job.result and (job.session[0] == "." or not job.session.startswith(prefix)):
            _check_session(job, prefix)
    return Fleet(found, [job for job in found if not job.result], template, bool(columns))


def _from_objects(observations: list[Any]) -> list[Job]:
    """All are checked in one call, unless one is bad."""
    try:
        checked = requests.FLEET_OBSERVATIONS.validator.validate_python(observations)
    except ValidationError:
        return list(map(_checked_alone, observations))
    return [Job(body["session"], _OBSERVE, [body]) for body in checked]


def _from_columns(columns: dict[str, list[Any]]) -> list[Job]:
    try:
        checked = {
            name: requests.COLUMNS[name].validator.validate_python(column)
            for name, column in columns.items()
        }
    except ValidationError:
        return list(map(_checked_alone, _rows(columns)))
    sessions = checked.pop("session")
    return [Job(s, _OBSERVE, [body]) for s, body in zip(sessions, _rows(checked), strict=True)]


def _rows(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in columns["y"]]
    for name, column in columns.items():
        for row, value in zip(rows, column, strict=True):
            row[name] = value
    return rows


def _checked_alone(observation: Any) -> Job:
    try:
        body = validate(requests.FLEET_OBSERVATION, observation)
    except Refusal as refusal:
        named = observation.get("session") if isinstance(observation, dict) else None
        session: Any = named if isinstance(named, str) else None
        return Job(session, _OBSERVE, [observation], refusal.with_traceback(None))
    return Job(body["session"], _OBSERVE, [body])


def _check_session(job: Job, prefix: str) -> None:
    try:
        if not check_id(job.session).startswith(prefix):
            raise Invalid(f"session: got {job.session!r}, expected the prefix {prefix!r}")
    except Refusal as refusal:
        job.result = refusal.with_traceback(None)


def id_text(label: Any) -> str | None:
    """An observation's id as it is kept, or None if it is not one."""
    return str(label) if type(label) in (str, int) else None


def ids_in(body: Any) -> list[str] | None:
    """Those of a message of several observations, whatever else is wrong with it."""
    labels: Iterable[Any]
    if isinstance(body, dict) and isinstance(columns := body.get("columns"), dict):
        labels = columns["id"] if isinstance(columns.get("id"), list) else ()
    elif isinstance(items := body.get("observations") if isinstance(body, dict) else body, list):
        labels = (item.get("id") for item in items if isinstance(item, dict))
    else:
        return None
    return [text for text in map(id_text, labels) if text is not None]
