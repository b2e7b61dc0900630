"""The entries that follow in order, for many sessions at once: the path of nearly every step."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple
from zlib import crc32

from prokf import record
from prokf.errors import Invalid
from prokf.record import EDITION, Notes, Private
from prokf.tracks.requests.jobs import Job
from prokf.tracks.requests.operations import Operation, Prepared, note_unused_control, prepare_all
from prokf.tracks.state.deduplication import hash_id, mark_of, recent
from prokf.tracks.state.track import NONCES, STEP_KINDS, Track, backlog_at
from prokf.tracks.stepping import chains
from prokf.tracks.stepping.filtering import Kernels


class Additions(NamedTuple):
    """What is added to some sessions, not yet stored. All are by session."""

    sessions: list[str]
    before: list[Track]
    after: list[Track]
    entries: list[bytes]
    """Joined."""
    ids: list[bytes]
    """Their hashes, joined."""

    def add(self, session: str, before: Track, after: Track, entries: bytes, ids: bytes) -> None:
        for column, item in zip(self, (session, before, after, entries, ids), strict=True):
            column.append(item)  # type: ignore[attr-defined]


class Appended(NamedTuple):
    additions: Additions
    answers: list[Any]
    """By the places of the job's requests: the entry of each that was done."""
    left: set[str]
    """The sessions whose requests do not all simply follow their tracks. They need a `Log`."""


def append(kernels: Kernels, job: Job, tracks: Mapping[str, Track]) -> Appended:
    """Does a job for any number of sessions, with one kernel call for each shape of model."""
    job, ranks = _in_runs(job, tracks)
    sessions, places, owners = job.sessions, job.places, [tracks[s] for s in job.sessions]
    models = [track.config.model for track in owners]
    presents = [None if rank else track.t for track, rank in zip(owners, ranks, strict=True)]
    largest = owners[0].config.limits.magnitude
    prepared = prepare_all(models, presents, job.kinds, job.fields, largest)
    operations = prepared.operations
    hashes = [hash_id(op.id) if op.id else b"" for op in operations]
    marks = [mark_of(hashed) if hashed else "" for hashed in hashes]
    if left := _unusual(job, owners, ranks, prepared, marks):
        rows = [row for row, session in enumerate(sessions) if session not in left]
        columns: Any = sessions, places, owners, ranks, operations, hashes, marks
        sessions, places, owners, ranks, operations, hashes, marks = [
            [column[row] for row in rows] for column in columns
        ]

    raws, after, failures = _extend_in_groups(kernels, owners, ranks, operations, next(NONCES))
    answers = raws
    if not isinstance(places, range):
        answers = [b""] * len(job.sessions)
        for place, raw in zip(places, raws, strict=True):
            answers[place] = raw
    if len(after) == len(raws) and not failures:
        for new, mark in zip(after, marks, strict=True):
            if mark:
                new.id_marks = recent(new.id_marks, mark, new.config.remembered)
        return Appended(Additions(list(sessions), owners, after, list(raws), hashes), answers, left)

    additions = Additions([], [], [], [], [])
    for number, (run, new) in enumerate(zip(_runs_in(ranks), after, strict=True)):
        if number in failures:
            left.add(sessions[run.start])
        else:
            entries, ids = b"".join(raws[run]), b"".join(hashes[run])
            if ids:
                new.id_marks = recent(new.id_marks, "".join(marks[run]), new.config.remembered)
            additions.add(sessions[run.start], owners[run.start], new, entries, ids)
    return Appended(additions, answers, left)


def _runs_in(ranks: Sequence[int]) -> list[slice]:
    firsts = [row for row, rank in enumerate(ranks) if not rank]
    return list(map(slice, firsts, [*firsts[1:], None]))


def _in_runs(job: Job, tracks: Mapping[str, Track]) -> tuple[Job, list[int]]:
    """The job with like shapes, and each session's requests, together; and their ranks there."""
    sessions = job.sessions
    if len(tracks) == 1:
        return job, list(range(len(sessions)))
    groups = {track.config.group for track in tracks.values()}
    if len(groups) == 1 and len(set(sessions)) == len(sessions):
        return job, [0] * len(sessions)
    keys = [(tracks[session].config.group, session) for session in sessions]
    job = job.part(sorted(range(len(keys)), key=keys.__getitem__))
    return job, [rank for _, run in groupby(job.sessions) for rank, _ in enumerate(run)]


