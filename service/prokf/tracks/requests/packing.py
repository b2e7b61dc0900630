"""Packs operations into the rows that a step kernel takes, as `kernels/rows.py` lays them out.

It works on bytes, because for a lone step NumPy's fixed costs would be more than the filter's.
"""

import struct
from collections.abc import Iterator, Sequence
from operator import add
from typing import Any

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
        starts = {name: 8 * column(shape.row, name) for name in shape.row.names or ()}
        self._numbers = model.blank_row[starts["numbers"] : starts["kind"]]
        self._no_inputs = model.blank_row[starts["noise"] :]
        """The end of a row whose operation gives none of the `INPUTS`."""
        self._input_starts = {name: starts[name] - starts["noise"] for name in INPUTS}

        size = shape.reading_size
        self._sensors = {"": (0, (PADDING,) * size)}
        """Each sensor's number, and what fills its reading up to the size of the largest."""
        for name, slot in model.slots.items():
            self._sensors[name] = slot.number, (PADDING,) * (size - slot.size)
        self._pack_row = struct.Struct(
            f"<{8 * shape.state_size}s 2d {len(self._numbers)}s 3d {size}d {len(self._no_inputs)}s"
        ).pack

        reported = 8 * shape.form.reported
        private = 8 * shape.state_size - reported
        scores = shape.output.itemsize - reported - private - 8
        self._output = struct.Struct(f"<{reported}s {private}s {scores}s d")
        self._reading = struct.Struct(f"<{starts['y']}x {8 * size}s {len(self._no_inputs)}x")

    def row(self, state: bytes, since: float, is_chained: bool, operation: Operation) -> bytes:
        """Pack a row that starts from `state` at `since`, or if chained from the row before it."""
        sensor, padding = self._sensors[operation.sensor]
        inputs = self._inputs(operation.given) if operation.given else self._no_inputs
        return self._pack_row(
            state, since, is_chained, self._numbers,
            operation.kind, operation.t, sensor, *operation.y, *padding, inputs,
        )  # fmt: skip

    def split(self, rows: bytearray, outputs: bytearray) -> Iterator[tuple[Any, ...]]:
        """Yield each row's reported state, private state, scores, flags and padded reading."""
        return map(add, self._output.iter_unpack(outputs), self._reading.iter_unpack(rows))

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
