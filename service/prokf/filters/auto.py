"""A bank of filters that learns how far to trust the model's noise. See docs/method.md.

Members differ in process noise and are mixed by how well they have been predicting, as in an
interacting multiple model filter. All of them share a learned mixture for the sensor's noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.filters import kalman, pro, sensor_noise
from prokf.filters.base import Filter, Gaussian, Info, Measurement, Residual, Transition
from prokf.filters.linalg import (
    diagonal,
    diagonal_matrix,
    matmul,
    matvec,
    sandwich,
    symmetrize,
    total,
    whitener,
)

PROCESS_SCALES = np.array([0.1, 1, 4, 20, 100, 1e3, 1e4, 1e5, 1e6, 1e7])
SWITCH_CHANCE = 0.003
"""Per reading, of moving one place along the scales. Each further place costs `SWITCH_DECAY`."""
SWITCH_DECAY = 0.05
START_DECAY = 0.1

OUTLIER_DEGREES, OUTLIER_WIDTH = 1, 100


class Bank(NamedTuple):
    members: Gaussian  # (members, d) and (members, d, d)
    weights: Array  # (members,)
    sensor: sensor_noise.SensorNoise
    was_outlier: Array


def _switching() -> np.ndarray:
    places = np.arange(len(PROCESS_SCALES))
    distance = np.abs(places[:, None] - places)
    chances = np.where(distance > 0, SWITCH_CHANCE * SWITCH_DECAY ** (distance - 1.0), 0)
    return chances + np.diag(1 - chances.sum(1))


def _copies(state: Gaussian) -> Gaussian:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(PROCESS_SCALES), *x.shape)), state)


def _merged(members: Gaussian, weights: Array) -> Gaussian:
    """The mean and covariance of a mixture."""
    # Relative to one member, members that agree add exactly nothing, however far from 0 they are.
    offsets = members.mean - members.mean[0]
    shift = total(offsets.T * weights)
    spread = offsets - shift
    covs = members.cov + spread[:, :, None] * spread[:, None]
    return Gaussian(members.mean[0] + shift, total(covs.T * weights))


def init(start: Gaussian) -> Bank:
    start = jax.tree.map(jnp.asarray, start)
    dtype = start.mean.dtype
    weights = START_DECAY ** np.abs(np.log10(PROCESS_SCALES))
    shares = jnp.asarray(weights / weights.sum(), dtype)
    return Bank(_copies(start), shares, sensor_noise.init(dtype), jnp.zeros((), dtype))


def estimate(bank: Bank) -> Gaussian:
    return _merged(bank.members, bank.weights)


def noise_scale(bank: Bank) -> Array:
    return jnp.exp(total(bank.weights * np.log(PROCESS_SCALES).astype(bank.weights.dtype)))


def predict(bank: Bank, transition: Transition) -> Bank:
    """The model is linearised once, at the mixture's mean."""
    centre = estimate(bank).mean
    motion = transition(centre)

    def move(member: tuple[Gaussian, Array]) -> Gaussian:
        (mean, cov), scale = member
        moved = symmetrize(sandwich(motion.jacobian, cov) + scale * motion.noise)
        return Gaussian(motion.mean + matvec(motion.jacobian, mean - centre), moved)

    scales = jnp.asarray(PROCESS_SCALES, centre.dtype)
    return bank._replace(members=lax.map(move, (bank.members, scales)))


def update(bank: Bank, measurement: Measurement) -> tuple[Bank, Info]:
    prior, observed = estimate(bank), measurement.observed
    dtype = prior.mean.dtype
    residual = measurement.residual_at(prior.mean)
    _, info = kalman.correct(prior, residual, observed)
    white = whitener(residual.noise)
    jacobian, innovation = matmul(white, residual.jacobian), matvec(white, residual.value)

    # An outlier has the same density under every member, so it favours none of them.
    spread = whitener(sandwich(jacobian, prior.cov) + jnp.eye(len(observed), dtype=dtype))
    log_outlier = total(jnp.log(diagonal(spread)))
    log_outlier += kalman.log_tail(info.nis, observed, OUTLIER_DEGREES, OUTLIER_WIDTH)
    log_kinds = jnp.log(sensor_noise.chances(bank.sensor))
    missing = total((~observed).astype(dtype))

    def read(member: Gaussian) -> tuple[Gaussian, Array, Array]:
        own = innovation - matvec(jacobian, member.mean - prior.mean)
        return _read(member, jacobian, own, missing, log_kinds, log_outlier)

    members, kinds, log_scores = lax.map(read, bank.members)
    weights = jax.nn.softmax(jnp.log(bank.weights) + log_scores)
    kinds = total(kinds.T * weights)

    # A second outlier in a row may be a real change. PrO widens towards it without leaping.
    is_outlier = kinds[-1] > 0.5
    members, converged = lax.cond(
        is_outlier & (bank.was_outlier > 0),
        lambda: _widened(prior, residual, observed),
        lambda: (members, info.converged),
    )

    flows = jnp.asarray(_switching(), dtype) * weights
    weights = total(flows)
    members = lax.map(lambda shares: _merged(members, shares), flows / weights[:, None])
    sensor = sensor_noise.learn(bank.sensor, kinds)
    updated = Bank(members, weights, sensor, is_outlier.astype(dtype))
    updated = jax.tree.map(lambda new, old: jnp.where(observed.any(), new, old), updated, bank)
    return updated, info._replace(converged=converged)


def _widened(prior: Gaussian, residual: Residual, observed: Array) -> tuple[Gaussian, Array]:
    posterior, info = pro.correct(prior, residual, observed)
    return _copies(posterior), info.converged


def _read(
    member: Gaussian,
    jacobian: Array,
    innovation: Array,
    missing: Array,
    log_kinds: Array,
    log_outlier: Array,
) -> tuple[Gaussian, Array, Array]:
    """One member's update for a whitened reading, the chance of each kind, and its log score."""
    jacobian, cross, a, u = pro.diagonalize(member.cov, jacobian, innovation)
    scales = sensor_noise.SCALES.astype(a.dtype)
    precision = 1 / (a[:, None] + scales)  # (p, scales)
    pulls = u[:, None] * precision
    misfit = total((u[:, None] * pulls - jnp.log(precision)).T) - missing * np.log(scales)
    log_joint = log_kinds + jnp.append(-0.5 * misfit, log_outlier)
    log_score = jax.nn.logsumexp(log_joint)
    kinds = jnp.exp(log_joint - log_score)
    usable, outlier = kinds[:-1], kinds[-1]

    # The mixture of one Kalman update per kind is itself one, plus the spread of their means.
    shrink, pull = total(precision * usable), total(pulls * usable)
    noise = diagonal_matrix(shrink * (total(precision * scales * usable) + outlier))
    apart = (pulls - pull[:, None]) * jnp.sqrt(usable)
    noise += matmul(apart, apart.T) + outlier * pull[:, None] * pull
    cov = kalman.joseph(
        member.cov, shrink[:, None] * cross, shrink[:, None] * jacobian, cross.T, noise
    )
    return Gaussian(member.mean + matvec(cross.T, pull), cov), kinds, log_score


def widening(prior: Gaussian, posterior: Gaussian, measurement: Measurement) -> Array:
    """The share of the posterior by which it is wider than the prior, if it is."""
    growth = total(diagonal(sandwich(whitener(prior.cov), posterior.cov))) / len(prior.mean)
    return jnp.where(growth > 1, 1 - 1 / growth, 0) * posterior.cov


def build() -> Filter:
    return Filter(init, predict, update, estimate, noise_scale, widening)
