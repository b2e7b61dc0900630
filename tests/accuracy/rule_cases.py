"""Field cases that turn on the rules of the gate, the rivals, the bank and the smoother."""

from math import inf

import numpy as np

from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track
from tests.accuracy import field_cases
from tests.accuracy.field_cases import (
    Case,
    bodies,
    car,
    drive,
    errors,
    metres,
    moved,
    noisy,
    of_places,
    places_of,
    room,
    temperatures,
)
from tests.tracks.support import Track


def at_offsets(east, north):
    return moved([48, 11], np.hypot(east, north), np.degrees(np.arctan2(east, north)))


def outlier_after_a_pause(method, seed):
    """Bursts of five readings a minute, and a steady stream that pauses."""
    bursts = (60 * np.arange(12)[:, None] + (0.01, 0.1, 1)[seed % 3] * np.arange(5)).ravel()
    paused = np.arange(60) + 25 * (1 + seed % 5) * (np.arange(60) >= 40)
    found = []
    for times, wild in ((bursts, (85, -40, 40)[seed % 3]), (paused, 1e9)):
        values = temperatures(seed, 60)
        values[40] = wild
        found += [e.mean[0] for e in Track(room(method)).observe_many(bodies(times, values))]
    return np.abs(np.array(found) - 21).max()


def false_runs(method, seed):
    """A parked phone. Runs of 1 to 4 fixes are 200 m away or more, and claim 2 m."""
    rng, count = np.random.default_rng(seed), 240
    drift = np.zeros((count, 2))
    for k in range(1, count):
        drift[k] = 0.96 * drift[k - 1] + 0.28 * 4 * rng.normal(size=2)
    offsets, stds = drift + 3 * rng.normal(size=(count, 2)), np.full(count, 5.0)
    for run, first in enumerate(range(30, count, 14)):
        false, angle = slice(first, first + 1 + run % 4), rng.uniform(0, 7)
        offsets[false] += (200, 200, 500)[seed % 3] * np.array([np.cos(angle), np.sin(angle)])
        stds[false] = 2
    model = build_model(car(method, noise=0.1, max_speed=3))
    found = filter_track(model, 12.0 * np.arange(count), at_offsets(*offsets.T), std=stds)
    return metres(found.geo[:, :2], np.tile([48, 11], (count, 1))).max()


def _smoothed_errors(spec, truth, every, seed):
    """Of rows a second apart, of which all but one in `every` are blank; and without those."""
    times, fixes = np.arange(float(len(truth))), noisy(np.random.default_rng(seed), truth)
    model, read = build_model(spec), slice(None, None, every)
    alone = filter_track(model, times[read], fixes[read], smooth=True).geo[:, :2]
    fixes[times % every > 0] = np.nan
    among_blanks = filter_track(model, times, fixes, smooth=True).geo[:, :2]
    return metres(among_blanks, truth), metres(alone, truth[read])


def blank_rows(method, seed):
    t = np.arange(601)
    weave = at_offsets(10 * t, (40 + 2 * seed % 40) * np.sin(t / 12))
    among_blanks, alone = _smoothed_errors(car(method), weave, 5, seed)
    return np.sqrt(np.mean(among_blanks**2) / np.mean(alone**2))


def gaps_with_too_little_noise(method, seed):
    radius = 4000 + 100 * (seed % 20)
    angles = 10 * np.arange(2401) / radius
    circle = at_offsets(radius * np.sin(angles), radius * np.cos(angles))
    found, _ = _smoothed_errors(car(method, noise=0.003), circle, 60, seed)
    return np.sqrt(np.mean(found[300:2100] ** 2) / np.mean(found[300:2100:60] ** 2))


def turning_aircraft(method, seed):
    """Straight legs, and turns at up to 3° a second, with a fix every 20 s."""
    rng = np.random.default_rng(seed)
    rates = np.radians(rng.uniform(-3, 3, 40) * (np.arange(40) % 4 == 3)).repeat(60)
    heading, speed = rates.cumsum(), rng.uniform(70, 230)
    truth = at_offsets(speed * np.sin(heading).cumsum(), speed * np.cos(heading).cumsum())[::20]
    fixes = noisy(rng, truth)
    return errors(car(method, noise=1), 20 * np.arange(len(fixes)), fixes, fixes).max()


