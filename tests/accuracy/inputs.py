"""Sensors and motions that need more than a model and a noise, as cases for `questions`."""

from functools import partial
from math import inf
from operator import or_

import numpy as np

from tests.accuracy.field_cases import OF_VALUES, Case, bodies, metres, moved
from tests.tracks.support import Track

HOME = np.array([48.0, 11.0])
WITH_SERIES = (*OF_VALUES, "series")


def tracker(method, noise, axes=2, std=5, **more):
    """With the method `moving`, that motion and no noise."""
    motion = {"type": "constant_velocity", "noise": noise}
    return {
        "method": "auto" if method == "moving" else method,
        "frame": "wgs84",
        "motion": ({"type": "moving"} if method == "moving" else motion) | {"axes": axes},
        "sensors": {"gps": {"type": "position", "std": std}},
        **more,
    }


def gauge(method, noise, std, motion=None, **sensor):
    """With the method `series`, that motion, and neither noise nor std."""
    if method == "series":
        sensors = {"gauge": {"type": "position", **sensor}}
        return {"motion": {"type": "series", **(motion or {})}, "sensors": sensors}
    return {
        "method": method,
        "motion": {"type": "random_walk", "axes": 1, "noise": noise, **(motion or {})},
        "sensors": {"gauge": {"type": "position", "std": std, **sensor}},
    }


def places(offsets):
    east, north = offsets.T
    return moved(HOME, np.hypot(east, north), np.degrees(np.arctan2(east, north)))


def _means(estimates, index=0):
    return np.array([estimate.mean[index] for estimate in estimates])


def cruising(method, noise, std, **sensor):
    return gauge(method, noise, std, {"type": "constant_velocity"}, **sensor)


def counter(kind, method, seed):
    """The worst error of the rate, through wraps or restarts and two lone zeros."""
    rng, times = np.random.default_rng(seed), 15.0 * np.arange(300)
    counts = rng.uniform(0, 2**32) + np.cumsum(15 * 6e6 * rng.normal(1, 0.05, len(times)))
    if kind is True:
        for restart in (80, 200):
            counts[restart:] -= counts[restart] - rng.uniform(0, 15 * 6e6)
    else:
        counts %= kind["wraps"]
    counts[[50, 150]] = 0
    found = Track(cruising(method, 1e10, 1e4, counter=kind)).observe_many(bodies(times, counts))
    return 100 * np.abs(_means(found, 1)[5:] / 6e6 - 1).max()


def never_negative(method, seed):
    """The mean while the truth is 0, or infinity if any estimate is negative."""
    rng, times = np.random.default_rng(seed), np.arange(1000.0)
    truth = np.maximum(40 * np.sin(times / 50) - 20, 0)
    track = Track(gauge(method, 0.3, 2, {"min": 0}) | {"history": 1000})
    means = _means(track.observe_many(bodies(times, truth + 2 * rng.normal(size=len(times)))))
    is_sound = min(means.min(), _means(track.history(smooth=True)).min()) >= 0
    return means[truth == 0].mean() if is_sound else inf


def shrinking_box(method, seed):
    rng, times = np.random.default_rng(seed), np.arange(30) / 30
    track = Track(gauge(method, 100, 2, {"type": "constant_velocity", "min": 0}))
    track.observe_many(bodies(times, 160 - 100 * times + 2 * rng.normal(size=len(times))))
    return max(0, -track.forecast([1.5], None)[0]["mean"][0])


def on_change(method, seed):
    rng, track = np.random.default_rng(seed), Track(gauge(method, 10, 15, on_change=True))
    track.observe_many(bodies(5 * np.arange(61), np.r_[rng.normal(2000, 15, 60), 0]))
    return abs(track.predict(60.0).mean[0])


def tilt_spec(method, **sensor):
    motion = {
        "type": "expression",
        "states": ["tilt", "bias"],
        "controls": ["gyro"],
        "next": {"tilt": "tilt + (gyro - bias) * dt"},
        "Q": [0.05, 1e-4],
    }
    sensors = {"gravity": {"type": "expression", "outputs": ["tilt"], "std": 2, **sensor}}
    initial = {"mean": [0, 0], "cov": [100, 1], "t": 0}
    return {"method": method, "motion": motion, "sensors": sensors, "initial": initial}


