"""A session's present, and the entries that follow it in order, for many sessions at once."""

import math
import secrets
import time
from collections.abc import Sequence
from itertools import count

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from prokf import record
from prokf.errors import Refusal
from prokf.kernels.loop import Kernel
from prokf.kernels.shape import Shape
from prokf.record import Backlog, Kind, Memory, Point, Waiting
from prokf.spec.session import Initial
from prokf.tracks import entries, formats
from prokf.tracks.advance import Kernels, advance
from prokf.tracks.entries import Entry
from prokf.tracks.jobs import Job, share_out
from prokf.tracks.operations import Operation, prepare, rows_of
from prokf.tracks.tuning import FEWEST_KEPT, Tuning

NONCES = count(secrets.randbits(63))
STEP_KINDS = frozenset({Kind.OBSERVE, Kind.UPDATE, Kind.PREDICT_TO, Kind.PREDICT_BY})


class Track(Struct, gc=False):
    """All that a session's next step needs."""

    tuning: Tuning
    stored: bytes
    """The last entry as it is stored, or nothing if the session is yet to be created."""
    head: bytes
    """The same, in the present format and for the present spec."""
    t: float
    memory: Memory = None
    backlog: Backlog | None = None

    @classmethod
    def new(cls, tuning: Tuning) -> "Track":
        point = starting_point(tuning, None)
        operation, calibration = Operation(Kind.START, point.t), tuning.model.calibration
        entry = Entry(0, secrets.randbits(64), int(time.time()), operation, point, calibration)
        return cls(tuning, b"", entries.encode([entry], next(NONCES))[0], point.t, point.memory)

    @classmethod
    def read(cls, tuning: Tuning, stored: bytes) -> "Track":
        (head,) = formats.current([stored])
        (entry,) = entries.decode([head])
        point = entry.point
        if len(point.state) != tuning.model_at(point.revision).shape.state_size:
            raise record.unreadable()
        if point.revision != tuning.revision:
            point = tuning.carried(point, tuning.revision)
            operation = Operation(Kind.RETUNE, point.t)
            (head,) = entries.encode([Entry(entry.seq, entry.token, 0, operation, point)])
        return cls(tuning, stored, head, point.t, point.memory, entry.backlog)

    def accepts(self, operation: Operation, present: float) -> bool:
        """Whether an operation simply follows those up to `present`."""
        if self.backlog is not None and operation.t >= self.backlog.held:
            return False
        return operation.t >= present and operation.kind in STEP_KINDS


def starting_point(tuning: Tuning, initial: Initial | None) -> Point:
    model = tuning.model
    t, state = model.starting_state(initial) if initial else (model.origin_t, model.origin)
    if initial or model.is_given:
        return Point(model.shape.form, tuning.revision, t, state)
    return Point(model.shape.form, tuning.revision, t, state, record.UNSTARTED, Waiting())


class Addition(Struct, gc=False):
    """What jobs add to a session, not yet stored."""

    track: Track
    """The session after them."""
    entries: list[bytes]
    ids: list[str]

    def kept(self) -> int:
        """How long the log is to be, once they are in it."""
        tuning, backlog = self.track.tuning, self.track.backlog
        kept = tuning.window if backlog is None else tuning.kept(backlog.spare)
        # An entry with a rival, a rewind or its own noise can be many times the usual size.
        room = 2 * tuning.limits.history_bytes // len(self.track.head)
        return kept if kept <= room else max(room, FEWEST_KEPT)


def append(
    kernels: Kernels, tracks: Sequence[Track], jobs: Sequence[Sequence[Job]]
) -> list[Addition | None]:
    """Does each track's jobs and sets their results, with one kernel call for each shape.

    A track gets None if its jobs do not simply follow its present. They then need a `Log`.
    """
    additions: list[Addition | None] = [None] * len(tracks)
    runs = list(map(_operations_in_order, tracks, jobs))
    by_shape: dict[int, list[int]] = {}
    for index, run in enumerate(runs):
        if run:
            by_shape.setdefault(id(tracks[index].tuning.model.shape), []).append(index)
        elif run is not None:
            additions[index] = Addition(tracks[index], [], [])

    for indices in by_shape.values():
        shape: Shape = tracks[indices[0]].tuning.model.shape
        alike, their_runs = [tracks[k] for k in indices], [runs[k] or [] for k in indices]
        extended = extend(kernels.step(shape), alike, their_runs, next(NONCES))
        for index, addition in zip(indices, extended, strict=True):
            if isinstance(addition, Addition):
                additions[index] = addition
                share_out(addition.entries, jobs[index])
    return additions


def _operations_in_order(track: Track, jobs: Sequence[Job]) -> list[Operation] | None:
    """Those of the jobs that are not refused."""
    model, largest = track.tuning.model, track.tuning.limits.magnitude
    operations: list[Operation] = []
    for job in jobs:
        job.result, first = (), len(operations)
        try:
            for body in job.bodies:
                present = operations[-1].t if operations else track.t
                operation = prepare(model, job.kind, body, present, largest)
                if not track.accepts(operation, present):
                    return None
                operations.append(operation)
        except Refusal as refusal:
            refusal.extensions["item"] = len(operations) - first
            job.result = refusal.with_traceback(None)
            del operations[first:]
    if len(operations) > 1 and _has_repeats([op.id for op in operations if op.id]):
        return None
    return operations


def _has_repeats(ids: list[str]) -> bool:
    return len(set(ids)) < len(ids)


def extend(
    kernel: Kernel, tracks: Sequence[Track], runs: Sequence[Sequence[Operation]], nonce: int
) -> list[Addition | Refusal]:
    """The entries for each track's run of operations. The tracks' models have one shape."""
    operations = [operation for run in runs for operation in run]
    owners = [track for track, run in zip(tracks, runs, strict=True) for _ in run]
    models = [track.tuning.model for track in owners]
    places = np.array([place for run in runs for place in range(len(run))], np.uint64)

    # Each new entry starts as a copy of its track's last.
    new = record.fixed_parts(models[0].shape.form, [track.head for track in owners])
    rows, before = rows_of(models, operations), new["point"]
    rows["state"], rows["since"], rows["chained"] = before["state"], before["t"], places
    memories = [track.memory for track in tracks]
    steps = advance(kernel, rows, [track.tuning.model for track in tracks], memories)

    new["seq"] += places + 1
    new["nonce"], new["received"] = nonce, int(time.time())
    new["kind"], new["y"] = rows["kind"], rows["y"]
    new["point"], new["flags"] = steps.outputs["point"], steps.outputs["flags"] % 256
    notes = list(map(entries.notes_of, operations, [model.calibration for model in models]))
    for row, memory in steps.memories.items():
        notes[row].memory = memory
    for row, track in enumerate(owners):
        if track.backlog is not None:
            notes[row].backlog = backlog_at(track.backlog, int(new["seq"][row]))
    raws = record.encode(new, notes)

    additions: list[Addition | Refusal] = []
    end = 0
    for track, run in zip(tracks, runs, strict=True):
        own = raws[end : (end := end + len(run))]
        last, last_notes = own[-1], notes[end - 1]
        after = Track(track.tuning, last, last, run[-1].t, last_notes.memory, last_notes.backlog)
        additions.append(Addition(after, own, [op.id for op in run if op.id]))
    for index, failure in steps.failures.items():
        additions[index] = failure
    return additions


def backlog_at(backlog: Backlog | None, seq: int) -> Backlog | None:
    if backlog is None or seq < backlog.spare_until:
        return backlog
    return replace(backlog, spare=0) if backlog.held < math.inf else None
