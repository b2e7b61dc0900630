"""The filter that noise is fitted with: Kalman's, except for readings that look like outliers.

One outlier is skipped, so it leaves no trace in the fit. A second in a row may be a real change,
and gets a PrO update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prokf.filters import kalman, pro
from prokf.filters.base import Filter, Gaussian, Info, Measurement, Transition

TAIL_DEGREES = 2
TAIL_WIDTH = 9.0
"""Outliers follow a Student-t with this many times the predicted variance."""


class Doubted(NamedTuple):
    belief: Gaussian
    was_outlier: Array


def build(outlier_share: Array | float) -> Filter:
    """It scores readings by the mixture. With a share of 0 it is the Kalman filter."""

    def predict(state: Doubted, transition: Transition) -> Doubted:
        return state._replace(belief=kalman.predict(state.belief, transition))

    def update(state: Doubted, measurement: Measurement) -> tuple[Doubted, Info]:
        prior, observed = state.belief, measurement.observed
        residual = measurement.residual_at(prior.mean)
        trusting, info = kalman.correct(prior, residual, observed)
        log_wild = jnp.log(outlier_share) + kalman.log_tail(
            info.nis, observed, TAIL_DEGREES, TAIL_WIDTH
        )
        log_tame = jnp.log1p(-outlier_share) - info.nis / 2
        doubt = jax.nn.sigmoid(log_wild - log_tame)
        is_outlier = doubt > 0.5
        wary = lax.cond(
            is_outlier & (state.was_outlier > 0),
            lambda: pro.correct(prior, residual, observed)[0],
            lambda: prior,
        )
        belief = jax.tree.map(lambda a, b: doubt * a + (1 - doubt) * b, wary, trusting)
        # The peak is scored apart: next to a wild reading's NIS it would be lost in rounding.
        peak = kalman.correct(prior, residual._replace(value=0 * residual.value), observed)[1]
        shape = jnp.logaddexp(log_wild, log_tame)
        state = Doubted(belief, is_outlier.astype(doubt.dtype))
        return state, info._replace(log_likelihood=peak.log_likelihood + shape)

    return Filter(
        lambda start: Doubted(start, jnp.zeros(())),
        predict,
        update,
        lambda state: state.belief,
        lambda state: jnp.ones(()),
    )
