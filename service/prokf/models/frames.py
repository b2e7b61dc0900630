"""Changes of coordinates, applied to every Gaussian in a filter's state."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Gaussian
from prokf.filters.base import map_gaussians
from prokf.filters.linalg import diagonal, matvec, sandwich, symmetrize
from prokf.filters.linearize import TURN, wrap_angle
from prokf.models.base import Numbers, Sensor
from prokf.models.geodesy import Chart
from prokf.models.layout import Layout
from prokf.models.sensors import Direct, Polar


def at_position(state: Gaussian, position: Array | float) -> Gaussian:
    """The same Gaussian with its east and north replaced."""
    mean = jnp.concatenate([jnp.broadcast_to(position, 2), state.mean[2:]])
    return Gaussian(mean, state.cov)


def rotated(layout: Layout, state: Gaussian, rotation: Array) -> Gaussian:
    """Turn the east and north components of each vector in the state."""
    picks = np.array(
        [np.eye(layout.size, 2, -block * layout.axes) for block in range(layout.blocks)]
    )
    turn = jnp.eye(layout.size) - sum(pick @ pick.T for pick in picks)
    for i, j in np.ndindex(2, 2):
        turn += rotation[i, j] * (picks[:, :, i].T @ picks[:, :, j])
    return Gaussian(matvec(turn, state.mean), symmetrize(sandwich(turn, state.cov)))


def recentred(layout: Layout, state: Any, offset: Array, place: Array) -> tuple[Any, Array]:
    """Move a state from the chart at `place` to the chart `offset` away; give the new place too."""
    chart = Chart(place)
    new_place = chart.place_at(offset)
    rotation = chart.rotation_to(Chart(new_place))

    def move(gaussian: Gaussian) -> Gaussian:
        return rotated(layout, at_position(gaussian, gaussian.mean[:2] - offset), rotation)

    return map_gaussians(move, state), new_place


def localized(sensor: Sensor, numbers: Numbers, y: Array, place: Array) -> tuple[Numbers, Array]:
    """A sensor's numbers and reading, with latitudes and longitudes as metres from `place`."""
    chart = Chart(place)
    if isinstance(sensor, Polar):
        site = Chart(numbers["at"][:2])
        rotation = site.rotation_to(chart)
        at = jnp.concatenate([chart.offset_of(site), numbers["at"][2:]])
        return {**numbers, "at": at, "facing": jnp.arctan2(rotation[1, 0], rotation[0, 0])}, y
    if reads_place(sensor):
        missing = jnp.isnan(y[:2])
        offset = chart.offset_of(Chart(jnp.where(missing, place, y[:2])))
        return numbers, jnp.concatenate([jnp.where(missing[::-1], jnp.nan, offset), y[2:]])
    return numbers, y


def reads_place(sensor: Sensor) -> bool:
    """Whether a reading starts with latitude and longitude under wgs84."""
    return isinstance(sensor, Direct) and sensor.block == 0


def rates(layout: Layout) -> np.ndarray:
    """Which states of a built-in motion are 0 at rest."""
    index = np.arange(layout.size)
    return (layout.axes <= index) & (index < layout.size - layout.calibration)


def at_rest(layout: Layout, state: Gaussian, is_still: Array) -> Gaussian:
    """With no speed, if it `is_still` and that is within 3σ. The covariance is about that mean."""
    is_rate = rates(layout)
    could_be = (~is_rate | (state.mean**2 <= 9 * diagonal(state.cov))).all()
    shift = jnp.where(is_rate & could_be & is_still, state.mean, 0)
    return Gaussian(state.mean - shift, state.cov + shift[:, None] * shift)


def has_angles(layout: Layout) -> bool:
    return bool(layout.angles) or layout.periodic


def whole_turns(layout: Layout, numbers: Numbers, vector: Array) -> Array:
    """What to subtract from a difference of states to bring its angles within half a turn of 0."""
    indices = range(layout.axes) if layout.periodic else layout.angles
    turns = vector - wrap_angle(vector, numbers.get("period", TURN))
    return jnp.where(np.isin(np.arange(layout.size), indices), turns, 0)


def in_range(layout: Layout, numbers: Numbers, mean: Any, xp: ModuleType = jnp) -> Any:
    """A state with its angles as they are reported: in [0, period), or else in [−π, π]."""
    if not layout.periodic:
        return mean - whole_turns(layout, numbers, mean) if layout.angles else mean
    rest = mean % numbers["period"]  # just below 0, this rounds to the period itself
    return xp.where(np.arange(len(mean)) < layout.axes, rest * (rest < numbers["period"]), mean)
