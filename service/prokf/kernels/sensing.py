"""Pairs a step's reading with the model and numbers of the sensor that sent it.

Sensors of one kind, such as ranges to many anchors, share a branch of the kernel: the step picks
the numbers of the one that was read.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Measurement
from prokf.filters.base import Source
from prokf.kernels.rows import OWN_NUMBERS
from prokf.kernels.shape import AllNumbers, Shape
from prokf.models import calibration, frames
from prokf.models.base import Numbers
from prokf.models.sensors import Polar
from prokf.models.sites import drift_pattern


class Sensed(NamedTuple):
    """The reading as one kind of sensor would take it."""

    numbers: Numbers
    y: Array
    noise: Array
    pattern: Array
    """How this reading's drift is correlated with others': see `Source.pattern`."""


def select_by_number(number: Array, values: list[Any], otherwise: Any) -> Array:
    """Return the value for a traced sensor or kind number, counted from 1, or else `otherwise`."""
    for candidate, value in enumerate(values, 1):
        otherwise = jnp.where(number == candidate, value, otherwise)
    return otherwise


def kind_of(shape: Shape, sensor: Array) -> Array:
    """Return the number of a sensor's kind. Both count from 1, with 0 for none."""
    kinds = np.zeros(len(shape.sensors) + 1, np.int32)
    for number, kind in enumerate(shape.kinds, 1):
        kinds[np.array(kind) + 1] = number
    return jnp.asarray(kinds)[sensor]


def _pick_within_kind(sensor: Array, kind: tuple[int, ...], *values: Array) -> Array:
    """Return the value of the sensor that was read, given one for each sensor of a kind."""
    picked = values[0]
    for index, value in zip(kind[1:], values[1:], strict=True):
        picked = jnp.where(sensor == index + 1, value, picked)
    return picked


def _with_overrides(stated: Array, given: Array) -> Array:
    """Replace the first of the spec's numbers with those that a reading gave, unless NaN.

    A formula's `params` are followed by its other numbers, which stay.
    """
    flat = stated.ravel()
    size = min(stated.size, len(given))
    start = jnp.where(jnp.isnan(given[:size]), flat[:size], given[:size])
    return jnp.concatenate([start, flat[size:]]).reshape(stated.shape)


def sense(
    shape: Shape, numbers: AllNumbers, readings: tuple[Array, ...], row: dict[str, Any]
) -> tuple[Sensed, ...]:
    """Return a row's reading as each kind of sensor would take it.

    `readings` holds the row's `y` once for each sensor, screened by that sensor's limits.
    """
    sensed = []
    for kind in shape.kinds:
        choices = [(numbers.sensors[k], readings[k], numbers.noises[k]) for k in kind]
        own, y, stated = jax.tree.map(partial(_pick_within_kind, row["sensor"], kind), *choices)
        own = own | {key: _with_overrides(own[key], row[key]) for key in OWN_NUMBERS if key in own}
        given = row["noise"][: stated.size].reshape(stated.shape)
        pattern = jnp.ones(1)
        if isinstance(shape.sensors[kind[0]], Polar):
            own = {**own, "at": jnp.where(jnp.isnan(row["at"][0]), own["at"], row["at"])}
            if shape.roves:
                pattern = drift_pattern(own["at"], jnp.sqrt(stated[0, 0]), shape.geodetic)
        sensed.append(Sensed(own, y, jnp.where(row["noise"][0] > 0, given, stated), pattern))
    return tuple(sensed)


def seen_from(shape: Shape, sensed: tuple[Sensed, ...], place: Array) -> tuple[Sensed, ...]:
    """Turn the latitudes and longitudes of readings and sites into metres from `place`."""
    return tuple(
        Sensed(*frames.localized(shape.sensors[kind[0]], numbers, y, place), noise, pattern)
        for kind, (numbers, y, noise, pattern) in zip(shape.kinds, sensed, strict=True)
    )


def measurement_of(shape: Shape, kind: int, sensed: Sensed, sensor: Array) -> Measurement:
    model = shape.sensors[shape.kinds[kind][0]]
    measurement = model.measurement(sensed.numbers, sensed.y, sensed.noise)
    if shape.calibration:
        measurement = calibration.extended_measurement(measurement, sensed.numbers, sensed.y)
    return measurement._replace(source=Source(sensor - 1, sensed.pattern))
