"""Runs chains of operations through the filter and then the watchers, many chains to a call.

Steps that come in order (`append.py`) and replays (`replay/recompute.py`) both come through here.
"""

import struct
from collections.abc import Sequence
from itertools import starmap

import numpy as np
from msgspec import Struct

from prokf.answers.kernel import compile_watchers
from prokf.answers.watchers import Watchers, watch
from prokf.errors import Invalid
from prokf.record import Tentative
from prokf.tracks.requests.operations import Operation
from prokf.tracks.state.config import KernelGroup
from prokf.tracks.state.track import State
from prokf.tracks.stepping.filtering import run_filter
from prokf.tracks.stepping.kernels import Kernels


class Output(Struct, gc=False):
    """What the kernels gave for one operation. The bytes are packed float64 numbers."""

    reported: bytes
    """The part of the filter's state that users see."""
    private: bytes
    """The rest of that state."""
    scores: bytes
    """The time, the NIS, the log-likelihood and the innovation."""
    flags: float
    tentative: Tentative = None
    watched: bytes = b""
    """The watchers' state."""
    report: list[float] = []
    """The watchers' numbers, which `Watchers.describe` turns into fields of the estimate."""


class Chain(Struct):
    """Operations that are run one after another from one state."""

    start: State
    operations: Sequence[Operation]
    outputs: Sequence[Output] = ()
    """One for each operation, once the chain has been run."""
    failure: Invalid | None = None
    """Why the outputs cannot be used. Its `item` is the index of the operation at fault."""


def run_chains(kernels: Kernels, chains: Sequence[Chain]) -> None:
    """Fill in each chain's outputs or its failure. Chains that share kernels share a call."""
    groups: dict[KernelGroup, list[Chain]] = {}
    for chain in chains:
        groups.setdefault(chain.start.config.group, []).append(chain)
    for group in groups.values():
        _run_group(kernels, group)


def _run_group(kernels: Kernels, chains: list[Chain]) -> None:
    packed_rows = []
    models = []
    tentatives = []
    for chain in chains:
        start = chain.start
        is_chained = False
        for operation in chain.operations:
            packed_rows.append(start.config.packer.row(start.state, start.t, is_chained, operation))
            is_chained = True
        models.append(start.config.model)
        tentatives.append(start.tentative)
    rows = bytearray().join(packed_rows)

    config = chains[0].start.config
    filtered = run_filter(kernels.step(config.model.shape), rows, models, tentatives)
    outputs = list(starmap(Output, config.packer.split_outputs(filtered.outputs)))
    for row, tentative in filtered.tentatives.items():
        outputs[row].tentative = tentative
    for index, failure in filtered.failures.items():
        chains[index].failure = failure
    if config.watchers:
        _run_watchers(kernels, chains, rows, filtered.outputs, outputs)

    end = 0
    for chain in chains:
        first = end
        end += len(chain.operations)
        chain.outputs = outputs[first:end]


def _run_watchers(
    kernels: Kernels,
    chains: list[Chain],
    rows: bytearray,
    filter_outputs: bytearray,
    outputs: list[Output],
) -> None:
    """Show the filter's rows and outputs to the watchers, and add what they say to `outputs`."""
    watchers_by_row: list[Watchers] = []
    for chain in chains:
        assert chain.start.config.watchers is not None
        watchers_by_row += [chain.start.config.watchers] * len(chain.operations)
    shape = watchers_by_row[0].shape
    filter_shape = chains[0].start.config.model.shape
    states = b"".join([chain.start.watched for chain in chains])
    seen = watch(
        kernels.of(compile_watchers, shape),
        watchers_by_row,
        np.frombuffer(rows, filter_shape.row),
        np.frombuffer(filter_outputs, filter_shape.output),
        np.frombuffer(states).reshape(len(chains), -1),
    )
    layout = f"<{8 * shape.state_size}s {shape.output.itemsize // 8 - shape.state_size}d"
    unpacked = struct.iter_unpack(layout, seen.view(np.uint8).data)
    for output, (state, *report, flags) in zip(outputs, unpacked, strict=True):
        output.watched = state
        output.report = report
        output.flags += flags
