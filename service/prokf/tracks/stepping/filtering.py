"""Runs rows through the filter. Every step of any kind comes through `run_filter`.

One kernel call does all the rows. Python then goes through a chain row by row only if its track has
not started, has a rival, or meets a doubted reading or a number that is not finite.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.rows import NOT_FINITE
from prokf.record import DOUBTED, Point, Tentative, Waiting
from prokf.tracks.stepping import rivals, starting

FIRST_STRIDE = 16
"""How many rows are run again after Python has changed a state. It doubles while they hold."""


class Filtered(NamedTuple):
    """What the filter made of the rows of some chains."""

    outputs: bytearray
    tentatives: dict[int, Tentative]
    """By row, the rival or the waiting readings that its track has after it, if any."""
    failures: dict[int, Invalid]
    """By chain, why it failed. The refusal's `item` is the index of the row in that chain."""


def run_filter(
    kernel: Kernel,
    rows: bytearray | memoryview,
    models: Sequence[Model],
    tentatives: Sequence[Tentative],
) -> Filtered:
    """Filter the rows of several chains, which lie end to end and may be written to.

    `models` and `tentatives` have an item for each chain. All the models have one shape.
    """
    if not any(tentatives):
        outputs = kernel.run(rows)
        width = kernel.output.itemsize // 8
        flags = memoryview(outputs).cast("d")[width - 1 :: width]
        if max(flags) < DOUBTED:
            return Filtered(outputs, {}, {})
    table = np.frombuffer(rows, models[0].shape.row)
    bounds = [*np.flatnonzero(table["chained"] == 0).tolist(), len(table)]
    if any(tentatives):
        outputs = _run_started_tracks(kernel, table, bounds, tentatives)

    filtered = Filtered(outputs, {}, {})
    output_table = np.frombuffer(outputs, kernel.output)
    has_doubts = (np.maximum.reduceat(output_table["flags"], bounds[:-1]) >= DOUBTED).tolist()
    for chain, tentative in enumerate(tentatives):
        if tentative or has_doubts[chain]:
            own = slice(bounds[chain], bounds[chain + 1])
            try:
                after = _review(models[chain], kernel, table[own], output_table[own], tentative)
            except Invalid as refusal:
                filtered.failures[chain] = refusal
            else:
                filtered.tentatives.update({own.start + row: kept for row, kept in after.items()})
    return filtered


def _run_started_tracks(
    kernel: Kernel, rows: np.ndarray, bounds: list[int], tentatives: Sequence[Tentative]
) -> bytearray:
    """Run the kernel, but leave zeros as the outputs of tracks that have no state yet."""
    has_started = [not isinstance(tentative, Waiting) for tentative in tentatives]
    is_run = np.repeat(has_started, np.diff(bounds))
    outputs = bytearray(len(rows) * kernel.output.itemsize)
    if is_run.any():
        np.frombuffer(outputs, kernel.output)[is_run] = kernel(rows[is_run])
    return outputs


def _review(
    model: Model, kernel: Kernel, rows: np.ndarray, outputs: np.ndarray, tentative: Tentative
) -> dict[int, Tentative]:
    """Apply the rules for starting and for rivals to one chain, correcting `outputs` in place.

    Return the track's `Tentative` after each row that leaves it one.
    """
    tentatives: dict[int, Tentative] = {}
    points = outputs["point"]
    flags = outputs["flags"]
    index = 0
    valid_until = len(rows)  # outputs from here on came from a state that has since been changed
    stride = FIRST_STRIDE
    while index < len(rows):
        row = rows[index : index + 1]
        output = outputs[index : index + 1]
        if index:
            row["state"] = points["state"][index - 1]
            row["since"] = points["t"][index - 1]
        if index == valid_until and not isinstance(tentative, Waiting):
            valid_until = min(index + stride, len(rows))
            stride *= 2
            outputs[index:valid_until] = kernel(rows[index:valid_until])

        if isinstance(tentative, Waiting):
            tentative = starting.step_unstarted(model, kernel, row, output, tentative)
            is_changed = True
        elif tentative is None and flags[index] < DOUBTED:
            # Skip to the next doubted row, or to the end of the valid outputs.
            index += int(np.append(flags[index:valid_until] >= DOUBTED, True).argmax())
            continue
        elif flags[index] < NOT_FINITE:
            tentative, is_changed = rivals.step_with_rival(model, kernel, row, output, tentative)
        if flags[index] >= NOT_FINITE:
            raise Invalid(
                f"the step from t = {row['since'][0]} to t = {row['t'][0]} gave a number that is "
                "not finite: the model is undefined there, diverges or cannot be integrated so far",
                item=index,
            )
        if is_changed:
            valid_until = index + 1
            stride = FIRST_STRIDE
        if tentative:
            tentatives[index] = tentative
        index += 1
    return tentatives


class FilteredArray(NamedTuple):
    """What the filter made of one chain that was given as an array."""

    outputs: np.ndarray
    tentatives: dict[int, Tentative]

    def last_point(self, start: Point) -> Point:
        """Return the state after the last row. `start` is the one before the first."""
        last = self.outputs[-1]
        point = last["point"]
        return Point(
            start.form,
            start.revision,
            t=float(point["t"]),
            state=point["state"],
            flags=int(last["flags"]),
            tentative=self.tentatives.get(len(self.outputs) - 1),
        )


def filter_array(model: Model, kernel: Kernel, start: Point, rows: np.ndarray) -> FilteredArray:
    """Filter an array of chained rows from `start`, as files are. Raise `Invalid` if one fails."""
    rows["state"][0] = start.state
    rows["since"][0] = start.t
    rows["chained"][0] = 0
    filtered = run_filter(kernel, rows.view(np.uint8).data, [model], [start.tentative])
    if filtered.failures:
        raise filtered.failures[0]
    return FilteredArray(np.frombuffer(filtered.outputs, kernel.output), filtered.tentatives)
