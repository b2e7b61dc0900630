"""A bank of filters that learns how far to trust the model's noise. See docs/method.md.

Members differ in process noise and are mixed by how well they have been predicting, as in an
interacting multiple model filter. All of them share a learned mixture for each sensor's noise.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.filters import drift_floor, kalman, mixture, pro, regions, sensor_noise, stacks
from prokf.filters.base import (
    Filter,
    Gaussian,
    Info,
    Measurement,
    Motion,
    Residual,
    Source,
    Transition,
    chosen,
)
from prokf.filters.linalg import diagonal, matmul, matvec, sandwich, total, whitener

PROCESS_SCALES = (0.1, 1, 4, 20, 100, 1e3, 1e4, 1e5, 1e6, 1e7)
SWITCH_CHANCE = 0.003
"""Per reading, of moving one place along the scales. Each further place costs `SWITCH_DECAY`."""
SWITCH_DECAY = 0.05
START_DECAY = 0.1

FEWER_SCALES = (0.1, 1, 4, 20, 200, 5e3, 2e5, 1e7)
SCALES_WITH_REST = (0, 0.1, 1, 5, 50, 2e3, 1e5, 1e7)
"""A session's bank has eight members, which a CPU takes four at a time."""
STOP_CHANCE, GO_CHANCE, GO_SCALE = 1e-4, 0.002, 50
"""Per reading, of coming to rest, and of leaving it for each member up to `GO_SCALE`."""
FAR_FROM_REST = 80
"""A squared distance at which the chance of rest stops falling, so that it is never 0."""

LOOSE, LOOSENESS_PRICE = 10, 0.25
"""A prediction's variance over the sensor's, and the log density that each e-fold more costs."""

OUTLIER_DEGREES, OUTLIER_WIDTH = 1, 100
NEARER_OUTLIERS = 30
"""A session's width, at which a stretch of multipath passes less often for a manoeuvre."""


class Design(NamedTuple):
    """What a bank is made of. None of it may be traced."""

    scales: tuple[float, ...] = PROCESS_SCALES
    """Each member's factor on the process noise, rising. With 0 first, that member stands still."""
    outlier_width: float = OUTLIER_WIDTH
    """Outliers follow a Student-t with this many times the sensor's variance, and `OUTLIER_WIDTH`
    times the prediction's."""
    positions: int = 0
    """How many states, at the start, stay as they are at rest. The motion's others become 0."""
    calibration: int = 0
    """How many states, at the end, belong to sensors. Their process noise is as stated."""
    sensors: int = 1
    """How many learn a noise of their own. With 1, all readings share it."""
    drift_sources: tuple[int, int] | None = None
    """To watch for drift: the most components that a reading has, and its longest pattern."""
    drifting: tuple[int, ...] = ()
    """The sensors that are known to drift. With that as a state, their innovations hide it."""
    floor: bool = True
    """Whether drift that is watched for gives the covariance a floor."""

    @property
    def stands_still(self) -> bool:
        return self.scales[0] == 0


PLAIN = Design()


class Bank(NamedTuple):
    members: Gaussian  # (members, d) and (members, d, d)
    weights: Array  # (members,)
    sensor: sensor_noise.SensorNoise
    was_outlier: Array  # for each row of `sensor`, whether its last reading was one
    drift: drift_floor.Drift | None


def _neighbours(design: Design) -> np.ndarray:
    """Column j is where member j's weight goes next."""
    scales = np.array(design.scales)
    places = np.arange(len(scales))
    distance = np.abs(places[:, None] - places)
    chances = SWITCH_CHANCE * SWITCH_DECAY ** (distance - 1.0)
    if design.stands_still:
        chances[0] = 0
        # Falling faster than the scales rise, the chances leave a parked prediction narrow.
        chances[1:, 0] = GO_CHANCE * np.minimum(GO_SCALE / scales[1:], 1) ** 1.25
    np.fill_diagonal(chances, 0)
    return chances + np.diag(1 - chances.sum(0))


def could_rest(design: Design, members: Gaussian) -> Array:
    """For each member, from 1 if its rates are 0 to nearly 0 if they surely are not."""
    rates = np.flatnonzero(_roles(design, members.mean.shape[1])[1])
    speeds, variances = members.mean[:, rates], members.cov[:, rates, rates]
    distance = (speeds**2 / jnp.maximum(variances, jnp.finfo(speeds.dtype).tiny)).sum(1)
    return jnp.exp(-0.5 * jnp.minimum(distance, FAR_FROM_REST))


def switching(design: Design, bank: Bank) -> Array:
    """The chance of going from each column's member to each row's."""
    chances = jnp.asarray(_neighbours(design), bank.weights.dtype)
    if design.stands_still:
        # Only what may be at rest already can stop, or every forecast would hedge against a wall.
        identity = np.eye(len(chances), dtype=chances.dtype)
        chances += (identity[:, :1] - identity) * STOP_CHANCE * could_rest(design, bank.members)
    return chances


