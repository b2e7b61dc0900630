"""Judges whether a session's recent readings fit its noise settings, and each sensor works."""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from prokf import record
from prokf.kernels.model import Model
from prokf.kernels.step import surprise_threshold
from prokf.record import Kind
from prokf.tracks.replay.timeline import set_aside_seqs, time_of, usual_interval
from prokf.tracks.state.entries import Entry

WINDOW = 100
"""Health covers this many of the session's last steps, and of each sensor's last readings."""
DEPTH = 1000
"""A sensor's readings are looked for among this many of the log's last entries."""
MIN_READINGS = 20
"""A verdict on the noise needs this many readings."""
FROZEN_READINGS = 8
"""A frozen sensor has sent the same reading at least this many times in a row."""
FROZEN_DRIFT = 10.0
"""Meanwhile, what it should read has moved by more than this many times its std."""
SILENT_INTERVALS = 10
"""A sensor is silent after this many of its usual intervals without a reading."""


def assess(model: Model, log: Sequence[Entry]) -> dict[str, Any]:
    """Return the `health` of a session and of each of its sensors, since its last reset."""
    since_reset = list(takewhile(lambda entry: entry.operation.kind != Kind.START, reversed(log)))
    since_reset.reverse()
    aside, _ = set_aside_seqs(since_reset)
    by_sensor: dict[str, list[Entry]] = {name: [] for name in model.sensor_names}
    for entry in sorted(since_reset, key=time_of):
        counts = entry.seq not in aside and not entry.point.flags & record.MISSING
        if counts and entry.operation.sensor in by_sensor:
            by_sensor[entry.operation.sensor].append(entry)
    sensors = {name: _sensor_health(model, name, by_sensor, since_reset) for name in by_sensor}
    return _noise_fit(since_reset[-WINDOW:]) | {"sensors": sensors}


def _noise_fit(log: Sequence[Entry]) -> dict[str, Any]:
    """Compare the NIS of these entries with what the spec's noise would give."""
    scored = [entry.point for entry in log if not math.isnan(entry.point.nis)]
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
    surprises = sum(1 for point in scored if point.flags & record.SURPRISING)
    return {
        "readings": len(scored),
        "nis_ratio": ratio,
        "surprise_share": surprises / len(scored),
        "verdict": _noise_verdict(ratio, len(scored)),
    }


def _noise_verdict(nis_ratio: float, readings: int) -> str:
    if readings < MIN_READINGS:
        return "too_few_readings"
    if nis_ratio > 2:
        return "noise_too_low"
    if nis_ratio < 1 / 3:
        return "noise_too_high"
    return "ok"


def _sensor_health(
    model: Model, name: str, by_sensor: dict[str, list[Entry]], log: Sequence[Entry]
) -> dict[str, Any]:
    own = by_sensor[name]
    health = _noise_fit(own[-WINDOW:]) | {"last_t": time_of(own[-1]) if own else None}
    if _is_silent(own, log):
        health["verdict"] = "silent"
    elif _is_frozen(model, name, by_sensor):
        health["verdict"] = "frozen"
    return health


def _is_silent(own: Sequence[Entry], log: Sequence[Entry]) -> bool:
    """Return whether the sensor whose entries are `own` has stopped sending.

    This goes by the session's own time, which other sensors and missing readings keep moving.
    """
    if usual := usual_interval(own):
        return log[-1].point.t - time_of(own[-1]) > SILENT_INTERVALS * usual
    # With no usual interval, count the steps since it was last heard, or may have been added.
    retuned = max((entry.seq for entry in log if entry.operation.kind == Kind.RETUNE), default=0)
    last = max(retuned, own[-1].seq if own else 0)
    return sum(1 for entry in log if entry.seq > last) >= WINDOW


def _is_frozen(model: Model, name: str, by_sensor: dict[str, list[Entry]]) -> bool:
    """Return whether a sensor repeats one reading, though others have moved what it should read."""
    own = by_sensor[name]
    repeats = list(takewhile(lambda entry: _same_reading(entry, own[-1]), reversed(own)))
    if len(repeats) < FROZEN_READINGS or len(repeats[0].operation.y) != model.slots[name].size:
        return False
    since = time_of(repeats[-1])
    if not any(_has_changed(entries, since) for entries in by_sensor.values()):
        return False
    innovations = np.array([entry.point.innovation[: len(entry.operation.y)] for entry in repeats])
    drift = np.fmax.reduce(innovations) - np.fmin.reduce(innovations)
    return bool((drift > _allowed_drift(model, name, own)).any())


def _has_changed(entries: Sequence[Entry], since: float) -> bool:
    """Return whether one sensor's readings from the time `since` on differ from each other."""
    recent = [entry for entry in entries if time_of(entry) >= since]
    return not all(_same_reading(entry, recent[0]) for entry in recent)


def _allowed_drift(model: Model, name: str, own: Sequence[Entry]) -> np.ndarray:
    """Return how far the truth may move, by component, while a working sensor repeats itself."""
    slot = model.slots[name]
    noise = model.sensors[slot.number - 1].noise
    allowed = FROZEN_DRIFT * np.sqrt(noise.diagonal() if len(noise) == slot.size else noise.max())
    if slot.reads_place:
        return allowed
    # A sensor that rounds holds one value while the truth crosses the whole gap to the next.
    values = np.array([entry.operation.y for entry in own if len(entry.operation.y) == slot.size])
    gaps = [np.diff(np.unique(column[np.isfinite(column)])) for column in values.T]
    return np.maximum(allowed, [2 * gap.min() if len(gap) else 0 for gap in gaps])


def _same_reading(entry: Entry, other: Entry) -> bool:
    return np.array_equal(entry.operation.y, other.operation.y, equal_nan=True)
