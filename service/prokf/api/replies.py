"""Writes the results of many steps as JSON, a slice at a time so that other requests go on."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import orjson

from prokf import record
from prokf.api.bodies import SLICE, Fleet, id_text
from prokf.errors import Refusal
from prokf.tracks.estimates.fields import Wanted
from prokf.tracks.estimates.rendering import as_columns, describe, encodable, encode
from prokf.tracks.requests.steps import Step, refusal_for_sender

ESTIMATES_AT_ONCE = 100
"""How many are rendered together: few enough for the processor's cache, and a factor of `SLICE`."""

T = TypeVar("T")
Text = bytes | memoryview
Render = Callable[[Sequence[str], Sequence[Any], Wanted], list[Any]]
"""`describe` or `encodable`."""


async def list_reply(steps: list[Step], wanted: Wanted) -> bytes:
    """Return the estimates for one session's list, in which no step was refused."""
    parts = await _in_slices(
        len(steps), lambda part: _items_of(encode(_estimates(steps[part], wanted, encodable)))
    )
    return b"".join(_array_of(parts))


async def results_reply(fleet: Fleet, wanted: Wanted) -> bytes:
    """Return the reply to a fleet that was sent as objects: an estimate or an error for each."""
    if not wanted:
        return b'{"errors":%b}' % _errors_by_index(fleet)
    parts = await _in_slices(
        len(fleet.steps), lambda part: _items_of(encode(_results(fleet, part, wanted, encodable)))
    )
    return b"".join([b'{"results":', *_array_of(parts), b"}"])


async def columns_reply(fleet: Fleet, wanted: Wanted) -> bytes:
    """Return the reply to a fleet that was sent as columns: an array for each field."""

    def write(part: slice) -> tuple[int, dict[str, memoryview]]:
        columns = _columns(fleet, part, wanted)
        texts = {name: _items_of(orjson.dumps(column)) for name, column in columns.items()}
        return part.stop - part.start, texts

    parts = await _in_slices(len(fleet.steps) if wanted else 0, write)
    names = [*wanted & {"session"}, *(name for _, texts in parts for name in texts)]
    pieces: list[Text] = []
    for name in dict.fromkeys(names):
        column = [texts.get(name) or _items_of(encode([None] * count)) for count, texts in parts]
        pieces.append((b',"%b":' if pieces else b'"%b":') % name.encode())
        pieces += _array_of(column)
    return b"".join([b'{"columns":{', *pieces, b'},"errors":', _errors_by_index(fleet), b"}"])


def error_message(refusal: Refusal, observation: Any, session: str | None = None) -> dict[str, Any]:
    """Return the refusal of one observation among many, with the session and id that it gave."""
    fields = observation if isinstance(observation, dict) else {}
    if session is None and isinstance(fields.get("session"), str):
        session = fields["session"]
    message = {"session": session, "error": refusal.problem()}
    if (step_id := id_text(fields.get("id"))) is not None:
        message["id"] = step_id
    return message


def refusals_in(steps: list[Step], first_index: int = 0) -> dict[int, Refusal]:
    """Return the refusals among the results of a fleet's steps, by index."""
    return {
        index: refusal_for_sender(step.result, is_list=False)
        for index, step in enumerate(steps, first_index)
        if isinstance(step.result, Refusal)
    }


def _errors_by_index(fleet: Fleet) -> bytes:
    refusals = refusals_in(fleet.steps)
    return orjson.dumps({str(index): refusal.problem() for index, refusal in refusals.items()})


def _estimates(steps: list[Step], wanted: Wanted, render: Render) -> list[Any]:
    return render([step.session for step in steps], [step.result for step in steps], wanted)


def _results(fleet: Fleet, part: slice, wanted: Wanted, render: Render) -> list[Any]:
    """Return the estimate or the error of each observation in a slice of a fleet."""
    steps = fleet.steps[part]
    refusals = refusals_in(steps, part.start)
    if refusals:
        steps = [step for step in steps if not isinstance(step.result, Refusal)]
    results = _estimates(steps, wanted, render)
    for index, refusal in refusals.items():
        results.insert(index - part.start, error_message(refusal, fleet.observation(index)))
    return results


def _columns(fleet: Fleet, part: slice, wanted: Wanted) -> dict[str, list[Any]]:
    """Return the estimates of a slice of a fleet as columns, with None where a step was refused."""
    steps = fleet.steps[part]
    raws = [step.result for step in steps if type(step.result) is bytes]
    if len(raws) == len(steps) and (form := record.common_form(raws)):
        return as_columns(form, [step.session for step in steps], raws, wanted)
    rows = [
        {name: result[name] for name in wanted & {"session"}} if "error" in result else result
        for result in _results(fleet, part, wanted, describe)
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


async def _in_slices(count: int, write: Callable[[slice], T]) -> list[T]:
    parts = []
    for first in range(0, count, ESTIMATES_AT_ONCE):
        if first and first % SLICE == 0:
            await asyncio.sleep(0)
        parts.append(write(slice(first, min(first + ESTIMATES_AT_ONCE, count))))
    return parts


def _items_of(array: bytes) -> memoryview:
    """Return a JSON array without its brackets."""
    return memoryview(array)[1:-1]


def _array_of(parts: Sequence[Text]) -> list[Text]:
    """Return the pieces of one array with all these items. Megabytes are joined only once."""
    pieces: list[Text] = []
    for part in parts:
        pieces += b",", part
    return [b"[", *pieces[1:], b"]"]
