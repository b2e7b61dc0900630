"""The kernel's part of reacquiring: which readings a track doubts, and which it must reach.

It wraps any method's update. What becomes of a doubted reading is up to `tracks/rivals.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtri

from prokf.filters import Filter, Gaussian, Measurement, iekf, kalman
from prokf.filters.base import map_gaussians
from prokf.filters.linalg import matmul, total, whitener
from prokf.models.base import Layout

YOUNG = 2
"""A track of no more readings than this may rest on a bad one."""
STRICT_CHANCE = 3e-7
"""With two components, NIS passes 30 this often."""
LENIENCE = 13
"""A settled track doubts only so many times that, since its method can absorb less."""
LAG_CHANCE = 1e-3
FAR_WIDER, WIDER = 100.0, 4.0
"""The prediction's variance over the sensor's: at any time, and after missed readings."""
MISSED, GAP = 2.5, 20.0
"""Silence, in usual intervals."""
CAUTION = 10.0
"""The factor on the variance of the first reading after an outage, which is often a poor one."""
FORGETTING = 100.0
"""The factor on a velocity's variance after a gap, across which it was only guessed."""


class Support(NamedTuple):
    """What a track rests on. It ends the state of a track that reacquires."""

    readings: Any
    silence: Any
    """The time since the last of them."""
    interval: Any
    """The usual time between them, or 0 if that is not known."""
    tolerance: Any
    """Recent NIS over its expected value, at least 1, so that understated noise is no outlier."""


class Trial(NamedTuple):
    """What is known of a reading before the update."""

    support: Support
    reach: Array
    """How far from the prediction a position can possibly be."""
    is_believed: Array
    can_place: Array
    """Whether the reading is whole enough to start a rival."""


def review(
    method: Filter,
    layout: Layout,
    before: Any,
    after: Any,
    reading: Measurement,
    nis: Array,
    trial: Trial,
) -> tuple[Any, Array]:
    """The state to keep, given the method's before and after a reading, and if it is doubted."""
    support, size = trial.support, len(reading.observed)
    prior = method.estimate(before)
    residual = reading.residual_at(prior.mean)
    jacobian = matmul(whitener(residual.noise), residual.jacobian)
    width = total(total(matmul(jacobian, prior.cov) * jacobian)) / size
    has_missed = support.silence > MISSED * support.interval
    is_wide = width > jnp.where(has_missed, WIDER, FAR_WIDER)
    lag = kalman.squared_distance(reading.residual_at(method.estimate(after).mean))
    lags = lag > float(chdtri(size, LAG_CHANCE))

    is_young = support.readings <= YOUNG
    limit = float(chdtri(size, STRICT_CHANCE)) * support.tolerance
    is_far = nis > jnp.where(is_young | is_wide, limit, LENIENCE * limit)
    if method.noise_scale is not None:
        # A method that adapts its noise may have found that the thing really went there.
        is_far &= lags | is_young
    is_doubted = is_far | (total(residual.value**2) > trial.reach**2)
    is_doubted &= trial.can_place & ~trial.is_believed

    def reached() -> Any:
        factor = jnp.where(trial.is_believed, jnp.maximum(nis / size, 1), 1)
        stretched = _stretched(layout, 0, factor, prior)
        posterior = iekf.update(stretched, reading)[0]
        weight = jnp.where(has_missed & ~is_young, 1 / CAUTION, 1).astype(nis.dtype)
        wary = kalman.reweighted(
            stretched, reading.residual_at(posterior.mean), reading.observed, weight
        )
        return method.init(Gaussian(posterior.mean, wary.cov))

    # PrO would leave a young track too wide to notice that it rests on a bad reading.
    is_loose = lags | (is_young & (method.noise_scale is None))
    after = lax.cond(
        lags & trial.is_believed | is_loose & is_wide & ~is_far, reached, lambda: after
    )
    if layout.blocks > 1:
        is_gap = (support.silence > GAP * support.interval) & (support.interval > 0)
        factor = jnp.where(is_gap & (width > FAR_WIDER) & trial.can_place, FORGETTING, 1)
        after = map_gaussians(partial(_stretched, layout, 1, factor), after)
    return jax.tree.map(lambda old, new: jnp.where(is_doubted, old, new), before, after), is_doubted


def _stretched(layout: Layout, first_block: int, factor: Array, state: Gaussian) -> Gaussian:
    """With the variance of the motion's vectors, from `first_block` on, times `factor`."""
    block = np.arange(len(state.mean)) // layout.axes
    scale = jnp.where((first_block <= block) & (block < layout.blocks), jnp.sqrt(factor), 1)
    return Gaussian(state.mean, state.cov * (scale[:, None] * scale).astype(state.cov.dtype))


def supported(support: Support, misfit: Array, is_taken: Array) -> Support:
    """After a step. `misfit` is the NIS per component of the position reading, if one is taken."""
    silence, interval, tolerance = support.silence, support.interval, support.tolerance
    usual = interval + (jnp.minimum(silence, 4 * interval) - interval) / 4
    taken = Support(
        support.readings + 1,
        0.0,
        jnp.where(silence == 0, interval, jnp.where(interval == 0, silence, usual)),
        jnp.maximum(tolerance + (jnp.minimum(misfit, 10 * tolerance) - tolerance) / 10, 1),
    )
    return Support(*(jnp.where(is_taken, *pair) for pair in zip(taken, support, strict=True)))
