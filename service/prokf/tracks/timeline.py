"""A session's log in time order.

The log only grows, in `seq` order, and each entry holds the present state after it. An entry that
rewrote the past also holds the state at its own time. Such a state stays a sound place to replay
from until a later entry reaches back before it.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from prokf.errors import TooLate
from prokf.kernels.model import Model
from prokf.record import NO_TIME, Entry, Kind, Operation, Point, Rewind
from prokf.tracks.stepping import Steps, advance

MAX_STRAYS = 3
WILD_AT_ONCE = 1000
"""A lone reading this many usual intervals ahead of the next one has a wild timestamp."""
WILD_IN_THE_END = 100
"""The same, once three readings in a row have come in behind it."""
SHORTEST_WILD_LEAD = 300.0
DAY = 86400.0


class Inserted(NamedTuple):
    point: Point
    """The present state, with the scores of the operation inserted."""
    rewind: Rewind
    held: float
    """The earliest time now set aside."""
    depth: int
    """How many entries back the log was last wholly before the changed part."""


def own_point(entry: Entry) -> Point:
    """The state at the entry's own time, as it was when the entry was made."""
    if entry.rewind is None:
        return entry.point
    started, state = entry.rewind.started, entry.rewind.state
    return entry.point._replace(t=entry.operation.t, started=started, state=state)


def _time(entry: Entry) -> float:
    return entry.operation.t


class Timeline:
    def __init__(self, log: Sequence[Entry]) -> None:
        self._head, first = log[-1], 0
        for index, entry in enumerate(log):
            toggled = entry.rewind.toggled if entry.rewind else ()
            if entry.operation.kind == Kind.START or any(abs(n) <= log[first].seq for n in toggled):
                first = index
        self.base, self._later = log[first], log[first + 1 :]
        """`base` stands for everything before it."""

        aside: set[int] = set()
        self._doubted: set[int] = set()
        for entry in self._later:
            for seq in entry.rewind.toggled if entry.rewind else ():
                self._doubted.add(abs(seq))
                aside.add(seq) if seq > 0 else aside.discard(-seq)
        self._aside = [entry for entry in self._later if entry.seq in aside]

        self._sound: set[int] = set()
        reached = math.inf
        for entry in reversed(self._later):
            if entry.operation.t <= reached:
                self._sound.add(entry.seq)
            reached = min(reached, entry.rewind.to) if entry.rewind else reached

        horizon = self.base.point.t
        kept = (e for e in self._later if e.seq not in aside and e.operation.t >= horizon)
        self.entries = sorted(kept, key=_time)
        """What follows `start`, in time order."""
        self.start, self.start_point = self.base, self.base.point
        if reached < horizon:
            first = next((k for k, e in enumerate(self.entries) if e.seq in self._sound), -1)
            if first < 0:
                # Every late entry was too early to replay from, which leaves only the present.
                self.base, self.entries, self._aside = log[-1], [], []
                self.start, self.start_point = self.base, self.base.point
                return
            self.start, *self.entries = self.entries[first:]
            self.start_point = own_point(self.start)

    def points(self, model: Model) -> Steps[list[Point]]:
        """The state at each of `entries`, given everything now known."""
        count = next(
            (k for k, e in enumerate(self.entries) if e.seq not in self._sound), len(self.entries)
        )
        points = [own_point(entry) for entry in self.entries[:count]]
        rest = [entry.operation for entry in self.entries[count:]]
        return points + (
            yield from advance(model, points[-1] if points else self.start_point, rest)
        )

    def insert(
        self, model: Model, operation: Operation, window: int, longest: int
    ) -> Steps[Inserted]:
        """Fuse an operation at its own time, which must lie within the last `window` entries.

        `longest` is the most entries that the log may hold.
        """
        t = operation.t
        position = bisect_right(self.entries, t, key=_time)
        self._check_reach(t, position, window)
        before, after = self.entries[:position], self.entries[position:]
        strays = after if self._are_strays(after, before, t, window, longest) else []
        restored = [entry for entry in self._aside if entry.operation.t <= t and not after]
        to = min([t, *map(_time, restored)])
        self._check_reach(to, position, window)

        def is_sound(entry: Entry) -> bool:
            return entry.seq in self._sound and (not restored or entry.operation.t < to)

        resume = next((k + 1 for k in reversed(range(position)) if is_sound(before[k])), 0)
        point = own_point(before[resume - 1]) if resume else self.start_point
        redone = sorted(
            before[resume:] + restored, key=lambda entry: (entry.operation.t, entry.seq)
        )
        operations = [*(entry.operation for entry in redone), operation]
        operations += [entry.operation for entry in after[len(strays) :]]
        points = yield from advance(model, point, operations)

        own = points[len(redone)]
        converged = all(point.converged for point in points)
        toggled = (*(entry.seq for entry in strays), *(-entry.seq for entry in restored))
        still_aside = [entry for entry in self._aside if entry not in restored] + strays
        passed = min(entry.seq for entry in (*after, *restored, self._head))
        return Inserted(
            points[-1]._replace(scores=own.scores, converged=converged),
            Rewind(to, own.started, own.state, toggled),
            min(map(_time, still_aside), default=math.inf),
            self._head.seq - passed + 2,
        )

    def _check_reach(self, t: float, position: int, window: int) -> None:
        is_long = len(self.entries) >= window
        earliest = self.entries[-window].operation.t if is_long else self.start_point.t
        if earliest == NO_TIME and position == 0 and len(self.entries) > MAX_STRAYS:
            # There is room before a session's first reading, but not for a clock that reads 1970.
            first = self.entries[0].operation.t
            earliest = first - max(DAY, WILD_AT_ONCE * _usual_interval(self.entries))
        if t < earliest:
            raise TooLate(
                f"t: got {t}, but the session's history reaches back only to t = {earliest}",
                earliest=earliest,
            )

    def _are_strays(
        self, ahead: list[Entry], behind: list[Entry], t: float, window: int, longest: int
    ) -> bool:
        """Whether the few entries ahead of `t` have wild timestamps, so that `t` is not late."""
        fresh = [entry for entry in ahead if entry.seq not in self._doubted]
        if not ahead or len(fresh) > MAX_STRAYS:
            return False
        late_in_a_row = self._head.seq - max(entry.seq for entry in ahead) + 1
        since = self._head.seq - min(entry.seq for entry in ahead) + 1
        # The second test is the last chance, before the log loses them.
        if since - len(ahead) + 1 >= window or since >= longest - 2:
            return True
        lead = ahead[0].operation.t - t
        previous = behind[-1].operation.t if behind else self.start_point.t
        usual = max(_usual_interval(behind), t - previous if previous != NO_TIME else 0)
        if len(fresh) <= 1 and lead > max(
            WILD_AT_ONCE * usual, SHORTEST_WILD_LEAD if usual else DAY
        ):
            return True
        return late_in_a_row >= 3 and lead > WILD_IN_THE_END * usual > 0


def _usual_interval(entries: Sequence[Entry]) -> float:
    gaps = [b - a for a, b in pairwise(map(_time, entries[-32:])) if NO_TIME < a < b]
    return median(gaps) if gaps else 0.0
