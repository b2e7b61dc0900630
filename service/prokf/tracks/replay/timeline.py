"""A session's log sorted by time, and the insertion of late readings into it.

The log only grows, in `seq` order, and each entry holds the present state after it. An entry that
rewrote the past also holds the state at its own time. An entry's state goes stale when a later
entry changes an earlier time. Until then a replay can start from it, provided that it is whole:
most states hold only what was reported.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from prokf.errors import Refusal, TooLate
from prokf.record import NO_TIME, Kind, Point
from prokf.tracks.replay.lockstep import Work
from prokf.tracks.replay.recompute import replaying
from prokf.tracks.requests.operations import FIRST_REVISION, Operation, note_unused_control
from prokf.tracks.state.carrying import takes_alike
from prokf.tracks.state.config import Config
from prokf.tracks.state.entries import Entry, own_point

DAY = 86400.0
INTERVAL_SAMPLE = 32
"""The usual interval is taken from this many entries."""
MAX_INTERVALS_BEFORE_FIRST = 1000
"""A late reading may precede a session's first by this many usual intervals, or by a day if that
is more. That is enough for a backlog, but not for a clock at 1970."""


class NeedsOlderEntries(Exception):
    """The work cannot be done from the entries that were loaded."""


class Inserted(NamedTuple):
    """The result of inserting operations into a timeline."""

    present: Point
    """The session's present state, after the replay."""
    own_points: list[Point]
    """The state at the time of each inserted operation."""
    changed_from: float
    """The earliest time whose state changed."""
    restored: list[Entry]
    """The entries that were set aside and now count again."""
    earliest_aside: float
    """The earliest time among the entries now set aside, or infinity."""
    depth: int
    """How many entries from the log's end, counting the new ones, the changed part reaches back."""
    passes_checkpoint: bool
    """Whether a checkpoint has gone stale, so that another is needed in its place."""


def time_of(entry: Entry) -> float:
    """Return the time of the entry's operation, which for a late one is before its point's."""
    return entry.operation.t


def usual_interval(entries: Sequence[Entry]) -> float:
    """Return the median positive gap between the times of the last entries, or 0 if none."""
    times = map(time_of, entries[-INTERVAL_SAMPLE:])
    gaps = [later - earlier for earlier, later in pairwise(times) if NO_TIME < earlier < later]
    return median(gaps) if gaps else 0.0


def set_aside_seqs(log: Iterable[Entry]) -> tuple[set[int], set[int]]:
    """Return the seqs that are set aside at the end of `log`, and those that ever were."""
    now: set[int] = set()
    ever: set[int] = set()
    for entry in log:
        if entry.rewind:
            for seq in entry.rewind.toggled:
                ever.add(abs(seq))
                if seq > 0:
                    now.add(seq)
                else:
                    now.discard(-seq)
    return now, ever


def _has_whole_point(entry: Entry) -> bool:
    """Return whether the state at the entry's own time is whole."""
    return (entry.rewind or entry).point.is_whole


def _base_index(log: Sequence[Entry]) -> int:
    """Return the index of the entry that a timeline is built on.

    Nothing before a reset matters. Nor can a replay start before an entry that set aside or
    restored the base or something older.
    """
    base = 0
    for index, entry in enumerate(log):
        toggled = entry.rewind.toggled if entry.rewind else ()
        if entry.operation.kind == Kind.START or (
            toggled and min(map(abs, toggled)) <= log[base].seq
        ):
            base = index
    return base


def _find_valid(log: Sequence[Entry]) -> tuple[set[int], float]:
    """Return the seqs whose states are not stale, and the earliest time that was rewound to."""
    valid: set[int] = set()
    rewound_to = math.inf
    for entry in reversed(log):
        if entry.operation.t <= rewound_to:
            valid.add(entry.seq)
        if entry.rewind and entry.rewind.to < rewound_to:
            rewound_to = entry.rewind.to
    return valid, rewound_to


