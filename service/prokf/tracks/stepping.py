"""Takes a state through operations, in the order given.

Work that needs a kernel is a generator: it yields rows and is sent their outputs. So the same code
serves a lone step, and a thousand sessions whose rows `run_together` puts into one call.
"""

import math
import struct
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import numpy as np

from prokf.errors import Invalid
from prokf.kernels import step
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.shape import Shape
from prokf.record import NO_TIME, Kind, Operation, OperationFields, Point, make

T = TypeVar("T")
Steps = Generator[tuple[Shape, list[bytes]], list[bytes], T]

_pack_header = struct.Struct(f"<{step.HEADER_SIZE}d").pack
UNCONVERGED = struct.pack("<d", step.UNCONVERGED)
NOT_FINITE = struct.pack("<d", step.NOT_FINITE)
_MISSING = struct.pack("<d", math.nan)
_UPDATE, _PREDICT_BY = int(Kind.UPDATE), int(Kind.PREDICT_BY)


def all_missing(y: bytes) -> bool:
    return y[:8] == _MISSING and not y.replace(_MISSING, b"")


def make_row(
    model: Model, state: bytes, operation: OperationFields, since: float, chained: bool
) -> bytes:
    """The row that applies `operation` to a state of time `since`: `state`, unless chained."""
    kind, t, sensor, y, noise, u, _ = operation
    number, _, _, y_padding, own_noise, noise_padding, no_control, _ = model.row_parts[sensor]
    # A state with no time yet takes its first operation's, but predicting by dt counts from 0.
    dt = t - since if since != NO_TIME else t if kind == _PREDICT_BY else 0.0
    advance = dt > 0 if model.layout.timed else kind != _UPDATE
    if _MISSING in y and all_missing(y):
        number = 0
    header = _pack_header(dt, advance, chained, number)
    noise, u = noise or own_noise, u or no_control
    return b"".join((state, model.numbers, header, y, y_padding, noise, noise_padding, u))


def advance(model: Model, point: Point, operations: Sequence[Operation]) -> Steps[list[Point]]:
    """The state after each operation. A refusal's `item` is the index of the one at fault."""
    points: list[Point] = []
    while not point.started and len(points) < len(operations):
        point = start(model, point, operations[len(points)], len(points))
        points.append(point)

    state_end = len(point.state)
    while chunk := operations[len(points) : len(points) + model.rows_per_call]:
        rows: list[bytes] = []
        since = point.t
        for operation in chunk:
            rows.append(make_row(model, point.state, operation, since, bool(rows)))
            since = operation.t
        for operation, output in zip(chunk, (yield model.shape, rows), strict=True):
            after = _read_output(output, operation, state_end)
            if after is None:
                raise Invalid(
                    f"the step from t = {point.t} to t = {operation.t} gave a number that is not "
                    "finite: the model is undefined there, diverges or cannot be integrated so far",
                    item=len(points),
                )
            point = after
            points.append(point)
    return points


def _read_output(output: bytes, operation: Operation, state_end: int) -> Point | None:
    """None if the step was not finite."""
    verdict, y = output[-8:], operation.y
    if verdict == NOT_FINITE:
        return None
    is_scored = y and not all_missing(y)
    scores = output[state_end : state_end + 16 + len(y)] if is_scored else b""
    return make(Point, (operation.t, True, output[:state_end], scores, verdict != UNCONVERGED))


def start(model: Model, point: Point, operation: Operation, index: int) -> Point:
    if not operation.y or all_missing(operation.y):
        return Point(operation.t, False, point.state)
    parts = model.row_parts[operation.sensor]
    noise = np.frombuffer(operation.noise or parts.noise)
    noise = noise.reshape(math.isqrt(noise.size), -1)
    state = model.first_state(parts.number - 1, np.frombuffer(operation.y), noise)
    if state is None:
        raise Invalid(
            f"y: this reading from sensor {operation.sensor!r} cannot start a track; "
            "expected a full position first, or `initial` in the spec",
            item=index,
        )
    return Point(operation.t, True, state)


def run_together(tasks: Sequence[Steps[Any]], kernel_for: Callable[[Shape], Kernel]) -> list[Any]:
    """Each task's result, or the exception that ended it."""
    results: list[Any] = [None] * len(tasks)
    sending: list[tuple[int, Any]] = [(index, None) for index in range(len(tasks))]
    while sending:
        wanted: dict[Shape, list[tuple[int, list[bytes]]]] = {}
        for index, outputs in sending:
            try:
                shape, rows = tasks[index].send(outputs)
                wanted.setdefault(shape, []).append((index, rows))
            except StopIteration as finished:
                results[index] = finished.value
            except Exception as error:
                results[index] = error
        sending = []
        for shape, requests in wanted.items():
            all_rows = [row for _, rows in requests for row in rows]
            outputs, first = kernel_for(shape).on_bytes(all_rows), 0
            for index, rows in requests:
                sending.append((index, outputs[first : first + len(rows)]))
                first += len(rows)
    return results


def run_alone(task: Steps[T], kernel: Kernel) -> T:
    (result,) = run_together([task], lambda _: kernel)
    if isinstance(result, Exception):
        raise result
    return result
