"""What people ask of a filter, each with the answer that they expect.

As in `field_cases`, a case runs one seed and gives a figure for which smaller is better. The
watchers were designed on seeds from 100.
"""

from math import inf

import numpy as np
from scipy.signal import lfilter

from prokf.kernels.model import build_model
from prokf.tracks.offline import filter_track
from tests.accuracy import inputs
from tests.accuracy.field_cases import Case, metres
from tests.accuracy.inputs import HOME, gauge, places, tracker
from tests.accuracy.truth import Recording
from tests.pages import markdown_table
from tests.tracks.support import Track


def gps_errors(rng, times, scatter, drift, axes=2, drift_time=60):
    """For evenly spaced times."""
    kept = np.exp(-(times[1] - times[0]) / drift_time)
    pushes = drift * rng.normal(size=(len(times), axes))
    pushes[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], pushes, axis=0) + scatter * rng.normal(size=pushes.shape)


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


WITH_MOVING = ("pro", "auto", "moving")
CASES = [
    Case("A walk with a stop", "% of `distance`", 8, distance, WITH_MOVING),
    Case("A hike, by GPS height", "% of `rise` and `fall`", 20, ascent, WITH_MOVING),
    Case("Parked 5 m inside a fence", "events but the `exit`", 0, fence, WITH_MOVING),
    Case("A value at a threshold", "events but the `exit`", 0, threshold),
    Case("Refuelling and theft", "L, of the only two `jump`s", 5, fuel),
    *inputs.CASES,
]
DRIVES = {
    "Designed on": ("phone_opensky1", "spp_nagoya"),
    "Held out": ("phone_downtown1", "phone_elevated1", "spp_nagoya_velocity"),
}


def drive(recording, method):
    """The error of `distance`, as a share of the truth's path where that is known."""
    spec = recording.spec | {"method": method, "totals": ["distance"], "history": 0}
    if method == "moving":
        spec |= {"method": "auto", "motion": "moving"}
    found = Track(spec).observe_many(recording.observations)
    steps = np.diff([estimate.totals["distance"] for estimate in found])
    true_steps = metres(recording.truth[:-1], recording.truth[1:])
    return steps[np.isfinite(true_steps)].sum() / np.nansum(true_steps) - 1


def worst_of(case, method, seeds):
    """The worst figure, in bold where that is past the limit."""
    figures = [case.run(method, seed) for seed in seeds]
    worst, misses = max(figures), sum(figure > case.limit for figure in figures)
    text = "fails" if worst == inf else f"{worst:,.0f}" if worst >= 10 else f"{worst:.2g}"
    return f"**{text}** ({misses} of {len(figures)})" if misses else text


def table(seeds=range(20)):
    rows = [
        [case.name, f"{case.limit:g} {case.measure}"]
        + [worst_of(case, m, seeds) if m in case.methods else "" for m in WITH_MOVING]
        for case in CASES
    ]
    return markdown_table(["Case", "Limit", *(f"`{method}`" for method in WITH_MOVING)], rows)


def drives_table(data):
    rows = [
        [f"`{name}`", use, *(f"{drive(Recording(data, name), m):+.1%}" for m in WITH_MOVING)]
        for use, names in DRIVES.items()
        for name in names
    ]
    return markdown_table(["Drive", "", *(f"`{method}`" for method in WITH_MOVING)], rows)
