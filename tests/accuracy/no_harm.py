"""What `reacquire` costs where nothing is lost: the error with it on over the error with it off."""

import json
from functools import partial

import numpy as np

from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track
from tests.accuracy import recordings, scenarios
from tests.accuracy.field_cases import metres, places_of
from tests.pages import markdown_table
from tests.specs import ship
from tests.tracks.support import Track

METHODS = ("pro", "auto")


def simulated(runs, changes):
    """The median of the runs' summed squared errors, and the restarts."""
    model, errors, restarts = build_model(runs.spec | changes), [], 0
    for truth, readings in zip(runs.truth, runs.readings, strict=True):
        track = filter_track(model, np.arange(1.0, len(truth) + 1), readings)
        errors.append(((track.mean[:, : truth.shape[1]] - truth) ** 2).sum())
        restarts += track.restarted.sum()
    return np.median(errors), restarts


def predicted(tracks, noise, changes):
    """The mean distance of a fix from its prediction, without those over 10 km."""
    model = build_model(ship(motion={"type": "constant_velocity", "noise": noise}) | changes)
    filtered = [filter_track(model, *track) for track in tracks]
    errors = np.hypot(*np.vstack([track.innovation[1:] for track in filtered]).T)
    return errors[errors < 10_000].mean(), sum(track.restarted.sum() for track in filtered)


def against_truth(path, changes):
    recording = json.loads(path.read_text())
    estimates = Track(recording["spec"] | changes).observe_many(recording["observations"])
    known = [k for k, truth in enumerate(recording["truth"]) if truth and k >= 10]
    truth, scored = (
        np.array([recording["truth"][k][1:] for k in known]),
        [estimates[k] for k in known],
    )
    if recording["spec"].get("frame") == "wgs84":
        errors = metres(places_of(scored), truth)
    else:
        errors = np.hypot(*(np.array([estimate.mean[:2] for estimate in scored]) - truth).T)
    return np.sqrt(np.mean(errors**2)), sum(hasattr(e, "restarted") for e in estimates)


def restarts_with_a_correct_model(method, steps, seed):
    """A car with exactly the stated noise, whose fixes come at irregular times."""
    rng = np.random.default_rng(seed)
    dt = rng.exponential(1, (steps, 1))
    first, second = 0.5**0.5 * rng.normal(size=(2, steps, 2))
    velocity = (np.sqrt(dt) * first).cumsum(0)
    travel = velocity * dt - dt**1.5 * (first / 2 + second / 12**0.5)
    model = build_model(
        ship(method, frame="local", motion={"type": "constant_velocity", "noise": 0.5})
    )
    fixes = travel.cumsum(0) + 5 * rng.normal(size=(steps, 2))
    return filter_track(model, dt.cumsum(), fixes).restarted.sum()


def measures(data, seed, runs):
    for name in ("outliers", "level shift"):
        yield f"Location, {name}", partial(simulated, scenarios.location(name, seed))
    for name in scenarios.TRACKING:
        yield f"Tracking, {name}", partial(simulated, scenarios.tracking(name, runs, 1000, seed))
    yield "Lorenz96", partial(simulated, scenarios.lorenz96(20 * runs, seed)[0])
    if not data.is_dir():
        return
    ships = list(recordings.ships(data).values())
    for noise in (1e-4, 0.01, 1):
        yield f"AIS, noise {noise:g}", partial(predicted, ships, noise)
    for name, file in (("Hike", "korita-zbevnica.gpx"), ("Car", "around-visnjan-with-car.gpx")):
        yield f"{name}, noise 1", partial(predicted, recordings.gpx_tracks(data, file), 1)
    for path in sorted(data.glob("truth/*.json")):
        # Ranges cannot start a rival, so a recording of them alone runs as it did.
        if '"position"' in json.dumps(json.loads(path.read_text())["spec"]["sensors"]):
            yield f"`{path.stem}`", partial(against_truth, path)


def table(data, seed, runs=100):
    rows = []
    for name, measure in measures(data, seed, runs):
        rows.append([name])
        for method in METHODS:
            (on, restarts), (off, _) = (
                measure({"method": method, "reacquire": is_on}) for is_on in (True, False)
            )
            rows[-1].append(f"{on / off:.3f} ({restarts})")
        print(*rows[-1], sep=" | ", flush=True)
    restarts = [f"({restarts_with_a_correct_model(m, 100_000, seed)})" for m in METHODS]
    rows.append(["A correct model, 100,000 steps", *restarts])
    return markdown_table(["Error, on ÷ off (restarts)", *(f"`{m}`" for m in METHODS)], rows)