class Timeline:
    """The entries of a log that count, in time order, and the state to replay them from."""

    def __init__(self, config: Config, log: Sequence[Entry], is_partial: bool = False) -> None:
        """`log` starts at a checkpoint. It `is_partial` if older entries are kept but not given."""
        self.config = config
        self.is_partial = is_partial
        self.head = log[-1]

        base_index = _base_index(log)
        self.base = log[base_index]
        """The oldest entry used. Its present state stands for everything logged before it."""
        later = log[base_index + 1 :]
        aside, ever_aside = set_aside_seqs(later)
        self.aside = [entry for entry in later if entry.seq in aside]
        """The entries that are left out because their timestamps seem wrong."""
        self.ever_aside = ever_aside
        """The seqs of those entries, and of any that have since been restored."""
        self._valid, rewound_to = _find_valid(later)

        self.start = self.base
        """The entry that `start_point`, the earliest state to replay from, belongs to."""
        self.start_point = self.base.point
        base_t = self.base.point.t
        counted = [e for e in later if e.seq not in aside and e.operation.t >= base_t]
        self.entries = sorted(counted, key=time_of)
        """The entries that follow `start`, in time order."""
        if rewound_to < base_t:
            self._skip_stale_base()

    def _skip_stale_base(self) -> None:
        """Start at the first valid checkpoint, since a late reading has made the base stale."""
        for index, entry in enumerate(self.entries):
            if self._is_checkpoint(entry):
                self.start = entry
                self.start_point = own_point(entry)
                self.entries = self.entries[index + 1 :]
                return
        # No entry can be replayed from, which leaves only the present.
        self.base = self.start = self.head
        self.start_point = self.head.point
        self.entries = []
        self.aside = []

    def _is_checkpoint(self, entry: Entry) -> bool:
        """Return whether a replay can start from the entry: its state is whole and not stale."""
        return entry.seq in self._valid and _has_whole_point(entry)

    def replayed_points(self, is_usable: Callable[[Point], bool]) -> Work[list[Point | None]]:
        """Return a replayed state for each of `entries` whose own is stale or fails `is_usable`.

        The other entries get None, since their `own_point` still holds.
        """
        wanted: set[int] = set()
        replay_ends: dict[int, int] = {}  # by the index at which each replay starts
        first = 0
        for index, entry in enumerate(self.entries):
            if not (entry.seq in self._valid and is_usable(own_point(entry))):
                wanted.add(index)
                replay_ends[first] = index + 1
            elif _has_whole_point(entry):
                first = index + 1

        points: list[Point | None] = [None] * len(self.entries)
        for first, end in replay_ends.items():
            replayed = yield from self._replay(first, end)
            for index, point in enumerate(replayed, first):
                if index in wanted:
                    points[index] = point
        return points

    def whole_point(self, entry: Entry) -> Work[Point]:
        """Return a whole state at the time of one of `entries`, by a replay if it has none."""
        if _has_whole_point(entry):
            return own_point(entry)
        end = next(count for count, other in enumerate(self.entries, 1) if other is entry)
        points = yield from self._replay(self._replay_start(end, math.inf), end)
        return points[-1]

    def _point_before(self, index: int) -> Point:
        return own_point(self.entries[index - 1]) if index else self.start_point

    def _replay(self, first: int, end: int) -> Work[list[Point]]:
        operations = [entry.operation for entry in self.entries[first:end]]
        return replaying(self.config, self._point_before(first), operations)

    def _replay_start(self, position: int, t: float) -> int:
        """Return the index after the last checkpoint before both `position` and `t`, or 0."""
        for index in range(position - 1, -1, -1):
            entry = self.entries[index]
            if self._is_checkpoint(entry) and time_of(entry) < t:
                return index + 1
        return 0

    def position_of(self, t: float) -> int:
        """Return how many of `entries` come before a new operation at `t`."""
        return bisect_right(self.entries, t, key=time_of)

    def insert(self, operations: Sequence[Operation], strays: Sequence[Entry]) -> Work[Inserted]:
        """Replay the session with `operations` added and `strays` set aside.

        `operations` are sorted by time, and `strays` are the last of `entries`. The timeline itself
        does not change.
        """
        t = operations[0].t
        position = self.position_of(t)
        after = self.entries[position:]
        # What was set aside counts again once the stream, going forward, reaches its time.
        restored = [] if after else [entry for entry in self.aside if entry.operation.t <= t]
        changed_from = min([t, *map(time_of, restored)])
        self.check_reach(changed_from)

        first = self._replay_start(position, changed_from if restored else math.inf)
        start = self._point_before(first)
        redone = self.entries[first:position] + restored + after[: len(after) - len(strays)]
        chain, new_indices = _merge(redone, operations)
        for item, index in enumerate(new_indices):
            previous = chain[index - 1] if index else start
            only_new_follow = len(chain) - index == len(new_indices) - item
            self._assign_revision(chain[index], previous, only_new_follow, item)
        try:
            points = yield from replaying(self.config, start, chain)
        except Refusal as refusal:
            refusal.extensions["item"] = 0  # its index in the replay means nothing to the caller
            raise

        restored_seqs = {entry.seq for entry in restored}
        still_aside = [entry for entry in self.aside if entry.seq not in restored_seqs]
        oldest_changed = min(entry.seq for entry in (*after, *restored, self.head))
        return Inserted(
            present=points[-1],
            own_points=[points[index] for index in new_indices],
            changed_from=changed_from,
            restored=restored,
            earliest_aside=min(map(time_of, [*still_aside, *strays]), default=math.inf),
            depth=self.head.seq - oldest_changed + 1 + len(operations),
            passes_checkpoint=any(map(self._is_checkpoint, after)),
        )

    def _assign_revision(
        self, operation: Operation, previous: Operation | Point, is_present: bool, item: int
    ) -> None:
        """Give a new operation the spec that held at its time, and check that it fits that spec."""
        config = self.config
        operation.revision = config.revision if is_present else previous.revision or FIRST_REVISION
        model = config.model_at(operation.revision)
        if not takes_alike(model, config.model, operation.sensor, operation.given or ()):
            raise TooLate(
                f"t: got {operation.t}, when the spec did not yet take such a reading", item=item
            )
        note_unused_control(model, operation, previous.t)

    def check_reach(self, t: float) -> None:
        """Check that the history reaches back to `t`, and raise `TooLate` if it does not.

        A partial timeline raises `NeedsOlderEntries` when it cannot tell.
        """
        window = self.config.window
        is_full = len(self.entries) >= window
        earliest = self.entries[-window].operation.t if is_full else self.start_point.t
        if t >= earliest > NO_TIME:
            return
        if self.is_partial:
            raise NeedsOlderEntries

        position = self.position_of(t)
        usual = usual_interval(self.entries[position : position + INTERVAL_SAMPLE])
        # A session that began with no time has no earliest one, so its first reading sets a limit,
        # once more than three entries have a time.
        if earliest == NO_TIME and position == self.position_of(NO_TIME) < len(self.entries) - 3:
            room = max(DAY, MAX_INTERVALS_BEFORE_FIRST * usual)
            earliest = time_of(self.entries[position]) - room
        if t >= earliest:
            return

        detail = f"t: got {t}, but the session's history reaches back only to t = {earliest}"
        has_lost_nothing = not is_full and self.start.operation.kind == Kind.START
        if not usual or has_lost_nothing:
            raise TooLate(detail, earliest=earliest, item=0)
        history = self._history_needed(t, position, usual)
        raise TooLate(
            f"{detail}. A `history` of about {history} would have held it; so would one list",
            earliest=earliest,
            history=history,
            item=0,
        )

    def _history_needed(self, t: float, position: int, usual: float) -> int:
        """Estimate the `history` that would have held a reading at `t`.

        It covers the entries after `t`, and a reading every `usual` interval from those back to the
        last time known before `t`.
        """
        known = self.entries[position - 1].operation.t if position else self.start_point.t
        gap = self.entries[position].operation.t - (known if NO_TIME < known < t else t)
        return len(self.entries) - position + math.ceil(gap / usual) + 1


def _merge(old: Sequence[Entry], new: Sequence[Operation]) -> tuple[list[Operation], list[int]]:
    """Return all the operations in time order, and the indices of the new ones among them.

    At equal times the old come first, in the order in which they were logged.
    """
    in_order = sorted(old, key=lambda entry: (entry.operation.t, entry.seq))
    chain = [*(entry.operation for entry in in_order), *new]
    chain.sort(key=lambda operation: operation.t)
    new_ids = set(map(id, new))
    return chain, [index for index, operation in enumerate(chain) if id(operation) in new_ids]
