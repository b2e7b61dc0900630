"""Prediction intervals: where a sensor's next reading will lie, with a given chance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from prokf.errors import Invalid
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model, SensorSlot
from prokf.kernels.predictive import row_dtype
from prokf.models import frames
from prokf.models.geodesy import speed_and_course
from prokf.models.sensors import SpeedCourse
from prokf.record import Kind

_DIRECTIONS = (np.arange(64) + 0.5) * np.pi / 128
"""Angles spread evenly over a quarter of a turn, for an integral around an ellipse."""


class Intervals(NamedTuple):
    """The intervals of a sensor's next reading, for several states and levels."""

    levels: Sequence[float]
    """The chance that each interval holds the reading."""
    bounds: dict[str, np.ndarray]
    """A `radius` in metres around a place, or else `low` and `high`, indexed by state and level."""

    def as_reply(self, state: int) -> list[dict[str, Any]]:
        """Return the intervals of the state with this index, as a reply lists them."""
        return [
            {"level": level} | {key: part[state, k].tolist() for key, part in self.bounds.items()}
            for k, level in enumerate(self.levels)
        ]


def chosen_sensor(model: Model, name: str | None = None) -> str:
    """Return `name`, checked. The default is the first `position` sensor, or else the first."""
    if name is None:
        return min(
            model.spec["sensors"],
            key=lambda name: not frames.reads_place(model.sensors[model.slots[name].number - 1][0]),
        )
    if name not in model.slots:
        raise Invalid(f"sensor: got {name[:64]!r}, expected one of {model.sensor_names}")
    return name


def intervals(
    model: Model,
    kernel: Kernel,
    states: np.ndarray,
    times: np.ndarray,
    levels: Sequence[float],
    sensor: str | None = None,
) -> Intervals:
    """Return the intervals of a sensor's reading, for whole `states` already predicted to `times`.

    `kernel` is the model's predictive kernel.
    """
    name = chosen_sensor(model, sensor)
    slot = model.slots[name]
    if slot.needs_site:
        raise Invalid(f"levels: sensor {name!r} has no `at`, so its next reading could be anything")
    mean, cov = _predict_reading(model, kernel, slot, states, times, levels)
    if slot.reads_place:
        return Intervals(levels, {"radius": radius(cov[..., :2, :2], np.array(levels))})

    deviations = -scipy.special.ndtri((1 - np.array(levels)[:, None]) / 2)
    half_width = deviations * np.sqrt(np.einsum("...ii->...i", cov))
    low, high = mean - half_width, mean + half_width
    if frames.reads_place(model.sensors[slot.number - 1].model):
        # The sensor reads the position itself, so the motion's bounds hold for its reading too.
        motion = model.shape.unpack_numbers(model.numbers).motion
        if "min" in motion:
            low, high = np.clip([low, high], motion["min"][: slot.size], motion["max"][: slot.size])
    return Intervals(levels, {"low": low, "high": high})


def _predict_reading(
    model: Model,
    kernel: Kernel,
    slot: SensorSlot,
    states: np.ndarray,
    times: np.ndarray,
    levels: Sequence[float],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of a sensor's next reading, by state and level."""
    steps = model.blank_rows(len(states))
    steps["state"] = states
    steps["since"] = steps["t"] = times
    steps["kind"] = Kind.OBSERVE
    steps["sensor"] = slot.number
    steps["y"][:, : slot.size] = _stand_in_readings(model, slot.number - 1, states)
    rows = np.zeros((len(states), len(levels)), row_dtype(model.shape))
    rows["step"] = steps[:, None]
    rows["level"] = levels
    rows["dimensions"] = 2 if slot.reads_place else 1
    outputs = kernel(rows.ravel()).reshape(rows.shape)
    mean = outputs["mean"][..., : slot.size]
    cov = outputs["cov"][..., : slot.size, : slot.size]
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise Invalid("levels: the sensor's model gives no finite reading at this forecast")
    return mean, cov


def _stand_in_readings(model: Model, index: int, states: np.ndarray) -> np.ndarray:
    """Make up a reading for each state, since the kernel needs one near the expected reading.

    An angle is within half a turn of the expected one. A place or a course is the state's own.
    """
    sensor, numbers, _ = model.sensors[index]
    readings = np.full((len(states), sensor.size), numbers.get("period", 0.0) / 2)
    if model.shape.geodetic and frames.reads_place(sensor):
        readings[:, :2] = states[:, model.shape.geo][:, :2]
    elif isinstance(sensor, SpeedCourse):
        readings[:] = [speed_and_course(state[model.layout.axes :], np) for state in states]
    return readings


def radius(cov: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the radius of the circle that holds the share `level` of a Gaussian in the plane."""
    minor, major = np.moveaxis(np.maximum(np.linalg.eigvalsh(cov), 1e-300), -1, 0)[..., None]
    variances = major * np.cos(_DIRECTIONS) ** 2 + minor * np.sin(_DIRECTIONS) ** 2
    # The log of the chance outside is convex in the squared radius, so Newton's method is safe.
    square = np.zeros_like(major)
    for _ in range(20):
        outside = np.exp(-square / (2 * variances))
        slope = (outside / (2 * variances)).sum(-1) / outside.sum(-1)
        square += ((np.log(outside.mean(-1)) - np.log1p(-level)) / slope)[..., None]
    return np.sqrt(square[..., 0])
