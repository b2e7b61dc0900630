"""What people ask of a filter, each with the answer that they expect.

As in `field_cases`, a case runs one seed and gives a figure for which smaller is better. The
watchers were designed on seeds 100 to 109.
"""

from math import inf

import numpy as np
from scipy.signal import lfilter

from prokf.kernels.model import build_model
from prokf.tracks.offline import filter_track
from tests.accuracy.field_cases import bodies, moved
from tests.tracks.support import Track

HOME = np.array([48.0, 11.0])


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
    return {
        "method": method,
        "motion": {"type": "random_walk", "axes": 1, "noise": noise, **(motion or {})},
        "sensors": {"gauge": {"type": "position", "std": std, **sensor}},
    }


def gps_errors(rng, times, scatter, drift, axes=2, drift_time=60):
    """For evenly spaced times."""
    kept = np.exp(-(times[1] - times[0]) / drift_time)
    pushes = drift * rng.normal(size=(len(times), axes))
    pushes[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], pushes, axis=0) + scatter * rng.normal(size=pushes.shape)


def places(offsets):
    east, north = offsets.T
    return moved(HOME, np.hypot(east, north), np.degrees(np.arctan2(east, north)))


def answers(spec, times, values, std=None):
    values = np.reshape(values, (len(times), -1))
    return filter_track(build_model(spec), np.asarray(times, float), values, std=std).answers


def events(found):
    return [event for parts in found for event in parts.get("events", ())]


def stroll(rng, speeds):
    """Offsets at 1 Hz, with bends and a corner about every two minutes."""
    corners = rng.choice([-1.5, 0, 1.5], len(speeds), p=[0.004, 0.992, 0.004])
    course = np.cumsum(corners + 0.02 * rng.normal(size=len(speeds)))
    return np.cumsum(speeds[:, None] * np.column_stack([np.sin(course), np.cos(course)]), 0)


def walk_totals(method, seed, noise=0.1, std=5, drift_time=60):
    rng, times = np.random.default_rng(seed), np.arange(1515.0)
    speeds = 1.4 * ((times < 600) | (times >= 900))
    fixes = places(stroll(rng, speeds) + gps_errors(rng, times, 3, 3, drift_time=drift_time))
    spec = tracker(method, noise, std=std, totals=["distance", "moving_time"])
    found = answers(spec, times, fixes)[-1]["totals"]
    return found["distance"] / speeds.sum() - 1, found["moving_time"] / (speeds > 0).sum() - 1


def distance(method, seed):
    return 100 * abs(walk_totals(method, seed)[0])


def hike_totals(method, seed, noise=0.1, std=5, every=1.0):
    rng, times = np.random.default_rng(seed), np.arange(0, 7200, every)
    height = np.interp(times, [0, 2700, 3300, 7200], [900, 1200, 1200, 550])
    errors = gps_errors(rng, times, 3, 4, axes=3)
    level = places(stroll(rng, np.full(len(times), every)) + errors[:, :2])
    spec = tracker(method, noise, 3, std, totals=["rise", "fall"])
    found = answers(spec, times, np.column_stack([level, height + errors[:, 2]]))[-1]["totals"]
    return found["rise"] / 300 - 1, found["fall"] / 650 - 1


def ascent(method, seed):
    return 100 * np.abs(hike_totals(method, seed)).max()


def _wrong_exits(found, leaves):
    """How many events there are but the one exit, or infinity without that."""
    real = [e for e in events(found) if e["type"] == "exit" and e["t"] >= leaves]
    return len(events(found)) - 1 if real else inf


def fence(method, seed):
    rng, times = np.random.default_rng(seed), np.arange(0, 7500, 12.0)
    offsets = np.outer(45 + 1.4 * np.maximum(times - 7200, 0), [0.6, 0.8])
    spec = tracker(method, 0.1, zones={"yard": {"at": HOME.tolist(), "radius": 50, "dwell": 60}})
    return _wrong_exits(answers(spec, times, places(offsets + gps_errors(rng, times, 3, 4))), 7100)


def threshold(method, seed):
    rng, times = np.random.default_rng(seed), np.arange(0, 7800, 12.0)
    values = 7.8 + 0.01 * np.maximum(times - 7200, 0) + gps_errors(rng, times, 0.12, 0.16, 1)[:, 0]
    spec = gauge(method, 0.001, 0.2) | {"zones": {"cold": {"max": 8, "dwell": 60}}}
    return _wrong_exits(answers(spec, times, values), 7100)


def fuel_jumps(method, seed, noise=0.01, motion=None):
    """Three hours' driving at 25 L an hour, with two stops of ten minutes."""
    rng, times = np.random.default_rng(seed), np.arange(0, 12_000, 10.0)
    is_driving = ~((abs(times - 3900) < 300) | (abs(times - 8100) < 300))
    litres = 200 - np.cumsum(is_driving) * 25 / 360
    litres += np.interp(times, [3720, 3900, 7920, 8160], [0, 150, 150, 125])
    std = np.where(is_driving, 6.0, 1.0)
    spec = gauge(method, noise, 6, {"jumps": {"least": 10}, **(motion or {})})
    found = answers(spec, times, litres + std * rng.normal(size=len(times)), std)
    return [event["size"][0] for event in events(found)]


def fuel(method, seed):
    sizes = fuel_jumps(method, seed)
    return np.abs(np.subtract(sizes, [150, -25])).max() if len(sizes) == 2 else inf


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
    return max(-track.forecast([1.5], None)[0]["mean"][0], 0)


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
