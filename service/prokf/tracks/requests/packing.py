"""Packs operations into the rows that a step kernel takes, as `kernels/rows.py` lays them out.

It works on bytes, because for a lone step NumPy's fixed costs would be more than the filter's.
"""

import struct
from collections.abc import Sequence

import numpy as np

from prokf.kernels.model import Model
from prokf.kernels.rows import column
from prokf.record import PADDING, Given
from prokf.tracks.requests.inputs import INPUTS
from prokf.tracks.requests.operations import Operation


class RowPacker:
    """Packs the rows of one model, and splits the outputs that its kernel gives for them."""

    def __init__(self, model: Model) -> None:
        shape = model.shape
        numbers_start = 8 * column(shape.row, "numbers")
        inputs_start = 8 * column(shape.row, "noise")
        self._numbers = model.blank_row[numbers_start : numbers_start + model.numbers.nbytes]
        self._no_inputs = model.blank_row[inputs_start:]
        """The end of a row whose operation gives none of the `INPUTS`."""
        self._input_starts = {name: 8 * column(shape.row, name) - inputs_start for name in INPUTS}

        size = shape.reading_size
        self._sensors = {"": (0, (PADDING,) * size)}
        """Each sensor's number, and what fills its reading up to the size of the largest."""
        for name, slot in model.slots.items():
            self._sensors[name] = slot.number, (PADDING,) * (size - slot.size)
        self._pack_reading = struct.Struct(f"<{size}d").pack
        self._pack_row = struct.Struct(
            f"<{8 * shape.state_size}s 2d {len(self._numbers)}s 3d {size}d {len(self._no_inputs)}s"
        ).pack

        reported = 8 * shape.form.reported
        private = 8 * shape.state_size - reported
        scores = shape.output.itemsize - reported - private - 8
        self.split_outputs = struct.Struct(f"<{reported}s {private}s {scores}s d").iter_unpack
        """Splits each output of a kernel into reported state, private state, scores and flags."""

    def row(self, state: bytes, since: float, is_chained: bool, operation: Operation) -> bytes:
        """Pack a row that starts from `state` at `since`, or if chained from the row before it."""
        sensor, padding = self._sensors[operation.sensor]
        inputs = self._inputs(operation.given) if operation.given else self._no_inputs
        return self._pack_row(
            state, since, is_chained, self._numbers,
            operation.kind, operation.t, sensor, *operation.y, *padding, inputs,
        )  # fmt: skip

    def reading(self, operation: Operation) -> bytes:
        """Pack an operation's reading alone, padded as in a row. Entries store it so."""
        return self._pack_reading(*operation.y, *self._sensors[operation.sensor][1])

    def _inputs(self, given: Given) -> bytes:
        inputs = bytearray(self._no_inputs)
        for name, numbers in given.items():
            struct.pack_into(f"<{len(numbers)}d", inputs, self._input_starts[name], *numbers)
        return bytes(inputs)


def rows_of(model: Model, operations: Sequence[Operation]) -> np.ndarray:
    """Return an array with a chained row for each operation, and zeros for their states."""
    packer = RowPacker(model)
    rows = [packer.row(b"", 0.0, True, operation) for operation in operations]
    return np.frombuffer(bytearray().join(rows), model.shape.row)
