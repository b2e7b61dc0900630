"""A session's watchers, and running those of many sessions at once."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from prokf.answers import alarm, jumps, totals, zones
from prokf.answers.base import Watch
from prokf.answers.kernel import WatchShape
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.record import NO_TIME, Parts, decode_parts, packed

KINDS: tuple[Callable[[Model], Watch | None], ...] = (
    totals.watch_of,
    zones.watch_of,
    jumps.watch_of,
    alarm.watch_of,
)
"""Each gives the watch that a model's spec asks for, if it does."""


@lru_cache(256)
def _shared(shape: WatchShape) -> WatchShape:
    return shape


class Watchers:
    """The watchers that one spec asks for."""

    def __init__(self, model: Model, watches: Sequence[Watch]) -> None:
        filtering = model.shape
        self.watches = tuple(watches)
        self.shape = _shared(
            WatchShape(
                watchers=tuple(watch.watcher for watch in watches),
                state_sizes=tuple(len(watch.fresh) for watch in watches),
                number_sizes=tuple(len(watch.numbers) for watch in watches),
                states=filtering.form.states,
                geodetic=filtering.geodetic,
                reading_size=filtering.reading_size,
                noise_sizes=filtering.noise_sizes,
                holds=any("on_change" in sensor.numbers for sensor in model.sensors),
            )
        )
        self.fresh = np.concatenate([[NO_TIME], *(watch.fresh for watch in watches)])
        """The state before any step."""
        self.rewinds = np.repeat(
            [True, *(watch.rewinds for watch in watches)], [1, *self.shape.state_sizes]
        )
        """After a late reading, the numbers of the state to take from the replay. The others stay
        as they were, so that no event is withdrawn or repeated."""
        variances = [np.resize(s.noise.diagonal(), filtering.reading_size) for s in model.sensors]
        row = np.zeros(1, self.shape.row)
        row["numbers"] = np.concatenate([*variances, *(watch.numbers for watch in watches)])
        self.blank_row = row.tobytes()
        self._reporters = list(zip(watches, self.shape.report_slices, strict=True))

    def carried(self, old: "Watchers | None", state: np.ndarray | None) -> np.ndarray:
        """The state after a retune from `old`. A watcher that is new starts afresh."""
        carried = self.fresh.copy()
        if old is None or state is None:
            return carried
        carried[0] = state[0]
        for watch, own in zip(self.watches, self.shape.state_slices, strict=True):
            for earlier, its in zip(old.watches, old.shape.state_slices, strict=True):
                if type(earlier) is type(watch):
                    carried[own] = watch.carried(earlier, state[its])
        return carried

    def describe(self, report: list[float]) -> Parts:
        """What one step's report adds to its estimate, to be stored."""
        parts: Parts = {}
        for watch, own in self._reporters:
            watch.describe(report[own], parts)
        return parts


def watchers_of(model: Model) -> Watchers | None:
    """None if the spec asks for none. Keep the result beside the model."""
    watches = [watch for kind in KINDS if (watch := kind(model)) is not None]
    return Watchers(model, watches) if watches else None


def watch(
    kernel: Kernel,
    watchers: Sequence[Watchers],
    rows: np.ndarray,
    outputs: np.ndarray,
    starts: np.ndarray | Sequence[np.ndarray],
) -> np.ndarray:
    """Each row's `state`, `report` and `flags`, from a filter's `rows` and final `outputs`.

    `watchers` has those of each row, all of one shape. `starts` has their state before each row
    that is not chained.
    """
    shape, points = watchers[0].shape, outputs["point"]
    own = np.frombuffer(bytearray().join([each.blank_row for each in watchers]), shape.row)
    own["state"][rows["chained"] == 0] = starts
    for name in ("chained", "sensor", "y", "noise"):
        own[name] = rows[name]
    for name in ("t", "nis", "innovation"):
        own[name] = points[name]
    own["estimate"], own["flags"] = points["state"][:, : shape.estimate_size], outputs["flags"]
    return kernel(own)


def parts_of(watchers: Sequence[Watchers], reports: np.ndarray) -> list[Parts]:
    """What each row's `report` adds to its estimate, as users see it."""
    return decode_parts(packed(list(map(Watchers.describe, watchers, reports.tolist()))))