def _log_scales(design: Design) -> np.ndarray:
    """Standing still counts as a tenth of the least process noise."""
    return np.log([scale or design.scales[1] / 10 for scale in design.scales])


def _copies(state: Gaussian, count: int) -> Gaussian:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), state)


def _roles(design: Design, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which states are the motion's own, and which of those are 0 at rest."""
    is_own = np.arange(size) < size - design.calibration
    return is_own, is_own & (np.arange(size) >= design.positions)


def init(start: Gaussian, design: Design = PLAIN) -> Bank:
    start = jax.tree.map(jnp.asarray, start)
    dtype, drift = start.mean.dtype, None
    weights = START_DECAY ** np.abs(_log_scales(design) / np.log(10))
    if design.stands_still:
        weights[0] = np.exp(-FAR_FROM_REST / 2)  # only readings can show rest
    if design.drift_sources:
        drift = drift_floor.init(len(start.mean), (design.sensors, *design.drift_sources), dtype)
    shares, sensor = weights / weights.sum(), sensor_noise.init(design.sensors, dtype)
    members, was_outlier = _copies(start, len(shares)), jnp.zeros(len(sensor.counts), dtype)
    return Bank(members, jnp.asarray(shares, dtype), sensor, was_outlier, drift)


def estimate(bank: Bank) -> Gaussian:
    return mixture.merged(bank.members, bank.weights)


def floor(bank: Bank) -> Array:
    assert bank.drift is not None
    return drift_floor.floor(bank.drift, sensor_noise.scatter(bank.sensor))


def noise_scale(bank: Bank, design: Design = PLAIN) -> Array:
    return jnp.exp((bank.weights * _log_scales(design).astype(bank.weights.dtype)).sum())


def predict(bank: Bank, transition: Transition, design: Design = PLAIN) -> Bank:
    """The model is linearised once, at the mixture's mean."""
    centre = estimate(bank).mean
    motion, is_own = transition(centre), _roles(design, len(centre))[0]
    factors = np.where(np.outer(is_own, is_own)[..., None], design.scales, 1).astype(centre.dtype)
    noises = motion.noise[..., None] * factors
    each = Motion(motion.mean[:, None], motion.jacobian[..., None], noises)
    return moved(bank, centre, each, design)


def moved(bank: Bank, centre: Array, each: Motion, design: Design) -> Bank:
    """`each` has the members' motions from `centre`, along its last axis."""
    (mean, cov), jacobians = stacks.from_leading(bank.members), each.jacobian
    ahead = each.mean + stacks.matvec(jacobians, mean - centre[:, None])
    if design.stands_still:
        is_own, is_rate = _roles(design, len(centre))
        is_held = is_own[:, None] & (np.array(design.scales) == 0)
        stays = (~is_rate).astype(centre.dtype)
        ahead = jnp.where(is_held, stays[:, None] * mean, ahead)
        jacobians = jnp.where(is_held[:, None], np.diag(stays)[..., None], jacobians)
    cov = stacks.symmetrize(stacks.sandwich(jacobians, cov)) + each.noise
    drift = bank.drift and drift_floor.predict(bank.drift, (jacobians * bank.weights).sum(-1))
    return bank._replace(members=stacks.to_leading(Gaussian(ahead, cov)), drift=drift)


def update(bank: Bank, measurement: Measurement, design: Design = PLAIN) -> tuple[Bank, Info]:
    read, info = weighed(bank, estimate(bank), measurement, design)
    return chosen(measurement.observed.any(), mixed(read, switching(design, read)), bank), info


def mixed(bank: Bank, chances: Array) -> Bank:
    """Column j of `chances` is where member j's weight goes, taking its state along."""
    flows = chances * bank.weights
    weights = flows.sum(1)
    members = mixture.merged(bank.members, flows / weights[:, None])
    return bank._replace(members=members, weights=weights)


def weighed(
    bank: Bank, prior: Gaussian, measurement: Measurement, design: Design, odds: Array | float = 1.0
) -> tuple[Bank, Info]:
    """After a reading, and before the members mix. `prior` is what the bank predicted.

    `odds` are factors on the chance of each kind of reading.
    """
    observed, dtype = measurement.observed, prior.mean.dtype
    residual = measurement.residual_at(prior.mean)
    _, info = kalman.correct(prior, residual, observed)
    white = whitener(residual.noise)
    jacobian, innovation = matmul(white, residual.jacobian), matvec(white, residual.value)
    source = _source(design, measurement)
    drifting = _drifting(design, bank)[source.sensor] if bank.drift else 0.0
    predicted, identity = sandwich(jacobian, prior.cov), jnp.eye(len(observed), dtype=dtype)
    # A curved sensor is poorly linearised under a wide prediction, and needs its worse kinds.
    of_positions = jacobian * (
        np.arange(len(prior.mean)) < design.positions * measurement.is_linear
    )
    hiding = sensor_noise.hiding(diagonal(sandwich(of_positions, prior.cov)).max())
    chances = sensor_noise.chances(bank.sensor, source.sensor, drifting) * odds
    chances = sensor_noise.discernible(chances, hiding)

    # An outlier has the same density under every member, so it favours none of them.
    widths = jnp.where(observed, design.outlier_width / OUTLIER_WIDTH, 1).astype(dtype)
    spread = whitener(predicted + widths * identity)
    log_outlier = total(jnp.log(diagonal(spread)))
    distance = total(matvec(spread, innovation) ** 2)
    log_outlier += kalman.log_tail(distance, observed, OUTLIER_DEGREES, OUTLIER_WIDTH)
    missing = total((~observed).astype(dtype))
    read = mixture.read(
        bank.members, prior.mean, jacobian, innovation, missing, chances, log_outlier
    )
    log_scores = read.log_scores
    if len(observed) < design.positions and not measurement.is_linear:
        # A member loose enough fits any one range, so ranges that disagree would loosen the bank.
        log_scores -= LOOSENESS_PRICE * drifting * jnp.log1p(read.widths / LOOSE)
    weights = bank.weights * jnp.exp(log_scores - log_scores.max())
    weights /= weights.sum()
    kinds = (read.kinds * weights).sum(1)

    # A second outlier in a row may be a real change. PrO widens towards it without leaping.
    # Two sensors' lone outliers may meet by chance, so the sensor's own last must be one too.
    is_outlier = (kinds[-1] > 0.5).astype(dtype)
    was_outlier = bank.was_outlier.at[source.sensor].set(is_outlier).at[-1].set(is_outlier)
    members, converged = lax.cond(
        is_outlier * bank.was_outlier[source.sensor] * bank.was_outlier[-1] > 0,
        lambda: _widened(prior, residual, observed, len(weights)),
        lambda: (read.members, info.converged),
    )

    gain = (read.gains * weights).sum(-1)
    surprise = (1 - kinds[-1]) * matvec(whitener(predicted + identity), innovation)
    assumed = (kinds[:-1] * sensor_noise.SCALES.astype(dtype)).sum() + kinds[-1]
    unseen = hiding / (1 + hiding) * jnp.maximum(1 - assumed, 0)
    drift = bank.drift and drift_floor.update(bank.drift, source, gain, jacobian, surprise, unseen)
    sensor = sensor_noise.learn(bank.sensor, source.sensor, kinds / chances, drifting)
    return Bank(members, weights, sensor, was_outlier, drift), info._replace(converged=converged)


def _source(design: Design, measurement: Measurement) -> Source:
    return measurement.source if design.sensors > 1 else measurement.source._replace(sensor=0)


def next_reading(
    design: Design, bank: Bank, reading: Measurement, level: Array, dimensions: Array
) -> Gaussian:
    """Of every member with every kind of noise. Drift is left out, as the reading will share it."""
    centre = estimate(bank).mean
    _, jacobian, noise = reading.residual_at(centre)
    source, apart = _source(design, reading), bank.members.mean - centre
    own = jacobian @ (bank.members.cov + apart[:, :, None] * apart[:, None]) @ jacobian.T
    chances = sensor_noise.chances(bank.sensor, source.sensor)[:-1]
    covs = (own[:, None] + sensor_noise.SCALES[:, None, None] * noise).reshape(-1, *noise.shape)
    weights = jnp.outer(bank.weights, chances / chances.sum()).ravel()
    # A radius is about the first two components. Otherwise each has an interval of its own.
    variances = jnp.einsum("kii->ik", covs)
    each = jax.vmap(partial(regions.line_variance, level, weights))(variances)
    plane = regions.plane_cov(level, weights, covs, min(2, len(noise)))
    return Gaussian(0 * each, jnp.where(dimensions > 1, plane, jnp.diag(each)))


def _drifting(design: Design, bank: Bank) -> Array:
    assert bank.drift is not None
    is_known = np.isin(np.arange(design.sensors), design.drifting)
    return jnp.where(is_known, 1, drift_floor.suspicion(bank.drift))


def _widened(
    prior: Gaussian, residual: Residual, observed: Array, count: int
) -> tuple[Gaussian, Array]:
    posterior, info = pro.correct(prior, residual, observed)
    return _copies(posterior, count), info.converged


def widening(prior: Gaussian, posterior: Gaussian, measurement: Measurement) -> Array:
    """The share of the posterior by which it is wider than the prior, if it is."""
    growth = total(diagonal(sandwich(whitener(prior.cov), posterior.cov))) / len(prior.mean)
    return jnp.where(growth > 1, 1 - 1 / growth, 0) * posterior.cov


def build(design: Design = PLAIN) -> Filter:
    return Filter(
        partial(init, design=design),
        partial(predict, design=design),
        partial(update, design=design),
        estimate,
        partial(noise_scale, design=design),
        widening,
        floor if design.drift_sources and design.floor else None,
        (lambda bank: bank.weights[0]) if design.stands_still else None,
        next_reading=partial(next_reading, design),
    )
