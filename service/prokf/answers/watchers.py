"""Builds a session's watchers from its spec, and runs those of many sessions at once."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from prokf.answers import alarm, jumps, totals, zones
from prokf.answers.base import Watch
from prokf.answers.kernel import WatchShape
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.record import NO_TIME, Parts, decode_parts, packed

WATCH_BUILDERS: tuple[Callable[[Model], Watch | None], ...] = (
    totals.watch_of,
    zones.watch_of,
    jumps.watch_of,
    alarm.watch_of,
)
"""Each returns one kind of watch for a model, or None if its spec does not ask for that kind."""


@lru_cache(256)
def _shared(shape: WatchShape) -> WatchShape:
    """Return one object for all equal shapes, so that looking a kernel up is an identity test."""
    return shape


class Watchers:
    """The watchers that one spec asks for."""

    def __init__(self, model: Model, watches: Sequence[Watch]) -> None:
        filter_shape = model.shape
        self.watches = tuple(watches)
        self.shape = _shared(
            WatchShape(
                watchers=tuple(watch.watcher for watch in watches),
                state_sizes=tuple(len(watch.fresh) for watch in watches),
                number_sizes=tuple(len(watch.numbers) for watch in watches),
                states=filter_shape.form.states,
                geodetic=filter_shape.geodetic,
                reading_size=filter_shape.reading_size,
                noise_sizes=filter_shape.noise_sizes,
                holds=any("on_change" in sensor.numbers for sensor in model.sensors),
            )
        )
        self.fresh = np.concatenate([[NO_TIME], *(watch.fresh for watch in watches)])
        """The state before any step."""
        self.rewinds = np.repeat(
            [True, *(watch.rewinds for watch in watches)], [1, *self.shape.state_sizes]
        )
        """A mask of the state's numbers to take from the replay after a late reading. The others
        stay as they were, so that no event is withdrawn or repeated."""
        variances = [
            np.resize(s.noise.diagonal(), filter_shape.reading_size) for s in model.sensors
        ]
        row = np.zeros(1, self.shape.row)
        row["numbers"] = np.concatenate([*variances, *(watch.numbers for watch in watches)])
        self.blank_row = row.tobytes()
        self._reporters = list(zip(watches, self.shape.report_slices, strict=True))

    def carried(self, old: "Watchers | None", state: np.ndarray | None) -> np.ndarray:
        """Return the state after a retune from `old`. A watcher that is new starts afresh."""
        carried = self.fresh.copy()
        if old is None or state is None:
            return carried
        carried[0] = state[0]
        for watch, own in zip(self.watches, self.shape.state_slices, strict=True):
            for earlier, old_slice in zip(old.watches, old.shape.state_slices, strict=True):
                if type(earlier) is type(watch):
                    carried[own] = watch.carried(earlier, state[old_slice])
        return carried

    def describe(self, report: Sequence[float]) -> Parts:
        """Return the parts that one step's report adds to its estimate, in their stored form."""
        parts: Parts = {}
        for watch, own in self._reporters:
            watch.describe(report[own], parts)
        return parts


def watchers_of(model: Model) -> Watchers | None:
    """Build a model's watchers, or return None if it has none. Keep the result beside the model."""
    watches = [watch for build in WATCH_BUILDERS if (watch := build(model)) is not None]
    return Watchers(model, watches) if watches else None


def watch(
    kernel: Kernel,
    watchers: Sequence[Watchers],
    rows: np.ndarray,
    outputs: np.ndarray,
    starts: np.ndarray | Sequence[np.ndarray],
) -> np.ndarray:
    """Run the watchers' kernel over a filter's `rows` and final `outputs`.

    The result has each row's `state`, `report` and `flags`. `watchers` has the watchers of each
    row, all of one shape. `starts` has their state before each row that is not chained.
    """
    shape = watchers[0].shape
    points = outputs["point"]
    inputs = np.frombuffer(bytearray().join([each.blank_row for each in watchers]), shape.row)
    inputs["state"][rows["chained"] == 0] = starts
    for name in ("chained", "sensor", "y", "noise"):
        inputs[name] = rows[name]
    for name in ("t", "nis", "innovation"):
        inputs[name] = points[name]
    inputs["estimate"] = points["state"][:, : shape.estimate_size]
    inputs["flags"] = outputs["flags"]
    return kernel(inputs)


def parts_of(watchers: Sequence[Watchers], reports: np.ndarray) -> list[Parts]:
    """Return the parts that each row's `report` adds to its estimate, as users see them."""
    return decode_parts(packed(list(map(Watchers.describe, watchers, reports.tolist()))))
