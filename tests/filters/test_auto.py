import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal, multivariate_t

from prokf.filters import Gaussian, auto, linear_measurement, linear_transition, sensor_noise
from tests.filters.support import assert_close, random_problem
from tests.specs import readings, walk
from tests.tracks.support import Track


@pytest.mark.parametrize("surprise", [0.1, 2, 30])
def test_one_step_is_the_mixture_written_out(surprise):
    mean, cov, H, R, y = random_problem(np.random.default_rng(0), 3, 2, surprise)

    @jax.jit
    def step():
        bank = auto.predict(
            auto.init(Gaussian(mean, cov)), linear_transition(np.eye(3), 1e-3 * cov)
        )
        return bank, auto.estimate(auto.update(bank, linear_measurement(y, H, R))[0])

    bank, ours = step()
    v, parts, chances = y - H @ mean, [], np.array(sensor_noise.chances(bank.sensor))
    wide = auto.OUTLIER_WIDTH * (H @ np.array(auto.estimate(bank).cov) @ H.T + R)
    for weight, factor in zip(bank.weights, auto.PROCESS_SCALES, strict=True):
        P = cov * (1 + 1e-3 * factor)
        for count, scale in zip(chances, sensor_noise.SCALES, strict=False):
            S = H @ P @ H.T + scale * R
            gain = P @ H.T @ np.linalg.inv(S)
            parts.append(
                (
                    weight * count * multivariate_normal.pdf(v, cov=S),
                    mean + gain @ v,
                    P - gain @ H @ P,
                )
            )
        parts.append((weight * chances[-1] * multivariate_t.pdf(v, shape=wide, df=1), mean, P))
    weights, means, covs = map(np.array, zip(*parts, strict=True))
    expected = np.average(means, 0, weights)
    assert_close(
        *ours,
        expected,
        np.average(covs, 0, weights) + np.cov(means.T, aweights=weights, ddof=0),
        1e-9,
    )


def test_it_reports_the_noise_that_it_favours():
    path = 10 * np.random.default_rng(1).normal(size=200).cumsum()
    assert 20 < Track(walk("auto")).observe_many(readings(*enumerate(path)))[-1].noise_scale < 500


@pytest.mark.parametrize("size", [1e3, 1e25])
def test_a_spike_is_ignored_and_a_real_shift_is_followed(size):
    estimates = Track(walk("auto")).observe_many(
        readings(*enumerate([0] * 20 + [size, 0, 0] + [size] * 12))
    )
    assert max(abs(estimate.mean[0]) for estimate in estimates[:24]) < 1
    assert estimates[-1].mean[0] == pytest.approx(size, rel=0.01)
