"""Handles the readings that a track doubts. docs/method.md gives the reasons for the rules.

A doubted reading starts a rival track, stepped by the same kernel, which takes over if enough
readings agree with it. The displaced track is then kept as the rival for a while, so that the first
good reading after a burst of bad ones returns to it.

Each `row` and `output` here is an array of length one, and `output` is changed in place.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.kernels.gate import GAP_INTERVALS, YOUNG_READINGS, Support
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.rows import NOT_FINITE
from prokf.kernels.step import NULL_ISLAND_DEGREES
from prokf.models.geodesy import Chart
from prokf.record import DOUBTED, FALSE_START, RESTARTED, SURPRISING, Rival
from prokf.tracks.stepping.starting import reading_of

READINGS_TO_TAKE_OVER = 3
"""A rival replaces the track once this many readings agree with it."""
LONGEST_BURST = 60
"""A rival needs this many readings instead if the jump to it cannot be real."""
RIVAL_LIFE = 1000
"""A rival is dropped after this many steps, of any sensor, that settle nothing."""
DISPLACED_LIFE = 100
"""A displaced track is dropped after this many readings that fit the new track."""

# The limits of a manoeuvre, in m/s and m/s². They apply only under wgs84, where units are known.
ORDINARY_SPEED = 100.0
MAX_ACCELERATION = 1.0
MAX_TURN_ACCELERATION = 25.0
"""A steady turn seems twice as hard as it is, since the velocity is half an interval old."""


class Jump(NamedTuple):
    """The motion that it would take to reach a reading from where the track was last seen."""

    speed: float
    acceleration: float
    track_speed: float
    """The speed that the track itself has, for comparison."""


def step_with_rival(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, rival: Rival | None
) -> tuple[Rival | None, bool]:
    """Apply the rules to one row. Return the rival after it, and whether `output` was changed."""
    if int(output["flags"][0]) & DOUBTED and not _reads_null_island(model, row):
        return _contest(model, kernel, row, output, rival)
    if rival is None:
        return None, False
    return _after_uncontested(model, kernel, row, output, rival), False


def _after_uncontested(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, rival: Rival
) -> Rival | None:
    """Return the rival after a row that does not speak for it, or None if that ends it."""
    before = model.shape.support_of(row["state"][0])
    after = model.shape.support_of(_state_of(output))
    fits_track = after.readings > before.readings
    if rival.is_displaced and rival.life:
        return replace(rival, life=rival.life - 1, agreed=0) if fits_track else rival
    if fits_track or not rival.life:
        return None
    stepped = _step_rival(kernel, row, rival)
    if stepped["flags"][0] >= NOT_FINITE:
        return None
    return _advanced(rival, stepped, life=rival.life - 1)


def _contest(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, rival: Rival | None
) -> tuple[Rival | None, bool]:
    """Give a doubted reading to the rival, or start a new rival if it does not fit that either."""
    if rival is not None:
        stepped = _step_rival(kernel, row, rival)
        if stepped["flags"][0] < DOUBTED:
            rival = _advanced(rival, stepped, agreed=rival.agreed + 1)
            if rival.agreed < rival.needs:
                return rival, False
            return _take_over(model, output, rival, int(row["sensor"][0])), True

    support = model.shape.support_of(_state_of(output))
    is_scatter = _is_scatter(rival, support)
    if is_scatter:
        support = support._replace(tolerance=2 * support.tolerance)
    state = model.shape.with_support(_state_of(output), tolerance=support.tolerance)
    output["point"]["state"] = state
    rival, is_changed = _start_rival(model, kernel, row, output, support)
    return rival, is_changed or is_scatter


def _is_scatter(rival: Rival | None, support: Support) -> bool:
    """Return whether to blame understated noise for a reading that fits neither track nor rival.

    Readings past `max_speed` are more likely false, unless they go on for long.
    """
    if rival is None or rival.is_displaced:
        return False
    return (
        rival.needs <= READINGS_TO_TAKE_OVER or support.silence > GAP_INTERVALS * support.interval
    )


def _start_rival(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, support: Support
) -> tuple[Rival | None, bool]:
    """Start a rival at a doubted reading. Return the rival, and whether `output` was changed.

    The track goes to the reading at once if it is at 0, 0 itself, or if the jump is a manoeuvre.
    """
    shape = model.shape
    sensor = int(row["sensor"][0])
    track = _state_of(output)
    is_settled = support.readings > YOUNG_READINGS
    start = model.first_state([reading_of(model, row)], track if is_settled else None)
    if start is None:
        return None, False
    state = shape.with_support(start.state, interval=support.interval, tolerance=support.tolerance)
    rival = Rival(float(row["t"][0]), state, sensor, needs=1, life=RIVAL_LIFE, agreed=1)
    if is_at_null_island(model, track):
        return _take_over(model, output, rival, sensor), True

    jump = _jump(model, track, state, support.silence)
    if _is_manoeuvre(model, jump):
        believed = row.copy()
        believed["is_believed"] = 1
        displaced = _displaced(model, output, sensor, life=READINGS_TO_TAKE_OVER)
        output[:] = kernel(believed)
        return displaced, True

    if shape.geodetic and is_settled:
        _share_origin(model, track, state)
    is_too_fast = jump.speed > (model.max_speed or math.inf)
    needs = LONGEST_BURST if is_too_fast else READINGS_TO_TAKE_OVER
    more_than_the_track_has = max(int(support.readings), 1) + 1
    return replace(rival, needs=min(needs, more_than_the_track_has)), False


def _take_over(model: Model, output: np.ndarray, rival: Rival, sensor: int) -> Rival | None:
    """Make the rival the track. Return the old track as a rival, if it is worth keeping."""
    track = _state_of(output)
    is_young = model.shape.support_of(track).readings <= YOUNG_READINGS
    is_false_start = is_young or is_at_null_island(model, track)
    displaced = None if is_false_start else _displaced(model, output, sensor, DISPLACED_LIFE)
    if displaced is not None and rival.is_displaced and rival.sensor != sensor:
        # Two sensors disagree, and would otherwise hand the track back and forth.
        displaced.needs = LONGEST_BURST
    output["point"]["state"] = rival.state
    output["flags"] = SURPRISING | RESTARTED | (FALSE_START if is_false_start else 0)
    return displaced


def _displaced(model: Model, output: np.ndarray, sensor: int, life: int) -> Rival | None:
    """Return the track as a displaced rival, or None if its motion is stepped or controlled.

    A displaced track is not stepped until it is needed, so one step must take it over any time.
    """
    if model.layout.controls or not model.layout.timed:
        return None
    t = float(output["point"]["t"][0])
    return Rival(t, _state_of(output).copy(), sensor, needs=1, life=life, is_displaced=True)


def _state_of(output: np.ndarray) -> np.ndarray:
    return output["point"]["state"][0]


def _step_rival(kernel: Kernel, row: np.ndarray, rival: Rival) -> np.ndarray:
    """Return the output of the row's operation when it starts from the rival's state."""
    row = row.copy()
    row["state"] = rival.state
    row["since"] = rival.t
    return kernel(row)


def _advanced(rival: Rival, output: np.ndarray, **changes: int) -> Rival:
    """Return the rival one step older, at the time and state of `output`."""
    t = float(output["point"]["t"][0])
    return replace(rival, t=t, state=_state_of(output), age=rival.age + 1, **changes)


def _reads_null_island(model: Model, row: np.ndarray) -> bool:
    return model.shape.geodetic and not row["y"][0, :2].any()


def is_at_null_island(model: Model, state: np.ndarray) -> bool:
    """Return whether a state is at latitude and longitude 0, 0, as receivers with no fix report."""
    return model.shape.geodetic and bool(
        np.abs(state[model.shape.geo][:2]).max() < NULL_ISLAND_DEGREES
    )


def _offset(place: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the metres east and north from one latitude and longitude to another."""
    return Chart(place, np).offset_of(Chart(other, np))


