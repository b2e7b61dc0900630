"""A session's log in time order.

The log only grows, in `seq` order, and each entry holds the present state after it. An entry that
rewrote the past also holds the state at its own time. Such a state stays a sound place to replay
from until a later entry reaches back before it, if it is whole: most have only what was reported.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from prokf.errors import Refusal, TooLate
from prokf.record import NO_TIME, Kind, Point
from prokf.tracks.requests.operations import FIRST_REVISION, Operation, note_unused_control
from prokf.tracks.state.config import Config, takes_alike
from prokf.tracks.state.entries import Entry, own_point
from prokf.tracks.stepping.chains import replaying
from prokf.tracks.stepping.lockstep import Work

DAY = 86400.0
ROOM_BEFORE_THE_FIRST = 1000
"""In usual intervals, and at least a day: enough for a backlog, but not for a clock at 1970."""


class NeedsOlderEntries(Exception):
    """The work cannot be done from the entries that were loaded."""


class Inserted(NamedTuple):
    present: Point
    own: list[Point]
    """The state at the time of each operation inserted."""
    to: float
    """The earliest time that changed."""
    restored: list[Entry]
    held: float
    """The earliest time now set aside."""
    depth: int
    """How many entries back the log was last wholly before the changed part."""
    passes_checkpoint: bool
    """Whether a place to replay from has gone stale, and so needs another in its stead."""


def time_of(entry: Entry) -> float:
    return entry.operation.t


def usual_interval(entries: Sequence[Entry]) -> float:
    gaps = [b - a for a, b in pairwise(map(time_of, entries[-32:])) if NO_TIME < a < b]
    return median(gaps) if gaps else 0.0


def _is_whole(entry: Entry) -> bool:
    """At its own time."""
    return (entry.rewind or entry).point.is_whole


class Timeline:
    def __init__(self, config: Config, log: Sequence[Entry], is_partial: bool = False) -> None:
        """`log` starts at a checkpoint. It `is_partial` if older entries are kept but not given."""
        self.config, self.head, self.is_partial = config, log[-1], is_partial
        first = 0
        for index, entry in enumerate(log):
            toggled = entry.rewind.toggled if entry.rewind else ()
            if entry.operation.kind == Kind.START or (
                toggled and min(map(abs, toggled)) <= log[first].seq
            ):
                first = index
        self.base, later = log[first], log[first + 1 :]
        """`base` stands for everything before it."""

        aside: set[int] = set()
        self.doubted: set[int] = set()
        """The entries that have ever been set aside."""
        for entry in later:
            for seq in entry.rewind.toggled if entry.rewind else ():
                self.doubted.add(abs(seq))
                aside.add(seq) if seq > 0 else aside.discard(-seq)
        self.aside = [entry for entry in later if entry.seq in aside]

        self._sound: set[int] = set()
        reached = math.inf
        for entry in reversed(later):
            if entry.operation.t <= reached:
                self._sound.add(entry.seq)
            if entry.rewind and entry.rewind.to < reached:
                reached = entry.rewind.to

        horizon = self.base.point.t
        kept = [e for e in later if e.seq not in aside and e.operation.t >= horizon]
        self.entries = sorted(kept, key=time_of)
        """What follows `start`, in time order."""
        self.start, self.start_point = self.base, self.base.point
        if reached < horizon:
            first = next((k for k, e in enumerate(self.entries) if self._is_checkpoint(e)), -1)
            if first < 0:
                # Every late entry was too early to replay from, which leaves only the present.
                self.base, self.entries, self.aside = log[-1], [], []
                self.start, self.start_point = self.base, self.base.point
                return
            self.start, *self.entries = self.entries[first:]
            self.start_point = own_point(self.start)

    def _is_checkpoint(self, entry: Entry) -> bool:
        return entry.seq in self._sound and _is_whole(entry)

    def points(self, will_do: Callable[[Point], bool]) -> Work[list[Point | None]]:
        """A replayed state for each of `entries` that is stale, or that `will_do` turns down.

        None for the others, whose `own_point` holds.
        """
        points: list[Point | None] = [None] * len(self.entries)
        spans: dict[int, int] = {}
        resume = 0
        for count, entry in enumerate(self.entries, 1):
            if not (entry.seq in self._sound and will_do(own_point(entry))):
                spans[resume], points[count - 1] = count, entry.point
            elif _is_whole(entry):
                resume = count
        for first, end in spans.items():
            for place, point in enumerate((yield from self._replayed(first, end)), first):
                points[place] = points[place] and point
        return points

    def _replayed(self, first: int, end: int) -> Work[list[Point]]:
        point = own_point(self.entries[first - 1]) if first else self.start_point
        return replaying(self.config, point, [e.operation for e in self.entries[first:end]])

    def whole_point(self, entry: Entry) -> Work[Point]:
        """The state at one of `entries`, to start a step from."""
        if _is_whole(entry):
            return own_point(entry)
        end = next(count for count, other in enumerate(self.entries, 1) if other is entry)
        return (yield from self._replayed(self._resume(end, math.inf), end))[-1]

    def _resume(self, position: int, before: float) -> int:
        """How many entries a replay can skip, of those before a position and a time."""
        for count in range(position, 0, -1):
            if self._is_checkpoint(entry := self.entries[count - 1]) and time_of(entry) < before:
                return count
        return 0

    def position_of(self, t: float) -> int:
        """How many entries come before an operation at `t`."""
        return bisect_right(self.entries, t, key=time_of)

    def insert(self, operations: Sequence[Operation], strays: Sequence[Entry]) -> Work[Inserted]:
        """Fuse operations, in order of time, and set aside `strays`, which are the last entries."""
        t, position = operations[0].t, self.position_of(operations[0].t)
        before, after = self.entries[:position], self.entries[position:]
        restored = [entry for entry in self.aside if entry.operation.t <= t and not after]
        to = min([t, *map(time_of, restored)])
        self.check_reach(to)
        resume = self._resume(position, to if restored else math.inf)
        point = own_point(before[resume - 1]) if resume else self.start_point
        redone = before[resume:] + restored + after[: len(after) - len(strays)]
        redone.sort(key=lambda entry: (entry.operation.t, entry.seq))
        merged = sorted([*(entry.operation for entry in redone), *operations], key=lambda o: o.t)
        new = set(map(id, operations))
        places = [place for place, operation in enumerate(merged) if id(operation) in new]
        for item, place in enumerate(places):
            is_last = len(merged) - place == len(places) - item
            previous = merged[place - 1] if place else point
            self._place(merged[place], previous, is_last, item)
        try:
            points = yield from replaying(self.config, point, merged)
        except Refusal as refusal:
            refusal.extensions["item"] = 0  # and not its place in the replay
            raise

        brought_back = {entry.seq for entry in restored}
        still_aside = [*(e for e in self.aside if e.seq not in brought_back), *strays]
        passed = min(entry.seq for entry in (*after, *restored, self.head))
        return Inserted(
            present=points[-1],
            own=[points[place] for place in places],
            to=to,
            restored=restored,
            held=min(map(time_of, still_aside), default=math.inf),
            depth=self.head.seq - passed + 1 + len(operations),
            passes_checkpoint=any(map(self._is_checkpoint, after)),
        )

    def _place(
        self, operation: Operation, previous: Operation | Point, is_last: bool, item: int
    ) -> None:
        """Gives a new operation the spec that held at its time."""
        config = self.config
        operation.revision = config.revision if is_last else previous.revision or FIRST_REVISION
        model = config.model_at(operation.revision)
        if not takes_alike(model, config.model, operation.sensor, operation.given or ()):
            raise TooLate(
                f"t: got {operation.t}, when the spec did not yet take such a reading", item=item
            )
        note_unused_control(model, operation, previous.t)

    def check_reach(self, t: float) -> None:
        window, position = self.config.window, self.position_of(t)
        is_long = len(self.entries) >= window
        earliest = self.entries[-window].operation.t if is_long else self.start_point.t
        if t >= earliest > NO_TIME:
            return
        if self.is_partial:
            raise NeedsOlderEntries
        usual = usual_interval(self.entries[position : position + 32])
        if earliest == NO_TIME and position == self.position_of(NO_TIME) < len(self.entries) - 3:
            earliest = time_of(self.entries[position]) - max(DAY, ROOM_BEFORE_THE_FIRST * usual)
        if t >= earliest:
            return
        detail = f"t: got {t}, but the session's history reaches back only to t = {earliest}"
        if not usual or (not is_long and self.start.operation.kind == Kind.START):
            raise TooLate(detail, earliest=earliest, item=0)
        # Enough for what is ahead, and for readings as frequent all the way back to the last known.
        known = self.entries[position - 1].operation.t if position else self.start_point.t
        hole = self.entries[position].operation.t - (known if NO_TIME < known < t else t)
        history = len(self.entries) - position + math.ceil(hole / usual) + 1
        raise TooLate(
            f"{detail}. A `history` of about {history} would have held it; so would one list",
            earliest=earliest,
            history=history,
            item=0,
        )
