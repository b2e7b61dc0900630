"""The kernel's part of reacquiring: which readings a track doubts, and which it must reach.

It wraps any method's update. `tracks/stepping/rivals.py` deals with a doubted reading.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from prokf.filters import Filter, Gaussian, Measurement, iekf, kalman
from prokf.filters.base import chosen
from prokf.filters.ladder import SPARSE, usual_interval
from prokf.filters.linalg import matmul, matvec, total, whitener
from prokf.filters.sensor_noise import HIDING_WIDTH
from prokf.models.layout import Layout

YOUNG = 2
"""A track of no more readings than this may rest on a bad one."""
STRICT_CHANCE = 3e-7
"""With two components, NIS passes 30 this often."""
LENIENCE = 13
"""A settled track doubts only so many times that, since its method can absorb less."""
LAG_CHANCE = 1e-3
MISSED, WIDER = 2.5, 4.0
"""After a silence of so many usual intervals, a prediction is wide at so many times the sensor's
variance."""
CAUTION = 10.0
"""The factor on the variance of the first reading after an outage, which is often a poor one."""
GAP, FORGETTING = 20.0, 100.0
"""After so many usual intervals, the factor on a velocity's variance, as it was only guessed."""
FAST = 100.0
"""In the sensor's std: so far from one report to the next, a lesser miss is a turn."""
REACH_STDS = 3.0
"""Times the RMS error of a reading and of the last estimate: what noise may add to a distance."""


class Support(NamedTuple):
    """What a track rests on. It ends the state of a track that reacquires."""

    readings: Any
    silence: Any
    """The time since the last of them."""
    interval: Any
    """The usual time between them, or 0 if that is not known."""
    tolerance: Any
    """Recent NIS over its expected value, at least 1, so that understated noise is no outlier."""
    spread: Any
    """The summed variance of the position, just after the last of them."""


class Trial(NamedTuple):
    """What is known of a reading before the update."""

    support: Support
    reach: Array
    """How far a position can possibly be from where the track took its last reading."""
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
    prior, adapts = method.estimate(before), method.noise_scale is not None
    residual = reading.residual_at(prior.mean)
    jacobian = matmul(whitener(residual.noise), residual.jacobian)
    width = total(total(matmul(jacobian, prior.cov) * jacobian)) / size
    has_missed = support.silence > MISSED * support.interval
    is_wide = width > jnp.where(has_missed, WIDER, HIDING_WIDTH)
    lag = kalman.squared_distance(reading.residual_at(method.estimate(after).mean))
    lags = lag > float(scipy.special.chdtri(size, LAG_CHANCE))

    is_young = support.readings <= YOUNG
    limit = float(scipy.special.chdtri(size, STRICT_CHANCE)) * support.tolerance
    is_far = nis > jnp.where(is_young | is_wide, limit, LENIENCE * limit)
    coasted = matvec(residual.jacobian, _coasted(layout, prior, support.silence))
    is_past_reach = total((residual.value + coasted) ** 2) > trial.reach**2
    is_believed = trial.is_believed
    if adapts:
        # A method that adapts its noise may have found that the thing really went there.
        is_far &= lags | is_young & ~is_wide
        # But after a long straight it takes a turn for an outlier.
        miss, travel = (
            kalman.squared_distance(residual._replace(value=v)) for v in (residual.value, coasted)
        )
        is_turn = (support.silence >= SPARSE) & (travel > jnp.maximum(miss, FAST**2))
        is_believed |= is_turn & lags & ~is_past_reach
    is_doubted = (is_far | is_past_reach) & trial.can_place & ~is_believed

    def reached() -> Any:
        factor = jnp.where(is_believed, jnp.maximum(nis / size, 1), 1)
        stretched = _stretched(layout, 0, factor, prior)
        posterior = iekf.update(stretched, reading)[0]
        weight = jnp.where(has_missed & ~is_young, 1 / CAUTION, 1).astype(nis.dtype)
        wary = kalman.reweighted(
            stretched, reading.residual_at(posterior.mean), reading.observed, weight
        )
        is_gap = (support.silence > GAP * support.interval) & (support.interval > 0)
        guessed = jnp.where(is_gap, FORGETTING, 1)
        return method.init(_stretched(layout, 1, guessed, Gaussian(posterior.mean, wary.cov)))

    # Under a wide prediction PrO stays far wider than the sensor, even when it is on the reading.
    must_reach = is_wide & ~is_far & (lags | (not adapts))
    after = lax.cond(lags & is_believed | must_reach, reached, lambda: after)
    return chosen(is_doubted, before, after), is_doubted


def _coasted(layout: Layout, prior: Gaussian, silence: Array) -> Array:
    """How far its velocity has carried the prediction since the last reading."""
    shift = np.eye(layout.size, k=layout.axes) * (np.arange(layout.size) < layout.axes)[:, None]
    return matvec(jnp.asarray(shift * (layout.blocks > 1), prior.mean.dtype), prior.mean) * silence


def _stretched(layout: Layout, first_block: int, factor: Array, state: Gaussian) -> Gaussian:
    """With the variance of the motion's vectors, from `first_block` on, times `factor`."""
    block = np.arange(len(state.mean)) // layout.axes
    scale = jnp.where((first_block <= block) & (block < layout.blocks), jnp.sqrt(factor), 1)
    return Gaussian(state.mean, state.cov * (scale[:, None] * scale).astype(state.cov.dtype))


def supported(support: Support, misfit: Array, is_taken: Array) -> Support:
    """After a step. `misfit` is the NIS per component of the position reading, if one is taken."""
    silence, interval, tolerance = support.silence, support.interval, support.tolerance
    taken = Support(
        support.readings + 1,
        0.0,
        jnp.where(silence == 0, interval, usual_interval(interval, silence)),
        jnp.maximum(tolerance + (jnp.minimum(misfit, 10 * tolerance) - tolerance) / 10, 1),
        support.spread,
    )
    return Support(*(jnp.where(is_taken, *pair) for pair in zip(taken, support, strict=True)))
