"""A session's kept steps in time order, as filtered or as smoothed."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from prokf.record import ADAPTS, ANY_ALARM, EDITION, EVENTS, NO_TIME, UNSTARTED, Kind, Point
from prokf.tracks.queries import smoothing
from prokf.tracks.replay.timeline import Timeline
from prokf.tracks.requests.operations import FIRST_REVISION, Operation, rows_of
from prokf.tracks.state import entries
from prokf.tracks.state.config import Config
from prokf.tracks.state.entries import Entry, own_point
from prokf.tracks.state.log_tail import LogTail
from prokf.tracks.stepping.filtering import Kernels
from prokf.tracks.stepping.lockstep import alone


class History:
    def __init__(self, log: Sequence[Entry], first: int) -> None:
        """Each entry has the state at its own time. Those before `first` are not shown."""
        self.seqs, self._first = [entry.seq for entry in log], first
        self.entries = list(map(entries.encode, log))
        self._times = [entry.point.t for entry in log]
        self._places = {seq: place for place, seq in enumerate(self.seqs)}
        self._unread = {place for place, entry in enumerate(log) if _is_before_any_step(entry)}

    def select(self, after: int, since: float, until: float) -> Sequence[int]:
        """The places that follow the step whose seq is `after`, within a range of time.

        Only an `after` of -1 gets the starting state.
        """
        first = max(self._first, self._places.get(after, -1) + 1, bisect_left(self._times, since))
        places = range(first, bisect_right(self._times, until))
        if after in self._places and first > max(self._unread, default=-1):
            return places
        known, hidden = after in self._places, self._unread if after >= 0 else ()
        return [k for k in places if k not in hidden and (known or self.seqs[k] > after)]


def _is_before_any_step(entry: Entry) -> bool:
    kind = entry.operation.kind
    return kind == Kind.START or (kind == Kind.RETUNE and entry.point.t == NO_TIME)


def history(kernels: Kernels, tail: LogTail, smooth: bool) -> History:
    """What was reported is given as it is stored, unless a late reading has passed over it."""
    config = tail.track.config
    timeline = Timeline(config, tail.entries)
    start, log = timeline.start, [timeline.start, *timeline.entries]
    replayed = alone(kernels, timeline.points(_can_be_smoothed if smooth else lambda _: True))
    points = [timeline.start_point]
    for entry, point in zip(timeline.entries, replayed, strict=True):
        points.append(_with_answers(point, entry) if point else own_point(entry))
    if smooth:
        points = [config.carried(point, point.revision or FIRST_REVISION) for point in points]
        points = _smoothed(config, kernels, points, [entry.operation for entry in log])

    # The oldest entry is only there to replay from, unless it is where the track began.
    is_own = start.operation.kind == Kind.START or start is not timeline.base or len(log) == 1
    beyond = len(log) - config.model.history
    first = max(0 if beyond == 1 and start.seq == 0 else beyond, int(not is_own))
    in_place = [
        replace(entry, point=entries.as_reported(point), rewind=None, backlog=None)
        for entry, point in zip(log, points, strict=True)
    ]
    if start.is_late and start is timeline.base:
        in_place[0].is_late = False
    return History(in_place, first)


def _with_answers(point: Point, entry: Entry) -> Point:
    """A replayed state, with the alarm and the events that its step was reported with."""
    said = ANY_ALARM | EVENTS
    point.flags = point.flags & ~said | entry.point.flags & said
    point.parts = (entry.point.parts or {}) | (point.parts or {})
    return point


def _can_be_smoothed(point: Point) -> bool:
    """The smoother reads what a method has learnt, which an earlier edition holds otherwise."""
    return point.is_whole and (point.edition == EDITION or not point.form.traits & ADAPTS)


def _smoothed(
    config: Config, kernels: Kernels, points: list[Point], operations: list[Operation]
) -> list[Point]:
    """`operations[k]` is what led to `points[k]`."""
    states, flags = [point.state for point in points], np.array([point.flags for point in points])
    tentatives = {index: point.tentative for index, point in enumerate(points)}
    parts = smoothing.stretches(
        states, flags, tentatives, lambda index: config.model_at(points[index].revision)
    )
    filtered = [replace(point, state=state) for point, state in zip(points, states, strict=True)]
    smoothed = [state.copy() for state in states]
    has_no_sensor = np.array([not operation.sensor for operation in operations])
    for part in parts:
        revised = None
        for revision, group in groupby(reversed(part[1:]), lambda k: points[k].revision):
            model, backwards = config.model_at(revision), list(group)
            is_blank = smoothing.is_blank(model, has_no_sensor, flags)
            run = range(backwards[-1], backwards[0] + 1)
            for steps in smoothing.pieces(run, is_blank, model.rows_per_call):
                before = [config.carried(filtered[steps[0] - 1], revision)]
                chain = before + [filtered[k] for k in steps]
                revised = smoothing.smooth(
                    model,
                    kernels.smoother(model.shape),
                    filtered=np.array([point.state for point in chain]),
                    times=np.array([point.t for point in chain]),
                    steps=rows_of([model] * len(steps), [operations[k] for k in steps]),
                    flags=flags[steps.start : steps.stop],
                    last=smoothed[steps[-1]],
                    later=revised,
                )
                for step, numbers in zip(steps, revised, strict=True):
                    own = config.model_at(points[step - 1].revision)
                    smoothing.revise(own, smoothed[step - 1], numbers)
    return [
        point if point.flags & UNSTARTED else replace(point, state=state)
        for point, state in zip(points, smoothed, strict=True)
    ]
