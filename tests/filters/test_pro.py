import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prokf.filters import Gaussian, linear_measurement, linear_transition, make_filter, pro_solver
from tests.filters.paper_algorithm import difference_of_convex
from tests.filters.support import VECTORS, assert_close, linear_update, problem_of, random_problem

pro, kf = linear_update("pro"), linear_update("kf")
SHAPES = [(1, 1), (4, 2), (2, 3), (6, 3)]


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: case["name"])
def test_exact_vectors(case):
    posterior, info = pro(*problem_of(case))
    assert info.converged
    assert_close(*posterior, case["posterior_mean"], np.array(case["posterior_cov"]), 1e-8)


@pytest.mark.parametrize("surprise", [0, 1, 10])
@pytest.mark.parametrize(("d", "p"), [*SHAPES, (14, 13)])
def test_agrees_with_the_papers_algorithm(d, p, surprise):
    mean, cov, H, R, y = random_problem(np.random.default_rng(d), d, p, surprise)
    R = R + H @ cov @ H.T / 10  # the paper's rounds crawl when the prior is diffuse
    expected = difference_of_convex(mean, cov, lambda m: (y - H @ m, H), R)
    assert_close(*pro(mean, cov, H, R, y)[0], *expected, 2e-5)


@pytest.mark.parametrize(("d", "p"), SHAPES)
def test_moves_less_than_one_sigma_and_is_more_cautious_than_kalman(d, p):
    rng = np.random.default_rng(1)
    for _ in range(200):
        problem = random_problem(rng, d, p, 10 ** rng.uniform(-1, 3))
        (ours, our_info), (theirs, their_info) = pro(*problem), kf(*problem)
        steps = [np.array(state.mean) - problem[0] for state in (ours, theirs)]
        our_step, their_step = (step @ np.linalg.solve(problem[1], step) for step in steps)
        assert our_step < 1
        assert our_step <= their_step * (1 + 1e-9)
        assert np.linalg.eigvalsh(ours.cov - theirs.cov).min() > -1e-10 * np.abs(ours.cov).max()
        np.testing.assert_allclose(our_info[1:3], their_info[1:3], rtol=1e-9)


@pytest.mark.parametrize(("d", "p"), SHAPES)
def test_units_change_nothing_else(d, p):
    rng = np.random.default_rng(2)
    for _ in range(50):
        mean, cov, H, R, y = random_problem(rng, d, p, 10 ** rng.uniform(-1, 2))
        state, reading = 10 ** rng.uniform(-6, 6, d), 10 ** rng.uniform(-6, 6, p)
        square = np.outer(state, state)
        H_scaled, R_scaled = reading[:, None] * H / state, R * np.outer(reading, reading)
        scaled, _ = pro(mean * state, cov * square, H_scaled, R_scaled, y * reading)
        assert_close(scaled.mean / state, scaled.cov / square, *pro(mean, cov, H, R, y)[0], 1e-8)


def test_a_missing_component_is_the_smaller_problem():
    mean, cov, H, R, y = random_problem(np.random.default_rng(3), 2, 3, 5)
    masked, masked_info = pro(mean, cov, H, R, np.array([np.nan, y[1], np.nan]))
    smaller, smaller_info = pro(mean, cov, H[1:2], R[1:2, 1:2], y[1:2])
    assert_close(*masked, *smaller, 1e-9)
    assert masked_info.log_likelihood == pytest.approx(smaller_info.log_likelihood)


def test_a_state_known_exactly_stays_so():
    mean, _, H, R, y = random_problem(np.random.default_rng(4), 4, 2, 100)
    posterior, info = pro(mean, np.zeros((4, 4)), H, R, y)
    assert info.converged
    np.testing.assert_array_equal(posterior.mean, mean)
    np.testing.assert_array_equal(posterior.cov, 0)


@pytest.mark.parametrize("p", [1, 2, 3, 6, 14])
def test_solver_converges_across_scales(p):
    rng, shape = np.random.default_rng(p), (3000, p)
    a = 10 ** rng.uniform(-8, 8, shape) * (rng.random(shape) > 0.05)
    u = rng.normal(size=shape) * 10 ** rng.uniform(-1, 6, (3000, 1)) * (rng.random(shape) > 0.05)
    u[::2] *= np.sqrt(1 + a[::2])
    assert jax.lax.map(lambda problem: pro_solver.solve(*problem), (a, u)).converged.all()


def test_solver_says_when_its_quadrature_is_out_of_range():
    assert not jax.jit(pro_solver.solve)(np.ones(3), np.full(3, 1e30)).converged


def test_a_million_steps_stay_symmetric_and_positive_definite():
    rng, chosen = np.random.default_rng(5), make_filter("pro")
    transition = linear_transition(np.eye(4) + 0.1 * np.eye(4, k=2), np.diag([0, 0, 1e-3, 1e-3]))

    def step(state, y):
        reading = linear_measurement(y, np.eye(2, 4), np.diag([1e-4, 10.0]))
        state, info = chosen.update(chosen.predict(state, transition), reading)
        return state, (state.cov, info.converged)

    readings = rng.standard_t(1.5, (1_000_000, 2))
    _, (covs, converged) = jax.lax.scan(step, Gaussian(jnp.zeros(4), 1e8 * jnp.eye(4)), readings)
    covs = np.asarray(covs)
    assert converged.all()
    assert (covs == covs.transpose(0, 2, 1)).all()
    assert (np.diagonal(np.linalg.cholesky(covs), axis1=1, axis2=2) > 0).all()


@pytest.mark.timeout(120, method="thread")
def test_a_large_batch_passes_the_vectors_and_does_not_deadlock():
    cases = [case for case in VECTORS if np.shape(case["H"]) == (4, 4)]
    problems = [problem_of(cases[k % len(cases)]) for k in range(4096)]
    posterior, _ = jax.jit(jax.vmap(pro))(*map(np.stack, zip(*problems, strict=True)))
    for k in range(0, 4096, 101):
        case = cases[k % len(cases)]
        expected = case["posterior_mean"], np.array(case["posterior_cov"])
        assert_close(posterior.mean[k], posterior.cov[k], *expected)