def _jump(model: Model, track: np.ndarray, rival_state: np.ndarray, silence: float) -> Jump:
    """Measure the jump to a new rival from a track that has coasted for the time `silence`."""
    axes = model.layout.axes
    miss = rival_state[:axes] - track[:axes]
    if model.shape.geodetic:
        geo = model.shape.geo
        miss[:2] = _offset(track[geo][:2], rival_state[geo][:2])
    velocity = track[axes : 2 * axes] if model.layout.blocks > 1 else np.zeros(axes)
    track_speed = math.hypot(*velocity)
    if silence <= 0:
        return Jump(math.inf, math.inf, track_speed)
    speed = math.hypot(*(miss + velocity * silence)) / silence
    acceleration = 2 * math.hypot(*miss) / silence / silence
    return Jump(speed, acceleration, track_speed)


def _is_manoeuvre(model: Model, jump: Jump) -> bool:
    """Return whether a vehicle could have made the jump.

    Between sparse reports, one can leave any prediction far behind.
    """
    fastest = model.max_speed or max(ORDINARY_SPEED, 1.5 * jump.track_speed)
    is_turn = jump.speed <= 1.5 * jump.track_speed + 2
    hardest = MAX_TURN_ACCELERATION if is_turn else MAX_ACCELERATION
    return model.shape.geodetic and jump.speed <= fastest and jump.acceleration <= hardest


def _share_origin(model: Model, track: np.ndarray, rival_state: np.ndarray) -> None:
    """Measure a new rival's position from the track's origin, in place.

    Under wgs84 a mean starts with the offset from where the session began.
    """
    geo = rival_state[model.shape.geo]
    geo[4:] = track[model.shape.geo][4:]
    rival_state[:2] = _offset(geo[4:], geo[:2])
