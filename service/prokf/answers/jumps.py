"""The watcher for jumps: changes of level between one steady stretch of estimates and the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.answers.base import Answer, Seen
from prokf.filters.linalg import diagonal, total
from prokf.kernels.model import Model
from prokf.record import EVENTS, FALSE_START, Parts

WINDOW = 10
"""How many samples make a stretch."""
STEADY_SHARE, STEADY_STDS = 0.2, 2.0
"""A stretch is steady if each sample is near its level: within this share of the spec's `least`, or
else within this many of the sample's own standard deviations."""
SURE_STDS = 3.0
"""A change of fewer standard deviations than this may be only the error of the two levels."""
SAMPLES_WITHIN = WINDOW / (2 * STEADY_SHARE)
"""How many samples are taken in the spec's `within`. A drift of `least` over this many samples is
only just steady."""


@dataclass(frozen=True)
class Jumps:
    """Finds jumps in a sliding window of samples, each an estimate's position and its variance.

    The state is the time of the last sample, the time at which the last steady level was left (or
    infinity), that level as a sample, and the window. The report is the time of a jump (or
    infinity) and its size.
    """

    axes: int

    @property
    def report_size(self) -> int:
        return 1 + self.axes

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        times = state[:2]
        least, spacing = numbers
        sampled_at, left_at = times
        mean, cov = seen.estimate
        variance = jnp.maximum(total(diagonal(cov)[: self.axes]), 1e-100)
        sample = jnp.append(mean[: self.axes], variance)
        kept = state[2:].reshape(1 + WINDOW, -1)
        begins = jnp.isnan(sampled_at) | seen.has(FALSE_START)
        kept = jnp.where(begins, sample, kept)
        before = kept[0]
        window = jnp.vstack([kept[2:], sample])

        values, variances = window[:, :-1], window[:, -1]
        weights = 1 / variances / (1 / variances).sum()
        # Neighbouring estimates share their errors, so averaging does not shrink the variance.
        level = (weights[:, None] * window).sum(0)
        allowed = jnp.maximum((STEADY_SHARE * least) ** 2, STEADY_STDS**2 * variances)
        is_steady = (((values - level[:-1]) ** 2).sum(1) <= allowed).all()
        size = (level - before)[:-1]
        smallest = jnp.maximum(least**2, SURE_STDS**2 * (before[-1] + level[-1]))
        takes_sample = seen.is_informed & (begins | (jnp.abs(seen.t - sampled_at) >= spacing))
        has_jumped = takes_sample & is_steady & (left_at < jnp.inf) & (total(size**2) >= smallest)

        now_left = jnp.where(is_steady, jnp.inf, jnp.minimum(left_at, seen.t))
        stepped = jnp.hstack(
            [seen.t, now_left, jnp.where(is_steady, level, before), window.ravel()]
        )
        report = jnp.hstack([jnp.where(has_jumped, left_at, jnp.inf), size])
        state = jnp.where(takes_sample, stepped, state)
        return Answer(state, report, jnp.where(has_jumped, EVENTS, 0))


class JumpsWatch:
    """The watch for a spec's `motion.jumps`."""

    rewinds = False

    def __init__(self, axes: int, least: float, within: float = 0.0) -> None:
        self.watcher = Jumps(axes)
        self.numbers = np.array([least, within / SAMPLES_WITHIN])
        self.fresh = np.append([np.nan, np.inf], np.ones((1 + WINDOW) * (axes + 1)))

    def carried(self, old: "JumpsWatch", state: np.ndarray) -> np.ndarray:
        return state if old.watcher == self.watcher else self.fresh

    def describe(self, report: Sequence[float], parts: Parts) -> None:
        if report[0] < math.inf:
            event = {"type": "jump", "size": report[1:], "t": report[0]}
            parts.setdefault("events", []).append(event)


def watch_of(model: Model) -> JumpsWatch | None:
    """Return the watch for a spec's `motion.jumps`, or None if it has none."""
    jumps = model.spec["motion"].get("jumps")
    return JumpsWatch(model.layout.axes, **jumps) if jumps else None
