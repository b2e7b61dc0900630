"""The noise settings of a spec that a fit may turn."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from prokf.fitting.tracks import Recording
from prokf.kernels.model import Model
from prokf.models.frames import reads_place
from prokf.spec.base import covariance

METRES_PER_DEGREE = 111_000


class Setting(NamedTuple):
    """The process noise, if `sensor` is None, or one sensor's."""

    sensor: str | None
    parts: int
    """How many components could have a factor of their own."""
    centre: float
    """The log of the factor to search around."""
    lowest: float
    balance: Any = 0.0
    """A log factor per component, for components in very different units."""
    is_per_reading: bool = False
    """For the noise that readings bring. It is turned only so as not to distort the others."""
    keys: tuple[str, ...] = ("noise", "R", "std")
    """Those of its part of the spec that it scales."""


def settings_of(model: Model, recording: Recording) -> list[Setting]:
    settings, position_jitter = [], None
    for name, (sensor, _, noise) in zip(model.sensor_names, model.sensors, strict=True):
        if name not in recording.values:
            continue
        is_place, values = model.slots[name].reads_place, recording.values[name]
        floor = _rounding_variance(values[:, :1] * METRES_PER_DEGREE if is_place else values)
        parts, balance = 1, 0.0
        if "noise" not in model.spec["sensors"][name] and not is_place:
            jitter = _jitter(values)
            parts, balance = len(noise), _balance(jitter, noise.diagonal())
            position_jitter = jitter if reads_place(sensor) else position_jitter
        lowest = np.log(max(floor, 1e-60) / (noise.diagonal() * np.exp(balance)).min())
        settings.append(Setting(name, parts, 0.0, lowest, balance))
    for name, noises in recording.own_noises.items():
        values = recording.own_values[name]
        is_place = model.slots[name].reads_place
        floor = _rounding_variance(values[:, :1] * METRES_PER_DEGREE if is_place else values)
        lowest = np.log(max(floor, 1e-60) / np.median(noises))
        settings.append(Setting(name, 1, 0.0, lowest, is_per_reading=True))
    process = _motion_setting(model, recording.interval, position_jitter)
    return [process._replace(keys=model.noise_keys), *settings]


def _motion_setting(model: Model, interval: float, position_jitter: np.ndarray | None) -> Setting:
    motion, layout = model.shape.motion, model.layout
    if not motion.is_kinematic:
        return Setting(None, 1, 0.0, -np.inf)
    density = covariance(_with_noise(model.spec)["motion"]["noise"], layout.axes, "").diagonal()
    density = np.where(density > 0, density, density.max())
    # Centred where one usual interval adds as much variance as a reading has.
    ratio = np.log(model.sensors[0].noise.diagonal()).mean() - np.log(density).mean()
    centre = ratio - (2 * layout.blocks - 1) * np.log(interval)
    if position_jitter is None or not motion.is_linear:
        return Setting(None, 1, centre, -np.inf)
    return Setting(None, layout.axes, centre, -np.inf, _balance(position_jitter, density))


def _jitter(values: np.ndarray) -> np.ndarray:
    """Roughly each component's noise variance, up to a factor that all of them share."""
    bends = (np.abs(np.diff(column[np.isfinite(column)], 2)) for column in values.T)
    return np.array([np.median(bend[bend > 0]) ** 2 if bend.any() else np.nan for bend in bends])


def _balance(jitter: np.ndarray, variances: np.ndarray) -> Any:
    logs = np.log(jitter / variances)
    known = logs[np.isfinite(logs)]
    if len(known) < 2 or np.ptp(known) < np.log(100):
        return 0.0
    return np.where(np.isfinite(logs), logs - known.mean(), 0)


def _rounding_variance(values: np.ndarray) -> float:
    """Readings that repeat were rounded, and without this floor would fit a noise of zero."""
    floors = []
    for column in values.T:
        seen = column[np.isfinite(column)]
        if len(steps := np.diff(np.unique(seen))):
            repeats = (np.diff(seen) == 0).any()
            floors.append(steps.min() ** 2 / 12 if repeats else (1e-6 * np.median(steps)) ** 2)
    return min(floors, default=0.0)


def _with_noise(spec: dict[str, Any]) -> dict[str, Any]:
    """A copy with some process noise, since no factor would change a zero."""
    spec = copy.deepcopy(spec)
    motion = spec["motion"]
    key = "Q" if "Q" in motion else "noise"
    terms = motion.get("noise") if key == "Q" else None
    if not np.any(motion[key]) and not any((terms or {}).values()):
        motion[key] = 1.0
    return spec


def per_reading_factors(
    settings: Sequence[Setting], logs: Sequence[Any]
) -> dict[str | None, float]:
    pairs = zip(settings, logs, strict=True)
    return {setting.sensor: float(np.exp(log)) for setting, log in pairs if setting.is_per_reading}


def turned(
    spec: dict[str, Any], settings: Sequence[Setting], logs: Sequence[Any]
) -> dict[str, Any]:
    """`spec` with each setting's variances times exp of a number, or of one per component."""
    spec = _with_noise(spec)
    for setting, log in zip(settings, logs, strict=True):
        if setting.is_per_reading:
            continue
        part = spec["motion"] if setting.sensor is None else spec["sensors"][setting.sensor]
        factor = np.exp(log + setting.balance)
        for key in part.keys() & setting.keys:
            value = part[key]
            if isinstance(value, dict):
                part[key] = {name: float(variance * factor) for name, variance in value.items()}
            elif np.ndim(value) == 2:
                part[key] = (value * np.outer(np.sqrt(factor), np.sqrt(factor))).tolist()
            else:
                part[key] = (
                    np.array(value) * (np.sqrt(factor) if key == "std" else factor)
                ).tolist()
    return spec
