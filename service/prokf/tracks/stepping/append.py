"""The path of nearly every step: checks it, runs it, and builds its entry, many sessions at once.

It takes the steps that simply follow their session's latest. A session with any other step, such
as a late reading or a duplicate, is left to `replay/transaction.py`, which comes back to `extend`
for the steps that are in order.
"""

import time
from collections.abc import Mapping, Sequence
from itertools import compress
from operator import attrgetter, is_not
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
    id_marks: str = ""
    """Their marks, as `deduplication.py` defines them."""


class Appended(NamedTuple):
    additions: list[Addition]
    needs_replay: set[str]
    """The sessions for which nothing was done, because some step of theirs needs the log."""


def append(kernels: Kernels, steps: Sequence[Step], tracks: Mapping[str, Track]) -> Appended:
    """Do the steps of each session whose steps are all in order, and set their results."""
    if len(set(map(_session_of, steps))) < len(steps):
        steps = sorted(steps, key=_session_of)  # which puts each session's steps into a chain
    now = time.time()
    additions, operations, needs_replay = _check_in_order(steps, tracks, now)
    if needs_replay:
        is_kept = [step.session not in needs_replay for step in steps]
        steps = list(compress(steps, is_kept))
        additions = list(compress(additions, is_kept))
        operations = list(compress(operations, is_kept))

    starts = [addition.before for addition in additions]
    outputs, failures = run_operations(kernels, starts, operations)
    nonce = next(NONCES)
    received = int(now)
    ends_chain = list(map(is_not, starts, [*starts[1:], None]))
    for step, addition, operation, output, is_last in zip(
        steps, additions, operations, outputs, ends_chain, strict=True
    ):
        track = addition.after = _advance(
            addition.after, operation, output, nonce, received, is_last
        )
        addition.entries.append(track.head)
        step.result = track.head
        if is_last and addition.id_marks:
            track.id_marks = recent(track.id_marks, addition.id_marks, track.config.remembered_ids)

    additions = list(compress(additions, ends_chain))
    if failures:
        # A replay refuses the steps that are at fault, and does the others.
        needs_replay.update(steps[first].session for first in failures)
        additions = [addition for addition in additions if addition.session not in needs_replay]
    return Appended(additions, needs_replay)


def _check_in_order(
    steps: Sequence[Step], tracks: Mapping[str, Track], now: float
) -> tuple[list[Addition], list[Operation], set[str]]:
    """Check steps that are grouped by session, and note their ids.

    Return each step's operation, and its session's addition, which has no entries yet. Return also
    the sessions that have a step which is invalid, late, or may be a duplicate.
    """
    additions = []
    operations = []
    needs_replay = set()
    session = None
    for step in steps:
        if step.session != session:
            session = step.session
            track = tracks[session]
            addition = Addition(session, track, track, [])
            present = track.t
        try:
            operation = track.config.checker.check(step, present, now)
        except Refusal:
            operation = Operation(step.kind, present)
            needs_replay.add(session)
        if not track.is_in_order(operation, present):
            needs_replay.add(session)
        if operation.id:
            hashed = hash_id(operation.id)
            mark = mark_of(hashed)
            if mark in track.id_marks or hashed in addition.id_hashes:
                needs_replay.add(session)
            addition.id_hashes += hashed
            addition.id_marks += mark
        present = operation.t
        additions.append(addition)
        operations.append(operation)
    return additions, operations, needs_replay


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
