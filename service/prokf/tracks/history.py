"""A session's kept steps in time order, as filtered or as smoothed."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from prokf.record import UNSTARTED, Kind, Point
from prokf.tracks import entries, formats, smoothing
from prokf.tracks.advance import Kernels
from prokf.tracks.operations import Operation, rows_of
from prokf.tracks.timeline import Timeline
from prokf.tracks.tuning import Tuning


class History(NamedTuple):
    seqs: list[int]
    times: list[float]
    entries: list[bytes]
    """Each with the state at its own time."""
    first: int
    """Those before it are kept only to replay from."""

    def select(self, after: int, since: float, until: float) -> list[int]:
        """The places that follow the step whose seq is `after`, within a range of time."""
        places: Sequence[int] = range(self.first, len(self.seqs))
        if after in self.seqs:
            places = range(max(self.seqs.index(after) + 1, self.first), len(self.seqs))
        else:
            places = [place for place in places if self.seqs[place] > after]
        return [place for place in places if since <= self.times[place] <= until]


def history(kernels: Kernels, tuning: Tuning, raws: Sequence[bytes], smooth: bool) -> History:
    timeline = Timeline(tuning, kernels, formats.read_log(raws))
    start, log = timeline.start, [timeline.start, *timeline.entries]
    points = [timeline.start_point, *timeline.points()]
    if smooth:
        points = _smoothed(tuning, kernels, points, [entry.operation for entry in log])

    # The oldest entry is only there to replay from, unless it is where the track began.
    is_own = start.operation.kind == Kind.START or start is not timeline.base or len(log) == 1
    beyond = len(log) - tuning.model.history
    first = max(0 if beyond == 1 and start.seq == 0 else beyond, int(not is_own))
    in_place = [
        replace(entry, point=replace(point, memory=None), rewind=None, backlog=None)
        for entry, point in zip(log, points, strict=True)
    ]
    if start.is_late and start is timeline.base:
        in_place[0].is_late = False
    times = [point.t for point in points]
    return History([entry.seq for entry in log], times, entries.encode(in_place), first)


def _smoothed(
    tuning: Tuning, kernels: Kernels, points: list[Point], operations: list[Operation]
) -> list[Point]:
    """`operations[k]` is what led to `points[k]`."""
    states, flags = [point.state for point in points], np.array([point.flags for point in points])
    memories = {index: point.memory for index, point in enumerate(points)}
    parts = smoothing.stretches(
        states, flags, memories, lambda index: tuning.model_at(points[index].revision)
    )
    filtered = [replace(point, state=state) for point, state in zip(points, states, strict=True)]
    smoothed = [state.copy() for state in states]
    for part in parts:
        for revision, group in groupby(reversed(part[1:]), lambda k: points[k].revision):
            model, backwards = tuning.model_at(revision), list(group)
            for done in range(0, len(backwards), model.rows_per_call):
                steps = backwards[done : done + model.rows_per_call][::-1]
                before = [tuning.carried(filtered[steps[0] - 1], revision)]
                chain = before + [filtered[k] for k in steps]
                revised = smoothing.smooth(
                    model,
                    kernels.smoother(model.shape),
                    filtered=np.array([point.state for point in chain]),
                    times=np.array([point.t for point in chain]),
                    steps=rows_of([model] * len(steps), [operations[k] for k in steps]),
                    flags=flags[steps],
                    last=smoothed[steps[-1]],
                )
                for step, numbers in zip(steps, revised, strict=True):
                    own = tuning.model_at(points[step - 1].revision)
                    smoothing.revise(own, smoothed[step - 1], numbers)
    return [
        point if point.flags & UNSTARTED else replace(point, state=state)
        for point, state in zip(points, smoothed, strict=True)
    ]
