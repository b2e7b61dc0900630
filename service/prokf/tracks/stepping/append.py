"""The path of nearly every step: checks it, runs it, and builds its entry, many sessions at once.

It takes the steps that simply follow their session's latest. A session with any other step, such
as a late reading or a duplicate, is left to `replay/transaction.py`, which comes back to `extend`
for the steps that are in order.
"""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress
from operator import attrgetter
from typing import NamedTuple
from zlib import crc32

from msgspec import Struct

from prokf import record
from prokf.errors import Invalid, Refusal
from prokf.record import EDITION, Notes, Private
from prokf.tracks.requests.operations import Operation, note_unused_control
from prokf.tracks.requests.steps import Step
from prokf.tracks.state.deduplication import hash_id, mark_of, recent
from prokf.tracks.state.track import NONCES, Track, backlog_at
from prokf.tracks.stepping.chains import Output, run_chains, run_operations
from prokf.tracks.stepping.kernels import Kernels

_session_of = attrgetter("session")


class Addition(Struct, gc=False):
    """New entries for one session's log, which have yet to be committed."""

    session: str
    before: Track
    after: Track
    entries: list[bytes]
    id_hashes: bytes = b""
    """The hashes of the new entries' ids, end to end."""


class Appended(NamedTuple):
    """What `append` did, and what it left."""

    additions: list[Addition]
    needs_replay: set[str]
    """The sessions for which nothing was done, because some step of theirs needs the log."""


class _Checked(NamedTuple):
    """Steps that have been checked, as a list for each thing that is known about them."""

    steps: Sequence[Step]
    starts: list[Track]
    """The track of each step's session, before any of these steps."""
    operations: list[Operation]
    hashes: list[bytes]
    marks: list[str]
    """The hash and the mark of each step's id. They are empty if it has none."""

    def without(self, sessions: set[str]) -> "_Checked":
        is_kept = [step.session not in sessions for step in self.steps]
        return _Checked._make([list(compress(column, is_kept)) for column in self])


def append(kernels: Kernels, steps: Sequence[Step], tracks: Mapping[str, Track]) -> Appended:
    """Do the steps of each session whose steps are all in order, and set their results."""
    now = time.time()
    checked, needs_replay = _check(steps, tracks, now)
    if needs_replay:
        checked = checked.without(needs_replay)
    outputs, failures = run_operations(kernels, checked.starts, checked.operations)
    additions = _build_additions(checked, outputs, int(now))
    if failures:
        # A replay refuses the steps that are at fault, and does the others.
        needs_replay.update(checked.steps[first].session for first in failures)
        additions = [addition for addition in additions if addition.session not in needs_replay]
    return Appended(additions, needs_replay)


def _check(
    steps: Sequence[Step], tracks: Mapping[str, Track], now: float
) -> tuple[_Checked, set[str]]:
    """Check steps, and find the sessions with one that is invalid, late, or may be a duplicate."""
    has_chains = len(set(map(_session_of, steps))) < len(steps)
    if has_chains:
        steps = sorted(steps, key=_session_of)  # which keeps the order within each session
    starts = []
    operations = []
    hashes = []
    marks = []
    needs_replay = set()
    session = None
    for step in steps:
        if step.session != session:
            session = step.session
            track = tracks[session]
            present = track.t
        try:
            operation = track.config.checker.check(step, present, now)
        except Refusal:
            operation = Operation(step.kind, present)
            needs_replay.add(session)
        hashed = b""
        mark = ""
        if operation.id:
            hashed = hash_id(operation.id)
            mark = mark_of(hashed)
        if not track.is_in_order(operation, present) or (mark and mark in track.id_marks):
            needs_replay.add(session)
        present = operation.t
        starts.append(track)
        operations.append(operation)
        hashes.append(hashed)
        marks.append(mark)
    if has_chains and any(hashes):
        uses = Counter(zip(map(_session_of, steps), hashes, strict=True))
        needs_replay.update(name for (name, hashed), count in uses.items() if hashed and count > 1)
    return _Checked(steps, starts, operations, hashes, marks), needs_replay


def _build_additions(checked: _Checked, outputs: list[Output], received: int) -> list[Addition]:
    """Build each step's entry, make that its result, and gather the entries by session."""
    nonce = next(NONCES)
    additions = []
    track = None
    next_starts = [*checked.starts[1:], None]
    for step, start, operation, hashed, mark, output, next_start in zip(
        *checked, outputs, next_starts, strict=False
    ):
        if track is None:
            track = start
            entries = []
            new_hashes = b""
            new_marks = ""
        ends_chain = next_start is not start
        track = _advance(track, operation, output, nonce, received, ends_chain)
        step.result = track.head
        entries.append(track.head)
        new_hashes += hashed
        new_marks += mark
        if ends_chain:
            if new_marks:
                track.id_marks = recent(track.id_marks, new_marks, track.config.remembered_ids)
            additions.append(Addition(step.session, start, track, entries, new_hashes))
            track = None
    return additions


class Extension(NamedTuple):
    """Operations that are known to follow a track in order."""

    track: Track
    operations: list[Operation]
    nonce: int


def extend(
    kernels: Kernels, extensions: list[Extension]
) -> list[tuple[list[bytes], Track] | Invalid]:
    """Return each extension's entries and the track after them, or why it failed.

    The new track's `id_marks` are those of the old one.
    """
    results: list[tuple[list[bytes], Track] | Invalid] = []
    all_outputs = run_chains(kernels, [(track, operations) for track, operations, _ in extensions])
    received = int(time.time())
    for (track, operations, nonce), outputs in zip(extensions, all_outputs, strict=True):
        if isinstance(outputs, Invalid):
            results.append(outputs)
            continue
        entries = []
        for operation, output in zip(operations, outputs, strict=True):
            track = _advance(track, operation, output, nonce, received, output is outputs[-1])
            entries.append(track.head)
        results.append((entries, track))
    return results


def _advance(
    track: Track, operation: Operation, output: Output, nonce: int, received: int, is_last: bool
) -> Track:
    """Build an operation's entry, and return the track that has it as its `head`.

    Private state is stored at checkpoints, and beside the log for the entry that `is_last`.
    """
    config = track.config
    seq = track.seq + 1
    notes = Notes(operation.sensor, operation.id)
    private = b""
    if not seq % config.checkpoint_steps:
        notes.private = record.private_for_notes(output.private, output.watched, output.tentative)
    elif is_last:
        private = record.packed(Private(output.private, output.watched, output.tentative))
        notes.private = crc32(private)
    if config.watchers:
        notes.parts = config.watchers.describe(output.report) or None
    if operation.given:
        note_unused_control(config.model, operation, track.t)
        notes.given = operation.given
        notes.notice = operation.notice
    if track.backlog:
        notes.backlog = backlog_at(track.backlog, seq)
    if config.model.calibration:
        notes.calibration = config.model.calibration
    entry = record.encode(
        seq, track.token, nonce, config.packed_form, config.revision, EDITION, operation.kind,
        int(output.flags), received, output.reported + output.scores + output.reading, notes,
    )  # fmt: skip
    return Track(
        config, operation.t, output.reported + output.private, output.watched, output.tentative,
        entry, entry, private, seq, track.token, notes.backlog, track.id_marks,
    )  # fmt: skip