def _unusual(
    job: Job, owners: list[Track], ranks: list[int], prepared: Prepared, marks: list[str]
) -> set[str]:
    sessions, operations = job.sessions, prepared.operations
    found = {sessions[row] for row in prepared.refusals}
    is_plain = prepared.are_in_order and STEP_KINDS.issuperset(job.kinds)
    if not is_plain or any(map(attrgetter("backlog"), owners)):
        for row, (track, operation) in enumerate(zip(owners, operations, strict=True)):
            if not track.accepts(operation, operations[row - 1].t if ranks[row] else track.t):
                found.add(sessions[row])
    if "id" in job.fields:
        marked = zip(sessions, owners, marks, strict=True)
        found.update([session for session, old, mark in marked if mark and mark in old.id_marks])
        if any(ranks):
            counts = Counter(zip(sessions, [op.id for op in operations], strict=True))
            found.update([s for (s, label), count in counts.items() if label and count > 1])
    return found


class Extended(NamedTuple):
    entries: list[bytes]
    tracks: list[Track]
    """One for each run, without the run's ids."""
    failures: dict[int, Invalid]
    """By run. The entries and the track of such a run mean nothing."""


def extend_all(kernels: Kernels, asked: list[tuple[Track, list[Operation], int]]) -> list[Any]:
    """For each track, operations and nonce: the entries and the track after them, or why not."""
    found: list[Any] = [None] * len(asked)
    order = sorted(range(len(asked)), key=lambda k: (asked[k][2], asked[k][0].config.group))
    for nonce, alike in groupby(order, lambda place: asked[place][2]):
        places = list(alike)
        by_row = [(asked[k][0], *ranked) for k in places for ranked in enumerate(asked[k][1])]
        owners, ranks, operations = zip(*by_row, strict=True)
        raws, after, failures = _extend_in_groups(kernels, owners, ranks, operations, nonce)
        for number, (place, run) in enumerate(zip(places, _runs_in(ranks), strict=True)):
            found[place] = failures.get(number) or (raws[run], after[number])
    return found


def _extend_in_groups(
    kernels: Kernels,
    owners: Sequence[Track],
    ranks: Sequence[int],
    operations: Sequence[Operation],
    nonce: int,
) -> Extended:
    """`owners` has each operation's track as it was before its run, and `ranks` its place there."""
    extended, end = Extended([], [], {}), 0
    for _, alike in groupby([track.config.group for track in owners]):
        rows = slice(end, end := end + len(list(alike)))
        _extend(kernels, owners[rows], ranks[rows], operations[rows], nonce, extended)
    return extended


def _extend(
    kernels: Kernels,
    owners: Sequence[Track],
    ranks: Sequence[int],
    operations: Sequence[Operation],
    nonce: int,
    extended: Extended,
) -> None:
    configs, (raws, tracks, failures) = [track.config for track in owners], extended
    rows, steps, watched, reports = chains.step(kernels, configs, owners, ranks, operations)
    failures.update({len(tracks) + run: why for run, why in steps.failures.items()})

    # By way of bytes: for a lone step, NumPy's fixed costs are more than the filter's.
    shape, now = configs[0].model.shape, int(time.time())
    form, reported, whole = (
        record.packed_form(shape.form),
        8 * shape.form.reported,
        8 * shape.state_size,
    )
    outputs, width = steps.outputs.tobytes(), steps.outputs.itemsize
    readings, reading_bytes = rows["y"].tobytes(), 8 * shape.reading_size
    flags, tentative_at = steps.outputs["flags"].tolist(), steps.tentatives.get
    for row, (track, operation, rank, goes_on) in enumerate(
        zip(owners, operations, ranks, [*ranks[1:], 0], strict=True)
    ):
        config, seq, tentative = track.config, track.seq + rank + 1, tentative_at(row)
        output = outputs[row * width : (row + 1) * width - 8]
        notes, private = Notes(operation.sensor, operation.id, 0, None, operation.given), b""
        if not seq % config.checkpoint_steps:
            notes.private = record.kept_inline(output[reported:whole], watched[row], tentative)
        elif not goes_on:
            private = record.packed(Private(output[reported:whole], watched[row], tentative))
            notes.private = crc32(private)
        if config.watchers:
            notes.parts = config.watchers.describe(reports[row]) or None
        if operation.given and "u" in operation.given:
            note_unused_control(config.model, operation, operations[row - 1].t if rank else track.t)
            notes.notice = operation.notice
        if track.backlog or shape.calibration:
            notes.backlog = backlog_at(track.backlog, seq)
            notes.calibration = config.model.calibration or None
        numbers = output[:reported] + output[whole:]
        numbers += readings[row * reading_bytes : (row + 1) * reading_bytes]
        raw = record.encode(
            seq, track.token, nonce, form, config.revision, EDITION, operation.kind,
            int(flags[row]), now, numbers, notes,
        )  # fmt: skip
        raws.append(raw)
        if not goes_on:
            after = Track(
                config, raw, raw, private, seq, track.token, operation.t, output[:whole],
                watched[row], tentative, notes.backlog, track.id_marks,
            )  # fmt: skip
            tracks.append(after)
