"""What becomes of the readings that a track doubts. docs/method.md gives the reasons.

They start a rival track, stepped by the same kernel, which takes over if enough of them agree. The
displaced track is then kept for a while, so the first good reading after a burst returns to it.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.kernels.gate import GAP, YOUNG
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.rows import NOT_FINITE
from prokf.kernels.step import NULL_ISLAND
from prokf.models.geodesy import Chart
from prokf.record import DOUBTED, FALSE_START, RESTARTED, SURPRISING, Rival
from prokf.tracks.stepping.starting import reading_of

AGREEING = 3
LONGEST_BURST = 60
"""Readings that a jump needs if it cannot be real."""
RIVAL_LIFE = 1000
"""In steps of any sensor."""
DISPLACED_LIFE = 100
"""In readings that fit the new track."""

# Under wgs84 the units are known: m/s and m/s².
ORDINARY_SPEED = 100.0
GENTLE, HARD = 1.0, 25.0
"""A steady turn seems twice as hard as it is, since the velocity is half an interval old."""


class Jump(NamedTuple):
    """What it would take to reach a reading from where the track was last seen."""

    speed: float
    acceleration: float
    own_speed: float


def judge(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, rival: Rival | None
) -> tuple[Rival | None, bool]:
    """The rival after a row, and whether the track's `output` had to be changed."""
    is_doubted = int(output["flags"][0]) & DOUBTED
    if is_doubted and not (model.shape.geodetic and not row["y"][0, :2].any()):
        return _contest(model, kernel, row, output, rival)
    if rival is None:
        return None, False
    before, after = (model.shape.support_of(s) for s in (row["state"][0], _state_of(output)))
    fits = after.readings > before.readings
    if rival.is_displaced and rival.life:
        return replace(rival, life=rival.life - 1, agreed=0) if fits else rival, False
    if fits or not rival.life:
        return None, False
    stepped = _step(kernel, row, rival)
    if stepped["flags"][0] >= NOT_FINITE:
        return None, False
    return _moved(rival, stepped, life=rival.life - 1), False


def _contest(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, rival: Rival | None
) -> tuple[Rival | None, bool]:
    shape, sensor = model.shape, int(row["sensor"][0])
    if rival is not None and (stepped := _step(kernel, row, rival))["flags"][0] < DOUBTED:
        rival = _moved(rival, stepped, agreed=rival.agreed + 1)
        if rival.agreed < rival.needs:
            return rival, False
        return _take_over(model, output, rival, sensor), True

    # Readings that agree neither with the track nor with each other may just be noisier than said.
    # Past `max_speed` they are more likely false, unless they go on for long.
    support = shape.support_of(_state_of(output))
    is_scatter = (
        rival is not None
        and not rival.is_displaced
        and (rival.needs <= AGREEING or support.silence > GAP * support.interval)
    )
    tolerance = support.tolerance * (2 if is_scatter else 1)
    output["point"]["state"] = shape.with_support(_state_of(output), tolerance=tolerance)
    track, is_settled = _state_of(output), support.readings > YOUNG
    start = model.first_state([reading_of(model, row)], track if is_settled else None)
    if start is None:
        return None, is_scatter
    fresh = shape.with_support(start.state, interval=support.interval, tolerance=tolerance)
    rival = Rival(float(row["t"][0]), fresh, sensor, needs=1, life=RIVAL_LIFE, agreed=1)
    if is_at_null_island(model, track):
        return _take_over(model, output, rival, sensor), True

    jump = _jump(model, track, fresh, support.silence)
    if _is_manoeuvre(model, jump):
        believed = row.copy()
        believed["is_believed"] = 1
        displaced = _displaced(model, output, sensor, life=AGREEING)
        output[:] = kernel(believed)
        return displaced, True

    if shape.geodetic and is_settled:
        _count_from_the_same_origin(model, track, fresh)
    needs = LONGEST_BURST if jump.speed > (model.max_speed or math.inf) else AGREEING
    return replace(rival, needs=min(needs, max(int(support.readings), 1) + 1)), is_scatter


def _take_over(model: Model, output: np.ndarray, rival: Rival, sensor: int) -> Rival | None:
    """Makes the rival the track, and gives the track as a rival, if it is worth keeping."""
    track = _state_of(output)
    is_false = model.shape.support_of(track).readings <= YOUNG or is_at_null_island(model, track)
    displaced = None if is_false else _displaced(model, output, sensor, DISPLACED_LIFE)
    if displaced is not None and rival.is_displaced and rival.sensor != sensor:
        # Two sensors disagree, and would otherwise hand the track back and forth.
        displaced.needs = LONGEST_BURST
    output["point"]["state"] = rival.state
    output["flags"] = SURPRISING | RESTARTED | FALSE_START * is_false
    return displaced


def _displaced(model: Model, output: np.ndarray, sensor: int, life: int) -> Rival | None:
    """It rests until it is needed, so its motion must take it over any time in one step."""
    if model.layout.controls or not model.layout.timed:
        return None
    t = float(output["point"]["t"][0])
    return Rival(t, _state_of(output).copy(), sensor, needs=1, life=life, is_displaced=True)


def _state_of(output: np.ndarray) -> np.ndarray:
    return output["point"]["state"][0]


def _step(kernel: Kernel, row: np.ndarray, rival: Rival) -> np.ndarray:
    row = row.copy()
    row["state"], row["since"] = rival.state, rival.t
    return kernel(row)


def _moved(rival: Rival, output: np.ndarray, **changes: int) -> Rival:
    t = float(output["point"]["t"][0])
    return replace(rival, t=t, state=_state_of(output), age=rival.age + 1, **changes)


def is_at_null_island(model: Model, state: np.ndarray) -> bool:
    return model.shape.geodetic and bool(np.abs(state[model.shape.geo][:2]).max() < NULL_ISLAND)


def _offset(place: np.ndarray, other: np.ndarray) -> np.ndarray:
    return Chart(place, np).offset_of(Chart(other, np))


def _jump(model: Model, track: np.ndarray, fresh: np.ndarray, silence: float) -> Jump:
    axes, geo = model.layout.axes, model.shape.geo
    miss = fresh[:axes] - track[:axes]
    if model.shape.geodetic:
        miss[:2] = _offset(track[geo][:2], fresh[geo][:2])
    velocity = track[axes : 2 * axes] if model.layout.blocks > 1 else np.zeros(axes)
    if silence <= 0:
        return Jump(math.inf, math.inf, math.hypot(*velocity))
    speed = math.hypot(*(miss + velocity * silence)) / silence
    return Jump(speed, 2 * math.hypot(*miss) / silence / silence, math.hypot(*velocity))


def _is_manoeuvre(model: Model, jump: Jump) -> bool:
    """Between sparse reports a vehicle can leave any prediction far behind."""
    fastest = model.max_speed or max(ORDINARY_SPEED, 1.5 * jump.own_speed)
    is_turn = jump.speed <= 1.5 * jump.own_speed + 2
    hardest = HARD if is_turn else GENTLE
    return model.shape.geodetic and jump.speed <= fastest and jump.acceleration <= hardest


def _count_from_the_same_origin(model: Model, track: np.ndarray, fresh: np.ndarray) -> None:
    """Under wgs84 a mean starts with the offset from where the session began."""
    geo = fresh[model.shape.geo]
    geo[4:] = track[model.shape.geo][4:]
    fresh[:2] = _offset(geo[4:], geo[:2])
