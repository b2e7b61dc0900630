"""Readings that a robust fit leaves out beforehand, because its filter could not get over them."""

from collections.abc import Sequence

import numpy as np

from prokf.kernels.model import Model
from prokf.tracks.requests.operations import Operation

OPENING = 24
"""How many of a sensor's first readings show what an ordinary step is."""
WILD = 20.0
"""Times an ordinary step."""


def cleaned(model: Model, track: Sequence[Operation]) -> list[Operation]:
    """Without "no fix" readings of 0, 0, and without a bad start."""
    kept = [o for o in track if not (model.slots[o.sensor].reads_place and not any(o.y[:2]))]
    if model.has_initial:
        return kept
    firsts = [_first_sound([o for o in kept if o.sensor == name]) for name in model.sensor_names]
    return [operation for operation in kept if operation.t >= max(firsts)]


def _first_sound(readings: Sequence[Operation]) -> float:
    """The time after the last wild step near the start, where there is no track yet to doubt it."""
    whole = [reading for reading in readings[: 4 * OPENING] if np.isfinite(reading.y).all()]
    if len(whole) < OPENING:
        return -np.inf
    times = np.array([reading.t for reading in whole[:OPENING]])
    steps = np.abs(np.diff([reading.y for reading in whole[:OPENING]], axis=0))
    ordinary = np.quantile(steps, 0.75, axis=0)
    is_wild = ((steps > WILD * ordinary) & (ordinary > 0)).any(1)[: OPENING // 4]
    return times[np.flatnonzero(is_wild)[-1] + 1] if is_wild.any() else -np.inf