def sparse_ellipse(method, seed):
    """A ship that reports every few minutes, and alters course now and then."""
    rng, interval = np.random.default_rng(seed), (120, 600, 3600)[seed % 3]
    heading = (rng.normal(0, 0.5, 40) * (rng.random(40) < 0.3)).cumsum()
    truth = at_offsets(*(4 * interval * np.array([np.sin(heading), np.cos(heading)]).cumsum(1)))
    found = filter_track(build_model(car(method)), interval * np.arange(40.0), noisy(rng, truth))
    return np.median(found.std[2:, :2]) / 5


def half_fixes(method, seed):
    """Latitude, and longitude 20 ms later, of a thing that stands still."""
    rng, truth, _ = drive(seed, np.zeros(30))
    sent = []
    for k, (lat, lon) in enumerate(moved(truth, rng.normal(0, 1, 30), rng.uniform(0, 360, 30))):
        halves = [[lat, None], [None, lon]][:: 1 - 2 * (seed % 2)]
        sent += [{"t": k + 0.02 * half, "y": y} for half, y in enumerate(halves)]
    estimates = Track(car(method)).observe_many(sent)[1:]
    if not all(hasattr(estimate, "geo") for estimate in estimates):
        return inf
    return metres(places_of(estimates[::2]), truth).max()


def _heights(method, gps):
    motion = {"type": "constant_velocity", "axes": 1, "noise": 0.01}
    barometer = {"type": "position", "std": 0.3, "calibrate": ["offset"]}
    sensors = {"gps": {"type": "position", "std": gps}, "barometer": barometer}
    return Track({"method": method, "motion": motion, "sensors": sensors})


def _climb(rng, truth, gps, offset):
    fixes, pressures = (truth + rng.normal(0, std, len(truth)) for std in (gps, 0.3))
    times = np.arange(len(truth))
    pairs = zip(
        bodies(times, fixes, sensor="gps"),
        bodies(times + 0.5, pressures + offset, sensor="barometer"),
        strict=True,
    )
    return [body for pair in pairs for body in pair]


def large_offset(method, seed):
    """GPS height, and a barometer that is 30 to 150 m off. Either may come first."""
    truth, offset = 500 + 0.1 * np.arange(180), (-80, 30, -150)[seed % 3]
    sent = _climb(np.random.default_rng(seed), truth, 8, offset)[seed % 2 :]
    estimates = _heights(method, 8).observe_many(sent)[-120::2]
    return np.abs([estimate.mean[0] for estimate in estimates] - truth[-60:]).max()


def calibration_through_a_restart(method, seed):
    """The offset's distance from the truth and its std, just after the restart."""
    truth = 500.0 + 5000 * (np.arange(130) >= 120)
    estimates = _heights(method, 2).observe_many(_climb(np.random.default_rng(seed), truth, 2, 8))
    offsets = [e.calibration["barometer"]["offset"] for e in estimates[240:]]
    is_followed = abs(estimates[-1].mean[0] - truth[-1]) < 2
    return max(abs(o["mean"][0] - 8) + o["std"][0] for o in offsets) if is_followed else inf


def retune_during_a_restart(method, seed):
    values = temperatures(seed, 40) + 480 * (np.arange(40) >= 20)
    sent, track, before = bodies(np.arange(40), values), Track(room(method)), 21 + seed % 2
    track.observe_many(sent[:before])
    track.retune({"sensors": {"probe": {"std": 0.3}}})
    track.observe_many(sent[before:])
    smoothed = [e.mean[0] for e in track.history(smooth=True) if hasattr(e, "y")]
    return np.abs(smoothed - values).max()


CASES = [
    Case("A lone outlier after a pause", "°", 1, outlier_after_a_pause),
    of_places("Runs of false fixes, parked, with `max_speed`", "m", 100, false_runs),
    Case("Blank rows, smoothed", "of the error without them", 1.05, blank_rows, ("auto", "moving")),
    Case(
        "Gaps with too little noise",
        "of the error at their ends",
        1,
        gaps_with_too_little_noise,
        ("pro",),
    ),
    of_places("A turning aircraft, every 20 s", "m from each fix", 50, turning_aircraft),
    of_places("The ellipse at a sparse report", "of the sensor's", 1.2, sparse_ellipse),
    of_places("Latitude and longitude apart", "m", 5, half_fixes),
    Case("A barometer that is far off", "m, after two minutes", 4, large_offset),
    Case("An offset, through a restart", "m off, plus its std", 1.5, calibration_through_a_restart),
    Case("A retune during a restart, smoothed", "°", 1, retune_during_a_restart),
]


def table():
    return field_cases.table(field_cases.CASES + CASES)
