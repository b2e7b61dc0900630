"""One step of a filter, from a row to an output, both as `rows.py` describes them.

The step is a list of stages so that the two that filter can run on a float32 device while time,
geodesy and storage stay in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from prokf import record
from prokf.filters import Filter, Gaussian, Info, Measurement, Transition, unscented
from prokf.filters.base import map_gaussians
from prokf.filters.linalg import diagonal, total
from prokf.kernels import behaviours, gate, sensing
from prokf.kernels.repair import repaired
from prokf.kernels.rows import LARGEST_STORED, NOT_FINITE, fields_of
from prokf.kernels.sensing import select_by_number
from prokf.kernels.shape import AllNumbers, Shape, StoredState
from prokf.kernels.work import Work
from prokf.models import calibration, frames
from prokf.models.bounds import bounded
from prokf.models.geodesy import Chart, speed_and_course
from prokf.models.screening import screened
from prokf.record import Kind

SURPRISE_CHANCE = 0.001
"""A reading less likely than this is flagged as surprising."""
NULL_ISLAND_DEGREES = 1e-6
"""A place within this many degrees of 0, 0 is suspect: receivers with no fix report it."""
NULL_ISLAND_REACH = 1000.0
"""A move of more metres than this to or from 0, 0 is doubted, whatever the speed limit."""
STILL_CHANCE = 0.6
"""A thing is reported as at rest once the chance that it stands still is above this."""


class Stage(NamedTuple):
    """One part of a step."""

    run: Callable[..., Any]
    filters: bool
    """Whether it is a filtering stage: Work → Work, changing only the state, flags and info. The
    others also take and return the geodetic part of the state."""


def stages(shape: Shape) -> list[Stage]:
    """Return the stages that run between `unpack` and `pack`, in order."""
    predict = Stage(partial(_predict, shape), filters=True)
    localize = Stage(partial(_localize, shape), filters=False)
    update = Stage(partial(_update, shape), filters=True)
    if not shape.behaviour_size:
        return [predict, localize, update]
    before = Stage(partial(_apply_behaviours, shape, behaviours.before_update), filters=False)
    after = Stage(partial(_apply_behaviours, shape, behaviours.after_update), filters=False)
    return [predict, localize, before, update, after]


def _apply_behaviours(
    shape: Shape, apply: Callable[[Shape, Filter, Work], Work], work: Work, geo: Array
) -> tuple[Work, Array]:
    return apply(shape, method_of(shape, work.numbers), work), geo


def step(shape: Shape, row: Array) -> Array:
    """Return the output of one row."""
    work, geo = unpack(shape, row)
    for stage in stages(shape):
        if stage.filters:
            work = stage.run(work)
        else:
            work, geo = stage.run(work, geo)
    return pack(shape, work, geo)


def surprise_threshold(components: Any) -> Any:
    """Return the NIS that a correct model exceeds with `SURPRISE_CHANCE`."""
    return scipy.special.chdtri(np.maximum(components, 1), SURPRISE_CHANCE)


def method_of(shape: Shape, numbers: AllNumbers) -> Filter:
    method = shape.build_filter(**numbers.method)
    return unscented(method, motion=not shape.is_motion_linear) if shape.unscented else method


def _flag(flag: int, condition: Array) -> Array:
    return jnp.where(condition, jnp.int32(flag), jnp.int32(0))


def unpack(shape: Shape, flat: Array) -> tuple[Work, Array]:
    """Turn a row into the `Work` that the stages start from, and the state's geodetic part."""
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
    was_screened = [
        (jnp.isnan(a) != jnp.isnan(b)).any() for a, b in zip(sent, readings, strict=True)
    ]
    is_missing = select_by_number(row["sensor"], [jnp.isnan(y).all() for y in readings], False)
    flags = _flag(record.SCREENED, select_by_number(row["sensor"], was_screened, False))
    nothing = jnp.full((), jnp.nan)
    work = Work(
        state=state,
        numbers=numbers,
        t=row["t"],
        dt=dt,
        moves=moves,
        sensor=jnp.where(is_missing, 0, row["sensor"]).astype(jnp.int32),
        sensed=sensing.sense(shape, numbers, readings, row),
        u=row["u"],
        trial=None,
        flags=flags | _flag(record.MISSING, is_missing),
        info=Info(jnp.full_like(row["y"], jnp.nan), nothing, nothing, jnp.ones((), bool)),
    )
    if shape.reacquires:
        work = work._replace(trial=_gate_trial(shape, work, stored, row["is_believed"] != 0))
    if shape.behaviour_size:
        work = behaviours.begin(shape, work, stored)
    return work, stored.geo


