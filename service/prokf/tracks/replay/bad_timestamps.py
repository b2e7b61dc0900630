"""Decides whether the entries ahead of a late reading have bad timestamps.

A reading that arrives behind the last few entries has two explanations. Either their clock jumped
ahead, and they are strays to be set aside, or they are live and a backlog is coming in behind them.
docs/api.md gives the rules as users see them.
"""

import time
from collections.abc import Sequence

from msgspec.structs import replace

from prokf.errors import Invalid
from prokf.kernels.step import surprise_threshold
from prokf.record import DOUBTED, NO_TIME, RESTARTED
from prokf.tracks.replay.lockstep import Work
from prokf.tracks.replay.recompute import replaying
from prokf.tracks.replay.timeline import DAY, NeedsOlderEntries, Timeline, time_of, usual_interval
from prokf.tracks.state.entries import Entry, own_point

MAX_STRAY_TIMES = 3
"""Readings ahead at more distinct times than this are believed. Predictions among them do not
count, since they only follow whatever time the session has."""
SUDDEN_LEAD_INTERVALS = 1000
"""A lone reading that is this many usual intervals ahead of the next one is suspect at once."""
MIN_SUDDEN_LEAD = 300.0
"""It must also be this many seconds ahead, or a day if the usual interval is not known."""
PERSISTENT_LEAD_INTERVALS = 100
"""A lead of this many usual intervals is suspect after `LATE_IN_A_ROW` readings behind it."""
LATE_IN_A_ROW = 3
MAX_BACKLOG_SECONDS = 7 * DAY
CATCH_UP_RATE = 2.0
"""A backlog's timestamps advance at least this many times as fast as a live clock."""
MISFIT_THRESHOLDS = 2.0
"""A reading does not fit a state if its NIS is over this many times the surprise threshold."""
TINY_INTERVAL = 1e-300


def find_strays(timeline: Timeline, t: float, longest: int) -> Work[list[Entry]]:
    """Return the entries ahead of a reading at `t` if they are to be set aside, or else none.

    `longest` is the most entries that the log can hold.
    """
    position = timeline.position_of(t)
    behind = timeline.entries[:position]
    ahead = timeline.entries[position:]
    # The entries ahead are judged by their readings, if they have any.
    leaders = [entry for entry in ahead if entry.operation.y] or ahead
    new_times = {time_of(entry) for entry in leaders if entry.seq not in timeline.ever_aside}
    if not ahead or len(new_times) > MAX_STRAY_TIMES:
        return []

    logged_since_jump = timeline.head.seq - min(entry.seq for entry in ahead) + 1
    if logged_since_jump >= longest - 2:
        return ahead  # the last chance, before the log loses them
    outlasts_history = logged_since_jump - len(leaders) + 1 >= timeline.config.window

    lead = time_of(leaders[0]) - t
    usual = _interval_behind(timeline, behind, t)
    sudden_lead = max(SUDDEN_LEAD_INTERVALS * usual, MIN_SUDDEN_LEAD if usual else DAY)
    is_sudden = len(new_times) <= 1 and lead > sudden_lead
    is_persistent = (
        lead > PERSISTENT_LEAD_INTERVALS * usual > 0
        and _late_in_a_row(timeline.head, ahead, leaders) >= LATE_IN_A_ROW
    )
    if not (outlasts_history or is_sudden or is_persistent):
        return []
    if timeline.is_partial:
        raise NeedsOlderEntries
    is_live = yield from _is_live(timeline, behind, leaders, t, outlasts_history)
    return [] if is_live else ahead


def _late_in_a_row(head: Entry, ahead: Sequence[Entry], leaders: Sequence[Entry]) -> int:
    """Count the steps that came in behind the leaders since the newest, including this reading."""
    newest = max(entry.seq for entry in leaders)
    also_ahead = sum(1 for entry in ahead if entry.seq > newest)
    return head.seq - newest - also_ahead + 1


def _interval_behind(timeline: Timeline, behind: Sequence[Entry], t: float) -> float:
    """Return the usual interval up to `t`, but at least the latest one, or 0 if it is not known.

    With a partial log, return the least that it could be: that says whether the rest could matter.
    """
    previous = time_of(behind[-1]) if behind else timeline.start_point.t
    latest = t - previous if previous != NO_TIME else 0
    return max(latest, TINY_INTERVAL if timeline.is_partial else usual_interval(behind))


def _is_live(
    timeline: Timeline,
    behind: Sequence[Entry],
    leaders: Sequence[Entry],
    t: float,
    outlasts_history: bool,
) -> Work[bool]:
    """Return whether suspect `leaders` have true times, and the reading at `t` is a backlog's."""
    first, last = leaders[0], leaders[-1]
    before_jump = next((entry for entry in reversed(behind) if entry.seq < first.seq), None)
    if before_jump is None or time_of(first) - t > MAX_BACKLOG_SECONDS:
        return False
    covered = t - time_of(before_jump)
    if outlasts_history and covered < CATCH_UP_RATE * (time.time() - first.received - 1):
        return False  # the late readings are not catching up with the server's clock
    if covered > CATCH_UP_RATE * (time_of(last) - time_of(first)) > 0:
        return True  # they are gaining on the leaders, where a second clock would keep its lead
    if not first.operation.y or own_point(first).flags & (DOUBTED | RESTARTED) == DOUBTED:
        return False

    # If only its time were wrong, the reading would fit the track as it was when it arrived.
    point = yield from timeline.whole_point(before_jump)
    retimed = replace(first.operation, t=point.t + usual_interval(behind))
    try:
        (outcome,) = yield from replaying(timeline.config, point, [retimed])
    except Invalid:
        return False
    return bool(outcome.nis > MISFIT_THRESHOLDS * surprise_threshold(len(retimed.y)))
