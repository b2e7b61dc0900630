"""Changes of level: the difference between one steady stretch of estimates and the next."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.answers.base import Answer, Seen
from prokf.filters.linalg import diagonal, total
from prokf.kernels.model import Model
from prokf.record import EVENTS, FALSE_START, Parts

WINDOW = 10
"""Estimates in a stretch."""
STEADY_SHARE, STEADY_STDS = 0.2, 2.0
"""Each must be within that share of `least` of their level, or else so many of its own σ."""
SURE_STDS = 3.0
"""A smaller change may be the error of the two levels."""
SAMPLES_WITHIN = WINDOW / (2 * STEADY_SHARE)
"""A drift of `least` in so many samples is just steady."""


@dataclass(frozen=True)
class Jumps:
    """A sample is an estimate's position and then its variance.

    The state is the time of the last sample, that at which the level was left or else infinity,
    the level as a sample, and the window. The report is a jump's time, or infinity, and its size.
    """

    axes: int

    @property
    def report_size(self) -> int:
        return 1 + self.axes

    def step(self, numbers: Array, state: Array, seen: Seen) -> Answer:
        (least, spacing), (sampled, left) = numbers, state[:2]
        mean, cov = seen.estimate
        variance = jnp.maximum(total(diagonal(cov)[: self.axes]), 1e-100)
        sample, kept = jnp.append(mean[: self.axes], variance), state[2:].reshape(1 + WINDOW, -1)
        begins = jnp.isnan(sampled) | seen.has(FALSE_START)
        kept = jnp.where(begins, sample, kept)
        before, window = kept[0], jnp.vstack([kept[2:], sample])

        values, variances = window[:, :-1], window[:, -1]
        weights = 1 / variances / (1 / variances).sum()
        # Neighbouring estimates share their errors, so averaging does not shrink the variance.
        level = (weights[:, None] * window).sum(0)
        allowed = jnp.maximum((STEADY_SHARE * least) ** 2, STEADY_STDS**2 * variances)
        is_steady = (((values - level[:-1]) ** 2).sum(1) <= allowed).all()
        size = (level - before)[:-1]
        smallest = jnp.maximum(least**2, SURE_STDS**2 * (before[-1] + level[-1]))
        samples = seen.is_informed & (begins | (jnp.abs(seen.t - sampled) >= spacing))
        ends = samples & is_steady & (left < jnp.inf) & (total(size**2) >= smallest)

        now_left = jnp.where(is_steady, jnp.inf, jnp.minimum(left, seen.t))
        stepped = jnp.hstack(
            [seen.t, now_left, jnp.where(is_steady, level, before), window.ravel()]
        )
        report = jnp.hstack([jnp.where(ends, left, jnp.inf), size])
        return Answer(jnp.where(samples, stepped, state), report, jnp.where(ends, EVENTS, 0))


class JumpsWatch:
    """A spec's `motion.jumps`."""

    rewinds = False

    def __init__(self, axes: int, least: float, within: float = 0.0) -> None:
        self.watcher = Jumps(axes)
        self.numbers = np.array([least, within / SAMPLES_WITHIN])
        self.fresh = np.append([np.nan, np.inf], np.ones((1 + WINDOW) * (axes + 1)))

    def carried(self, old: "JumpsWatch", state: np.ndarray) -> np.ndarray:
        return state if old.watcher == self.watcher else self.fresh

    def describe(self, report: list[float], parts: Parts) -> None:
        if report[0] < math.inf:
            event = {"type": "jump", "size": report[1:], "t": report[0]}
            parts.setdefault("events", []).append(event)


def watch_of(model: Model) -> JumpsWatch | None:
    """The watch for a spec's `motion.jumps`."""
    jumps = model.spec["motion"].get("jumps")
    return JumpsWatch(model.layout.axes, **jumps) if jumps else None
