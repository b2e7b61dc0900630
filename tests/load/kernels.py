"""Kernels in this process, against each other and against other libraries."""

import time
from functools import partial
from importlib.util import find_spec

import jax
import numpy as np
from filterpy.kalman import KalmanFilter

from prokf.filters import Gaussian, linear_measurement, linear_transition, make_filter
from prokf.kernels import runtime, step
from prokf.kernels.loop import compile_step
from prokf.kernels.model import build_model
from prokf.kernels.rows import as_matrix
from prokf.record import Kind
from tests.load.report import Report, Rounds

F, H, R = np.eye(4) + np.eye(4, k=2), np.eye(2, 4), 9 * np.eye(2)
Q = 0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
PLANE = {
    "motion": {"type": "constant_velocity", "noise": 0.1},
    "sensors": {"fix": {"type": "position", "std": 3}},
}


def microseconds(function, repeats, steps=1):
    def measure():
        start = time.perf_counter()
        for _ in range(repeats):
            function()
        return (time.perf_counter() - start) / repeats / steps * 1e6

    function()
    return measure


def plane_readings(count):
    """One reading in twenty is an outlier, so the solver's slow path is in the figures."""
    rng, state, positions = np.random.default_rng(0), np.zeros(4), []
    for noise in rng.multivariate_normal(np.zeros(4), Q, count):
        state = F @ state + noise
        positions.append(state[:2])
    return positions + rng.normal(size=(count, 2)) * np.where(rng.random((count, 1)) < 0.05, 60, 3)


def lorenz_case(count):
    rng = np.random.default_rng(0)
    x, states = 8 + rng.normal(size=60), []
    for _ in range(1000 + count):
        x = x + 0.002 * ((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8)
        states.append(x)
    spec = {
        "motion": {"type": "lorenz96", "dim": 60, "dt": 0.002, "Q": 0.002**2},
        "sensors": {"fix": {"type": "position", "R": 5}},
        "initial": {"mean": states[999].tolist(), "cov": 1},
    }
    return spec, states[1000:] + 5**0.5 * rng.normal(size=(count, 60))


def independent_rows(spec, method, readings):
    """The service's kernel, and unchained rows whose states are those of a running track."""
    model = build_model({"initial": {"mean": [0] * 4, "cov": 1}} | spec | {"method": method})
    kernel, rows = compile_step(model.shape), model.blank_rows(len(readings))
    rows["state"], rows["kind"], rows["sensor"], rows["y"] = model.origin, Kind.OBSERVE, 1, readings
    rows["since"], rows["t"] = np.arange(len(rows)), 1 + np.arange(len(rows))
    rows["state"][1:], rows["chained"] = kernel(rows)["point"]["state"][:-1], 0
    return kernel, rows, model.shape


def in_turn(kernel, rows):
    for index in range(len(rows)):
        kernel(rows[index : index + 1])


def compiled(function, *arguments):
    function = jax.jit(function, compiler_options=runtime.compiler_options())
    return lambda: jax.block_until_ready(function(*arguments))


def our_scan(method, F, Q, H, R, readings):
    chosen = make_filter(method)

    def advance(state, y):
        prior = chosen.predict(state, linear_transition(F, Q))
        state, info = chosen.update(prior, linear_measurement(y, H, R))
        return state, (state, info.log_likelihood)

    return jax.lax.scan(advance, Gaussian(np.zeros(4), np.eye(4)), readings)[1]


def dynamax_scan(F, Q, H, R, readings):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    return lgssm_filter(make_lgssm_params(np.zeros(4), np.eye(4), F, Q, H, R), readings)


def with_filterpy(readings):
    kf = KalmanFilter(4, 2)
    kf.F, kf.Q, kf.H, kf.R = F, Q, H, R
    for y in readings:
        kf.predict()
        kf.update(y)


def run(brief):
    report, rounds = Report("In-process", "µs a step"), 1 if brief else 21
    readings = plane_readings(10_000)
    methods = ("kf", "pro") if brief else ("kf", "pro", "auto")
    plane = {method: independent_rows(PLANE, method, readings[:1024]) for method in methods}

    def compare(name, bound, **measurements):
        times = Rounds(rounds, **measurements)
        for label, value in times.medians().items():
            report.figure(f"{name}, {label}", value)
        if bound:
            report.target(f"Kernel, PrO ÷ KF, {name}", times.ratio("pro", "kf"), "≤", bound)
        return times

    calls = {
        m: microseconds(partial(in_turn, k, rows[:300]), 1, 300)
        for m, (k, rows, _) in plane.items()
    }
    compare("one call", 1.5, **calls)
    batches = {m: microseconds(partial(k, rows), 5, 1024) for m, (k, rows, _) in plane.items()}
    batches["filterpy"] = microseconds(partial(with_filterpy, readings[:300]), 1, 300)
    if not brief:
        for method in ("kf", "pro"):
            _, rows, shape = plane[method]
            mapped = compiled(jax.vmap(partial(step.step, shape)), as_matrix(rows))
            batches[f"{method} under vmap"] = microseconds(mapped, 5, 1024)
    if find_spec("simdkalman"):
        from simdkalman import primitives

        means, covs = np.zeros((1024, 4, 1)), np.tile(np.eye(4), (1024, 1, 1))
        batches["simdkalman"] = microseconds(
            lambda: primitives.update(
                *primitives.predict(means, covs, F, Q), H, R, readings[:1024, :, None]
            ),
            5,
            1024,
        )
    times = compare("batch of 1,024", 2.5, **batches)
    report.target("Batched PrO ÷ filterpy's KF, steps/s", times.ratio("filterpy", "pro"), "≥", 10)
    if brief:
        return report

    spec, lorenz_readings = lorenz_case(600)
    lorenz = {method: independent_rows(spec, method, lorenz_readings) for method in ("kf", "pro")}
    compare(
        "Lorenz96 at d = 60",
        3.5,
        **{m: microseconds(partial(k, rows[-30:]), 1, 30) for m, (k, rows, _) in lorenz.items()},
    )

    scans = {
        "kf": partial(our_scan, "kf"),
        "pro": partial(our_scan, "pro"),
        "dynamax": dynamax_scan,
    }
    timed = {
        name: microseconds(compiled(f, F, Q, H, R, readings), 1, 10_000)
        for name, f in scans.items()
    }
    times = compare("scan of 10,000", None, **timed)
    report.target("Our KF scan ÷ dynamax's, time", times.ratio("kf", "dynamax"), "≤", 1)
    return report
