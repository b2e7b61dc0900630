"""The fit of a `series`, which learns its noise by itself: it finds the cycles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prokf.errors import Invalid
from prokf.filters.series.cycles import FEWEST_SAMPLES
from prokf.fitting.search import FitResult
from prokf.fitting.spectrum import Waves, waves_in
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model, build_model
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec.series import CALENDAR, DAILY, DAY, WEEK, YEAR, most_harmonics
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import starting_point
from prokf.tracks.stepping.filtering import filter_array

MOST_SEARCHED = 12
"""Pairs of a track and one of its values."""
MOST_SCORED = 20_000
"""Readings times their components."""
FEWEST_READINGS = 10
MOST_HARMONICS = 24
NEAR = 0.3
"""Of the resolution: so near to a harmonic, a wave is that harmonic."""
MOST_SKIPPED = 3
"""Harmonics that a cycle may take on unseen, to reach one that was found."""
CALENDAR_ORDERS = {DAY: 48, WEEK: 28, YEAR: 12}
MOST_NIS = 16.0
"""For each component, in a robust score."""
TIE = 1e-6
"""Of scores. Naming the year in place of the default changes them only by rounding."""

Cycles = list[dict[str, Any]]


class PeriodFit:
    def __init__(
        self, model: Model, tracks: Sequence[tuple[np.ndarray, np.ndarray]], robust: bool
    ) -> None:
        """Each track is sorted times, and readings with NaN for those missing."""
        self._given, self._robust = model, robust
        self._tracks = sorted(tracks, key=lambda track: -len(track[0]))
        if (count := sum(np.isfinite(y).any(1)[1:].sum() for _, y in tracks)) < FEWEST_READINGS:
            raise Invalid(
                f"observations: got {count} usable readings beyond those that start a track, "
                f"expected at least {FEWEST_READINGS} to fit to"
            )
        self._models = [model]
        if (cycles := self._cycles()) is not None:
            motion = model.spec["motion"] | {"cycles": cycles}
            self._models.append(build_model(model.spec | {"motion": motion}))
        self.shapes = [each.shape for each in self._models]

    def run(self, *kernels: Kernel) -> FitResult:
        """Given the step of each of `shapes`."""
        (before, readings), *others = map(self._score, kernels, self._models)
        if others and others[0][0] > before - TIE:
            return FitResult(self._models[1].spec, before, others[0][0], readings, {}, None)
        notice = "found no further period" + " that predicts better" * len(others)
        return FitResult(self._given.spec, before, before, readings, {}, notice)

    def _cycles(self) -> Cycles | None:
        """The spec's own, and those found. None if none were."""
        times, motion = self._tracks[0][0], self._given.spec["motion"]
        steps = np.diff(np.unique(times))
        interval, own = np.median(steps) if len(steps) else 0, motion["cycles"]
        if own == [cycle.model_dump() for cycle in DAILY] and interval > DAY / FEWEST_SAMPLES:
            own = [c.model_dump() for c in CALENDAR if c.period > FEWEST_SAMPLES * interval]
        is_found, most, cycles = False, min(MOST_HARMONICS, most_harmonics(motion["axes"])), own
        columns = [(times, y) for times, values in self._tracks[:MOST_SEARCHED] for y in values.T]
        for column in columns[:MOST_SEARCHED]:
            cycles = with_waves(cycles, waves := waves_in(*column), most)
            is_found |= bool(waves.frequencies)
        return cycles if is_found and cycles != motion["cycles"] else None

    def _score(self, kernel: Kernel, model: Model) -> tuple[float, int]:
        """The mean log density of a reading, and how many there were."""
        scores, room = [], MOST_SCORED // model.layout.axes
        for times, values in self._tracks:
            point, taken = starting_point(Config(model, Limits()), None), min(len(times), room)
            for first in range(0, taken, model.rows_per_call):
                part = slice(first, min(first + model.rows_per_call, taken))
                rows = model.blank_rows(part.stop - first)
                rows["kind"], rows["sensor"] = Kind.OBSERVE, 1
                rows["t"], rows["y"] = times[part], values[part]
                steps = filter_array(model, kernel, point, rows)
                point = steps.last_point(point)
                points = steps.outputs["point"]
                excess = np.maximum(points["nis"] - MOST_NIS * model.layout.axes, 0)
                scores.append(points["log_likelihood"] + self._robust * excess / 2)
            room -= taken
        known = (every := np.concatenate(scores))[np.isfinite(every)]
        return float(known.mean()) if len(known) else 0.0, len(known)


def with_waves(cycles: Cycles, waves: Waves, most: int) -> Cycles:
    """`cycles`, with as many of the strongest waves as fit into `most` harmonics."""
    grown = cycles
    for count in range(1, len(waves.frequencies) + 1):
        trial = [dict(cycle) for cycle in cycles]
        for frequency in sorted(waves.frequencies[:count]):
            _add(trial, frequency, NEAR * waves.resolution)
        if sum(cycle["harmonics"] for cycle in trial) > most:
            break
        grown = trial
    return grown


def _add(cycles: Cycles, frequency: float, tolerance: float) -> None:
    def order_in(period: float, most: int) -> int:
        order = round(frequency * period)
        return order if order <= most and abs(frequency - order / period) < tolerance else 0

    if any(order_in(cycle["period"], cycle["harmonics"]) for cycle in cycles):
        return
    for cycle in cycles:
        if order := order_in(cycle["period"], cycle["harmonics"] + 1 + MOST_SKIPPED):
            cycle["harmonics"] = order
            return
    for period, most in CALENDAR_ORDERS.items():
        # In less than a few of its periods, any wave is near one of its harmonics.
        if tolerance * period < NEAR / 2 and (order := order_in(period, most)):
            whole = order <= 1 + MOST_SKIPPED
            cycles.append(
                {"period": period / (1 if whole else order), "harmonics": order if whole else 1}
            )
            return
    cycles.append({"period": float(f"{1 / frequency:.6g}"), "harmonics": 1})
