"""Where a sensor's next reading will lie, with a given chance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from prokf.errors import Invalid
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.predictive import row_dtype
from prokf.models import frames
from prokf.models.geodesy import speed_and_course
from prokf.models.sensors import SpeedCourse
from prokf.record import Kind

_DIRECTIONS = (np.arange(64) + 0.5) * np.pi / 128
"""A quarter of a turn, for an integral around an ellipse."""


class Intervals(NamedTuple):
    """By state and level: a `radius` in metres about a place, or else `low` and `high`."""

    levels: Sequence[float]
    bounds: dict[str, np.ndarray]

    def of(self, state: int) -> list[dict[str, Any]]:
        """As a reply has them."""
        return [
            {"level": level} | {key: part[state, k].tolist() for key, part in self.bounds.items()}
            for k, level in enumerate(self.levels)
        ]


def chosen_sensor(model: Model, name: str | None = None) -> str:
    """By default the spec's first `position` sensor, or else its first."""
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
    """For whole `states` that are predicted to `times`. `kernel` is the model's predictive one."""
    slot = model.slots[name := chosen_sensor(model, sensor)]
    if slot.needs_site:
        raise Invalid(f"levels: sensor {name!r} has no `at`, so its next reading could be anything")
    steps = model.blank_rows(len(states))
    steps["state"], steps["since"], steps["t"] = states, times, times
    steps["kind"], steps["sensor"] = Kind.OBSERVE, slot.number
    steps["y"][:, : slot.size] = _stand_in_readings(model, slot.number - 1, states)
    rows = np.zeros((len(states), len(levels)), row_dtype(model.shape))
    rows["step"], rows["level"], rows["dimensions"] = steps[:, None], levels, 1 + slot.reads_place
    outputs = kernel(rows.ravel()).reshape(rows.shape)
    mean, cov = outputs["mean"][..., : slot.size], outputs["cov"][..., : slot.size, : slot.size]
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise Invalid("levels: the sensor's model gives no finite reading at this forecast")
    if slot.reads_place:
        return Intervals(levels, {"radius": radius(cov[..., :2, :2], np.array(levels))})
    deviations = -scipy.special.ndtri((1 - np.array(levels)[:, None]) / 2)
    reach = deviations * np.sqrt(np.einsum("...ii->...i", cov))
    low, high = mean - reach, mean + reach
    if frames.reads_place(model.sensors[slot.number - 1].model):
        numbers = model.shape.unpack_numbers(model.numbers).motion
        limits = (numbers[key][: slot.size] for key in ("min", "max"))
        low, high = np.clip([low, high], *limits) if "min" in numbers else (low, high)
    return Intervals(levels, {"low": low, "high": high})


def _stand_in_readings(model: Model, index: int, states: np.ndarray) -> np.ndarray:
    """Within half a turn of the expected ones; and for a place or a course, those themselves."""
    sensor, numbers, _ = model.sensors[index]
    readings = np.full((len(states), sensor.size), numbers.get("period", 0.0) / 2)
    if model.shape.geodetic and frames.reads_place(sensor):
        readings[:, :2] = states[:, model.shape.geo][:, :2]
    elif isinstance(sensor, SpeedCourse):
        readings[:] = [speed_and_course(state[model.layout.axes :], np) for state in states]
    return readings


def radius(cov: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Of the circle that holds `level` of a Gaussian in the plane."""
    minor, major = np.moveaxis(np.maximum(np.linalg.eigvalsh(cov), 1e-300), -1, 0)[..., None]
    variances = major * np.cos(_DIRECTIONS) ** 2 + minor * np.sin(_DIRECTIONS) ** 2
    # The log of the chance outside is convex in the squared radius, so Newton's method is safe.
    square = np.zeros_like(major)
    for _ in range(20):
        outside = np.exp(-square / (2 * variances))
        slope = (outside / (2 * variances)).sum(-1) / outside.sum(-1)
        square += ((np.log(outside.mean(-1)) - np.log1p(-level)) / slope)[..., None]
    return np.sqrt(square[..., 0])
