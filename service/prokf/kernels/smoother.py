"""The smoother as a kernel. Its rows run backwards in time, each chained to the one before.

in:   the next state, smoothed | the same, filtered | its noise scale | the row of the step to it
out:  the smoothed state
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.errors import Invalid
from prokf.filters import Gaussian, Motion, smooth_step
from prokf.kernels import step
from prokf.kernels.loop import Kernel, RowLoop
from prokf.kernels.model import Model
from prokf.kernels.shape import Shape, StoredState
from prokf.models import frames
from prokf.models.geodesy import Chart
from prokf.record import Operation, Point
from prokf.tracks.stepping import make_row

ROWS_PER_CALL = 512


def _smooth_row(shape: Shape, row: Array) -> Array:
    size, layout = shape.reported_size, shape.layout
    following = [shape.unpack_reported(row[start : start + size]) for start in (0, size)]
    scale, row = row[2 * size], row[2 * size + 1 :]
    filtered, geo = shape.unpack_reported(row[:size])
    work, _ = step.unpack(shape, row)
    if shape.geodetic:
        filtered, work = frames.at_position(filtered, 0.0), step.readings_from(shape, work, geo[:2])

    motion = shape.motion.transition(work.numbers.motion, work.header[0], work.u)(filtered.mean)
    still = Motion(filtered.mean, jnp.eye(layout.size), jnp.zeros_like(filtered.cov))
    motion = jax.tree.map(partial(jnp.where, work.header[1] != 0), motion, still)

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

    stored = StoredState(smoothed, geo, None)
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
    return jax.lax.switch(work.header[3].astype(jnp.int32), [lambda: nothing, *branches])


def compile_smoother(shape: Shape) -> Kernel:
    lead = 2 * shape.reported_size + 1
    width, chained = lead + step.row_size(shape), lead + step.chained_column(shape)
    return RowLoop(partial(_smooth_row, shape), width, shape.reported_size, chained, shape.is_small)


def smooth(
    model: Model, kernel: Kernel, points: Sequence[Point], operations: Sequence[Operation]
) -> list[Point]:
    """Smooth filtered `points`, where `operations[k]` is what led to `points[k]`."""
    size, smoothed = 8 * model.shape.reported_size, list(points)
    first = next((index for index, point in enumerate(points) if point.started), len(points))
    for end in range(len(points) - 1, first, -ROWS_PER_CALL):
        indices = range(end - 1, max(end - ROWS_PER_CALL, first) - 1, -1)
        rows = [
            smoothed[end].state[:size]
            + (points[k + 1].state + _ONE)[: size + 8]
            + make_row(model, points[k].state, operations[k + 1], points[k].t, chained=True)
            for k in indices
        ]
        table = kernel(np.frombuffer(b"".join(rows)).reshape(len(rows), -1))
        if not np.isfinite(table).all():
            raise Invalid("smooth: smoothing this track gave a number that is not finite")
        for k, output in zip(indices, table, strict=True):
            smoothed[k] = points[k]._replace(state=output.tobytes() + points[k].state[size:])
    return smoothed


_ONE = np.ones(1).tobytes()
