"""Finished jobs as JSON. Long replies are written a slice at a time."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import orjson

from prokf import record
from prokf.api.bodies import SLICE, id_text
from prokf.errors import Refusal
from prokf.tracks import estimates
from prokf.tracks.jobs import Answer, Job, estimates_of, refusal_of

T = TypeVar("T")
Item = TypeVar("Item")


async def _in_slices(items: Sequence[Item], write: Callable[[Sequence[Item]], T]) -> list[T]:
    parts = []
    for first in range(0, len(items), SLICE):
        if first:
            await asyncio.sleep(0)
        parts.append(write(items[first : first + SLICE]))
    return parts


def _elements(values: Any) -> memoryview:
    """A JSON array without its brackets."""
    if isinstance(values, np.ndarray):
        values = np.ascontiguousarray(values)
    return memoryview(orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY))[1:-1]


def error_message(refusal: Refusal, session: Any = None, observation: Any = None) -> dict[str, Any]:
    """The refusal of one item among many, with what identifies that item."""
    message = {"session": session if isinstance(session, str) else None, "error": refusal.problem()}
    if isinstance(observation, dict) and (label := id_text(observation.get("id"))) is not None:
        message["id"] = label
    return message


async def as_list(session: str, answers: Sequence[Answer], with_cov: bool) -> bytes:
    parts = await _in_slices(
        answers, lambda part: _elements(estimates_of([session] * len(part), part, with_cov))
    )
    return b"[%b]" % b",".join(parts)


def _results(jobs: Sequence[Job], with_cov: bool) -> list[dict[str, Any]]:
    """The estimate or the error of each job of one observation."""
    answers = [job.result[0] for job in jobs if not isinstance(job.result, Refusal)]
    sessions = [job.session for job in jobs if not isinstance(job.result, Refusal)]
    results = estimates_of(sessions, answers, with_cov)
    for index, job in enumerate(jobs) if len(results) < len(jobs) else ():
        if isinstance(job.result, Refusal):
            refusal = refusal_of(job.result, is_list=False)
            results.insert(index, error_message(refusal, job.session, job.bodies[0]))
    return results


async def as_results(jobs: Sequence[Job], with_cov: bool) -> bytes:
    parts = await _in_slices(jobs, lambda part: _elements(_results(part, with_cov)))
    return b'{"results":[%b]}' % b",".join(parts)


def _columns(jobs: Sequence[Job], with_cov: bool) -> dict[str, Any]:
    raws: list[Any] = [None if isinstance(job.result, Refusal) else job.result[0] for job in jobs]
    if set(map(type, raws)) == {bytes} and len(forms := record.by_form(raws)) == 1:
        (form,) = forms
        return estimates.columns(form, [job.session for job in jobs], raws, with_cov).merged()
    rows = [
        {"session": result["session"]} if "error" in result else result
        for result in _results(jobs, with_cov)
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


async def as_columns(jobs: Sequence[Job], with_cov: bool) -> bytes:
    def write(part: Sequence[Job]) -> tuple[int, dict[str, memoryview]]:
        return len(part), {name: _elements(c) for name, c in _columns(part, with_cov).items()}

    parts, fields = await _in_slices(jobs, write), []
    for name in dict.fromkeys(["session", *(name for _, part in parts for name in part)]):
        pieces = (part.get(name) or _elements([None] * count) for count, part in parts)
        fields.append(b'"%b":[%b]' % (name.encode(), b",".join(pieces)))
    errors = {
        str(index): refusal_of(job.result, is_list=False).problem()
        for index, job in enumerate(jobs)
        if isinstance(job.result, Refusal)
    }
    return b'{"columns":{%b},"errors":%b}' % (b",".join(fields), orjson.dumps(errors))
