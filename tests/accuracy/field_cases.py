"""Streams as they come from the field, each with the result that a user expects.

A case runs one seed, and gives a figure for which smaller is better. Seeds also vary the speed,
the direction and the size of the trouble.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np
from pyproj import Geod

from prokf.errors import Invalid, TooLate
from tests.pages import markdown_table
from tests.specs import ship
from tests.tracks.support import Track

GEOD = Geod(ellps="WGS84")
METHODS = ("kf", "pro", "auto", "moving")
OF_VALUES, OF_PLACES = ("pro", "auto"), ("pro", "auto", "moving")


def car(method, **motion):
    """`moving` stands for the motion of that name, which is told no noise."""
    if method == "moving":
        return ship("auto", motion={"type": method, "max_speed": motion.get("max_speed")})
    return ship(method, motion={"type": "constant_velocity", "noise": 0.5, **motion})


def room(method, **sensor):
    sensors = {"probe": {"type": "position", "std": 0.2, **sensor}}
    return {"method": method, "motion": {"type": "random_walk", "noise": 0.001}, "sensors": sensors}


def moved(places, metres, course):
    lat, lon = np.atleast_2d(places).T
    lon, lat, _ = GEOD.fwd(*np.broadcast_arrays(lon, lat, course, metres))
    return np.column_stack([lat, lon])


def noisy(rng, places):
    east, north = 5 * rng.normal(size=(2, len(places)))
    return moved(places, np.hypot(east, north), np.degrees(np.arctan2(east, north)))


def drive(seed, times):
    """The generator, the truth and the fixes of a car. Seed 0 goes east at 12 m/s."""
    rng = np.random.default_rng(seed)
    speed, course = (rng.uniform(3, 35), rng.uniform(0, 360)) if seed else (12, 90)
    truth = moved([48, 11], speed * np.asarray(times, float), course)
    return rng, truth, noisy(rng, truth)


def bodies(times, values, **more):
    values = np.reshape(values, (len(times), -1)).tolist()
    return [{"t": float(t), "y": y, **more} for t, y in zip(times, values, strict=True)]


def places_of(estimates):
    return np.array([[estimate.geo["lat"], estimate.geo["lon"]] for estimate in estimates])


def metres(places, others):
    return GEOD.inv(*places.T[::-1], *others.T[::-1])[2]


def errors(spec, times, fixes, truth):
    return metres(places_of(Track(spec).observe_many(bodies(times, fixes))), truth)


def bad_first_fix(distance, method, seed):
    rng, truth, fixes = drive(seed, times := np.arange(60))
    fixes[0] = moved(truth[0], distance, rng.uniform(0, 360)) if distance else 0
    return errors(car(method), times, fixes, truth)[5:].max()


def burst(count, distance, motion, method, seed):
    """The worst error in it, or over 100 if the good fixes do not bring it within 30 m."""
    rng, truth, fixes = drive(seed, times := np.arange(140))
    bad = slice(100, 100 + count)
    tower = moved(truth[100], distance * rng.uniform(1, 1.5), rng.uniform(0, 360))
    fixes[bad] = noisy(rng, tower.repeat(count, 0)) if distance else 0
    found = errors(car(method, **motion), times, fixes, truth)
    return found[bad].max() if found[bad.stop :].max() <= 30 else max(found[100:].max(), 101)


def real_jump(method, seed):
    times = np.r_[:60, 3 * 3600 + np.arange(30)]
    rng, truth, _ = drive(seed, times % 3600)
    truth[60:] = moved(truth[60:], 600_000, rng.uniform(0, 360))
    return errors(car(method), times, noisy(rng, truth), truth)[60:].max()


def sparse_reports(method, seed):
    rng = np.random.default_rng(seed)
    leg = 900 * np.arange(1, 7) * (rng.uniform(1, 10) if seed else 4)
    east = moved([50, -1], leg, 90)
    truth = np.vstack([np.tile([50, -1], (30, 1)), east, moved(east[-1], leg, 0)])
    return errors(car(method, noise=1e-5), 900 * np.arange(42), noisy(rng, truth), truth).max()


def temperatures(seed, count):
    return 21 + 0.2 * np.random.default_rng(seed).normal(size=count)


def carried_elsewhere(method, seed):
    values = temperatures(seed, 80) + 159 * (np.arange(80) >= 50)
    later = Track(room(method)).observe_many(bodies(10 * np.arange(80), values))[50:]
    is_told = method == "kf" or sum(hasattr(e, "restarted") for e in later) == 1
    return max(abs(estimate.mean[0] - 180) for estimate in later[2:]) if is_told else inf


def parked(method, seed):
    """Path length over the raw fixes', or infinity if it does not follow when the car leaves."""
    times = np.arange(3660)
    driven = np.minimum(np.maximum(times - 3600, 0) * 1.5, 12).cumsum()
    rng = np.random.default_rng(seed)
    fixes = noisy(rng, truth := moved([48, 11], driven, rng.uniform(0, 360)))
    places = places_of(Track(car(method)).observe_many(bodies(times, fixes)))
    lengths = [metres(path[:3599], path[1:3600]).sum() for path in (places, fixes)]
    return lengths[0] / lengths[1] if metres(places, truth)[3600:].max() <= 15 else inf


