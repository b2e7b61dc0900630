"""Whether a session's recent readings fit its noise settings, and each sensor is working."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from prokf import record
from prokf.kernels.model import Model
from prokf.kernels.step import surprise_threshold
from prokf.record import Kind
from prokf.tracks.replay.timeline import time_of, usual_interval
from prokf.tracks.state.entries import Entry

WINDOW = 100
"""Steps of the session, and readings of each sensor."""
DEPTH = 1000
"""How far back a sensor's readings are looked for."""
FEWEST_READINGS = 20
FROZEN_READINGS = 8
FROZEN_DRIFT = 10.0
"""In the sensor's std: how far the estimate must have moved while the sensor did not."""
SILENT_INTERVALS = 10


def assess(model: Model, log: Sequence[Entry]) -> dict[str, Any]:
    since_reset = list(takewhile(lambda entry: entry.operation.kind != Kind.START, reversed(log)))
    since_reset.reverse()
    aside: set[int] = set()
    for entry in since_reset:
        for seq in entry.rewind.toggled if entry.rewind else ():
            aside.add(seq) if seq > 0 else aside.discard(-seq)
    heard: dict[str, list[Entry]] = {name: [] for name in model.sensor_names}
    for entry in sorted(since_reset, key=time_of):
        if entry.seq not in aside and not entry.point.flags & record.MISSING:
            heard.get(entry.operation.sensor, []).append(entry)
    sensors = {name: _of_sensor(model, name, heard, since_reset) for name in heard}
    return _fit(since_reset[-WINDOW:]) | {"sensors": sensors}


def _fit(log: Sequence[Entry]) -> dict[str, Any]:
    scored = [entry.point for entry in log if entry.point.nis == entry.point.nis]
    if not scored:
        return {
            "readings": 0,
            "nis_ratio": None,
            "surprise_share": None,
            "verdict": "too_few_readings",
        }
    nis = np.array([point.nis for point in scored])
    components = np.array([np.isfinite(point.innovation).sum() for point in scored])
    # Capped, so that one wild reading counts as a surprise and not as wrong noise.
    ratio = float(np.minimum(nis, surprise_threshold(components)).sum() / components.sum())
    verdict = "noise_too_low" if ratio > 2 else "noise_too_high" if ratio < 1 / 3 else "ok"
    return {
        "readings": len(scored),
        "nis_ratio": ratio,
        "surprise_share": sum(bool(p.flags & record.SURPRISING) for p in scored) / len(scored),
        "verdict": verdict if len(scored) >= FEWEST_READINGS else "too_few_readings",
    }


def _of_sensor(
    model: Model, name: str, heard: dict[str, list[Entry]], log: Sequence[Entry]
) -> dict[str, Any]:
    own = heard[name]
    health = _fit(own[-WINDOW:]) | {"last_t": time_of(own[-1]) if own else None}
    if _is_silent(own, log):
        health["verdict"] = "silent"
    elif _is_frozen(model, name, heard):
        health["verdict"] = "frozen"
    return health


def _is_silent(own: Sequence[Entry], log: Sequence[Entry]) -> bool:
    """By the session's own time, which other sensors and missing readings keep moving."""
    if usual := usual_interval(own):
        return log[-1].point.t - time_of(own[-1]) > SILENT_INTERVALS * usual
    added = max((entry.seq for entry in log if entry.operation.kind == Kind.RETUNE), default=0)
    last = max(added, own[-1].seq if own else 0)
    return sum(entry.seq > last for entry in log) >= WINDOW


def _is_frozen(model: Model, name: str, heard: dict[str, list[Entry]]) -> bool:
    """It repeats one reading, though other sensors have moved what it should read."""
    own = heard[name]
    repeats = list(takewhile(lambda e: _is_same(e, own[-1]), reversed(own)))
    scored = [entry.point.innovation[: len(entry.operation.y)] for entry in repeats]
    if len(repeats) < FROZEN_READINGS or len(repeats[0].operation.y) != model.slots[name].size:
        return False
    others = ([e for e in log if time_of(e) >= time_of(repeats[-1])] for log in heard.values())
    if not any(not _is_same(entry, log[0]) for log in others for entry in log):
        return False

    slot = model.slots[name]
    noise = model.sensors[slot.number - 1].noise
    allowed = FROZEN_DRIFT * np.sqrt(noise.diagonal() if len(noise) == slot.size else noise.max())
    if not slot.reads_place:
        # A sensor that rounds holds one value while the truth crosses a whole step.
        values = np.array([e.operation.y for e in own if len(e.operation.y) == slot.size])
        steps = [np.diff(np.unique(column[np.isfinite(column)])) for column in values.T]
        allowed = np.maximum(allowed, [2 * step.min() if len(step) else 0 for step in steps])
    innovations = np.array(scored)
    drift = np.fmax.reduce(innovations) - np.fmin.reduce(innovations)
    return bool((drift > allowed).any())


def _is_same(entry: Entry, other: Entry) -> bool:
    return np.array_equal(entry.operation.y, other.operation.y, equal_nan=True)
