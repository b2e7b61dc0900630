import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from prokf.filters import (
    Gaussian,
    linear_measurement,
    linear_transition,
    make_filter,
    measurement,
    transition,
    unscented,
)
from tests.filters.support import assert_close, random_problem


def swing(x, xp=jnp):
    return xp.stack([x[0] + 0.1 * x[1], x[1] - xp.sin(x[0]) / x[2], x[2]])


def look(x, xp=jnp):
    return xp.stack([x[2] * xp.sin(x[0]), xp.hypot(x[1], 1)])


def test_with_kalmans_update_it_is_filterpys_ukf():
    Q, R, method = np.diag([1e-3, 1e-2, 1e-4]), np.diag([0.01, 0.04]), unscented(make_filter("kf"))
    points = MerweScaledSigmaPoints(3, alpha=1, beta=2, kappa=0)
    ukf = UnscentedKalmanFilter(3, 2, 1, lambda x: look(x, np), lambda x, _: swing(x, np), points)
    state = Gaussian(np.array([1.0, 0, 2]), np.diag([0.5, 0.3, 0.1]) + 0.02)
    ukf.x, ukf.P, ukf.Q, ukf.R = *state, Q, R

    @jax.jit
    def step(state, y):
        return method.update(method.predict(state, transition(swing, Q)), measurement(y, look, R))

    for y in np.random.default_rng(0).normal([1, 1.2], 0.2, (20, 2)):
        state, info = step(state, y)
        ukf.predict()
        # filterpy would reuse the points from before the process noise was added.
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
        ukf.update(y)
        assert_close(*state, ukf.x, ukf.P, 1e-9)
        assert info.log_likelihood == pytest.approx(ukf.log_likelihood)


@pytest.mark.parametrize("name", ["pro", "auto"])
def test_a_linear_model_gives_what_the_jacobian_does(name):
    mean, cov, H, R, y = random_problem(np.random.default_rng(1), 2, 1, 3)
    F, plain = np.array([[1, 0.5], [0, 0.9]]), make_filter(name)

    def step(method):
        state = method.predict(method.init(Gaussian(mean, cov)), linear_transition(F, 0.1 * cov))
        reading = linear_measurement(y, H, R)._replace(is_linear=method is plain)
        return method.estimate(method.update(state, reading)[0])

    ours, expected = jax.jit(lambda: (step(unscented(plain)), step(plain)))()
    assert_close(*ours, *expected, 1e-9)


def test_sigma_points_on_both_sides_of_a_bearings_cut():
    method = unscented(make_filter("kf"))

    @jax.jit
    def update(side, y):
        reading = measurement(y, lambda x: jnp.arctan2(x[1:], x[:1]), jnp.eye(1) / 100, angles=(0,))
        return method.update(Gaussian(side * jnp.array([10.0, 0]), jnp.eye(2)), reading)[0]

    east, west = update(1, np.array([0.05])), update(-1, np.array([0.05 - np.pi]))
    assert_close(-west.mean, west.cov, *east, 1e-9)
