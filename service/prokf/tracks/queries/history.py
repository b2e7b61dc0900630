"""Builds a session's history: its kept steps in time order, filtered or smoothed."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from prokf.record import ADAPTS, ANY_ALARM, EDITION, EVENTS, NO_TIME, UNSTARTED, Kind, Point
from prokf.tracks.queries import smoothing
from prokf.tracks.replay.lockstep import alone
from prokf.tracks.replay.timeline import Timeline
from prokf.tracks.requests.operations import FIRST_REVISION, Operation
from prokf.tracks.requests.packing import rows_of
from prokf.tracks.state import entries
from prokf.tracks.state.config import Config
from prokf.tracks.state.entries import Entry, own_point
from prokf.tracks.state.log_tail import LogTail
from prokf.tracks.stepping.kernels import Kernels


class History:
    """A session's entries in time order, each with the state at its own time, ready for paging."""

    def __init__(self, log: Sequence[Entry], first: int) -> None:
        """The entries before the index `first` are never selected."""
        self.seqs = [entry.seq for entry in log]
        self.entries = list(map(entries.encode, log))
        self._first = first
        self._times = [entry.point.t for entry in log]
        self._index_of_seq = {seq: index for index, seq in enumerate(self.seqs)}
        self._starting = {index for index, entry in enumerate(log) if _is_starting_state(entry)}

    def select(self, after: int, since: float, until: float) -> Sequence[int]:
        """Return the indices of the entries that follow the seq `after`, within a range of time.

        If `after` is not in the history, return those with a higher seq. Only an `after` of -1 gets
        the starting state.
        """
        following = self._index_of_seq.get(after, -1) + 1
        first = max(self._first, following, bisect_left(self._times, since))
        indices = range(first, bisect_right(self._times, until))
        is_known = after in self._index_of_seq
        if is_known and first > max(self._starting, default=-1):
            return indices
        hidden = self._starting if after >= 0 else ()
        return [k for k in indices if k not in hidden and (is_known or self.seqs[k] > after)]


def _is_starting_state(entry: Entry) -> bool:
    """Return whether the entry is a start, or a retune before the session had any time."""
    kind = entry.operation.kind
    return kind == Kind.START or (kind == Kind.RETUNE and entry.point.t == NO_TIME)


def history(kernels: Kernels, tail: LogTail, smooth: bool) -> History:
    """Build a session's history from its log.

    Unless it is smoothed, a state is given as it was stored, or replayed if a late reading has made
    it stale.
    """
    config = tail.track.config
    timeline = Timeline(config, tail.entries)
    log = [timeline.start, *timeline.entries]
    is_usable = _can_be_smoothed if smooth else lambda _: True
    replayed = alone(kernels, timeline.replayed_points(is_usable))
    points = [timeline.start_point]
    for entry, point in zip(timeline.entries, replayed, strict=True):
        points.append(_with_reported_answers(point, entry) if point else own_point(entry))
    if smooth:
        points = [config.carried(point, point.revision or FIRST_REVISION) for point in points]
        points = _smoothed(config, kernels, points, [entry.operation for entry in log])

    at_own_times = [
        replace(entry, point=entries.as_reported(point), rewind=None, backlog=None)
        for entry, point in zip(log, points, strict=True)
    ]
    if timeline.start is timeline.base:
        at_own_times[0].is_late = False  # the base has its present state, not its reading's
    return History(at_own_times, _first_shown(timeline))


def _first_shown(timeline: Timeline) -> int:
    """Return the index of the first entry to show, counting the timeline's start as 0."""
    start = timeline.start
    excess = 1 + len(timeline.entries) - timeline.config.model.history
    if excess == 1 and start.seq == 0:
        excess = 0  # the state that the session was created with is not one of its steps
    # The base is only there to replay from, unless the track began there or nothing follows it.
    if start is timeline.base and start.operation.kind != Kind.START and timeline.entries:
        return max(excess, 1)
    return max(excess, 0)


def _with_reported_answers(point: Point, entry: Entry) -> Point:
    """Give a replayed state the alarm and the events that its step was reported with, in place."""
    reported = ANY_ALARM | EVENTS
    point.flags = (point.flags & ~reported) | (entry.point.flags & reported)
    point.parts = (entry.point.parts or {}) | (point.parts or {})
    return point


def _can_be_smoothed(point: Point) -> bool:
    """Return whether the smoother can take a stored state without a replay.

    It reads what an adaptive method has learnt, which an earlier edition stores differently.
    """
    return point.is_whole and (point.edition == EDITION or not point.form.traits & ADAPTS)


def _smoothed(
    config: Config, kernels: Kernels, points: list[Point], operations: list[Operation]
) -> list[Point]:
    """Return the points with smoothed states. `operations[k]` is what led to `points[k]`."""
    states = [point.state for point in points]
    flags = np.array([point.flags for point in points])
    tentatives = {index: point.tentative for index, point in enumerate(points)}
    stretches = smoothing.stretches(
        states, flags, tentatives, lambda index: config.model_at(points[index].revision)
    )
    filtered = [replace(point, state=state) for point, state in zip(points, states, strict=True)]
    smoothed = [state.copy() for state in states]
    has_no_sensor = np.array([not operation.sensor for operation in operations])

    def pieces_of(stretch: range) -> Iterator[tuple[int, range]]:
        """Yield a stretch's steps in pieces of one revision, last first, with that revision."""
        for revision, group in groupby(reversed(stretch[1:]), lambda k: points[k].revision):
            model = config.model_at(revision)
            backwards = list(group)
            steps = range(backwards[-1], backwards[0] + 1)
            is_bridged = smoothing.can_bridge(model, has_no_sensor, flags)
            for piece in smoothing.pieces(steps, is_bridged, model.rows_per_call):
                yield revision, piece

    def smooth_piece(revision: int, piece: range, later: np.ndarray | None) -> np.ndarray:
        """Return the smoother's output for the state before each of the piece's steps."""
        model = config.model_at(revision)
        before = config.carried(filtered[piece.start - 1], revision)
        chain = [before, *filtered[piece.start : piece.stop]]
        return smoothing.smooth(
            model,
            kernels.smoother(model.shape),
            filtered=np.array([point.state for point in chain]),
            times=np.array([point.t for point in chain]),
            steps=rows_of(model, operations[piece.start : piece.stop]),
            flags=flags[piece.start : piece.stop],
            last=smoothed[piece[-1]],
            later=later,
        )

    for stretch in stretches:
        outputs = None
        for revision, piece in pieces_of(stretch):
            outputs = smooth_piece(revision, piece, later=outputs)
            for step, output in zip(piece, outputs, strict=True):
                model = config.model_at(points[step - 1].revision)
                smoothing.write_smoothed(model, smoothed[step - 1], output)
    return [
        point if point.flags & UNSTARTED else replace(point, state=state)
        for point, state in zip(points, smoothed, strict=True)
    ]
