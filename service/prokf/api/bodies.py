"""A request's JSON, and the jobs that it asks for. Long ones are read a slice at a time."""

import asyncio
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import orjson

from prokf.engine.batcher import STEPS_PER_BATCH
from prokf.engine.service import Engine
from prokf.errors import Invalid, Refusal, TooLarge
from prokf.ids import check_id
from prokf.keys.accounts import current_account
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec import requests
from prokf.spec.base import validate
from prokf.tracks.requests import jobs
from prokf.tracks.requests.jobs import Fields, Job, Result
from prokf.tracks.state.config import Config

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
    parts = []
    for first in range(0, len(body), SLICE):
        await asyncio.sleep(0)
        parts.append(jobs.list_fields(body[first : first + SLICE], first))
    return Job.of_list(session, jobs.joined(parts, [len(part["y"]) for part in parts]))


class Fleet(NamedTuple):
    """Observations for many sessions, each of which succeeds or fails alone."""

    jobs: list[Job]
    sessions: list[Any]
    results: list[Result]
    """The refusals of those that are in no job."""
    template: Config | None
    observations: list[Any] | None
    columns: Fields | None
    """One of the two, as it was sent."""

    def observation(self, place: int) -> Any:
        if self.columns is None:
            return (self.observations or [])[place]
        return {name: column[place] for name, column in self.columns.items()}


async def fleet_of(engine: Engine, body: Any, prefix: str = "") -> Fleet:
    """Takes only ids under `prefix`, which must lie within the key's own and is that by default."""
    prefix = prefix or current_account.get().prefix
    parsed: Any = validate(requests.FLEET, body)
    observations, columns, template = parsed.get("observations"), parsed.get("columns"), None
    if (observations is None) == (columns is None):
        raise Invalid("observations: this key is required, or columns in its place")
    items = columns["session"] if columns else observations
    jobs.check_length(items, engine.limits)
    for name, column in columns.items() if columns else ():
        if len(column) != len(items):
            raise Invalid(
                f"columns.{name}: got {len(column)} items, expected {len(items)} as in session"
            )
    if (spec := parsed.get("spec")) is not None:
        try:
            template = await engine.template(spec)
        except Refusal as refusal:
            raise refusal.within("spec") from None

    fleet = Fleet([], [], [b""] * len(items), template, observations, columns)
    for first in range(0, len(items), STEPS_PER_BATCH):
        if first % SLICE == 0 and len(items) > SLICE:
            await asyncio.sleep(0)
        part = slice(first, first + STEPS_PER_BATCH)
        given = (
            {k: c[part] for k, c in columns.items()} if columns else jobs.as_columns(items[part])
        )
        fields, places = jobs.checked_columns(given, is_fleet=True), range(len(items))[part]
        if fields is None or not _all_are_ids(fields["session"], prefix):
            fields, places = _checked_one_by_one(fleet, places, prefix)
        else:
            fleet.sessions.extend(fields["session"])
        if places:
            fleet.jobs.append(Job(fields.pop("session"), [_OBSERVE] * len(places), fields, places))
    return fleet


def _all_are_ids(sessions: list[str], prefix: str) -> bool:
    """What their pattern does not check. An id that starts with a dot needs a closer look."""
    text = " " + " ".join(sessions)
    return " ." not in text and text.count(" " + prefix) == len(sessions)


def _checked_one_by_one(fleet: Fleet, places: range, prefix: str) -> tuple[Fields, Any]:
    """The fields and places of those that are right. The others get their refusals."""
    right: dict[int, Any] = {}
    for place in places:
        given = fleet.observation(place)
        session = given.get("session") if isinstance(given, dict) else None
        fleet.sessions.append(session if isinstance(session, str) else None)
        try:
            checked = validate(requests.FLEET_OBSERVATION, given)
            if not check_id(checked["session"]).startswith(prefix):
                current_account.get().check_reach(checked["session"])
                raise Invalid(f"session: got {session!r}, expected the prefix {prefix!r}")
            right[place] = checked
        except Refusal as refusal:
            fleet.results[place] = refusal.with_traceback(None)
    return jobs.as_columns(list(right.values())) or {}, list(right)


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
