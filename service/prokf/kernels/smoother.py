"""The smoother as a kernel. Its rows run backwards in time, each chained to the one before."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Gaussian, Motion, smooth_step
from prokf.kernels import step
from prokf.kernels.loop import Kernel, RowLoop
from prokf.kernels.rows import fields_of
from prokf.kernels.shape import Shape, StoredState
from prokf.models import frames
from prokf.models.geodesy import Chart


def row_dtype(shape: Shape) -> np.dtype:
    return np.dtype(
        [
            ("next_smoothed", "<f8", (shape.reported_size,)),
            ("chained", "<f8"),
            ("next_filtered", "<f8", (shape.smoothed_size,)),
            ("step", shape.row),  # from the state to be smoothed to the next
        ]
    )


def _smooth_row(shape: Shape, flat: Array) -> Array:
    row, layout = fields_of(row_dtype(shape), flat), shape.layout
    following = [shape.unpack_reported(row[name]) for name in ("next_smoothed", "next_filtered")]
    scale = row["next_filtered"][shape.reported_size] if shape.adapts else 1.0
    # A state that the host made, as a track's first, has no scale yet.
    scale = jnp.where(jnp.isnan(scale), 1.0, scale)
    filtered, geo = shape.unpack_reported(row["step"])
    work, _ = step.unpack(shape, row["step"])
    if shape.geodetic:
        filtered, work = frames.at_position(filtered, 0.0), step.readings_from(shape, work, geo[:2])

    motion = shape.motion.transition(work.numbers.motion, work.dt, work.u)(filtered.mean)
    still = Motion(filtered.mean, jnp.eye(layout.size), jnp.zeros_like(filtered.cov))
    motion = jax.tree.map(partial(jnp.where, work.moves), motion, still)

    def in_this_frame(state: Gaussian, its_geo: Array) -> Gaussian:
        if shape.geodetic:
            here, there = Chart(geo[:2]), Chart(its_geo[:2])
            state = frames.rotated(layout, state, there.rotation_to(here))
            state = frames.at_position(state, here.offset_of(there))
        return Gaussian(
            state.mean - frames.whole_turns(layout, state.mean - motion.mean), state.cov
        )

    later, posterior = (in_this_frame(*state) for state in following)
    widening = partial(_widening, shape, work, posterior)
    smoothed = smooth_step(filtered, lambda _: motion, later, noise_scale=scale, widening=widening)
    smoothed = Gaussian(smoothed.mean - frames.whole_turns(layout, smoothed.mean), smoothed.cov)

    stored = StoredState(smoothed, geo)
    if shape.geodetic:
        smoothed, place = frames.recentred(layout, smoothed, smoothed.mean[:2], geo[:2])
        stored = step.describe_place(shape, smoothed, place, geo)
    return shape.pack_reported(stored)


def _widening(shape: Shape, work: step.Work, posterior: Gaussian, prior: Gaussian) -> Array:
    widening, nothing = step.method_of(shape, work.numbers).widening, jnp.zeros_like(prior.cov)
    if widening is None:
        return nothing
    branches = [
        lambda index=index: widening(prior, posterior, step.measurement_of(shape, work, index))
        for index in range(len(shape.sensors))
    ]
    return jax.lax.switch(work.sensor, [lambda: nothing, *branches])


def compile_smoother(shape: Shape) -> Kernel:
    output = np.dtype([("smoothed", "<f8", (shape.reported_size,))])
    return RowLoop(partial(_smooth_row, shape), shape, row_dtype(shape), output)