def lying_sensor(method, seed):
    rng, times = np.random.default_rng(seed), np.arange(1, 2001) / 50
    truth = 20 * np.sin(times)
    gyro = np.diff(truth, prepend=0) * 50 + rng.normal(0.5, 1, len(times))
    read = truth + 15 * (times % 10 > 8) * rng.choice([-1, 1]) + rng.normal(0, 2, len(times))
    sent = [body | {"u": [u]} for body, u in zip(bodies(times, read), gyro.tolist(), strict=True)]
    found = Track(tilt_spec(method, longest_fault=3)).observe_many(sent)
    return np.abs(_means(found) - truth)[50:].max()


def uncertain_times(method, seed):
    """How often the 95% ellipse misses the place at the time that was stamped."""
    rng, times = np.random.default_rng(seed), 5.0 * np.arange(600)
    course = rng.uniform(0, 2 * np.pi)
    velocity = 230 * np.array([np.sin(course), np.cos(course)])
    fixes = np.outer(times + rng.normal(0, 0.4, len(times)), velocity)
    spec = cruising(method, 1, 10, time_std=0.4)
    spec["motion"]["axes"] = 2
    found = Track(spec).observe_many(bodies(times, fixes + rng.normal(0, 10, fixes.shape)))
    errors = np.array([estimate.mean[:2] for estimate in found]) - np.outer(times, velocity)
    covs = np.array([estimate.cov for estimate in found])[:, :2, :2]
    return 100 * np.mean(np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covs), errors) > 5.991)


def regression_spec(method):
    return {
        "method": method,
        "motion": {"type": "random_walk", "axes": 2, "noise": [1e-5, 1e-4]},
        "sensors": {
            "line": {"type": "linear", "H": [[1, 1]], "std": 0.5},
            "formula": {
                "type": "expression",
                "params": {"price": 1},
                "outputs": ["x * price + y"],
                "std": 0.5,
            },
        },
        "initial": {"mean": [0, 0], "cov": 100, "t": 0},
    }


def regression(method, seed):
    """The RMS one-step error, by whichever of `params` and `H` does worse."""
    rng, days = np.random.default_rng(seed), np.arange(1, 501)
    prices = (50 * np.exp(np.cumsum(rng.normal(0, 0.01, len(days))))).tolist()
    slopes = 1.5 + np.cumsum(rng.normal(0, 0.003, len(days)))
    sent, errors = bodies(days, rng.normal(slopes * prices + 2, 0.5)), []
    for own in (
        [{"sensor": "formula", "params": {"price": price}} for price in prices],
        [{"sensor": "line", "H": [[price, 1]]} for price in prices],
    ):
        found = Track(regression_spec(method)).observe_many(list(map(or_, sent, own)))
        errors.append(np.sqrt(np.mean([estimate.innovation[0] ** 2 for estimate in found[20:]])))
    return max(errors)


def beacons(method, seed):
    """The RMS error of a walk among them."""
    rng, times = np.random.default_rng(seed), np.arange(1.0, 301)
    sites = 8.0 * np.array(list(np.ndindex(8, 6)))
    truth = [28, 20] + [22, 14] * np.sin(np.outer(times, [0.04, 0.055]) + rng.uniform(0, 7, 2))
    sent = []
    for t, place in zip(times.tolist(), truth, strict=True):
        ranges = np.hypot(np.linalg.norm(sites - place, axis=1), 1.5)
        for k in ranges.argsort()[:5]:
            y, site = rng.normal(-59 - 20 * np.log10(ranges[k]), 5), sites[k].tolist()
            sent.append({"t": t, "y": y, "params": dict(zip(("bx", "by"), site, strict=True))})
    sensor = {"type": "expression", "params": {"bx": 0, "by": 0}, "std": 5}
    sensor["outputs"] = ["-59 - 10 * log10((x - bx)**2 + (y - by)**2 + 2.25)"]
    spec = {
        "method": method,
        "motion": {"type": "constant_velocity", "noise": 0.02},
        "sensors": {"radio": sensor},
        "initial": {"mean": [*truth[0].round(-1).tolist(), 0, 0], "cov": [25, 25, 1, 1], "t": 0},
    }
    found = np.array([estimate.mean[:2] for estimate in Track(spec).observe_many(sent)[4::5]])
    return np.sqrt(np.mean(((found - truth)[30:] ** 2).sum(1)))


