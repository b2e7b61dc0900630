"""The smoother as a kernel. Its rows run backwards in time, each chained to the one before.

in:   the next smoothed state | the noise scale | the row of the step between them
out:  the smoothed state
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.engine import step
from prokf.engine.kernel import Kernel, RowLoop
from prokf.engine.model import Model
from prokf.engine.shape import Shape, StoredState
from prokf.engine.stepping import make_row
from prokf.errors import Invalid
from prokf.filters import Gaussian, Motion, smooth_step
from prokf.models import frames
from prokf.models.geodesy import Chart
from prokf.store.record import Operation, Point

ROWS_PER_CALL = 512


def _smooth_row(shape: Shape, row: Array) -> Array:
    size, layout = shape.reported_size, shape.layout
    later, later_geo = shape.unpack_reported(row[:size])
    scale, row = row[size], row[size + 1 :]
    filtered, geo = shape.unpack_reported(row[:size])
    work, _ = step.unpack(shape, row)
    transition = shape.motion.transition(work.numbers.motion, work.header[0], work.u)
    if shape.geodetic:
        here, there = Chart(geo[:2]), Chart(later_geo[:2])
        filtered = frames.at_position(filtered, 0.0)
        later = frames.rotated(layout, later, there.rotation_to(here))
        later = frames.at_position(later, here.offset_of(there))

    motion = transition(filtered.mean)
    still = Motion(filtered.mean, jnp.eye(layout.size), jnp.zeros_like(filtered.cov))
    moved = motion._replace(noise=scale * motion.noise)
    motion = jax.tree.map(partial(jnp.where, work.header[1] != 0), moved, still)
    later = Gaussian(later.mean - frames.whole_turns(layout, later.mean - motion.mean), later.cov)
    smoothed = smooth_step(filtered, lambda _: motion, later)
    smoothed = Gaussian(smoothed.mean - frames.whole_turns(layout, smoothed.mean), smoothed.cov)

    stored = StoredState(smoothed, geo, None)
    if shape.geodetic:
        smoothed, place = frames.recentred(layout, smoothed, smoothed.mean[:2], geo[:2])
        stored = step.describe_place(shape, smoothed, place, geo)
    return shape.pack_reported(stored)


def compile_smoother(shape: Shape) -> Kernel:
    lead = shape.reported_size + 1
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
            + (points[k + 1].state[size : size + 8] or _ONE)
            + make_row(model, points[k], operations[k + 1], points[k].t, chained=True)
            for k in indices
        ]
        table = kernel(np.frombuffer(b"".join(rows)).reshape(len(rows), -1))
        if not np.isfinite(table).all():
            raise Invalid("smooth: smoothing this track gave a number that is not finite")
        for k, output in zip(indices, table, strict=True):
            smoothed[k] = points[k]._replace(state=output.tobytes() + points[k].state[size:])
    return smoothed


_ONE = np.ones(1).tobytes()
