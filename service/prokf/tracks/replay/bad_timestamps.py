"""Tells entries with a wild timestamp from live ones that a backlog is coming in behind."""

import time
from collections.abc import Sequence

from msgspec.structs import replace

from prokf.errors import Invalid
from prokf.kernels.step import surprise_threshold
from prokf.record import DOUBTED, NO_TIME, RESTARTED
from prokf.tracks.replay.timeline import DAY, NeedsOlderEntries, Timeline, time_of, usual_interval
from prokf.tracks.state.entries import Entry, own_point
from prokf.tracks.stepping.chains import replaying
from prokf.tracks.stepping.lockstep import Work

MAX_STRAYS = 3
"""Distinct times of readings. Predictions only follow whatever time the session has."""
WILD_AT_ONCE = 1000
"""A lone reading this many usual intervals ahead of the next one has a wild timestamp."""
WILD_IN_THE_END = 100
"""The same, once three readings in a row have come in behind it."""
SHORTEST_WILD_LEAD = 300.0
LONGEST_BACKLOG = 7 * DAY
CATCHING_UP = 2.0
"""A backlog covers time at least this much faster than time passes."""
MISFIT = 2.0
"""In surprise thresholds."""
TINY = 1e-300


def strays(timeline: Timeline, t: float, longest: int) -> Work[list[Entry]]:
    """The entries ahead of `t` if they are to be set aside. A log holds at most `longest`."""
    position, head = timeline.position_of(t), timeline.head
    behind, ahead = timeline.entries[:position], timeline.entries[position:]
    leaders = [entry for entry in ahead if entry.operation.y] or ahead
    fresh = {time_of(entry) for entry in leaders if entry.seq not in timeline.doubted}
    if not ahead or len(fresh) > MAX_STRAYS:
        return []
    latest = max(entry.seq for entry in leaders)
    late_in_a_row = head.seq - latest + 1 - sum(entry.seq > latest for entry in ahead)
    since = head.seq - min(entry.seq for entry in ahead) + 1
    if since >= longest - 2:
        return ahead  # the last chance, before the log loses them
    has_lasted = since - len(leaders) + 1 >= timeline.config.window

    lead = time_of(leaders[0]) - t
    previous = time_of(behind[-1]) if behind else timeline.start_point.t
    usual = t - previous if previous != NO_TIME else 0
    # With part of the log, this least usual interval says whether the rest could matter.
    usual = max(usual, TINY if timeline.is_partial else usual_interval(behind))
    is_sudden = lead > max(WILD_AT_ONCE * usual, SHORTEST_WILD_LEAD if usual else DAY)
    is_suspect = has_lasted or (len(fresh) <= 1 and is_sudden)
    is_suspect |= late_in_a_row >= 3 and lead > WILD_IN_THE_END * usual > 0
    if is_suspect and timeline.is_partial:
        raise NeedsOlderEntries
    if is_suspect and not (yield from _is_live(timeline, behind, leaders, t, has_lasted)):
        return ahead
    return []


def _is_live(
    timeline: Timeline, behind: Sequence[Entry], ahead: Sequence[Entry], t: float, has_lasted: bool
) -> Work[bool]:
    first, last = ahead[0], ahead[-1]
    earlier = next((entry for entry in reversed(behind) if entry.seq < first.seq), None)
    if earlier is None or time_of(first) - t > LONGEST_BACKLOG:
        return False
    covered = t - time_of(earlier)
    if has_lasted and covered < CATCHING_UP * (time.time() - first.received - 1):
        return False
    if covered > CATCHING_UP * (time_of(last) - time_of(first)) > 0:
        return True  # a second clock would keep its lead
    if not first.operation.y or own_point(first).flags & (DOUBTED | RESTARTED) == DOUBTED:
        return False

    # With only its time wrong, a reading would fit the track where it arrived.
    point = yield from timeline.whole_point(earlier)
    moved = replace(first.operation, t=point.t + usual_interval(behind))
    try:
        (there,) = yield from replaying(timeline.config, point, [moved])
    except Invalid:
        return False
    return bool(there.nis > MISFIT * surprise_threshold(len(moved.y)))