def _gate_trial(shape: Shape, work: Work, stored: StoredState, is_believed: Array) -> gate.Trial:
    """Gather what the gate needs to judge the step's reading."""
    passed = work.dt if shape.layout.timed else work.moves
    support = gate.Support(*stored.support)
    spread = total(diagonal(stored.estimate.cov)[: shape.layout.axes])
    spread = jnp.where(support.silence > 0, support.spread, spread)
    support = support._replace(silence=support.silence + passed, spread=spread)
    reaches = []
    can_place = []
    for (index, *_), (_, y, noise, _) in zip(shape.kinds, work.sensed, strict=True):
        reach: Array | float = np.inf
        if frames.reads_place(shape.sensors[index]):
            error = jnp.sqrt(support.tolerance * (spread + total(diagonal(noise))))
            reach = work.numbers.max_speed * support.silence + gate.REACH_STDS * error
            reach = jnp.where(work.numbers.max_speed > 0, reach, np.inf)
            if shape.geodetic:
                is_null_island = (y[:2] == 0).all() | (
                    jnp.abs(stored.geo[:2]) < NULL_ISLAND_DEGREES
                ).all()
                reach = jnp.where(is_null_island, NULL_ISLAND_REACH, reach)
        reaches.append(reach)
        can_place.append(shape.places[index] & ~jnp.isnan(y[:2] if shape.geodetic else y).any())
    kind = sensing.kind_of(shape, work.sensor)
    reach = select_by_number(kind, reaches, np.inf)
    return gate.Trial(support, reach, is_believed, select_by_number(kind, can_place, False))


def transition_of(shape: Shape, work: Work) -> Transition:
    transition = shape.motion.transition(work.numbers.motion, work.dt, work.u)
    if not shape.calibration:
        return transition
    elapsed = work.dt if shape.layout.timed else jnp.ones_like(work.dt)
    return calibration.extended_transition(transition, work.numbers.calibration, elapsed)


def _predict(shape: Shape, work: Work) -> Work:
    method = method_of(shape, work.numbers)
    transition = transition_of(shape, work)

    def moved(state: Any) -> Any:
        if method.timed_predict:
            return method.timed_predict(state, transition, work.t, work.dt)
        return method.predict(state, transition)

    return work._replace(state=lax.cond(work.moves, moved, lambda state: state, work.state))


def _recentre(shape: Shape, work: Work, geo: Array) -> tuple[Any, Array]:
    """Move the state to the chart centred on its own position, and return it with that place."""
    offset = method_of(shape, work.numbers).estimate(work.state).mean[:2]
    return frames.recentred(shape.layout, work.state, offset, geo[:2])


def _localize(shape: Shape, work: Work, geo: Array) -> tuple[Work, Array]:
    """Move the state and reading to the predicted place's chart, of true east and north."""
    if not shape.geodetic:
        return work, geo
    state, place = _recentre(shape, work, geo)
    work = work._replace(state=state, sensed=sensing.seen_from(shape, work.sensed, place))
    return work, jnp.concatenate([place, geo[2:]])


def measurement_of(shape: Shape, work: Work, kind: int) -> Measurement:
    return sensing.measurement_of(shape, kind, work.sensed[kind], work.sensor)


