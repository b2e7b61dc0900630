"""JSON in and out, and the jobs that a body asks for."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson
from pydantic import TypeAdapter, ValidationError

from prokf.engine.jobs import Job
from prokf.engine.service import Engine
from prokf.errors import Invalid, Refusal, TooLarge
from prokf.kernels.model import Model
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec import requests
from prokf.spec.base import validate
from prokf.store.keys import check_id
from prokf.tracks.estimates import describe

OBSERVE = int(Kind.OBSERVE)
BYTES_PER_PART = 24
"""Parsed, a list, an object or a key takes hundreds of bytes, so their number is limited too."""
LONGEST_REPARSED = 2**21


def parse_json(body: bytes, limits: Limits) -> Any:
    containers = body.count(b"[") + body.count(b"{")
    parts, most = containers + body.count(b":"), limits.body_bytes // BYTES_PER_PART + 5000
    if parts > most:
        raise TooLarge(f"body: got about {parts} lists, objects and keys, the limit is {most}")
    if containers > limits.nesting and (depth := _depth(body)) > limits.nesting:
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


def _depth(body: bytes) -> int:
    marks = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    codes = np.frombuffer(marks, np.uint8)
    outside = ~np.logical_xor.accumulate(codes == ord('"'))
    steps = _STEPS[codes] * outside
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


def check_length(items: Sequence[Any], limits: Limits) -> None:
    if len(items) > limits.list_length:
        raise TooLarge(f"observations: got {len(items)}, the limit is {limits.list_length}")


def naming_item(refusal: Refusal) -> Refusal:
    item = refusal.extensions.get("item")
    return refusal if item is None else refusal.within(f"item {item}")


def single_job(session: str, kind: int, schema: TypeAdapter[Any], body: Any) -> Job:
    return Job(session, [(kind, validate(schema, body))])


def observation_job(session: str, body: Any, limits: Limits) -> Job:
    """From one observation or a list."""
    if not isinstance(body, list):
        return single_job(session, OBSERVE, requests.OBSERVATION, body)
    check_length(body, limits)
    checked = []
    for item, observation in enumerate(body):
        try:
            checked.append((OBSERVE, validate(requests.OBSERVATION, observation)))
        except Refusal as refusal:
            refusal.extensions["item"] = item
            raise naming_item(refusal) from None
    return Job(session, checked)


def refusal_of(job: Job, is_list: bool) -> Refusal | None:
    refusal = job.result
    if not isinstance(refusal, Refusal):
        return None
    if is_list:
        return naming_item(refusal)
    extensions = {key: value for key, value in refusal.extensions.items() if key != "item"}
    return type(refusal)(refusal.detail, **extensions)


def error_message(refusal: Refusal, session: Any = None, observation: Any = None) -> dict[str, Any]:
    """The refusal of one item among many, with what identifies that item."""
    message = {"session": session if isinstance(session, str) else None, "error": refusal.problem()}
    if isinstance(observation, dict) and isinstance(observation.get("id"), str):
        message["id"] = observation["id"]
    return message


class FleetRequest:
    """Observations for many sessions, each of which succeeds or fails alone."""

    def __init__(
        self, engine: Engine, observations: list[Any], spec: Any, prefix: str = ""
    ) -> None:
        check_length(observations, engine.limits)
        self.template: Model | None = None
        if spec is not None:
            try:
                self.template = engine.model(spec)
            except Refusal as refusal:
                raise refusal.within("spec") from None
        self.jobs: list[Job] = []
        self.refused: dict[int, dict[str, Any]] = {}
        """The error of each item that did not become a job, by its place."""
        for index, checked in enumerate(_checked(observations)):
            try:
                checked = checked or validate(requests.FLEET_OBSERVATION, observations[index])
                session = checked["session"]
                if session[0] == ".":
                    check_id(session)
                if prefix and not session.startswith(prefix):
                    raise Invalid(f"session: got {session!r}, expected the prefix {prefix!r}")
                self.jobs.append(Job(session, [(OBSERVE, checked)]))
            except Refusal as refusal:
                observation = observations[index]
                named = observation.get("session") if isinstance(observation, dict) else None
                self.refused[index] = error_message(refusal, named, observation)

    def results(self, with_cov: bool) -> list[dict[str, Any]]:
        results = [outcome(job, with_cov) for job in self.jobs]
        for index, error in self.refused.items():
            results.insert(index, error)
        return results


def _checked(observations: list[Any]) -> list[Any]:
    """All in one call, or if one is bad None for each, to be checked alone."""
    try:
        return requests.FLEET_OBSERVATIONS.validator.validate_python(observations)
    except ValidationError:
        return [None] * len(observations)


def outcome(job: Job, with_cov: bool) -> dict[str, Any]:
    """The estimate or the error of a finished job of one observation."""
    if isinstance(job.result, list):
        return describe(job.session, job.result[0], with_cov)
    refusal = refusal_of(job, is_list=False)
    assert refusal is not None
    return error_message(refusal, job.session, job.requests[0][1])
