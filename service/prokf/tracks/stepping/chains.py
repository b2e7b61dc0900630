"""Runs operations through the filter and then the watchers, for many sessions in one call.

Each operation comes with the state that it starts from. Neighbours that have the very same state
object form a chain: only the first starts from it, and each other from the result before it.
Steps that come in order (`append.py`) and replays (`replay/recompute.py`) both come through here.
"""

import struct
from collections.abc import Sequence
from itertools import groupby, starmap
from operator import attrgetter, is_
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from prokf.answers.kernel import compile_watchers
from prokf.answers.watchers import Watchers, watch
from prokf.errors import Invalid
from prokf.record import Tentative
from prokf.tracks.requests.operations import Operation
from prokf.tracks.state.track import State
from prokf.tracks.stepping.filtering import run_filter
from prokf.tracks.stepping.kernels import Kernels

_group_of = attrgetter("config.group")
_model_of = attrgetter("config.model")
_watchers_of = attrgetter("config.watchers")
_tentative_of = attrgetter("tentative")


class Output(Struct, gc=False):
    """What the kernels gave for one operation. The bytes are packed float64 numbers."""

    reported: bytes
    """The part of the filter's state that users see."""
    private: bytes
    """The rest of that state."""
    scores: bytes
    """The time, the NIS, the log-likelihood and the innovation."""
    flags: float
    reading: bytes
    """The operation's own reading, padded as an entry stores it."""
    tentative: Tentative = None
    watched: bytes = b""
    """The watchers' state."""
    report: Sequence[float] = ()
    """The watchers' numbers, which `Watchers.describe` turns into fields of the estimate."""


class Results(NamedTuple):
    outputs: list[Output]
    """One for each operation."""
    failures: dict[int, Invalid]
    """Why a chain's outputs cannot be used, by the index of its first operation. The refusal's
    `item` is the index within the chain of the operation at fault."""


def run_operations(
    kernels: Kernels, starts: Sequence[State], operations: Sequence[Operation]
) -> Results:
    """Run each operation from its start, with one call for all those that share kernels."""
    groups = list(map(_group_of, starts))
    if groups and groups.count(groups[0]) == len(groups):
        return _run_group(kernels, starts, operations)
    outputs: dict[int, Output] = {}
    failures = {}
    by_group = sorted(range(len(groups)), key=groups.__getitem__)
    for _, alike in groupby(by_group, groups.__getitem__):
        rows = list(alike)
        own = _run_group(kernels, [starts[k] for k in rows], [operations[k] for k in rows])
        outputs.update(zip(rows, own.outputs, strict=True))
        failures.update({rows[first]: failure for first, failure in own.failures.items()})
    return Results([outputs[row] for row in range(len(groups))], failures)


def run_chains(
    kernels: Kernels, chains: Sequence[tuple[State, Sequence[Operation]]]
) -> list[list[Output] | Invalid]:
    """Run each start's operations, and return their outputs or why they failed."""
    starts: list[State] = []
    all_operations: list[Operation] = []
    spans = []
    for start, operations in chains:
        spans.append(slice(len(starts), len(starts) + len(operations)))
        starts += [start] * len(operations)
        all_operations += operations
    outputs, failures = run_operations(kernels, starts, all_operations)
    return [failures.get(span.start) or outputs[span] for span in spans]


def _run_group(
    kernels: Kernels, starts: Sequence[State], operations: Sequence[Operation]
) -> Results:
    are_chained = list(map(is_, starts, [None, *starts]))
    rows = bytearray()
    for start, is_chained, operation in zip(starts, are_chained, operations, strict=True):
        rows += start.config.packer.row(start.state, start.t, is_chained, operation)

    config = starts[0].config
    models = list(map(_model_of, starts))
    tentatives = list(map(_tentative_of, starts))
    filtered = run_filter(kernels.step(config.model.shape), rows, models, tentatives)
    outputs = list(starmap(Output, config.packer.split(rows, filtered.outputs)))
    for row, tentative in filtered.tentatives.items():
        outputs[row].tentative = tentative
    if config.watchers:
        firsts = [start for start, chained in zip(starts, are_chained, strict=True) if not chained]
        watchers = list(map(_watchers_of, starts))
        _run_watchers(kernels, watchers, firsts, rows, filtered.outputs, outputs)
    return Results(outputs, filtered.failures)


def _run_watchers(
    kernels: Kernels,
    watchers: list[Watchers],
    chain_starts: list[State],
    rows: bytearray,
    filter_outputs: bytearray,
    outputs: list[Output],
) -> None:
    """Show the filter's rows and outputs to each row's watchers, and add what they say to it."""
    shape = watchers[0].shape
    filter_shape = chain_starts[0].config.model.shape
    states = b"".join([start.watched for start in chain_starts])
    seen = watch(
        kernels.of(compile_watchers, shape),
        watchers,
        np.frombuffer(rows, filter_shape.row),
        np.frombuffer(filter_outputs, filter_shape.output),
        np.frombuffer(states).reshape(len(chain_starts), -1),
    )
    layout = f"<{8 * shape.state_size}s {shape.output.itemsize // 8 - shape.state_size}d"
    unpacked = struct.iter_unpack(layout, seen.view(np.uint8).data)
    for output, (state, *report, flags) in zip(outputs, unpacked, strict=True):
        output.watched = state
        output.report = report
        output.flags += flags