def backlog(method, seed, offline=1800):
    """Seconds by which the estimate ever goes back, or infinity if it differs in the end."""
    lives = 100 + offline + np.arange(offline // 10) * (1 + 9 * (seed % 2))
    _, _, fixes = drive(seed, times := np.r_[: 100 + offline, lives])
    sent, track = bodies(times, fixes), Track(car(method))
    shown = [track.observe_many(sent[:100])[-1]]
    for number, live in enumerate(sent[100 + offline :]):
        shown += track.observe_many([*sent[100 + 10 * number :][:10], live])
    expected = Track(car(method)).observe_many(sent)[-1]
    if not np.allclose(shown[-1].mean, expected.mean, atol=1e-6):
        return inf
    return max(0, *(before.t - after.t for before, after in pairwise(shown)))


def newest_first(method, seed):
    """Metres from the in-order result, or infinity if one by one no 409 names a history."""
    _, _, fixes = drive(seed, times := np.arange(701))
    sent = bodies(times, fixes)
    whole, singly = Track(car(method)), Track(car(method) | {"history": 16})
    for track in (whole, singly):
        track.observe_many([*sent[:100], sent[700]])
    whole.observe_many(sent[699:99:-1])
    try:
        for body in sent[699:99:-1]:
            singly.change("observations", body)
    except TooLate as refusal:
        if refusal.extensions.get("history", 0) >= 600:
            expected = Track(car(method)).observe_many(sent)[-256:]
            return metres(places_of(whole.history()), places_of(expected)).max()
    return inf


def error_code(method, seed):
    values = temperatures(seed, 40)
    values[20:24] = 85
    spec = room(method, **({"max": 60} if seed % 2 else {"ignore": [[85]]}))
    estimates = Track(spec).observe_many(bodies(10 * np.arange(40), values))
    is_told = all(e.status == "missing" and "missing" in e.notice for e in estimates[20:24])
    return max(abs(estimate.mean[0] - 21) for estimate in estimates) if is_told else inf


def verdicts(spec, times, first, second):
    (name, sensor), *_ = spec["sensors"].items()
    track = Track(spec | {"sensors": {name: sensor, "second": sensor}})
    pairs = zip(
        bodies(times, first, sensor=name), bodies(times, second, sensor="second"), strict=True
    )
    track.observe_many([body for pair in pairs for body in pair])
    return [health["verdict"] for health in track.describe()["health"]["sensors"].values()]


def frozen_sensor(method, seed):
    """Wrong verdicts, among a frozen receiver, a moored ship and a thermometer that rounds."""
    rng, truth, fixes = drive(seed, times := np.arange(100))
    stuck = noisy(rng, truth)
    stuck[40:] = stuck[40]
    berth = np.tile([50.0, -1], (100, 1))
    warming = temperatures(seed, 100) + 0.02 * times
    found = [
        *verdicts(car(method), times, fixes, stuck),
        *verdicts(car(method), times, noisy(rng, berth), berth),
        *verdicts(
            room(method.replace("moving", "auto")), 10 * times, warming, np.round(21 + 0.02 * times)
        ),
    ]
    return sum((verdict == "frozen") != (place == 1) for place, verdict in enumerate(found))


def milliseconds(method, seed):
    sent = bodies([1766000000000, 1766000001000], temperatures(seed, 2))
    plain, told = (Track(room(method) | k).observe_many(sent) for k in ({}, {"time_unit": "ms"}))
    is_right = "time_unit" in plain[1].notice and not hasattr(told[1], "notice")
    return abs(told[1].t - told[0].t - 1) if is_right else inf


def as_typed(method, seed):
    track = Track(room(method))
    faults = track.change("observations", {"y": 21.5, "id": seed})["id"] != str(seed)
    for text in ("21.5", "unavailable"):
        try:
            faults += bool(track.change("observations", {"y": text}))
        except Invalid as refusal:
            faults += "such as 21.5" not in refusal.detail
    return faults


def retuning(method, seed):
    """How far readings that come late around a retune leave it from their in-order result."""
    sent = bodies(10 * np.arange(40), temperatures(seed, 40))
    late, prompt = Track(room(method)), Track(room(method))
    for track, held in ((late, {15, 25}), (prompt, set())):
        before = track.observe_many([b for k, b in enumerate(sent[:20]) if k not in held])[-1]
        after = track.retune({"sensors": {"probe": {"std": 2}}})["estimate"]
        if (after["seq"], after["mean"], after["cov"]) != (before.seq + 1, before.mean, before.cov):
            return inf
        track.observe_many([b for k, b in enumerate(sent[20:], 20) if k not in held])
        track.observe_many([sent[k] for k in held])
    pairs = zip(late.history(), prompt.history(), strict=True)
    return max(abs(a.mean[0] - b.mean[0]) for a, b in pairs)


class Case(NamedTuple):
    name: str
    measure: str
    limit: float
    run: Callable[[str, int], float]
    methods: tuple[str, ...] = OF_VALUES
    """Those that must meet the limit. `moving` and `series` run only if they are."""


FROM_THE_FIFTH, IN_A_BURST = "m, from the fifth good fix", "m; and 30 m from the next good fix"
of_places = partial(Case, methods=OF_PLACES)
CASES = [
    of_places("First fix at 0, 0", FROM_THE_FIFTH, 30, partial(bad_first_fix, 0)),
    of_places("First fix 300 m off", FROM_THE_FIFTH, 30, partial(bad_first_fix, 300)),
    of_places("First fix 2 km off", FROM_THE_FIFTH, 30, partial(bad_first_fix, 2000)),
    of_places("First fix 20 km off", FROM_THE_FIFTH, 30, partial(bad_first_fix, 20_000)),
    *(of_places(f"{n} of 0, 0", IN_A_BURST, 100, partial(burst, n, 0, {})) for n in (1, 3, 10)),
    of_places("2 fixes 3 km off", IN_A_BURST, 100, partial(burst, 2, 3000, {})),
    of_places("10, with `max_speed`", IN_A_BURST, 100, partial(burst, 10, 3000, {"max_speed": 50})),
    of_places("600 km away, 3 hours later", "m, from the first fix", 50, real_jump),
    of_places("A ship, every 15 minutes", "m, at every fix", 100, sparse_reports),
    Case("21° becomes 180°", "°, from the third reading", 1, carried_elsewhere),
    Case("Parked for an hour", "of the raw path; 15 m on leaving", 0.1, parked, ("auto", "moving")),
    of_places("A backlog between live fixes", "s that the estimate goes back", 0, backlog),
    of_places("600 fixes, newest first", "m from the ordered result", 1e-6, newest_first),
    Case("An error code, with `ignore` or `max`", "°", 1, error_code),
    of_places("A frozen sensor", "wrong verdicts", 0, frozen_sensor),
    Case("Epoch milliseconds", "s wrong, with `time_unit`", 0, milliseconds),
    Case("A bare number, an integer id, text", "wrong answers", 0, as_typed),
    Case("Late readings around a `PATCH`", "° from the ordered result", 1e-9, retuning),
]


def table(cases, seeds=range(20), methods=METHODS):
    """Each method's worst figure, in bold where that is past the limit."""
    rows = []
    for case in cases:
        cells = []
        for method in methods:
            if method in ("moving", "series") and method not in case.methods:
                cells.append("")
                continue
            figures = [case.run(method, seed) for seed in seeds]
            worst, misses = max(figures), sum(figure > case.limit for figure in figures)
            text = "fails" if worst == inf else f"{worst:,.0f}" if worst >= 10 else f"{worst:.2g}"
            cells.append(f"**{text}** ({misses} of {len(figures)})" if misses else text)
        rows.append([case.name, f"{case.limit:g} {case.measure}", *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown_table(["Case", "Limit", *(f"`{method}`" for method in methods)], rows)
