"""One step of a filter, from a row to an output, both as `rows.py` describes them.

The step is a list of stages so that the two that filter can run on a float32 device while time,
geodesy and storage stay in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtri

from prokf import record
from prokf.filters import Filter, Gaussian, Info, Measurement
from prokf.filters.linalg import diagonal, total
from prokf.kernels import gate
from prokf.kernels.rows import LARGEST_STORED, NOT_FINITE, fields_of
from prokf.kernels.shape import AllNumbers, Shape, StoredState
from prokf.models import frames
from prokf.models.geodesy import Chart, speed_and_course
from prokf.models.screening import screened
from prokf.record import Kind

SURPRISE_CHANCE = 0.001
NULL_ISLAND = 1e-6
"""Degrees. Receivers with no fix report 0, 0."""
NULL_ISLAND_REACH = 1000.0


class Work(NamedTuple):
    """What the filtering stages see."""

    state: Any
    numbers: AllNumbers
    t: Array
    dt: Array
    moves: Array
    sensor: Array
    """Counted from 1; 0 if there is nothing to read."""
    readings: tuple[Array, ...]
    noise: Array
    u: Array
    at: Array
    trial: gate.Trial | None
    flags: Array
    info: Info


class Stage(NamedTuple):
    run: Callable[..., Any]
    filters: bool
    """True for Work → Work, changing only its state, flags and info. The others also take and
    give the geodetic part of the state."""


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


def surprise_threshold(components: Any) -> Any:
    """The NIS that a correct model exceeds with `SURPRISE_CHANCE`."""
    return chdtri(np.maximum(components, 1), SURPRISE_CHANCE)


def method_of(shape: Shape, numbers: AllNumbers) -> Filter:
    return shape.build_filter(**numbers.method)


def _flag(flag: int, condition: Array) -> Array:
    return jnp.where(condition, jnp.int32(flag), jnp.int32(0))


def _of_sensor(sensor: Array, values: list[Any], otherwise: Any) -> Array:
    for number, value in enumerate(values, 1):
        otherwise = jnp.where(sensor == number, value, otherwise)
    return otherwise


def unpack(shape: Shape, flat: Array) -> tuple[Work, Array]:
    row = fields_of(shape.row, flat)
    numbers = shape.unpack_numbers(row["numbers"])
    stored = shape.unpack_state(row["state"], method_of(shape, numbers))
    state = stored.private
    if shape.geodetic and not shape.adapts:
        state = frames.at_position(state, 0.0)

    # A state with no time yet takes its first operation's, but predicting by dt counts from 0.
    from_zero = jnp.where(row["kind"] == int(Kind.PREDICT_BY), row["t"], 0)
    dt = jnp.where(row["since"] == record.NO_TIME, from_zero, row["t"] - row["since"])
    stays = (row["kind"] == int(Kind.UPDATE)) | (row["kind"] == int(Kind.RETUNE))
    moves = dt > 0 if shape.layout.timed else ~stays

    sent = [row["y"][: sensor.size] for sensor in shape.sensors]
    readings = tuple(map(screened, numbers.limits, sent))
    changes = [(jnp.isnan(a) != jnp.isnan(b)).any() for a, b in zip(sent, readings, strict=True)]
    is_missing = _of_sensor(row["sensor"], [jnp.isnan(y).all() for y in readings], False)
    flags = _flag(record.SCREENED, _of_sensor(row["sensor"], changes, False))
    nothing = jnp.full((), jnp.nan)
    work = Work(
        state=state,
        numbers=numbers,
        t=row["t"],
        dt=dt,
        moves=moves,
        sensor=jnp.where(is_missing, 0, row["sensor"]).astype(jnp.int32),
        readings=readings,
        noise=row["noise"],
        u=row["u"],
        at=row["at"],
        trial=None,
        flags=flags | _flag(record.MISSING, is_missing),
        info=Info(jnp.full_like(row["y"], jnp.nan), nothing, nothing, jnp.ones((), bool)),
    )
    if shape.reacquires:
        work = work._replace(trial=_trial(shape, work, stored, row["is_believed"] != 0))
    return work, stored.geo


def _trial(shape: Shape, work: Work, stored: StoredState, is_believed: Array) -> gate.Trial:
    passed = work.dt if shape.layout.timed else work.moves
    support = gate.Support(*stored.support)
    support = support._replace(silence=support.silence + passed)
    spread = total(diagonal(stored.estimate.cov)[: shape.layout.axes])
    reaches, wholes = [], []
    for index, y in enumerate(work.readings):
        reach: Any = np.inf
        if frames.reads_place(shape.sensors[index]):
            # The prediction may have gone as fast the other way.
            travel = 2 * work.numbers.max_speed * support.silence
            reach = travel + 10 * jnp.sqrt(spread + total(diagonal(noise_of(shape, work, index))))
            reach = jnp.where(work.numbers.max_speed > 0, reach, np.inf)
            if shape.geodetic:
                is_void = (y[:2] == 0).all() | (jnp.abs(stored.geo[:2]) < NULL_ISLAND).all()
                reach = jnp.where(is_void, NULL_ISLAND_REACH, reach)
        reaches.append(reach)
        wholes.append(shape.places[index] & ~jnp.isnan(y[:2] if shape.geodetic else y).any())
    reach = _of_sensor(work.sensor, reaches, np.inf)
    return gate.Trial(support, reach, is_believed, _of_sensor(work.sensor, wholes, False))


def _predict(shape: Shape, work: Work) -> Work:
    transition = shape.motion.transition(work.numbers.motion, work.dt, work.u)
    method = method_of(shape, work.numbers)
    state = lax.cond(work.moves, lambda s: method.predict(s, transition), lambda s: s, work.state)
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


def noise_of(shape: Shape, work: Work, index: int) -> Array:
    size = shape.noise_sizes[index]
    given = work.noise[: size * size].reshape(size, size)
    return jnp.where(work.noise[0] > 0, given, work.numbers.noises[index])


def measurement_of(shape: Shape, work: Work, index: int) -> Measurement:
    return shape.sensors[index].measurement(
        work.numbers.sensors[index], work.readings[index], noise_of(shape, work, index)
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
    method = method_of(shape, work.numbers)

    def read(index: int, state: Any) -> tuple[Any, Info, Array]:
        reading, flags = measurement_of(shape, work, index), work.flags
        before = frames.map_gaussians(_repaired, state)
        state, info = method.update(before, reading)
        if work.trial is not None and shape.places[index]:
            state, is_doubted = gate.review(
                method, shape.layout, before, state, reading, info.nis, work.trial
            )
            info = info._replace(converged=info.converged | is_doubted)
            flags |= _flag(record.DOUBTED, is_doubted)
        innovation = jnp.where(reading.observed, info.innovation, jnp.nan)
        padding = (0, shape.reading_size - len(innovation))
        info = info._replace(innovation=jnp.pad(innovation, padding, constant_values=jnp.nan))
        return frames.map_gaussians(_repaired, state), info, flags

    branches = [lambda state: (state, work.info, work.flags)]
    branches += [partial(read, index) for index in range(len(shape.sensors))]
    state, info, flags = lax.switch(work.sensor, branches, work.state)
    return work._replace(state=state, info=info, flags=flags)


def describe_place(shape: Shape, estimate: Gaussian, place: Array, geo: Array) -> StoredState:
    """The reported form of an estimate at `place`: its position is the offset from the start."""
    axes, origin = shape.layout.axes, geo[4:]
    velocity = estimate.mean[axes : axes + 2] if shape.layout.blocks > 1 else jnp.zeros(2)
    estimate = frames.at_position(estimate, Chart(origin).offset_of(Chart(place)))
    return StoredState(estimate, jnp.concatenate([place, speed_and_course(velocity), origin]))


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

    components = total((~jnp.isnan(info.innovation)).astype(jnp.int32))
    if work.trial is not None:
        is_taken = work.trial.can_place & (work.flags & record.DOUBTED == 0)
        support = gate.supported(work.trial.support, info.nis / components, is_taken)
        stored = stored._replace(support=support)
    scale = method.noise_scale(state) if method.noise_scale else jnp.ones(())
    packed, scores = shape.pack_state(stored, scale), jnp.stack([info.nis, info.log_likelihood])

    is_sound = (jnp.abs(packed) < LARGEST_STORED).all()
    is_sound &= (jnp.abs(scores) < LARGEST_STORED).all() | (work.sensor == 0)
    threshold = jnp.asarray(surprise_threshold(np.arange(shape.reading_size + 1)))[components]
    flags = work.flags | _flag(record.UNCONVERGED, ~info.converged) | _flag(NOT_FINITE, ~is_sound)
    flags |= _flag(record.SURPRISING, (info.nis > threshold) | (flags & record.DOUBTED > 0))
    return jnp.concatenate([packed, work.t[None], scores, info.innovation, flags[None]])
