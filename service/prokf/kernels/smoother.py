"""The smoother as a kernel. Its rows run backwards in time, each chained to the one before."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Gaussian, Motion, smooth_step
from prokf.filters.base import chosen
from prokf.filters.linalg import diagonal, total
from prokf.filters.sigma_points import fitted_motion
from prokf.filters.smoother import smooth_between
from prokf.kernels import behaviours, sensing, step
from prokf.kernels.loop import Kernel, RowLoop
from prokf.kernels.method_smoother import compile_method_smoother
from prokf.kernels.rows import fields_of
from prokf.kernels.shape import Shape, StoredState
from prokf.kernels.work import Work
from prokf.models import frames
from prokf.models.bounds import bounded
from prokf.models.geodesy import Chart

FLOOR_MEMORY = 0.95
"""The largest share of a later rise in the floor that is carried back over one step."""


def output_dtype(shape: Shape) -> np.dtype:
    floor = shape.floor.stop - shape.floor.start
    return np.dtype([("reported", "<f8", (shape.reported_size,)), ("floor", "<f8", (floor,))])


def row_dtype(shape: Shape) -> np.dtype:
    return np.dtype(
        [
            ("next_smoothed", output_dtype(shape)),
            ("chained", "<f8"),
            ("partway", "<f8"),  # the seconds into the step of the state to be smoothed, if any
            ("next_filtered", "<f8", (shape.smoothed_size,)),
            ("step", shape.row),  # from a filtered state to the next
        ]
    )


class _Point(NamedTuple):
    """A stored estimate, with its covariance split into the belief's and the floor."""

    belief: Gaussian
    """The estimate without the floor, which is no part of how one step's error passes to the
    next."""
    geo: Array
    floor: Array


def _unpack_point(shape: Shape, reported: Array, triangle: Array) -> _Point:
    (mean, cov), geo = shape.unpack_reported(reported)
    floor = shape.unpack_floor(triangle)
    return _Point(Gaussian(mean, cov - floor), geo, floor)


def _smooth_row(shape: Shape, flat: Array) -> Array:
    """Smooth the state at a step's start, or partway into it, given the smoothed one at its end."""
    row = fields_of(row_dtype(shape), flat)
    layout = shape.layout
    work, _ = step.unpack(shape, row["step"])
    method = step.method_of(shape, work.numbers)
    numbers = work.numbers.motion
    filtered, geo, floor = _unpack_point(shape, row["step"], row["step"][shape.floor])
    later = _unpack_point(shape, row["next_smoothed"], row["next_smoothed"][shape.reported_size :])
    posterior = _unpack_point(shape, row["next_filtered"], row["next_filtered"][shape.floor])
    if shape.geodetic:
        filtered = frames.at_position(filtered, 0.0)
        work = work._replace(sensed=sensing.seen_from(shape, work.sensed, geo[:2]))
    motion_of = partial(_motion, shape, row["next_filtered"])
    motion = motion_of(work, filtered)

    def in_this_frame(point: _Point) -> Gaussian:
        state = point.belief
        if shape.geodetic:
            here = Chart(geo[:2])
            there = Chart(point.geo[:2])
            state = frames.rotated(layout, state, there.rotation_to(here))
            state = frames.at_position(state, here.offset_of(there))
        turns = frames.whole_turns(layout, numbers, state.mean - motion.mean)
        return Gaussian(state.mean - turns, state.cov)

    widening = partial(_widening, shape, work, in_this_frame(posterior))
    end = in_this_frame(later)

    def at_start() -> Gaussian:
        return smooth_step(filtered, lambda _: motion, end, widening=widening)

    def partway() -> Gaussian:
        first = motion_of(work._replace(dt=row["partway"]), filtered)
        rest = motion_of(
            work._replace(dt=work.dt - row["partway"]), filtered._replace(mean=first.mean)
        )
        return smooth_between(filtered, motion, first, rest, end, widening)

    if shape.motion.is_kinematic:
        smoothed = jax.lax.cond(row["partway"] > 0, partway, at_start)
    else:
        smoothed = at_start()
    smoothed = smoothed._replace(
        mean=bounded(numbers, frames.in_range(layout, numbers, smoothed.mean))
    )
    if method.stillness:
        # A state that the host made has no scale, and no speed only for want of knowing it.
        is_stepped = ~jnp.isnan(row["step"][shape.reported_size])
        is_still = is_stepped & ~((filtered.mean != 0) & frames.rates(layout)).any()
        smoothed = frames.at_rest(layout, smoothed, is_still)
    if method.floor:
        floor = _smoothed_floor(layout.axes, floor, later.floor, filtered.cov - smoothed.cov)

    stored = StoredState(smoothed._replace(cov=smoothed.cov + floor), geo)
    if shape.geodetic:
        smoothed, place = frames.recentred(layout, stored.estimate, smoothed.mean[:2], geo[:2])
        stored = step.describe_place(shape, smoothed, place, geo)
    return jnp.concatenate([shape.pack_reported(stored), shape.pack_floor(floor)])


