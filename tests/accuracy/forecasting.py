"""Forecasts and gaps on real tracks. A dense track, thinned to sparse reports, is its own truth."""

from typing import NamedTuple

import numpy as np
from pyproj import Geod

from prokf.kernels.model import build_model
from prokf.kernels.predictive import compile_predictive
from prokf.limits import Limits
from prokf.record import Kind, triangle_index
from prokf.tracks.offline.recording import filter_track, kernel_for, local_kernels
from prokf.tracks.queries.intervals import intervals
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import starting_point
from prokf.tracks.stepping.filtering import filter_array
from tests.pages import markdown_table

GEOD = Geod(ellps="WGS84")
INTERVALS = {
    "ships": (150, 600),
    "aircraft": (20, 90),
    "gliders": (30, 180),
    "cars": (10, 60),
    "people": (10, 120),
    "animals": (7200, 14_400),
    "drifters": (3600, 10_800),
}
HORIZONS = (0.5, 1, 3)
LEVELS = (0.5, 0.95)
REPORTS = 500
LONGEST_GAP, LONGEST_PIECE, SHORTEST_PIECE = 12, 60, 8
TUNED_ON, HELD_OUT = slice(0, None, 2), slice(1, None, 2)
"""Of each file's tracks."""
STD = 10
MOVING = {"frame": "wgs84", "motion": "moving"}


def stated(method):
    motion, fix = {"type": "constant_velocity", "noise": 1}, {"type": "position", "std": STD}
    return {"method": method, "frame": "wgs84", "motion": motion, "sensors": {"fix": fix}}


def metres(places, others):
    return GEOD.inv(*places.T[::-1], *others.T[::-1])[2]


def along(start, end, share):
    """The places that `share` of the way from `start` to `end`, which may be past it."""
    course, _, distance = GEOD.inv(*start.T[::-1], *end.T[::-1])
    return np.column_stack(GEOD.fwd(*start.T[::-1], course, share * distance)[1::-1])


class Piece(NamedTuple):
    times: np.ndarray
    places: np.ndarray
    """Both of the whole dense track."""
    reports: np.ndarray
    truths: np.ndarray
    """Both are indices of fixes."""

    def nearest_truths(self, wanted):
        known = self.times[self.truths]
        after = np.clip(np.searchsorted(known, wanted), 1, len(known) - 1)
        return self.truths[after - (wanted - known[after - 1] < known[after] - wanted)]


def _truths(places):
    """All fixes but spikes: far out and straight back, by much more than the steps around them."""
    steps, across = metres(places[:-1], places[1:]), metres(places[:-2], places[2:])
    out_and_back = np.minimum(steps[:-1], steps[1:])
    is_spike = out_and_back > np.maximum(5 * across, 10 * np.quantile(steps, 0.9) + 5 * STD)
    return np.flatnonzero(~np.r_[False, is_spike, False])


def _pieces(times, places, interval):
    reports = [0]
    while (following := np.searchsorted(times, times[reports[-1]] + 0.95 * interval)) < len(times):
        reports.append(following)
    cuts = np.flatnonzero(np.diff(times[reports]) > LONGEST_GAP * interval) + 1
    for run in np.split(np.array(reports), cuts):
        for first in range(0, len(run) - SHORTEST_PIECE + 1, LONGEST_PIECE):
            yield Piece(times, places, run[first : first + LONGEST_PIECE], _truths(places))


def cases(data, tracks=slice(None), reports=REPORTS):
    """By kind and interval, pieces drawn at random until they hold so many reports."""
    found = {}
    for kind, both in INTERVALS.items():
        table = np.loadtxt(data / "tracks" / f"{kind}.csv", delimiter=",", skiprows=1)
        dense = [table[table[:, 0] == id] for id in np.unique(table[:, 0])[tracks]]
        for interval in both:
            pieces = [p for rows in dense for p in _pieces(rows[:, 1], rows[:, 2:], interval)]
            pieces = [pieces[k] for k in np.random.default_rng(0).permutation(len(pieces))]
            held = np.cumsum([len(piece.reports) for piece in pieces])
            found[kind, interval] = pieces[: np.searchsorted(held, reports) + 1]
    return found


