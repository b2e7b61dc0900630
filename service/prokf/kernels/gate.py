"""The outlier gate: which readings a track doubts, and which it must move all the way to.

This is the kernel's part of reacquiring, and it wraps any method's update. On the host,
`tracks/stepping/rivals.py` deals with a doubted reading.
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

YOUNG_READINGS = 2
"""A track of no more readings than this is young: it may rest on a bad one."""
STRICT_CHANCE = 3e-7
"""The chance that a good reading exceeds the gate's NIS limit, which is 30 for two components."""
SETTLED_LIMIT_FACTOR = 13
"""The factor on that limit if the track is not young and its prediction is not wide, since its
method can then absorb smaller outliers."""
LAG_CHANCE = 1e-3
"""An updated estimate lags if the sensor's noise puts a reading so far from it this rarely."""
OUTAGE_INTERVALS = 2.5
"""A silence of more than this many usual intervals is an outage."""
WIDE_AFTER_OUTAGE = 4.0
"""After an outage, a prediction counts as wide above this many times the sensor's variance."""
OUTAGE_NOISE_FACTOR = 10.0
"""The factor on the variance of the first reading after an outage, which is often a poor one."""
GAP_INTERVALS = 20.0
"""A silence of more than this many usual intervals is a gap."""
GAP_VELOCITY_FACTOR = 100.0
"""The factor on a velocity's variance after a gap, across which it was only guessed."""
FAST_TRAVEL_STDS = 100.0
"""A thing that travels this many of the sensor's standard deviations between readings is fast. If
it then misses the prediction by less than it travelled, it has turned."""
REACH_STDS = 3.0
"""What noise may add to a distance, in RMS errors of the reading and the last estimate together."""


class Support(NamedTuple):
    """The readings that a track rests on, stored at the end of its state if it reacquires."""

    readings: Any
    """How many readings the track has taken."""
    silence: Any
    """The time since the last of them."""
    interval: Any
    """The usual time between them, or 0 if that is not known."""
    tolerance: Any
    """Recent NIS over its expected value, at least 1, so that understated noise is no outlier."""
    spread: Any
    """The summed variance of the position, just after the last of them."""


class Trial(NamedTuple):
    """What the gate knows of a reading before the update."""

    support: Support
    reach: Array
    """How far a position can possibly be from where the track took its last reading."""
    is_believed: Array
    """Whether the host has said to follow the reading even if it would be doubted."""
    can_place: Array
    """Whether the reading gives enough of a position to start a rival track."""


def review(
    method: Filter,
    layout: Layout,
    before: Any,
    after: Any,
    reading: Measurement,
    nis: Array,
    trial: Trial,
) -> tuple[Any, Array]:
    """Judge a reading, and return the state to keep and whether the reading is doubted.

    `before` and `after` are the method's state around its update. A doubted reading leaves
    `before`. If the update fell short of a reading that must be followed, it is done again as an
    iterated Kalman update.
    """
    support = trial.support
    size = len(reading.observed)
    prior = method.estimate(before)
    adapts = method.noise_scale is not None
    residual = reading.residual_at(prior.mean)
    jacobian = matmul(whitener(residual.noise), residual.jacobian)
    # The prediction's variance over the sensor's, averaged over the reading's components.
    width = total(total(matmul(jacobian, prior.cov) * jacobian)) / size
    is_outage = support.silence > OUTAGE_INTERVALS * support.interval
    is_wide = width > jnp.where(is_outage, WIDE_AFTER_OUTAGE, HIDING_WIDTH)
    lag = kalman.squared_distance(reading.residual_at(method.estimate(after).mean))
    lags = lag > float(scipy.special.chdtri(size, LAG_CHANCE))

    is_young = support.readings <= YOUNG_READINGS
    limit = float(scipy.special.chdtri(size, STRICT_CHANCE)) * support.tolerance
    is_far = nis > jnp.where(is_young | is_wide, limit, SETTLED_LIMIT_FACTOR * limit)
    coasted = matvec(residual.jacobian, _coasted(layout, prior, support.silence))
    is_past_reach = total((residual.value + coasted) ** 2) > trial.reach**2
    is_believed = trial.is_believed
    if adapts:
        # A method that adapts its noise may have found that the thing really went there.
        is_far &= lags | is_young & ~is_wide
        # But after a long straight it takes a turn for an outlier.
        miss = kalman.squared_distance(residual)
        travel = kalman.squared_distance(residual._replace(value=coasted))
        is_turn = (support.silence >= SPARSE) & (travel > jnp.maximum(miss, FAST_TRAVEL_STDS**2))
        is_believed |= is_turn & lags & ~is_past_reach
    is_doubted = (is_far | is_past_reach) & trial.can_place & ~is_believed

    def reached() -> Any:
        factor = jnp.where(is_believed, jnp.maximum(nis / size, 1), 1)
        stretched = _stretched(layout, 0, factor, prior)
        posterior = iekf.update(stretched, reading)[0]
        weight = jnp.where(is_outage & ~is_young, 1 / OUTAGE_NOISE_FACTOR, 1).astype(nis.dtype)
        wary = kalman.reweighted(
            stretched, reading.residual_at(posterior.mean), reading.observed, weight
        )
        is_gap = (support.silence > GAP_INTERVALS * support.interval) & (support.interval > 0)
        rate_factor = jnp.where(is_gap, GAP_VELOCITY_FACTOR, 1)
        return method.init(_stretched(layout, 1, rate_factor, Gaussian(posterior.mean, wary.cov)))

    # Under a wide prediction PrO stays far wider than the sensor, even when it is on the reading.
    must_reach = is_wide & ~is_far & (lags | (not adapts))
    after = lax.cond(lags & is_believed | must_reach, reached, lambda: after)
    return chosen(is_doubted, before, after), is_doubted


def _coasted(layout: Layout, prior: Gaussian, silence: Array) -> Array:
    """Return how far the velocity has carried the prediction since the last reading."""
    shift = np.eye(layout.size, k=layout.axes) * (np.arange(layout.size) < layout.axes)[:, None]
    return matvec(jnp.asarray(shift * (layout.blocks > 1), prior.mean.dtype), prior.mean) * silence


def _stretched(layout: Layout, first_block: int, factor: Array, state: Gaussian) -> Gaussian:
    """Multiply the variance of the motion's vectors by `factor`, from `first_block` on.

    Block 0 is the position, and block 1 the velocity.
    """
    block = np.arange(len(state.mean)) // layout.axes
    scale = jnp.where((first_block <= block) & (block < layout.blocks), jnp.sqrt(factor), 1)
    return Gaussian(state.mean, state.cov * (scale[:, None] * scale).astype(state.cov.dtype))


def updated_support(support: Support, misfit: Array, is_taken: Array) -> Support:
    """Return the support after a step, which changes only if a position reading was taken.

    `misfit` is that reading's NIS per component.
    """
    silence, interval, tolerance = support.silence, support.interval, support.tolerance
    taken = Support(
        support.readings + 1,
        0.0,
        jnp.where(silence == 0, interval, usual_interval(interval, silence)),
        jnp.maximum(tolerance + (jnp.minimum(misfit, 10 * tolerance) - tolerance) / 10, 1),
        support.spread,
    )
    return Support(*(jnp.where(is_taken, *pair) for pair in zip(taken, support, strict=True)))
