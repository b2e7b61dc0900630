"""The entries that follow in order, for many sessions at once: the path of nearly every step."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple

from prokf import record
from prokf.errors import Invalid
from prokf.kernels.loop import Kernel
from prokf.record import Notes
from prokf.tracks.advance import Kernels, advance
from prokf.tracks.jobs import Job, Result
from prokf.tracks.operations import Operation, Prepared, note_unused_control, prepare_all, rows_of
from prokf.tracks.track import NONCES, STEP_KINDS, Track, backlog_at


class Additions(NamedTuple):
    """What a job adds to its sessions, not yet stored. All but `answers` are by session."""

    sessions: Sequence[str]
    before: Sequence[Track]
    after: Sequence[Track]
    entries: Sequence[bytes]
    """Joined."""
    ids: Sequence[Sequence[str]]
    answers: Sequence[Result]
    """By the places of the job's requests."""


class Unusual(Exception):
    """The requests to these sessions do not all simply follow their tracks, and need a `Log`."""

    def __init__(self, sessions: set[str]) -> None:
        self.sessions = sessions


def append(kernels: Kernels, job: Job, tracks: Mapping[str, Track]) -> Additions:
    """Does a job for any number of sessions, with one kernel call for each shape of model."""
    job, ranks = _in_runs(job, tracks)
    owners = [tracks[session] for session in job.sessions]
    models = [track.tuning.model for track in owners]
    presents = [None if rank else track.t for track, rank in zip(owners, ranks, strict=True)]
    largest = owners[0].tuning.limits.magnitude
    prepared = prepare_all(models, presents, job.kinds, job.fields, largest)
    if unusual := _unusual(job, owners, ranks, prepared):
        raise Unusual(unusual)

    entries: list[bytes] = []
    after: list[Track] = []
    for _, alike in groupby([model.shape for model in models], id):
        rows = slice(len(entries), len(entries) + len(list(alike)))
        kernel = kernels.step(models[rows.start].shape)
        added = extend(kernel, owners[rows], ranks[rows], prepared.operations[rows], next(NONCES))
        if added.failures:
            sessions = list(dict.fromkeys(job.sessions[rows]))
            raise Unusual({sessions[run] for run in added.failures})
        entries, after = entries + added.entries, after + added.tracks

    ids = [(op.id,) if op.id else () for op in prepared.operations]
    if isinstance(job.places, range) and len(after) == len(entries):
        return Additions(job.sessions, owners, after, entries, ids, entries)
    firsts = [row for row, rank in enumerate(ranks) if not rank]
    runs = list(map(slice, firsts, [*firsts[1:], None]))
    return Additions(
        sessions=[job.sessions[row] for row in firsts],
        before=[owners[row] for row in firsts],
        after=after,
        entries=[b"".join(entries[run]) for run in runs],
        ids=[list(chain.from_iterable(ids[run])) for run in runs],
        answers=[entry for _, entry in sorted(zip(job.places, entries, strict=True))],
    )


def _in_runs(job: Job, tracks: Mapping[str, Track]) -> tuple[Job, list[int]]:
    """The job with like shapes, and each session's requests, together; and their ranks there."""
    sessions = job.sessions
    if len(tracks) == 1:
        return job, list(range(len(sessions)))
    shapes = {id(track.tuning.model.shape) for track in tracks.values()}
    if len(shapes) == 1 and len(set(sessions)) == len(sessions):
        return job, [0] * len(sessions)
    keys = [(id(tracks[session].tuning.model.shape), session) for session in sessions]
    job = job.part(sorted(range(len(keys)), key=keys.__getitem__))
    return job, [rank for _, run in groupby(job.sessions) for rank, _ in enumerate(run)]


def _unusual(job: Job, owners: list[Track], ranks: list[int], prepared: Prepared) -> set[str]:
    sessions, operations = job.sessions, prepared.operations
    found = {sessions[row] for row in prepared.refusals}
    is_plain = prepared.are_in_order and STEP_KINDS.issuperset(job.kinds)
    if not is_plain or any(map(attrgetter("backlog"), owners)):
        for row, (track, operation) in enumerate(zip(owners, operations, strict=True)):
            if not track.accepts(operation, operations[row - 1].t if ranks[row] else track.t):
                found.add(sessions[row])
    if "id" in job.fields and any(ranks):
        counts = Counter((s, op.id) for s, op in zip(sessions, operations, strict=True) if op.id)
        found |= {session for (session, _), count in counts.items() if count > 1}
    return found


class Extended(NamedTuple):
    entries: list[bytes]
    tracks: list[Track]
    """One for each run."""
    failures: dict[int, Invalid]
    """By run."""


def extend(
    kernel: Kernel,
    owners: Sequence[Track],
    ranks: list[int],
    operations: Sequence[Operation],
    nonce: int,
) -> Extended:
    """The entries for runs of operations, each on one track. Their models have one shape.

    `owners` has each operation's track as it was before the run, and `ranks` its place in the run.
    """
    models = [track.tuning.model for track in owners]
    tracks = [track for track, rank in zip(owners, ranks, strict=True) if not rank]
    # Each new entry starts as a copy of its track's last.
    new = record.fixed_parts(models[0].shape.form, [track.head for track in owners])
    rows, point = rows_of(models, operations), new["point"]
    rows["state"], rows["since"], rows["chained"] = point["state"], point["t"], ranks
    memories = [track.memory for track in tracks]
    steps = advance(kernel, rows, [track.tuning.model for track in tracks], memories)
    if steps.failures:
        return Extended([], [], steps.failures)

    # By way of lists: for a lone step, NumPy's arithmetic and casts cost more than the filter.
    seqs = [seq + rank + 1 for seq, rank in zip(new["seq"].tolist(), ranks, strict=True)]
    new["seq"], new["nonce"], new["received"] = seqs, nonce, int(time.time())
    new["kind"], new["y"] = [operation.kind for operation in operations], rows["y"]
    new["point"], new["flags"] = steps.outputs["point"], steps.outputs["flags"].tolist()
    notes = [Notes(op.sensor, op.id, op.noise, op.u, op.at) for op in operations]
    for row, (note, track) in enumerate(zip(notes, owners, strict=True)):
        if note.u is not None or track.backlog or models[row].calibration:
            since = operations[row - 1].t if ranks[row] else track.t
            note_unused_control(models[row], operations[row], since)
            note.notice, note.calibration = operations[row].notice, models[row].calibration or None
            note.backlog = backlog_at(track.backlog, seqs[row])
    for row, memory in steps.memories.items():
        notes[row].memory = memory
    raws = record.encode(new, notes)

    after = [
        Track(track.tuning, raw, raw, operation.t, note.memory, note.backlog)
        for track, raw, operation, note, goes_on in zip(
            owners, raws, operations, notes, [*ranks[1:], 0], strict=True
        )
        if not goes_on
    ]
    return Extended(raws, after, {})
