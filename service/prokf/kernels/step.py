"""One step of a filter, from a flat row of numbers to a flat row of numbers.

    in:   state | numbers | dt, advance, chained, sensor | y | noise | u
    out:  state | nis, log-likelihood | innovation | verdict

`sensor` counts from 1, and 0 is a prediction alone. The step is a list of stages so that the two
that filter can run on a float32 device while geodesy and storage stay in float64.
"""

import struct
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.filters import Filter, Gaussian, Info, Measurement
from prokf.filters.linalg import diagonal
from prokf.kernels.shape import AllNumbers, Shape, StoredState
from prokf.models import frames
from prokf.models.geodesy import Chart, speed_and_course

HEADER_SIZE = 4
LARGEST_STORED = 1e150
"""Squares must stay finite as well, or the next step could never succeed."""
CONVERGED, UNCONVERGED, NOT_FINITE = 0.0, 1.0, 2.0


class Work(NamedTuple):
    """What the filtering stages see."""

    state: Any
    numbers: AllNumbers
    header: Array
    readings: tuple[Array, ...]
    noise: Array
    u: Array
    info: Info


class Stage(NamedTuple):
    run: Callable[..., Any]
    filters: bool
    """True for Work → Work. The others also take and give the geodetic part of the state."""


class RowParts(NamedTuple):
    """What a row holds for one sensor, apart from the reading."""

    number: int
    size: int
    pack_y: Callable[..., bytes]
    y_padding: bytes
    noise: bytes
    noise_padding: bytes
    no_control: bytes
    reads_place: bool


def row_parts(shape: Shape, index: int | None, noise: np.ndarray) -> RowParts:
    sensor = None if index is None else shape.sensors[index]
    size = sensor.size if sensor else 0
    return RowParts(
        0 if index is None else index + 1,
        size,
        struct.Struct(f"<{size}d").pack,
        bytes(8 * (shape.reading_size - size)),
        noise.tobytes(),
        bytes(8 * (shape.noise_size - noise.size)),
        bytes(8 * shape.layout.controls),
        sensor is not None and shape.geodetic and frames.reads_place(sensor),
    )


def row_size(shape: Shape) -> int:
    tail = HEADER_SIZE + shape.reading_size + shape.noise_size + shape.layout.controls
    return shape.state_size + shape.number_size + tail


def chained_column(shape: Shape) -> int:
    """Non-zero there means that a row continues from the output of the row before."""
    return shape.state_size + shape.number_size + 2


def stages(shape: Shape) -> list[Stage]:
    return [
        Stage(partial(_predict, shape), True),
        Stage(partial(_localize, shape), False),
        Stage(partial(_update, shape), True),
    ]


def step(shape: Shape, row: Array) -> Array:
    work, geo = unpack(shape, row)
    for stage in stages(shape):
        work, geo = (stage.run(work), geo) if stage.filters else stage.run(work, geo)
    return pack(shape, work, geo)


def method_of(shape: Shape, numbers: AllNumbers) -> Filter:
    return shape.build_filter(**numbers.method)


def unpack(shape: Shape, row: Array) -> tuple[Work, Array]:
    start = shape.state_size + shape.number_size
    numbers = shape.unpack_numbers(row[shape.state_size : start])
    stored = shape.unpack_state(row[: shape.state_size], method_of(shape, numbers))
    state = stored.private
    if shape.geodetic and not shape.adapts:
        state = frames.at_position(state, 0.0)
    header, rest = row[start : start + HEADER_SIZE], row[start + HEADER_SIZE :]
    y, rest = rest[: shape.reading_size], rest[shape.reading_size :]
    readings = tuple(y[: sensor.size] for sensor in shape.sensors)
    unscored = Info(jnp.zeros_like(y), jnp.zeros(()), jnp.zeros(()), jnp.ones((), bool))
    noise, u = rest[: shape.noise_size], rest[shape.noise_size :]
    return Work(state, numbers, header, readings, noise, u, unscored), stored.geo


def _predict(shape: Shape, work: Work) -> Work:
    transition = shape.motion.transition(work.numbers.motion, work.header[0], work.u)
    method = method_of(shape, work.numbers)
    advance = work.header[1] != 0
    state = lax.cond(advance, lambda s: method.predict(s, transition), lambda s: s, work.state)
    return work._replace(state=state)