def _forecasts(model, piece, interval):
    """For each horizon: errors, dead reckoning's, and the radii. Then each report's ellipse."""
    shape, kernel = model.shape, local_kernels().step(model.shape)
    times, places = piece.times[piece.reports], piece.places[piece.reports]
    rows = model.blank_rows(len(times))
    rows["kind"], rows["t"], rows["sensor"], rows["y"] = Kind.OBSERVE, times, 1, places
    start = starting_point(Config(model, Limits()), None)
    states = filter_array(model, kernel, start, rows).outputs["point"]["state"]
    for horizon in HORIZONS:
        truths = piece.nearest_truths(times + horizon * interval)
        is_near = np.abs((piece.times[truths] - times) / (horizon * interval) - 1) <= 0.4
        now = np.flatnonzero(is_near & (np.arange(len(times)) >= 2))
        then, truth = piece.times[truths[now]], piece.places[truths[now]]
        rows = model.blank_rows(len(now))
        rows["kind"], rows["chained"], rows["t"] = Kind.PREDICT_TO, 0, then
        rows["state"], rows["since"] = states[now], times[now]
        ahead = kernel(rows)["point"]["state"]
        share = (then - times[now - 1]) / (times[now] - times[now - 1])
        reckoned = along(places[now - 1], places[now], share)
        found = intervals(model, kernel_for(compile_predictive, shape), ahead, then, LEVELS)
        errors = metres(ahead[:, shape.geo][:, :2], truth), metres(reckoned, truth)
        yield np.column_stack([*errors, found.bounds["radius"]])
    covs = states[2:, model.layout.size + triangle_index(model.layout.size)[:2, :2]]
    yield np.linalg.det(covs) ** 0.25 / STD


def _gaps(model, piece):
    """The errors at one left-out fix in each gap: the smoother's, and a straight line's."""
    before, after = piece.reports[:-1], piece.reports[1:]
    middles = piece.nearest_truths((piece.times[before] + piece.times[after]) / 2)
    is_inside = (piece.times[before] < piece.times[middles]) & (middles < after)
    before, after, middles = before[is_inside], after[is_inside], middles[is_inside]
    fixes = np.sort(np.r_[piece.reports, middles])
    is_left_out = np.isin(fixes, middles)
    values = np.where(is_left_out[:, None], np.nan, piece.places[fixes])
    smoothed = filter_track(model, piece.times[fixes], values, smooth=True).geo[is_left_out, :2]
    share = (piece.times[middles] - piece.times[before]) / (
        piece.times[after] - piece.times[before]
    )
    line = along(piece.places[before], piece.places[after], share)
    return np.column_stack([metres(guess, piece.places[middles]) for guess in (smoothed, line)])


class Score(NamedTuple):
    """Four ratios of mean error to the baseline's, and then three figures at one interval."""

    half: float
    one: float
    three: float
    gaps: float
    held_50: float
    held_95: float
    radius: float
    """The median 95% radius over the 95th percentile of error."""
    ellipse: float
    """The median radius of the ellipse at a report, over the sensor's."""

    def cells(self):
        shown = [f"{value:.2f}" if value < 10 else f"{value:.0f}" for value in self]
        held = f"{self.held_50:.0%} / {self.held_95:.0%}"
        return [" / ".join(shown[:3]), shown[3], held, *shown[6:]]


def _ratio(errors):
    return errors[:, 0].mean() / errors[:, 1].mean() if len(errors) else np.nan


def score(spec, pieces, interval):
    model = build_model(spec)
    each = (_forecasts(model, piece, interval) for piece in pieces)
    *ahead, ellipses = map(np.concatenate, zip(*each, strict=True))
    errors, radii = ahead[1][:, 0], ahead[1][:, 2:]
    return Score(
        *map(_ratio, ahead),
        _ratio(np.concatenate([_gaps(model, piece) for piece in pieces])),
        *(errors[:, None] <= radii).mean(0),
        np.median(radii[:, 1]) / np.quantile(errors, 0.95),
        np.median(ellipses),
    )


def scores(spec, cases):
    return {case: score(spec, pieces, case[1]) for case, pieces in cases.items()}


def overall(scores):
    """Geometric means of the errors' ratios, means of the shares, and the worst of the rest."""
    table = np.array(list(scores.values()))
    ratios = np.exp(np.nanmean(np.log(table[:, :4]), 0))
    return Score(*ratios, *table[:, 4:6].mean(0), *table[:, 6:].max(0))


def tables(data):
    """All methods on the held-out tracks, and then `moving` case by case."""
    held_out = cases(data, HELD_OUT)
    runs = {
        "`moving`": scores(MOVING, held_out),
        "`moving`, on the tracks it was tuned on": scores(MOVING, cases(data, TUNED_ON)),
        "`moving`, on all tracks": scores(MOVING, cases(data)),
        **{f"`{method}`, noise 1": scores(stated(method), held_out) for method in ("auto", "pro")},
    }
    columns = ["Error ÷ dead reckoning at 0.5 / 1 / 3", "Gaps ÷ straight line", "50% / 95% hold"]
    columns += ["Radius ÷ error", "Ellipse ÷ sensor"]
    summary = [
        [label, *overall(found).cells(), f"{min(s.held_95 for s in found.values()):.0%}"]
        for label, found in runs.items()
    ]
    each = [[f"{kind}, {every:,} s", *s.cells()] for (kind, every), s in runs["`moving`"].items()]
    both = (["", *columns, "Least 95%"], summary), (["`moving`", *columns], each)
    return "\n\n".join(markdown_table(*table) for table in both)
