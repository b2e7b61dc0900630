"""The numerics of `series`, against SciPy's matrix exponential and statsmodels' smoother."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from prokf.filters.base import chosen
from prokf.filters.series import (
    changes,
    cycles,
    dynamics,
    learning,
    outliers,
    reading,
    scale,
    smoother,
)
from prokf.filters.series import state as states
from prokf.filters.series.dynamics import CORE, Parameters

HARMONICS = cycles.Harmonics(np.array([86400.0, 86400, 44712]), np.array([1.0, 2, 1]))
SETTINGS = states.Settings(HARMONICS, HARMONICS, 1e100)


def exact(p, steps):
    """F and Q by Van Loan's method, over a short step that is then doubled."""
    rates = np.diag([0, -1 / dynamics.SLOPE_TIME, -1 / p.swing_time, -1 / p.push_time])
    rates[0, 1] = rates[2, 3] = 1
    density, doublings = np.diag([p.level, p.slope, p.swing, p.push]), int(np.log2(1 + steps))
    blocks = expm(np.block([[-rates, density], [0 * rates, rates.T]]) * steps / 2**doublings)
    matrix = blocks[CORE:, CORE:].T
    noise = matrix @ blocks[:CORE, CORE:]
    for _ in range(doublings):
        matrix, noise = matrix @ matrix, matrix @ noise @ matrix.T + noise
    return matrix, noise


@pytest.mark.parametrize("steps", [0, 1e-4, 0.3, 1, 40, 1e4, 1e6])
def test_transition_is_the_matrix_exponential(steps):
    transition, rng = jax.jit(dynamics.transition), np.random.default_rng(0)
    for nearness in (None, 0, 1e-9, 1e-4) * 5:
        logs = np.clip(learning.START + 2 * rng.normal(size=8), learning.LOWEST, learning.HIGHEST)
        logs[6] = logs[6] if nearness is None else logs[5] + nearness
        parameters = Parameters(*np.exp(logs))
        (matrix, noise), expected = transition(parameters, 1.0 * steps), exact(parameters, steps)
        np.testing.assert_allclose(matrix, expected[0], rtol=1e-7, atol=1e-12)
        deviations = np.sqrt(expected[1].diagonal())
        assert (np.abs(noise - expected[1]) <= 1e-6 * np.outer(deviations, deviations)).all()


@pytest.fixture
def held_still(monkeypatch):
    monkeypatch.setattr(learning, "LONGEST_STEP", 1e-200)
    monkeypatch.setattr(outliers, "ORDINARY", 1e100)
    monkeypatch.setattr(scale, "RECENT_SHARE", 0.0)
    monkeypatch.setattr(changes, "TRUSTED_READINGS", 0.0)
    monkeypatch.setattr(reading, "DRIFT_DOUBT", 0.0)
    monkeypatch.setattr(reading, "INTERVAL_READINGS", 1e15)


def filtered_and_smoothed(start, gaps, values):
    def forwards(state, row):
        state = states.predict(SETTINGS, state, row[0])
        updated, _ = reading.update(SETTINGS, state, row[1], jnp.zeros(()))
        state = chosen(jnp.isnan(row[1]), state, updated)
        return state, state.trace

    def backwards(adjoint, pair):
        adjoint = smoother.step_back(SETTINGS, adjoint, *pair)
        return adjoint, smoother.smoothed(SETTINGS, adjoint, pair[1], 1.0)

    _, traces = jax.lax.scan(forwards, start, (gaps, values))
    pairs = jax.tree.map(lambda a: a[1:], traces), jax.tree.map(lambda a: a[:-1], traces)
    _, smoothed = jax.lax.scan(backwards, smoother.nothing(len(start.mean)), pairs, reverse=True)
    return traces.value, jax.vmap(partial(states.spread_of, SETTINGS))(traces), *smoothed


def test_with_the_learning_held_still_it_is_statsmodels_filter_and_smoother(held_still):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    rng, interval, size = np.random.default_rng(1), 1800.0, CORE + 6
    gaps = interval * rng.choice([0.2, 1, 1, 3, 100], 200) * rng.uniform(0.9, 1.1, 200)
    times = gaps.cumsum()
    values = 3 * np.sin(times / 13751) + rng.normal(size=200).cumsum() / 3 + rng.normal(size=200)
    values[rng.random(200) < 0.15] = np.nan
    start = states.start(SETTINGS, jnp.ones(()), jnp.ones(()))
    start = start._replace(
        trace=start.trace._replace(readings=jnp.array(1e15), interval=jnp.array(interval)),
        cov=start.cov + np.diag(np.arange(size) >= CORE),
        scale=start.scale._replace(usual=jnp.ones(())),
    )
    value, variance, smoothed, left = jax.jit(filtered_and_smoothed)(start, gaps, values)

    parameters = Parameters(*np.exp(learning.START))
    change = np.diag(cycles.variances(HARMONICS, parameters, jnp.array(interval))[1])
    matrices, noises = np.tile(np.eye(size), (200, 1, 1)), gaps[:, None, None] / interval * change
    for k, gap in enumerate(gaps):
        matrices[k, :CORE, :CORE], noises[k, :CORE, :CORE] = exact(parameters, gap / interval)
    angles = 2 * np.pi * times[:, None] * [1 / 86400, 2 / 86400, 1 / 44712]
    design = np.hstack([np.tile([1, 0, 1, 0], (200, 1)), np.cos(angles), np.sin(angles)])
    reference = KalmanSmoother(1, size, tolerance=0)
    reference.bind(values)
    reference["design"], reference["obs_cov"] = design.T[None].copy(), [[parameters.noise]]
    reference["transition"] = np.roll(matrices, -1, 0).transpose(1, 2, 0).copy()
    reference["state_cov"] = np.roll(noises, -1, 0).transpose(1, 2, 0).copy()
    reference["selection"] = np.eye(size)
    first = matrices[0]
    reference.initialize_known(
        first @ np.array(start.mean), first @ np.array(start.cov) @ first.T + noises[0]
    )
    run = reference.smooth()

    close = partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-8)
    close(value, np.einsum("ki,ik->k", design, run.filtered_state))
    close(variance, np.einsum("ki,ijk,kj->k", design, run.filtered_state_cov, design))
    close(smoothed, np.einsum("ki,ik->k", design, run.smoothed_state)[:-1])
    expected = np.einsum("ki,ijk,kj->k", design, run.smoothed_state_cov, design)
    close(left * variance[:-1], expected[:-1])


def test_a_trial_forecast_is_a_prediction():
    state = states.start(SETTINGS, jnp.ones(()), jnp.ones(()))
    rng, zero = np.random.default_rng(2), jnp.zeros(())
    root = rng.normal(size=state.cov.shape)
    state = state._replace(
        trace=state.trace._replace(readings=zero + 500, interval=zero + 600, clock=zero + 3e5),
        mean=rng.normal(size=len(root)),
        cov=root @ root.T,
        scale=state.scale._replace(recent=zero + 9, usual=zero + 3),
    )

    @jax.jit
    def both(steps):
        later = states.predict(SETTINGS, state, 600 * steps)
        spread = states.spread_of(SETTINGS, later.trace) + states.noise_of(later, zero, steps)
        return states.trial(SETTINGS, state, zero, steps), (later.trace.value, jnp.sqrt(3 * spread))

    for steps in (4.0, 256.0):
        np.testing.assert_allclose(*both(steps), rtol=1e-9)