def _recentre(shape: Shape, work: Work, geo: Array) -> tuple[Any, Array]:
    offset = method_of(shape, work.numbers).estimate(work.state).mean[:2]
    return frames.recentred(shape.layout, work.state, offset, geo[:2])


def _localize(shape: Shape, work: Work, geo: Array) -> tuple[Work, Array]:
    """Work in the chart of the predicted place, whose axes are true east and north."""
    if not shape.geodetic:
        return work, geo
    state, place = _recentre(shape, work, geo)
    return readings_from(shape, work, place)._replace(state=state), jnp.concatenate(
        [place, geo[2:]]
    )


def readings_from(shape: Shape, work: Work, place: Array) -> Work:
    sensors = zip(shape.sensors, work.numbers.sensors, work.readings, strict=True)
    numbers, readings = zip(*(frames.localized(*sensor, place) for sensor in sensors), strict=True)
    return work._replace(numbers=work.numbers._replace(sensors=numbers), readings=readings)


def measurement_of(shape: Shape, work: Work, index: int) -> Measurement:
    size = shape.noise_sizes[index]
    noise = work.noise[: size * size].reshape(size, size)
    return shape.sensors[index].measurement(
        work.numbers.sensors[index], work.readings[index], noise
    )


def _repaired(state: Gaussian) -> Gaussian:
    """Undo rounding that has taken a correlation to 1 or beyond. Any other state is unchanged.

    That follows a reading a billion σ away, or a gap of years. Without padding by more than the
    rounding error, an update could then leave a variance negative.
    """
    size, eps = len(state.mean), jnp.finfo(state.cov.dtype).eps
    variance, is_diagonal = jnp.abs(diagonal(state.cov)), np.eye(size, dtype=bool)
    bound = jnp.sqrt(variance)[:, None] * jnp.sqrt(variance)
    is_tight = ((jnp.abs(state.cov) > (1 - 100 * eps) * bound) & ~is_diagonal).any(1)
    padded = variance * (1 + 16 * size * eps * is_tight)
    return Gaussian(state.mean, jnp.where(is_diagonal, padded, jnp.clip(state.cov, -bound, bound)))


def _update(shape: Shape, work: Work) -> Work:
    def read(index: int, state: Any) -> tuple[Any, Info]:
        reading = measurement_of(shape, work, index)
        state = frames.map_gaussians(_repaired, state)
        state, info = method_of(shape, work.numbers).update(state, reading)
        innovation = jnp.where(reading.observed, info.innovation, jnp.nan)
        padded = jnp.pad(innovation, (0, shape.reading_size - len(innovation)))
        return frames.map_gaussians(_repaired, state), info._replace(innovation=padded)

    branches = [partial(read, index) for index in range(len(shape.sensors))]
    which = work.header[3].astype(jnp.int32)
    state, info = lax.switch(which, [lambda state: (state, work.info), *branches], work.state)
    return work._replace(state=state, info=info)


def describe_place(shape: Shape, estimate: Gaussian, place: Array, geo: Array) -> StoredState:
    """The reported form of an estimate at `place`: its position is the offset from the start."""
    axes, origin = shape.layout.axes, geo[4:]
    velocity = estimate.mean[axes : axes + 2] if shape.layout.blocks > 1 else jnp.zeros(2)
    estimate = frames.at_position(estimate, Chart(origin).offset_of(Chart(place)))
    return StoredState(estimate, jnp.concatenate([place, speed_and_course(velocity), origin]), None)


def pack(shape: Shape, work: Work, geo: Array) -> Array:
    method, state, info = method_of(shape, work.numbers), work.state, work.info
    if shape.layout.angles:
        turns = frames.whole_turns(shape.layout, method.estimate(state).mean)
        state = frames.map_gaussians(lambda g: Gaussian(g.mean - turns, g.cov), state)
    if shape.geodetic:
        state, place = _recentre(shape, work, geo)
        stored = describe_place(shape, method.estimate(state), place, geo)._replace(private=state)
    else:
        stored = StoredState(method.estimate(state), geo, state)
    scale = method.noise_scale(state) if method.noise_scale else jnp.ones(())
    scores = jnp.stack([info.nis, info.log_likelihood])
    result = jnp.concatenate([shape.pack_state(stored, scale), scores])
    sound = (jnp.abs(result) < LARGEST_STORED).all()
    verdict = jnp.where(sound, jnp.where(info.converged, CONVERGED, UNCONVERGED), NOT_FINITE)
    return jnp.concatenate([result, info.innovation, verdict[None]])