def _motion(shape: Shape, next_filtered: Array, work: Work, filtered: Gaussian) -> Motion:
    """Return the motion to the next state, with the process noise that the method then favoured."""
    learned = dict(zip(shape.learned_numbers, next_filtered[shape.floor.stop :], strict=True))
    work = work._replace(numbers=work.numbers._replace(motion={**work.numbers.motion, **learned}))
    transition = step.transition_of(shape, work)
    size = shape.layout.size
    if shape.unscented and not shape.is_motion_linear:
        motion, missed = fitted_motion(transition, filtered)
    else:
        motion = transition(filtered.mean)
        missed = jnp.zeros_like(filtered.cov)
    scale = next_filtered[shape.reported_size] if shape.adapts else 1.0
    is_own = np.arange(size) < size - shape.calibration
    # A state that the host made, as a track's first, has no scale yet.
    scale = jnp.where(jnp.isnan(scale) | ~np.outer(is_own, is_own), 1.0, scale)
    motion = motion._replace(noise=scale * motion.noise + missed)
    still = Motion(filtered.mean, jnp.eye(size), jnp.zeros_like(filtered.cov))
    return chosen(work.moves, motion, still)


def _smoothed_floor(axes: int, own: Array, later: Array, narrowing: Array) -> Array:
    """Raise a state's floor towards the later state's, by at most what smoothing narrowed.

    The floor stands for sensor drift, and drift that was found later was there already.
    """
    rise, room = (total(diagonal(matrix)[:axes]) for matrix in (later - own, narrowing))
    share = jnp.where(rise > 0, jnp.clip(room / rise, 0, FLOOR_MEMORY), 0)
    return own + share * (later - own)


def _widening(shape: Shape, work: Work, posterior: Gaussian, prior: Gaussian) -> Array:
    """Return how much the step's update widened the covariance, which counts as process noise."""
    of_method = partial(_widening_of_method, shape, posterior, prior)
    return behaviours.widening(shape, work, prior, posterior, of_method)


def _widening_of_method(shape: Shape, posterior: Gaussian, prior: Gaussian, work: Work) -> Array:
    widening = step.method_of(shape, work.numbers).widening
    nothing = jnp.zeros_like(prior.cov)
    if widening is None:
        return nothing
    branches = [
        lambda kind=kind: widening(prior, posterior, step.measurement_of(shape, work, kind))
        for kind in range(len(shape.kinds))
    ]
    return jax.lax.switch(sensing.kind_of(shape, work.sensor), [lambda: nothing, *branches])


def compile_smoother(shape: Shape) -> Kernel:
    if shape.adjoint_size:
        return compile_method_smoother(shape)
    return RowLoop(partial(_smooth_row, shape), shape, row_dtype(shape), output_dtype(shape))
