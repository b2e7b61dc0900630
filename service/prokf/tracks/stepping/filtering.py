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
    """Why a chain failed, by its first row. The `item` is the index in it of the row at fault."""


def run_filter(
    kernel: Kernel,
    rows: bytearray | memoryview,
    models: Sequence[Model],
    tentatives: Sequence[Tentative],
) -> Filtered:
    """Filter the rows of several chains, which lie end to end and may be written to.

    For each row, `models` has its model, and `tentatives` what its track had before its chain. All
    the models have one shape.
    """
    if not any(tentatives):
        outputs = kernel.run(rows)
        width = kernel.output.itemsize // 8
        flags = memoryview(outputs).cast("d")[width - 1 :: width]
        if max(flags) < DOUBTED:
            return Filtered(outputs, {}, {})
    table = np.frombuffer(rows, models[0].shape.row)
    if any(tentatives):
        outputs = _run_started_tracks(kernel, table, tentatives)

    filtered = Filtered(outputs, {}, {})
    output_table = np.frombuffer(outputs, kernel.output)
    firsts = np.flatnonzero(table["chained"] == 0).tolist()
    has_doubts = (np.maximum.reduceat(output_table["flags"], firsts) >= DOUBTED).tolist()
    for first, end, is_doubted in zip(firsts, [*firsts[1:], None], has_doubts, strict=True):
        if is_doubted or tentatives[first]:
            own_rows = table[first:end]
            own_outputs = output_table[first:end]
            try:
                after = _review(models[first], kernel, own_rows, own_outputs, tentatives[first])
            except Invalid as refusal:
                filtered.failures[first] = refusal
            else:
                filtered.tentatives.update({first + row: kept for row, kept in after.items()})
    return filtered


def _run_started_tracks(
    kernel: Kernel, rows: np.ndarray, tentatives: Sequence[Tentative]
) -> bytearray:
    """Run the kernel, but leave zeros as the outputs of tracks that have no state yet."""
    has_started = np.array([type(tentative) is not Waiting for tentative in tentatives])
    if has_started.all():
        return kernel.run(rows.view(np.uint8).data)
    outputs = bytearray(len(rows) * kernel.output.itemsize)
    np.frombuffer(outputs, kernel.output)[has_started] = kernel(rows[has_started])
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
    models = [model] * len(rows)
    filtered = run_filter(kernel, rows.view(np.uint8).data, models, [start.tentative] * len(rows))
    if filtered.failures:
        raise filtered.failures[0]
    return FilteredArray(np.frombuffer(filtered.outputs, kernel.output), filtered.tentatives)
