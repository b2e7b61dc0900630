"""Signs that the columns were chosen wrongly, each with the flag that would put it right."""

from collections.abc import Sequence

import numpy as np

from prokf.tables.inference.columns.places import metres_between
from prokf.tables.input.names import is_unnamed
from prokf.tables.input.table import Column
from prokf.tables.input.times import Times
from prokf.tables.notes import WARNING, Note, counted, listed

FAR = 100_000
"""Metres."""
FAST = 400
"""m/s: beyond an airliner with the wind behind it."""
MOST_ROWS = 100_000
STILL_STEPS = 5
"""A place that holds for more is a station's."""


def check_tracks(
    tracks: list[np.ndarray],
    lines: np.ndarray,
    clock: Times,
    values: np.ndarray,
    note: Note,
    *,
    guessed_time: Sequence[Column],
    is_place: bool,
) -> None:
    """`tracks` is the rows of each, in time order."""
    count, times = len(lines), clock.seconds
    if count > 2 and len(tracks) > 0.7 * count:
        note(
            f"{WARNING}most tracks have a single row, which filtering cannot improve; "
            "if the rows are one thing's, say --id none"
        )
    # A wrong choice shows in any large part of the rows.
    ends = np.cumsum([len(rows) for rows in tracks])
    tracks = [rows[:MOST_ROWS] for rows in tracks[: np.searchsorted(ends, MOST_ROWS) + 1]]
    rows = np.concatenate(tracks)
    owners = np.repeat(np.arange(len(tracks)), [len(part) for part in tracks])
    is_read = np.isfinite(values[rows]).all(1)
    rows, same = rows[is_read], np.diff(owners[is_read]) == 0
    if not same.any():
        return
    values, gaps = values[rows], np.diff(times[rows])[same]
    is_uneven = (times[rows] % 1).any() and gaps.std() > 0.1 * gaps.mean()
    if (
        guessed_time
        and is_unnamed(name := guessed_time[0].name)
        and is_uneven
        and not clock.is_epoch
    ):
        note(
            f"{WARNING}{name!r} is taken for the time only because it rises; say so with "
            "--time, or if it is a reading, --time none"
        )
    differs = np.diff(values, axis=0)[same].any(1)
    if (tied := np.mean((gaps == 0) & differs)) > 0.3:
        note(
            f"{WARNING}{tied:.0%} of rows have the time of the row before and another reading; "
            "name what tells them apart with --id, or a finer time with --time"
        )
    if not is_place:
        return
    steps = metres_between(values)[same]
    if not differs.any() and len(steps) > STILL_STEPS:
        note(f"{WARNING}the place never changes; for only what was measured there, use --values")
    jumps = (steps > FAR) & (steps > FAST * gaps)
    if jumps.any():
        longest = steps[jumps].max() / 1000
        note(
            f"{WARNING}{counted(jumps.sum(), 'jump')} of up to {longest:,.0f} km, "
            f"at {listed(lines[rows[1:][same][jumps]])}. Unless those are bad fixes, "
            "name the column that tells tracks apart with --id, or check --lat and --lon"
        )
    elif (fast := np.mean(steps > FAST * gaps + 50)) > 0.2:
        note(
            f"{WARNING}{fast:.0%} of steps are faster than {FAST} m/s; check --id, --time "
            "and --time-unit"
        )
    elif clock.meaning and not clock.is_epoch and np.median(gaps) >= 100:
        _check_unit(gaps, note)


def _check_unit(gaps: np.ndarray, note: Note) -> None:
    usual = np.median(gaps)
    if any(abs(usual / period - 1) < 0.03 for period in (100, 200, 250, 500, 1e3, 1e5, 2e5, 1e6)):
        note(f"{WARNING}rows are {usual:,.0f} s apart; if the times are finer, say --time-unit")


def check_surprises(surprising: np.ndarray, note: Note) -> None:
    if len(surprising) >= 10 and (share := surprising.mean()) > 0.3:
        note(
            f"{WARNING}{share:.0%} of the readings are surprising, so the model does not suit "
            "them; check --id and --time, then --std, --noise and --motion"
        )
