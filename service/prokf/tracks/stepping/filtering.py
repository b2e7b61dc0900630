"""Takes tracks through their rows, in the order given. Every step of any kind comes through here.

One kernel call does all rows. Only a track that has not started, has a rival, or meets a doubted
or impossible step is then gone through on the host.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels.loop import Builder, Checkpoint, Kernel
from prokf.kernels.model import Model
from prokf.kernels.rows import NOT_FINITE
from prokf.kernels.shape import Shape
from prokf.kernels.smoother import compile_smoother
from prokf.record import DOUBTED, Point, Tentative, Waiting
from prokf.tracks.stepping import rivals, starting

FIRST_STRIDE = 16
"""Rows run ahead after the host has changed a state. It doubles while they prove right."""


class Kernels(NamedTuple):
    """Where compiled kernels come from."""

    of: Callable[[Builder, Any], Kernel]
    """What a builder makes of a shape."""
    builder: Builder
    """Of steps, for the device that was chosen."""
    checkpoint: Checkpoint = lambda: None
    """What they call between rows, which raises if the work is to stop."""

    def step(self, shape: Shape) -> Kernel:
        return self.of(self.builder, shape)

    def smoother(self, shape: Shape) -> Kernel:
        return self.of(compile_smoother, shape)


class Steps(NamedTuple):
    outputs: np.ndarray
    tentatives: dict[int, Tentative]
    """By row, where there is one."""
    failures: dict[int, Invalid]
    """By track. Its `item` is the place of the step at fault among that track's."""


def advance(
    kernel: Kernel, rows: np.ndarray, models: Sequence[Model], tentatives: Sequence[Tentative]
) -> Steps:
    """Each track's rows start with an unchained one. It has a model and perhaps a `Tentative`."""
    if not any(tentatives):
        outputs = kernel(rows)
        if max(outputs["flags"].tolist()) < DOUBTED:
            return Steps(outputs, {}, {})
    firsts = np.flatnonzero(rows["chained"] == 0)
    bounds = [*firsts.tolist(), len(rows)]
    if any(tentatives):
        has_started = np.repeat([not isinstance(m, Waiting) for m in tentatives], np.diff(bounds))
        outputs = np.zeros(len(rows), models[0].shape.output)
        if has_started.any():
            outputs[has_started] = kernel(rows[has_started])

    steps = Steps(outputs, {}, {})
    is_unusual = (np.maximum.reduceat(outputs["flags"], firsts) >= DOUBTED).tolist()
    for track, tentative in enumerate(tentatives):
        if tentative or is_unusual[track]:
            own = slice(bounds[track], bounds[track + 1])
            try:
                found = _go_through(models[track], kernel, rows[own], outputs[own], tentative)
                steps.tentatives.update({own.start + row: kept for row, kept in found.items()})
            except Invalid as refusal:
                steps.failures[track] = refusal
    return steps


def _go_through(
    model: Model, kernel: Kernel, rows: np.ndarray, outputs: np.ndarray, tentative: Tentative
) -> dict[int, Tentative]:
    """Corrects one track's outputs in place, and gives its `Tentative` after each row."""
    tentatives: dict[int, Tentative] = {}
    points, flags = outputs["point"], outputs["flags"]
    index, sound_until, stride = 0, len(rows), FIRST_STRIDE
    while index < len(rows):
        row, output = rows[index : index + 1], outputs[index : index + 1]
        if index:
            row["state"], row["since"] = points["state"][index - 1], points["t"][index - 1]
        if index == sound_until and not isinstance(tentative, Waiting):
            sound_until, stride = min(index + stride, len(rows)), 2 * stride
            outputs[index:sound_until] = kernel(rows[index:sound_until])

        if isinstance(tentative, Waiting):
            tentative, is_changed = starting.hear(model, kernel, row, output, tentative), True
        elif tentative is None and flags[index] < DOUBTED:
            index += int(np.append(flags[index:sound_until] >= DOUBTED, True).argmax())
            continue
        elif flags[index] < NOT_FINITE:
            tentative, is_changed = rivals.judge(model, kernel, row, output, tentative)
        if flags[index] >= NOT_FINITE:
            raise Invalid(
                f"the step from t = {row['since'][0]} to t = {row['t'][0]} gave a number that is "
                "not finite: the model is undefined there, diverges or cannot be integrated so far",
                item=index,
            )
        if is_changed:
            sound_until, stride = index + 1, FIRST_STRIDE
        if tentative:
            tentatives[index] = tentative
        index += 1
    return tentatives


def advance_from(model: Model, kernel: Kernel, point: Point, rows: np.ndarray) -> Steps:
    """One track's rows, from `point`. Raises its failure."""
    rows["state"][0], rows["since"][0], rows["chained"][0] = point.state, point.t, 0
    steps = advance(kernel, rows, [model], [point.tentative])
    if steps.failures:
        raise steps.failures[0]
    return steps


def points_of(steps: Steps, start: Point, rows: slice = slice(None)) -> list[Point]:
    """The outputs of `advance_from`, as objects."""
    outputs = steps.outputs[rows]
    points = outputs["point"]
    tentatives = map(steps.tentatives.get, range(len(steps.outputs))[rows])
    columns = (
        points["t"].tolist(),
        points["state"],
        outputs["flags"].astype(int).tolist(),
        tentatives,
    )
    scores = (points[name].tolist() for name in ("nis", "log_likelihood", "innovation"))
    return [
        Point(start.form, start.revision, *fields) for fields in zip(*columns, *scores, strict=True)
    ]
