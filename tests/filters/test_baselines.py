import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import least_squares
from scipy.special import digamma, expit

from prokf.filters import (
    METHODS,
    Gaussian,
    linear_measurement,
    linear_transition,
    make_filter,
    measurement,
    smooth_step,
    transition,
)
from tests.filters.paper_algorithm import difference_of_convex
from tests.filters.support import assert_close, linear_update, random_cov, random_problem


def kalman(mean, cov, H, R, y):
    gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + R)
    return mean + gain @ (y - H @ mean), cov - gain @ H @ cov


def wolf_imq(mean, cov, H, R, y, c):
    return kalman(mean, cov, H, R * (1 + np.sum((y - H @ mean) ** 2) / c**2), y)


def wolf_tmd(mean, cov, H, R, y, c):
    v = y - H @ mean
    return (mean, cov) if v @ np.linalg.solve(R, v) > c**2 else kalman(mean, cov, H, R, y)


def inverse_wishart(mean, cov, H, R, y, nu):
    m, P = mean, cov
    for _ in range(500):
        r = y - H @ m
        m, P = kalman(mean, cov, H, (nu * R + np.outer(r, r) + H @ P @ H.T) / (nu + 1), y)
    return m, P


def bernoulli(mean, cov, H, R, y, alpha, beta):
    z = 1.0
    for _ in range(500):
        m, P = kalman(mean, cov, H, R / z, y) if z > 1e-7 else (mean, cov)
        r = y - H @ m
        z = expit(digamma(alpha + z) - digamma(beta + 2 - z) - r @ np.linalg.solve(R, r) / 2)
    return m, P


@pytest.mark.parametrize("rule", [wolf_imq, wolf_tmd, inverse_wishart, bernoulli])
def test_follows_its_rule_and_scores_like_kalman(rule):
    rng = np.random.default_rng(0)
    for surprise in [0, 0.3, 1, 3, 10, 1000]:
        problem = random_problem(rng, 4, 2, surprise)
        posterior, info = linear_update(rule.__name__)(*problem)
        assert info.converged
        assert_close(*posterior, *rule(*problem, **METHODS[rule.__name__].defaults), 1e-5)
        assert info.nis == pytest.approx(linear_update("kf")(*problem)[1].nis)


@pytest.mark.parametrize(("d", "p"), [(4, 2), (5, 3), (15, 14)])
def test_kf_and_its_smoother_agree_with_filterpy(d, p):
    rng, kf = np.random.default_rng(d), make_filter("kf")
    mean, cov, H, R, _ = random_problem(rng, d, p)
    F, Q = rng.normal(size=(d, d)) / np.sqrt(d), random_cov(rng, d)
    theirs = KalmanFilter(d, p)
    theirs.x, theirs.P, theirs.F, theirs.Q, theirs.H, theirs.R = mean, cov, F, Q, H, R
    move = linear_transition(F, Q)
    step = jax.jit(lambda state, y: kf.update(kf.predict(state, move), linear_measurement(y, H, R)))
    states = [Gaussian(mean, cov)]
    for y in rng.normal(size=(20, p)):
        theirs.predict()
        theirs.update(y)
        state, info = step(states[-1], y)
        assert_close(*state, theirs.x, theirs.P, 1e-9)
        assert info.log_likelihood == pytest.approx(theirs.log_likelihood)
        states.append(state)

    means, covs, *_ = theirs.rts_smoother(*map(np.array, zip(*states, strict=True)))
    back, later = jax.jit(lambda state, later: smooth_step(state, move, later)), states[-1]
    for k in reversed(range(20)):
        later = back(states[k], later)
        assert_close(*later, means[k], covs[k], 1e-9)


def test_the_ekf_equals_the_kf_on_a_linear_model():
    rng, ekf = np.random.default_rng(1), make_filter("ekf")
    mean, cov, H, R, y = random_problem(rng, 4, 2)
    F, G, J = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(2, 2))

    @jax.jit
    def step(state):
        prior = ekf.predict(state, transition(lambda x, e: F @ x + G @ e, R, additive=False))
        return ekf.update(prior, measurement(y, lambda x, e: H @ x + J @ e, R, additive=False))[0]

    expected = kalman(F @ mean, F @ cov @ F.T + G @ R @ G.T, H, J @ R @ J.T, y)
    assert_close(*step(Gaussian(mean, cov)), *expected, 1e-9)


def polar(x):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


PRIOR = Gaussian(np.array([3.0, 1.0]), np.array([[1.0, 0.3], [0.3, 2.0]]))
NOISE, READING = np.diag([0.3, 0.02]), np.array([4.5, 0.9])


def nonlinear_update(name):
    update = make_filter(name).update
    return jax.jit(lambda prior: update(prior, measurement(READING, polar, NOISE)))(PRIOR)


def test_iekf_finds_the_posterior_mode():
    white = np.linalg.inv(np.linalg.cholesky(PRIOR.cov))

    def misfit(x):
        return np.r_[white @ (x - PRIOR.mean), (READING - polar(x)) / np.sqrt(np.diag(NOISE))]

    best = least_squares(misfit, PRIOR.mean, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    posterior, info = nonlinear_update("iekf")
    assert_close(*posterior, best.x, np.linalg.inv(best.jac.T @ best.jac))
    np.testing.assert_allclose(info.innovation, READING - polar(PRIOR.mean))


def test_ekf_pro_agrees_with_the_papers_algorithm():
    def linearize(m):
        r = np.hypot(*m)
        return READING - np.array(polar(m)), np.array([m / r, [-m[1] / r**2, m[0] / r**2]])

    posterior, info = nonlinear_update("pro")
    assert info.converged
    assert_close(*posterior, *difference_of_convex(*PRIOR, linearize, NOISE), 2e-5)


@pytest.mark.parametrize("name", METHODS)
def test_small_updates_call_no_lapack(name):
    problem = random_problem(np.random.default_rng(2), 6, 3)
    assert "custom_call" not in linear_update(name).lower(*problem).as_text()


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="unknown method 'ukf'"):
        make_filter("ukf")
    with pytest.raises(ValueError, match="not \\['nu'\\]"):
        make_filter("wolf_imq", nu=3)
