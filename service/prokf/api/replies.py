"""Finished jobs as JSON. Long replies are written a slice at a time."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import orjson

from prokf import record
from prokf.api.bodies import SLICE, Fleet, id_text
from prokf.errors import Refusal
from prokf.tracks.estimates.fields import Wanted
from prokf.tracks.estimates.rendering import columns, describe, encodable, encode
from prokf.tracks.requests.jobs import refusal_of

T = TypeVar("T")
Text = bytes | memoryview


async def _in_slices(count: int, write: Callable[[slice], T]) -> list[T]:
    parts = []
    for first in range(0, count, SLICE):
        if first:
            await asyncio.sleep(0)
        parts.append(write(slice(first, min(first + SLICE, count))))
    return parts


def _inside(array: bytes) -> memoryview:
    """A JSON array without its brackets."""
    return memoryview(array)[1:-1]


def _array(insides: Sequence[Text]) -> list[Text]:
    """The pieces of one JSON array. A reply is megabytes, so it is joined only once."""
    return [b"[", *[piece for inside in insides for piece in (b",", inside)][1:], b"]"]


def error_message(refusal: Refusal, session: Any = None, observation: Any = None) -> dict[str, Any]:
    """The refusal of one item among many, with what identifies that item."""
    message = {"session": session if isinstance(session, str) else None, "error": refusal.problem()}
    if isinstance(observation, dict) and (label := id_text(observation.get("id"))) is not None:
        message["id"] = label
    return message


def refusals_in(fleet: Fleet, part: slice = slice(None)) -> dict[int, Refusal]:
    results, places = fleet.results[part], range(len(fleet.results))[part]
    if set(map(type, results)) == {bytes}:
        return {}
    pairs = zip(places, results, strict=True)
    return {k: refusal_of(why, is_list=False) for k, why in pairs if isinstance(why, Refusal)}


async def as_list(sessions: Sequence[str], results: Sequence[Any], wanted: Wanted) -> bytes:
    parts = await _in_slices(
        len(results),
        lambda part: _inside(encode(encodable(sessions[part], results[part], wanted))),
    )
    return b"".join(_array(parts))


def _results(
    fleet: Fleet, part: slice, wanted: Wanted, write: Callable[..., list[Any]]
) -> list[Any]:
    """The estimate or the error of each observation."""
    if not (refusals := refusals_in(fleet, part)):
        return write(fleet.sessions[part], fleet.results[part], wanted)
    done = [place for place in range(part.start, part.stop) if place not in refusals]
    results = write([fleet.sessions[k] for k in done], [fleet.results[k] for k in done], wanted)
    for place, refusal in refusals.items():
        error = error_message(refusal, fleet.sessions[place], fleet.observation(place))
        results.insert(place - part.start, error)
    return results


def _errors(fleet: Fleet) -> bytes:
    return orjson.dumps({str(place): why.problem() for place, why in refusals_in(fleet).items()})


async def as_results(fleet: Fleet, wanted: Wanted) -> bytes:
    if not wanted:
        return b'{"errors":%b}' % _errors(fleet)
    parts = await _in_slices(
        len(fleet.results), lambda part: _inside(encode(_results(fleet, part, wanted, encodable)))
    )
    return b"".join([b'{"results":', *_array(parts), b"}"])


def _columns(fleet: Fleet, part: slice, wanted: Wanted) -> dict[str, Any]:
    raws: list[Any] = fleet.results[part]
    if set(map(type, raws)) == {bytes} and len(forms := record.by_form(raws)) == 1:
        return columns(next(iter(forms)), fleet.sessions[part], raws, wanted).merged(len(raws))
    rows = [
        {name: result[name] for name in wanted & {"session"}} if "error" in result else result
        for result in _results(fleet, part, wanted, describe)
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _column_text(column: Any) -> memoryview:
    if isinstance(column, np.ndarray):
        column = np.ascontiguousarray(column)
    return _inside(orjson.dumps(column, option=orjson.OPT_SERIALIZE_NUMPY))


async def as_columns(fleet: Fleet, wanted: Wanted) -> bytes:
    def write(part: slice) -> tuple[int, dict[str, memoryview]]:
        texts = {name: _column_text(c) for name, c in _columns(fleet, part, wanted).items()}
        return part.stop - part.start, texts

    parts, pieces = await _in_slices(len(fleet.results) if wanted else 0, write), list[Text]()
    for name in dict.fromkeys([*wanted & {"session"}, *(n for _, texts in parts for n in texts)]):
        column = [texts.get(name) or _column_text([None] * count) for count, texts in parts]
        pieces += (b',"%b":' if pieces else b'"%b":') % name.encode(), *_array(column)
    return b"".join([b'{"columns":{', *pieces, b'},"errors":', _errors(fleet), b"}"])
