"""Fuses late readings, and builds the entries that record them.

The log only grows, so a late reading's entry goes at its end. Like every entry it holds the present
state after it. Its `Rewind` adds the state at the reading's own time, and how far back it reached.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from prokf import record
from prokf.record import Backlog, Point, Rewind
from prokf.tracks.replay import bad_timestamps
from prokf.tracks.replay.lockstep import Work
from prokf.tracks.replay.timeline import Inserted, NeedsOlderEntries, Timeline
from prokf.tracks.requests.operations import Operation
from prokf.tracks.state import entries
from prokf.tracks.state.entries import Entry, without_events
from prokf.tracks.state.track import Track

LONGEST_LOG = 16
"""How many extra histories' worth of entries late readings can keep from being trimmed."""


def fuse_late(
    track: Track, log: Sequence[Entry], is_partial: bool, operations: list[Operation]
) -> Work[list[Entry]]:
    """Put operations in their place in the session's past, and return an entry for each.

    The operations are sorted by time. If the first one shows that later entries have bad
    timestamps, those are set aside and only that operation is fused. `log` is the session's kept
    entries, or if `is_partial` only the last of them.
    """
    config = track.config
    if is_partial and track.backlog and track.backlog.held < math.inf:
        raise NeedsOlderEntries  # an entry that was set aside may be among those not loaded
    timeline = Timeline(config, log, is_partial)
    timeline.check_reach(operations[0].t)
    longest_log = config.kept(LONGEST_LOG * config.window)
    strays = yield from bad_timestamps.find_strays(timeline, operations[-1].t, longest_log)
    if strays:
        operations = operations[:1]
        next_in_time = timeline.entries[timeline.position_of(operations[0].t)]
        if strays[0] is not next_in_time:
            strays = []  # a later operation will be the one that comes just before them
    inserted = yield from timeline.insert(operations, strays)

    # The states that the operations passed over are now stale. While those are in the history, the
    # log must keep what it takes to replay them: all that was passed over, and a checkpoint.
    to_checkpoint = config.checkpoint_steps - 1
    spare = min(inserted.depth, longest_log - config.window + len(operations) - 1) + to_checkpoint
    spare = max(spare, track.spare_entries)

    toggled = (*(entry.seq for entry in strays), *(-entry.seq for entry in inserted.restored))
    present = _keep_what_was_announced(track, inserted, log[-1].point)
    new_entries = []
    for number, (operation, own) in enumerate(zip(operations, inserted.own_points, strict=True), 1):
        own.flags &= ~record.EVENTS
        entry = track.next_entry(operation, _present_with_scores_of(present, own), number)
        entry.backlog = Backlog(
            inserted.earliest_aside, spare, entry.seq + config.window + to_checkpoint
        )
        entry.is_late = operation.t < present.t

        is_first = number == 1
        replaces_checkpoint = is_first and (inserted.passes_checkpoint or toggled)
        at_own_time = replace(entries.unscored(own), flags=own.flags, parts=own.parts or None)
        if entry.seq % config.checkpoint_steps and not replaces_checkpoint:
            at_own_time = entries.as_reported(at_own_time)
        entry.rewind = Rewind(inserted.changed_from if is_first else own.t, at_own_time, toggled)
        new_entries.append(entry)
    return new_entries


def _keep_what_was_announced(track: Track, inserted: Inserted, head: Point) -> Point:
    """Return the replayed present, but with the old state of the watchers that raise events.

    Replaying those could withdraw an event or raise it twice.
    """
    watchers = track.config.watchers
    if watchers is None:
        return inserted.present
    present = track.config.carried(inserted.present, track.config.revision)
    replayed_state = np.frombuffer(present.watched)
    watched = np.where(watchers.rewinds, replayed_state, np.frombuffer(track.watched))
    parts = without_events(head.parts) | (present.parts or {})
    return replace(present, watched=watched.tobytes(), parts=parts)


def _present_with_scores_of(present: Point, own: Point) -> Point:
    """Return a late reading's answer: the present state, with the scores of its own step."""
    own_flags = own.flags & ~record.UNSTARTED
    present_flags = present.flags & (record.UNSTARTED | record.UNCONVERGED)
    return replace(entries.with_scores(present, own), flags=own_flags | present_flags)


def answer_as_late(raw: bytes, head: Entry) -> bytes:
    """Return the answer to a reading that was late in its list, which was then sorted and fused.

    Its stored entry, `raw`, may look like one that came in order. The sender expects what any late
    reading gets: the state of the session's latest entry, `head`.
    """
    entry = entries.decode(raw)
    point = entries.as_reported(_present_with_scores_of(head.point, entry.point))
    point.parts = without_events(head.point.parts)
    if events := (entry.point.parts or {}).get("events"):
        point.parts["events"] = events
    return entries.encode(replace(entry, point=point, is_late=entry.operation.t < point.t))
