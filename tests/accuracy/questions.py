"""What people ask of a filter, each with the answer that they expect.

As in `field_cases`, a case runs one seed and gives a figure for which smaller is better. The
watchers were designed on seeds from 100.
"""

from math import inf

import numpy as np
from scipy.signal import lfilter

from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track
from tests.accuracy import field_cases, inputs
from tests.accuracy.field_cases import OF_PLACES, Case, metres
from tests.accuracy.inputs import HOME, WITH_SERIES, gauge, places, tracker
from tests.accuracy.truth import Recording
from tests.pages import markdown_table
from tests.tracks.support import Track


def gps_errors(rng, times, scatter, drift, axes=2):
    """For evenly spaced times. The drift forgets itself in a minute."""
    kept = np.exp(-(times[1] - times[0]) / 60)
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


def distance(method, seed):
    rng, times = np.random.default_rng(seed), np.arange(1515.0)
    speeds = 1.4 * ((times < 600) | (times >= 900))
    fixes = places(stroll(rng, speeds) + gps_errors(rng, times, 3, 3))
    found = answers(tracker(method, 0.1, totals=["distance"]), times, fixes)[-1]["totals"]
    return 100 * abs(found["distance"] / speeds.sum() - 1)


def ascent(method, seed):
    rng, times = np.random.default_rng(seed), np.arange(7200.0)
    height = np.interp(times, [0, 2700, 3300, 7200], [900, 1200, 1200, 550])
    errors = gps_errors(rng, times, 3, 4, axes=3)
    level = places(stroll(rng, np.ones(len(times))) + errors[:, :2])
    spec = tracker(method, 0.1, 3, totals=["rise", "fall"])
    found = answers(spec, times, np.column_stack([level, height + errors[:, 2]]))[-1]["totals"]
    return 100 * max(abs(found["rise"] / 300 - 1), abs(found["fall"] / 650 - 1))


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


def fuel(method, seed):
    """Three hours' driving at 25 L an hour, with two stops of ten minutes."""
    rng, times = np.random.default_rng(seed), np.arange(0, 12_000, 10.0)
    is_driving = ~((abs(times - 3900) < 300) | (abs(times - 8100) < 300))
    litres = 200 - np.cumsum(is_driving) * 25 / 360
    litres += np.interp(times, [3720, 3900, 7920, 8160], [0, 150, 150, 125])
    std = np.where(is_driving, 6.0, 1.0)
    spec = gauge(method, 0.01, 6, {"jumps": {"least": 10}})
    found = answers(spec, times, litres + std * rng.normal(size=len(times)), std)
    sizes = [event["size"][0] for event in events(found)]
    return np.abs(np.subtract(sizes, [150, -25])).max() if len(sizes) == 2 else inf


CASES = [
    Case("A walk with a stop", "% of `distance`", 8, distance, OF_PLACES),
    Case("A hike, by GPS height", "% of `rise` and `fall`", 20, ascent, OF_PLACES),
    Case("Parked 5 m inside a fence", "events but the `exit`", 0, fence, OF_PLACES),
    Case("A value at a threshold", "events but the `exit`", 0, threshold, WITH_SERIES),
    Case("Refuelling and theft", "L, of the only two `jump`s", 5, fuel, WITH_SERIES),
    *inputs.CASES,
]
DRIVES = (
    "phone_opensky1",
    "phone_downtown1",
    "phone_elevated1",
    "spp_nagoya",
    "spp_nagoya_velocity",
)


def drive(recording, method):
    """The error of `distance`, as a share of the truth's path where that is known."""
    spec = recording.spec | {"method": method, "totals": ["distance"], "history": 0}
    if method == "moving":
        spec |= {"method": "auto", "motion": "moving"}
    found = Track(spec).observe_many(recording.observations)
    steps = np.diff([estimate.totals["distance"] for estimate in found])
    true_steps = metres(recording.truth[:-1], recording.truth[1:])
    return steps[np.isfinite(true_steps)].sum() / np.nansum(true_steps) - 1


def table(seeds=range(20)):
    return field_cases.table(CASES, seeds, (*OF_PLACES, "series"))


def drives_table(data):
    rows = [
        [f"`{name}`", *(f"{drive(Recording(data, name), m):+.1%}" for m in OF_PLACES)]
        for name in DRIVES
    ]
    return markdown_table(["Error of `distance`", *(f"`{method}`" for method in OF_PLACES)], rows)