CHARGES = [0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
VOLTS = [3.0, 3.25, 3.4, 3.5, 3.6, 3.66, 3.71, 3.77, 3.85, 3.93, 4.01, 4.1, 4.2]


def battery(method, seed):
    """The worst error of the charge after ten minutes, with a current that is read 2% high."""
    rng, times = np.random.default_rng(seed), np.arange(10.0, 6000, 10)
    amps = np.where(rng.random(len(times) // 6 + 1) < 0.15, 5, 0.3).repeat(6)[: len(times)]
    truth = 0.95 - np.cumsum(amps) * 10 / 3600 / 3
    volts = rng.normal(np.interp(truth, CHARGES, VOLTS) - 0.05 * amps, 0.01)
    motion = {"type": "expression", "states": ["soc"], "controls": ["amps"], "Q": 1e-8}
    motion["next"] = {"soc": "soc - amps * dt / 3600 / 3"}
    sensor = {"type": "expression", "outputs": ["ocv(soc) - 0.05 * amps"], "std": 0.01}
    sensor |= {"params": {"amps": 0}, "tables": {"ocv": np.c_[CHARGES, VOLTS].tolist()}}
    initial = {"mean": [0.7], "cov": 0.1, "t": 0}
    spec = {"method": method, "motion": motion, "sensors": {"volts": sensor}, "initial": initial}
    own = [{"u": [read], "params": {"amps": read}} for read in (1.02 * amps).tolist()]
    found = Track(spec).observe_many(list(map(or_, bodies(times, volts), own)))
    return 100 * np.abs(_means(found) - truth)[60:].max()


def long_gap(method, seed):
    """The larger of the RMS error of 30 forecasts a day ahead, and their std, in km."""
    rng, times = np.random.default_rng(seed), np.arange(0, 31 * 86400, 1800.0)
    course = np.cumsum(rng.normal(0, np.sqrt(2 * 1800 / 10800), len(times)))
    truth = places(np.cumsum(0.7 * 1800 * np.column_stack([np.sin(course), np.cos(course)]), 0))
    spec = tracker(method, 0.7**2 / 10800, std=50)
    spec["motion"]["time"] = 10800
    track, errors, stds = Track(spec), [], []
    sent = bodies(
        times, moved(truth, rng.rayleigh(50, len(times)), rng.uniform(0, 360, len(times)))
    )
    for day in range(30):
        track.observe_many(sent[48 * day : 48 * (day + 1)])
        (ahead,) = track.forecast([86400], None)
        place = np.array([[ahead["geo"]["lat"], ahead["geo"]["lon"]]])
        errors.append(metres(place, truth[None, 48 * day + 95])[0])
        stds.append(np.sqrt(ahead["cov"][0][0]))
    return max(np.sqrt(np.mean(np.square(errors))), np.median(stds)) / 1000


CASES = [
    Case("Regression, by `params` and `H`", "one-step error", 0.7, regression),
    Case("48 beacons, by `params`", "m", 3, beacons),
    Case("A battery, by `tables` and `params`", "% of charge", 1.5, battery),
    Case("A counter that wraps", "% of the rate", 25, partial(counter, {"wraps": 2**32})),
    Case("A counter that restarts", "% of the rate", 25, partial(counter, True)),
    Case(
        "A concentration with `min` 0", "on average while it is 0", 0.9, never_negative, WITH_SERIES
    ),
    Case("A shrinking box, forecast", "px below 0", 0, shrinking_box),
    Case("0 W and silence, with `on_change`", "W", 45, on_change, WITH_SERIES),
    Case("Tilt in pushes, with `longest_fault`", "°", 4, lying_sensor),
    Case("230 m/s, with `time_std`", "% outside the 95% ellipse", 12, uncertain_times),
    Case("A seal a day ahead, with `time`", "km of error and std", 60, long_gap),
]