def _update(shape: Shape, work: Work) -> Work:
    method = method_of(shape, work.numbers)

    def read(kind: int, state: Any) -> tuple[Any, Info, Array]:
        reading = measurement_of(shape, work, kind)
        flags = work.flags
        before = repaired(state)
        state, info = method.update(before, reading)
        if work.trial is not None and shape.places[shape.kinds[kind][0]]:
            state, is_doubted = gate.review(
                method, shape.layout, before, state, reading, info.nis, work.trial
            )
            info = info._replace(converged=info.converged | is_doubted)
            flags |= _flag(record.DOUBTED, is_doubted)
        innovation = jnp.where(reading.observed, info.innovation, jnp.nan)
        padding = (0, shape.reading_size - len(innovation))
        info = info._replace(innovation=jnp.pad(innovation, padding, constant_values=jnp.nan))
        return repaired(state), info, flags

    branches = [lambda state: (state, work.info, work.flags)]
    branches += [partial(read, kind) for kind in range(len(shape.kinds))]
    state, info, flags = lax.switch(sensing.kind_of(shape, work.sensor), branches, work.state)
    return work._replace(state=state, info=info, flags=flags)


def describe_place(shape: Shape, estimate: Gaussian, place: Array, geo: Array) -> StoredState:
    """Return an estimate at `place` as reported, with its position as an offset from the start."""
    axes = shape.layout.axes
    origin = geo[4:]
    velocity = estimate.mean[axes : axes + 2] if shape.layout.blocks > 1 else jnp.zeros(2)
    estimate = frames.at_position(estimate, Chart(origin).offset_of(Chart(place)))
    return StoredState(estimate, jnp.concatenate([place, speed_and_course(velocity), origin]))


def _stored_state(shape: Shape, work: Work, geo: Array) -> StoredState:
    """Return the state to store after a step, with the estimate as users see it."""
    method = method_of(shape, work.numbers)
    state = work.state
    layout = shape.layout
    if shape.geodetic:
        state, place = _recentre(shape, work, geo)
    mean, cov = method.estimate(state)
    if frames.has_angles(layout):
        unwrapped = mean
        mean = frames.in_range(layout, work.numbers.motion, mean)
        state = map_gaussians(lambda g: Gaussian(g.mean - (unwrapped - mean), g.cov), state)
    if method.stillness:
        is_still = method.stillness(state) > STILL_CHANCE
        mean, cov = frames.at_rest(layout, Gaussian(mean, cov), is_still)
    floor = method.floor(state) if method.floor else jnp.zeros_like(cov)
    estimate = Gaussian(bounded(work.numbers.motion, mean), cov + floor)
    if shape.geodetic:
        estimate, geo, *_ = describe_place(shape, estimate, place, geo)
    learned = method.last_motion(state) if method.last_motion else {}
    last_motion = [learned[name] for name in shape.learned_numbers]
    return StoredState(estimate, geo, state, floor=floor, last_motion=last_motion)


def pack(shape: Shape, work: Work, geo: Array) -> Array:
    """Turn a finished step into its output: the state, the reading's scores and the flags."""
    method = method_of(shape, work.numbers)
    info = work.info
    stored = _stored_state(shape, work, geo)
    components = total((~jnp.isnan(info.innovation)).astype(jnp.int32))
    if work.trial is not None:
        is_taken = work.trial.can_place & (work.flags & record.DOUBTED == 0)
        support = gate.updated_support(work.trial.support, info.nis / components, is_taken)
        stored = stored._replace(support=support)
    if shape.behaviour_size:
        stored = stored._replace(behaviours=behaviours.packed_state(work))
    scale = method.noise_scale(stored.private) if method.noise_scale else jnp.ones(())
    packed = shape.pack_state(stored, scale)
    scores = jnp.stack([info.nis, info.log_likelihood])

    is_sound = (jnp.abs(packed) < LARGEST_STORED).all()
    is_sound &= (jnp.abs(scores) < LARGEST_STORED).all() | (work.sensor == 0)
    threshold = jnp.asarray(surprise_threshold(np.arange(shape.reading_size + 1)))[components]
    flags = work.flags | _flag(record.UNCONVERGED, ~info.converged) | _flag(NOT_FINITE, ~is_sound)
    flags |= _flag(record.SURPRISING, (info.nis > threshold) | (flags & record.DOUBTED > 0))
    return jnp.concatenate([packed, work.t[None], scores, info.innovation, flags[None]])
