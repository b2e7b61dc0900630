"""The path of nearly every step: checks it, runs it, and builds its entry, many sessions at once.

It takes the steps that simply follow their session's latest. A session with any other step, such
as a late reading or a duplicate, is left to `replay/transaction.py`, which comes back to `extend`
for the steps that are in order.
"""

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from zlib import crc32

from msgspec import Struct

from prokf import record
from prokf.errors import Invalid, Refusal
from prokf.record import EDITION, Notes, Private
from prokf.tracks.requests.operations import Operation, check_step, note_unused_control
from prokf.tracks.requests.steps import Step
from prokf.tracks.state.deduplication import hash_id, mark_of, recent
from prokf.tracks.state.track import NONCES, Track, backlog_at
from prokf.tracks.stepping.chains import Chain, run_chains
from prokf.tracks.stepping.kernels import Kernels


class Addition(Struct, gc=False):
    """New entries for one session's log, which have yet to be committed."""

    session: str
    before: Track
    after: Track
    entries: list[bytes]
    id_hashes: bytes = b""
    """The hashes of the new entries' ids, end to end."""


class Appended(NamedTuple):
    additions: list[Addition]
    needs_replay: set[str]
    """The sessions for which nothing was done, because some step of theirs needs the log."""


def append(kernels: Kernels, steps: Sequence[Step], tracks: Mapping[str, Track]) -> Appended:
    """Do the steps of each session whose steps are all in order, and set their results."""
    steps_by_session: dict[str, list[Step]] = {}
    for step in steps:
        steps_by_session.setdefault(step.session, []).append(step)

    now = time.time()
    needs_replay = set()
    chains = []
    accepted = []
    for session, own_steps in steps_by_session.items():
        track = tracks[session]
        new_ids: dict[bytes, str] = {}
        if operations := _check_in_order(track, own_steps, now, new_ids):
            chains.append(Chain(track, operations))
            accepted.append((session, track, own_steps, new_ids))
        else:
            needs_replay.add(session)
    run_chains(kernels, chains)

    nonce = next(NONCES)
    additions = []
    for chain, (session, track, own_steps, new_ids) in zip(chains, accepted):  # noqa: B905
        if chain.failure:
            needs_replay.add(session)  # which refuses only the steps that are at fault
            continue
        entries, after = _build_entries(track, chain, nonce, int(now))
        if new_ids:
            marks = "".join(new_ids.values())
            after.id_marks = recent(track.id_marks, marks, track.config.remembered_ids)
        for index, step in enumerate(own_steps):
            step.result = entries[index]
        additions.append(Addition(session, track, after, entries, b"".join(new_ids)))
    return Appended(additions, needs_replay)


def _check_in_order(
    track: Track, steps: list[Step], now: float, new_ids: dict[bytes, str]
) -> list[Operation] | None:
    """Return the steps as operations, or None if any is invalid, late or may be a duplicate.

    The hash and the mark of each id are added to `new_ids`.
    """
    config = track.config
    present = track.t
    operations = []
    for step in steps:
        try:
            operation = check_step(step, config.model, present, now, config.limits.magnitude)
        except Refusal:
            return None
        if not track.is_in_order(operation, present):
            return None
        if operation.id:
            hashed = hash_id(operation.id)
            mark = mark_of(hashed)
            if mark in track.id_marks or hashed in new_ids:
                return None
            new_ids[hashed] = mark
        operations.append(operation)
        present = operation.t
    return operations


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
    chains = [Chain(track, operations) for track, operations, _ in extensions]
    run_chains(kernels, chains)
    received = int(time.time())
    return [
        chain.failure or _build_entries(track, chain, nonce, received)
        for chain, (track, _, nonce) in zip(chains, extensions, strict=True)
    ]


def _build_entries(
    track: Track, chain: Chain, nonce: int, received: int
) -> tuple[list[bytes], Track]:
    """Return the entries of a chain that has been run from `track`, and the track after them."""
    config = track.config
    seq = track.seq
    last_seq = seq + len(chain.outputs)
    t = track.t
    private = b""
    entries = []
    for operation, output in zip(chain.operations, chain.outputs):  # noqa: B905
        seq += 1
        notes = Notes(operation.sensor, operation.id)
        if seq % config.checkpoint_steps == 0:
            notes.private = record.private_for_notes(
                output.private, output.watched, output.tentative
            )
        elif seq == last_seq:
            private = record.packed(Private(output.private, output.watched, output.tentative))
            notes.private = crc32(private)
        if config.watchers:
            notes.parts = config.watchers.describe(output.report) or None
        if operation.given:
            note_unused_control(config.model, operation, t)
            notes.given = operation.given
            notes.notice = operation.notice
        if track.backlog:
            notes.backlog = backlog_at(track.backlog, seq)
        if config.model.calibration:
            notes.calibration = config.model.calibration
        numbers = output.reported + output.scores + config.packer.reading(operation)
        entry = record.encode(
            seq, track.token, nonce, config.packed_form, config.revision, EDITION, operation.kind,
            int(output.flags), received, numbers, notes,
        )  # fmt: skip
        entries.append(entry)
        t = operation.t
    after = Track(
        config, t, output.reported + output.private, output.watched, output.tentative,
        entry, entry, private, seq, track.token, notes.backlog, track.id_marks,
    )  # fmt: skip
    return entries, after
