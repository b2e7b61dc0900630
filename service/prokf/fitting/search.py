"""The search for the best noise."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from prokf.errors import Invalid
from prokf.filters import sceptical
from prokf.filters.methods import Method
from prokf.fitting.settings import per_reading_factors, settings_of, turned
from prokf.fitting.stated import honour
from prokf.fitting.tracks import Recording, Scores
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.spec.session import Spec
from prokf.tracks.requests.operations import Operation

OUTLIER_SHARE = 0.02
MAX_WORK = 8_000_000
"""Steps of a small model, over all the noises that are tried."""
INTEGRATING_WORK = 30
"""What a step that solves an equation counts as."""
MAX_FACTORS = 16
RATIOS = np.log(10.0) * np.arange(-8, 5, 1.5)
"""Process noise against sensor noise, around the setting's centre."""
PULL = 3e-4
"""Nats per squared log ratio: only enough to settle a noise that the data say nothing about."""
REACH = 25.0


class FitResult(NamedTuple):
    """A score is the mean log predictive density of a reading. None: the spec could not be run.

    The score after is with each sensor's scatter as its noise.
    """

    spec: dict[str, Any]
    score_before: float | None
    score_after: float
    readings: int
    sensors: dict[str, dict[str, Any]]
    """Each one's `scatter`, and whether its `std` was fitted or kept."""
    notice: str | None


class _OutOfWork(Exception):
    pass


class Fit:
    def __init__(
        self, model: Model, tracks: Sequence[Sequence[Operation]], robust: bool, is_stated: bool
    ) -> None:
        if not model.noise_keys:
            raise Invalid(
                f"motion: {model.spec['motion']['type']} has no noise to fit; use it as it is"
            )
        self._given, self._is_stated = model, is_stated
        self._spec, self._share = model.spec, OUTLIER_SHARE * robust
        stand_in = self._model(model.spec, self._share)
        self.shape = stand_in.shape
        self.shapes = [self.shape]
        self._recording = Recording(stand_in, tracks, robust)
        self._settings = settings_of(model, self._recording)
        self._best: tuple[float, Sequence[Any]] = math.inf, ()

    def run(self, kernel: Kernel) -> FitResult:
        """It is bounded by work and not by time, so a busy machine gives the same result."""
        self._kernel, self._tried, self._is_short = kernel, 0, False
        before = self._score(None)
        try:
            self._search()
        except _OutOfWork:
            self._is_short = True
        if self._best[0] == math.inf:
            raise Invalid("observations: the model gives no finite prediction of them at any noise")
        spec = turned(self._spec, self._settings, self._best[1])
        after = self._score(self._best[1])
        assert after is not None
        if before is not None and before > after:
            spec, after = self._spec, before
        fitted, values = Model(Spec.model_validate(spec)), self._recording.values
        spec, sensors, notice = honour(self._given, fitted, values, self._is_stated)
        if self._is_short:
            short = (
                f"the search stopped short after {self._tried} tries, so a better noise may exist"
            )
            notice = "; ".join(filter(None, [short, notice]))
        return FitResult(spec, before, after, self._recording.readings, sensors, notice)

    def _search(self) -> None:
        for ratio in RATIOS:
            self._loss(self._at_natural_scale(ratio))
        if not self._best[1]:
            return
        self._refine(np.array(self._best[1]), list, "Nelder-Mead")

        # A factor per component, kept if it earns its parameters (Schwarz's criterion).
        sizes = [setting.parts for setting in self._settings]
        if not len(sizes) < sum(sizes) <= MAX_FACTORS:
            return
        loss, logs = self._best
        price = 0.5 * (sum(sizes) - len(sizes)) * math.log(self._recording.readings)
        self._best = loss - price, logs

        def split(flat: np.ndarray) -> list[Any]:
            parts = np.split(flat, np.cumsum(sizes)[:-1])
            return [part if len(part) > 1 else part[0] for part in parts]

        self._refine(np.repeat(logs, sizes), split, "L-BFGS-B", sizes)

    def _at_natural_scale(self, ratio: float) -> list[float]:
        """Scaling all noise scales NIS, so one Kalman run shows the scale that suits a ratio."""
        logs = [setting.centre + ratio * (setting.sensor is None) for setting in self._settings]
        for _ in range(2):
            scores = self._scores(logs, 0.0)
            if scores is not None and scores.nis.any():
                ratios = scores.nis / scipy.special.chdtri(scores.components, 0.5)
                typical = np.median(ratios[ratios > 1e-12 * np.quantile(ratios, 0.9)])
                shift = math.log(typical if self._share else ratios.mean())
                logs = [
                    max(log + shift, k.lowest) for log, k in zip(logs, self._settings, strict=True)
                ]
                if abs(shift) < 5:
                    break
        return logs

    def _refine(
        self,
        start: np.ndarray,
        split: Callable[[np.ndarray], list[Any]],
        method: str,
        sizes: Sequence[int] | int = 1,
    ) -> None:
        lowest = np.repeat([setting.lowest for setting in self._settings], sizes)
        reach = REACH if method == "Nelder-Mead" else 2 * REACH
        bounds = list(
            zip(np.minimum(np.maximum(lowest, start - reach), start), start + reach, strict=True)
        )
        simplex = start + np.vstack([0 * start, np.eye(len(start))])
        options: dict[str, Any] = {"eps": 1e-3, "maxfun": 600, "ftol": 1e-7}
        if method == "Nelder-Mead":
            options = {"initial_simplex": simplex, "xatol": 0.005, "fatol": 0.02, "maxfev": 300}
        found = scipy.optimize.minimize(
            lambda flat: min(self._loss(split(flat)), 1e100),
            start,
            method=method,
            bounds=bounds,
            options=options,
        )
        self._is_short |= found.status == 1  # at its limit of evaluations

    def _loss(self, logs: Sequence[Any]) -> float:
        work = len(self._recording.operations) * (INTEGRATING_WORK if self.shape.integrates else 1)
        # The first, coarse pass is always made.
        if self._tried >= max(MAX_WORK / work, len(RATIOS)):
            raise _OutOfWork
        self._tried += 1
        score = self._score(logs)
        if score is None:
            return math.inf
        offsets = [
            np.mean(log) - setting.centre for log, setting in zip(logs, self._settings, strict=True)
        ]
        pull = PULL * sum((offset - offsets[0]) ** 2 for offset in offsets)
        loss = pull - score * self._recording.readings
        if loss < self._best[0]:
            self._best = loss, logs
        return loss

    def _scores(self, logs: Sequence[Any] | None, share: float) -> Scores | None:
        """With no `logs`, of the spec as it was given."""
        spec = self._spec if logs is None else turned(self._spec, self._settings, logs)
        factors = per_reading_factors(self._settings, logs or [0.0] * len(self._settings))
        try:
            return self._recording.score(self._model(spec, share), self._kernel, factors)
        except (Invalid, ValueError):
            return None  # the search has left the range of valid noise

    def _score(self, logs: Sequence[Any] | None) -> float | None:
        scores = self._scores(logs, self._share)
        return None if scores is None else float(scores.log_likelihood.mean())

    @staticmethod
    def _model(spec: dict[str, Any], share: float) -> Model:
        return Model(Spec.model_validate(spec), Method(sceptical.build, {"outlier_share": share}))
