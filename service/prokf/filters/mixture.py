"""The arithmetic of `auto`'s members: merging them, and a reading whose noise is a mixture."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import stacks
from prokf.filters.base import Gaussian
from prokf.filters.linalg import SMALL
from prokf.filters.sensor_noise import SCALES
from prokf.filters.stacks import matmul, matvec, transposed


class Read(NamedTuple):
    """Apart from in `members`, the members run along the last axis."""

    members: Gaussian
    kinds: Array  # (kinds, members) the chance of each, given the member
    log_scores: Array  # (members,)
    gains: Array  # (d, p, members)
    widths: Array  # (members,) the predicted reading's variance, over the sensor's


def merged(members: Gaussian, weights: Array) -> Gaussian:
    """The mean and covariance of a mixture, or of one for each row of `weights`."""
    count, size = members.mean.shape
    # Relative to one member, members that agree add exactly nothing, however far from 0 they are.
    offsets = members.mean - members.mean[0]
    shift = weights @ offsets
    apart = offsets.T - shift[..., None]
    weighted = apart * weights[..., None, :]
    spread = (weighted[..., :, None, :] * apart[..., None, :, :]).sum(-1)
    within = weights @ members.cov.reshape(count, size * size)
    return Gaussian(members.mean[0] + shift, within.reshape(spread.shape) + spread)


def read(
    members: Gaussian,
    centre: Array,
    jacobian: Array,
    innovation: Array,
    missing: Array,
    chances: Array,
    log_outlier: Array,
) -> Read:
    """Each member's update for a whitened reading, whose innovation is relative to `centre`."""
    mean, cov = stacks.from_leading(members)
    jacobian = jacobian[..., None]
    # As in `pro.diagonalize`, each member turns the reading so that H P Hᵀ = diag(a).
    rotation = stacks.eigenvectors(stacks.sandwich(jacobian, cov))
    u = matvec(rotation, innovation[:, None] - matvec(jacobian, mean - centre[:, None]))
    jacobian = matmul(rotation, jacobian)
    cross = matmul(jacobian, cov)
    a = jnp.maximum((cross * jacobian).sum(1), 0)

    scales = jnp.asarray(SCALES, a.dtype)[:, None]
    precision = 1 / (a[:, None] + scales)  # (p, scales, members)
    pulls = u[:, None] * precision
    misfit = (u[:, None] * pulls).sum(0) - missing * jnp.log(scales)
    kinds, log_scores = _weighed(precision, misfit, chances, log_outlier)
    usable, outlier = kinds[:-1], kinds[-1]

    # The mixture of one Kalman update per kind is itself one, plus the spread of their means.
    shrink, pull = matvec(precision, usable), matvec(pulls, usable)
    own = shrink * (matvec(precision, scales * usable) + outlier)
    apart = pulls - pull[:, None]
    noise = jnp.where(np.eye(len(a), dtype=bool)[..., None], own, 0)
    noise += matmul(apart * usable, transposed(apart)) + outlier * pull[:, None] * pull

    lever, gain = transposed(cross), transposed(cross) * shrink
    reduced = cov - matmul(gain, cross)  # Joseph's form, as in `kalman.joseph`
    error = matmul(lever, noise) - matmul(reduced, transposed(jacobian)) * shrink
    posterior = Gaussian(
        mean + matvec(lever, pull), stacks.symmetrize(reduced + matmul(error, cross))
    )
    gains = matmul(gain, rotation)
    return Read(stacks.to_leading(posterior), kinds, log_scores, gains, a.mean(0))


def _weighed(
    precision: Array, misfit: Array, chances: Array, log_outlier: Array
) -> tuple[Array, Array]:
    """The chance of each kind of reading, and the log density, for each member."""
    exponent, heights = -0.5 * misfit, chances[:-1, None]
    if len(precision) > SMALL:
        exponent += 0.5 * jnp.log(precision).sum(0)
    else:
        # Logarithms are slow. Relative to the widest kind's, the product cannot underflow.
        exponent += 0.5 * jnp.log(precision[:, -1]).sum(0)
        heights *= jnp.sqrt(precision / precision[:, -1:]).prod(0)
    peak = jnp.maximum(exponent.max(0), log_outlier)
    outlier = chances[-1] * jnp.exp(log_outlier - peak)
    joint = jnp.concatenate([heights * jnp.exp(exponent - peak), outlier[None]])
    score = joint.sum(0)
    return joint * (1 / score), peak + jnp.log(score)
