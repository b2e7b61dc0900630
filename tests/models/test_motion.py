import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from prokf.errors import Invalid
from prokf.kernels.model import build_model
from tests.specs import cruise, walk
from tests.tracks.support import Track


def van_loan(A, density, dt):
    size = len(A)
    block = expm(np.block([[-A, density], [0 * A, A.T]]) * dt)
    F = block[size:, size:].T
    return F, F @ block[:size, size:]


@pytest.mark.parametrize("dt", [1e-3, 0.7, 30])
@pytest.mark.parametrize(
    ("kind", "blocks"), [("random_walk", 1), ("constant_velocity", 2), ("constant_acceleration", 3)]
)
def test_discretisation_is_exact(kind, blocks, dt):
    size, noise = 2 * blocks, [[2, 0.5], [0.5, 1]]
    mean, density = np.arange(1.0, size + 1), np.zeros((size, size))
    density[-2:, -2:] = noise
    F, Q = van_loan(np.eye(size, k=2), density, dt)
    initial = {"mean": mean.tolist(), "cov": 1}
    estimate = Track(
        walk(motion={"type": kind, "axes": 2, "noise": noise}, initial=initial)
    ).predict(dt)
    np.testing.assert_allclose(estimate.mean, F @ mean, rtol=1e-9)
    np.testing.assert_allclose(estimate.cov, F @ F.T + Q, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("rate", [0, 1e-12, 1e-5, 0.0066, 0.0067, -0.8])
def test_coordinated_turn_follows_its_differential_equation(rate):
    def flow(start):
        def slope(_, x):
            return [x[2], x[3], -x[4] * x[3], x[4] * x[2], 0]

        return solve_ivp(slope, (0, 3), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    mean = np.array([1, 2, 3, -4, rate])
    F = np.array([(flow(mean + step) - flow(mean - step)) / 2e-5 for step in 1e-5 * np.eye(5)]).T
    motion = {"type": "coordinated_turn", "noise": 0, "turn_noise": 0}
    estimate = Track(walk(motion=motion, initial={"mean": mean.tolist(), "cov": 1})).predict(3)
    np.testing.assert_allclose(estimate.mean, flow(mean), atol=1e-10)
    np.testing.assert_allclose(estimate.cov, F @ F.T, atol=1e-5)


def test_lorenz96_takes_an_euler_step():
    x = np.random.default_rng(0).normal(size=20)
    motion = {"type": "lorenz96", "dim": 20, "dt": 0.01, "forcing": 8, "Q": 0}
    estimate = Track(walk(motion=motion, initial={"mean": x.tolist(), "cov": 1})).predict()
    slope = [(x[(i + 1) % 20] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(20)]
    np.testing.assert_allclose(estimate.mean, x + 0.01 * np.array(slope))


def test_a_velocity_sensor_reads_the_second_block():
    estimate = Track(cruise(sensors={"log": {"type": "velocity", "std": 1}})).observe([4], 0)
    assert estimate.mean == pytest.approx([0, 2])


RADAR = {
    "motion": {"type": "constant_velocity", "noise": 1},
    "sensors": {"eye": {"type": "radar", "std": [0.3, 0.03, 0.3], "at": [5, 5]}},
}


@pytest.mark.parametrize("method", ["ekf", "pro"])
def test_a_target_on_the_radar_itself(method):
    spec = RADAR | {"method": method, "initial": {"mean": [5, 5, 0, 0], "cov": 100}}
    assert Track(spec).observe([0, 0, 0], 0).mean == [5, 5, 0, 0]
    assert Track(spec).observe([3, np.pi / 2, 0], 0).mean[:2] == pytest.approx([5, 8], abs=0.2)


def test_a_radar_starts_a_track():
    first = Track(RADAR).observe([100, np.pi / 2, -7], 0)
    assert first.mean == pytest.approx([5, 105, 0, -7], abs=1e-9)
    assert np.sqrt(np.diag(first.cov))[[0, 1, 3]] == pytest.approx([3, 0.3, 0.3], rel=1e-3)
    assert np.linalg.eigvalsh(Track(RADAR).observe([0, 0, 0], 0).cov).min() > 0


def test_a_sensor_that_cannot_start_a_track_waits_for_one_that_can():
    sensors = {"fix": {"type": "position", "std": 1}, "far": {"type": "range", "std": 1}}
    track, fresh = (Track(cruise(sensors=sensors, initial=None)) for _ in range(2))
    assert not track.observe([3], 0, sensor="far").started
    both, alone = (each.observe([3], 0, sensor="fix") for each in (track, fresh))
    assert both.mean == pytest.approx(alone.mean)
    assert both.cov[0][0] == pytest.approx(alone.cov[0][0] / 2, rel=0.05)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"motion": "random_walk"}, "motion.noise: this key is required"),
        ({"motion": "strolling"}, "motion: .*'strolling'"),
        ({"motion": {"type": "random_walk", "noise": 1}}, "sensors: this key is required"),
    ],
)
def test_a_bare_type_and_absent_sensors_need_a_motion_with_defaults(spec, message):
    with pytest.raises(Invalid, match=message):
        build_model(spec)


@pytest.mark.parametrize("dt", [1e-3, 3.9, 4.1, 100])
def test_a_velocity_that_decays_is_discretised_exactly(dt):
    noise, drag = [[2, 0.5], [0.5, 1]], np.eye(4, k=2) - np.diag([0, 0, 1, 1]) / 20
    F, Q = van_loan(drag, np.pad(noise, (2, 0)), dt)
    motion = {"type": "constant_velocity", "noise": noise, "time": 20}
    estimate = Track(walk(motion=motion, initial={"mean": [1, 2, 3, 4], "cov": 0})).predict(dt)
    np.testing.assert_allclose(estimate.mean, F @ [1, 2, 3, 4], rtol=1e-9)
    np.testing.assert_allclose(estimate.cov, Q, rtol=1e-8)


def test_only_a_constant_velocity_has_a_time():
    with pytest.raises(Invalid, match=r"motion\.time"):
        build_model(walk(motion={"type": "random_walk", "noise": 1, "time": 5}))
