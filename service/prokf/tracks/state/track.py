"""A session's present: all that its next step needs."""

import math
import secrets
import time
from itertools import count

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from prokf import record
from prokf.record import Backlog, Kind, Point, Tentative, Waiting
from prokf.spec.session import Initial
from prokf.tracks.requests.operations import Operation
from prokf.tracks.state import entries, migration
from prokf.tracks.state.config import FEWEST_KEPT, Config
from prokf.tracks.state.entries import Entry

NONCES = count(secrets.randbits(63))
"""Gives each commit a number of its own, by which Redis recognises it if it is sent again."""
_CAN_BE_IN_ORDER = frozenset({Kind.OBSERVE, Kind.UPDATE, Kind.PREDICT_TO, Kind.PREDICT_BY})


class State(Struct, gc=False):
    """What the kernels start from. It is laid out for today's code and for `config`."""

    config: Config
    t: float
    state: bytes
    """The filter's whole state, as packed float64 numbers."""
    watched: bytes
    """The watchers' state, likewise."""
    tentative: Tentative


class Track(State, gc=False):
    """A session's state after its latest entry, and what it takes to commit the next one."""

    stored: bytes
    """The latest entry exactly as it is stored, or empty if the session has yet to be created."""
    head: bytes
    """The same entry in the present format."""
    private: bytes
    """The private state that is stored beside the log, or empty if that entry is a checkpoint."""
    seq: int
    token: int
    backlog: Backlog | None
    id_marks: str
    """A character for each of the session's recent ids; see `deduplication.py`."""

    @classmethod
    def new(cls, config: Config) -> "Track":
        """Return the track of a session that is not stored yet, with its first entry."""
        point = starting_point(config, None)
        operation = Operation(Kind.START, point.t)
        token = secrets.randbits(64)
        entry = Entry(0, token, int(time.time()), operation, point, config.model.calibration)
        return replace(cls.read(config, entries.encode(entry, next(NONCES)), b"", ""), stored=b"")

    @classmethod
    def read(cls, config: Config, stored: bytes, private: bytes, id_marks: str) -> "Track":
        """Build a track from a session's latest entry and the private state beside its log."""
        head = migration.as_current(stored)
        header, t, reported, own, notes = entries.read_state(head, private)
        state = reported + own.numbers
        watched = own.watched
        tentative = own.tentative
        expected_sizes = config.at(header.revision).state_bytes
        if header.edition == record.EDITION and (len(state), len(watched)) != expected_sizes:
            raise record.unreadable()
        if header.revision != config.revision or header.edition != record.EDITION:
            point = entries.whole_head(entries.decode(head), private).point
            point = config.carried(point, config.revision)
            state = point.state.tobytes()
            watched = point.watched
            tentative = point.tentative
        is_checkpoint = not isinstance(notes.private, int)
        return cls(
            config, t, state, watched, tentative, stored, head, b"" if is_checkpoint else private,
            header.seq, header.token, notes.backlog, id_marks,
        )  # fmt: skip

    def point(self) -> Point:
        """Return the present state, with nothing of the step that led to it."""
        return Point(
            form=self.config.model.shape.form,
            revision=self.config.revision,
            t=self.t,
            state=np.frombuffer(self.state),
            flags=record.UNSTARTED if isinstance(self.tentative, Waiting) else 0,
            tentative=self.tentative,
            watched=self.watched,
        )

    def next_entry(self, operation: Operation, point: Point, number: int = 1) -> Entry:
        """Build the entry that comes `number` steps after the session's latest."""
        entry = Entry(self.seq + number, self.token, int(time.time()), operation, point)
        entry.calibration = self.config.model.calibration
        entry.backlog = backlog_at(self.backlog, entry.seq)
        return entry

    def is_in_order(self, operation: Operation, present: float) -> bool:
        """Return whether an operation can simply follow a step at `present`, with no replay."""
        if self.backlog is not None and operation.t >= self.backlog.held:
            return False  # it has reached an entry that was set aside, which must be restored
        return operation.t >= present and operation.kind in _CAN_BE_IN_ORDER

    @property
    def spare_entries(self) -> int:
        """How many entries older than the history are kept for the sake of late readings."""
        return self.backlog.spare if self.backlog else 0

    def kept(self) -> int:
        """Return how many of the log's last entries count as kept."""
        config = self.config
        if self.backlog is None and len(self.head) <= config.largest_entry:
            return config.window
        kept = config.kept(self.spare_entries)
        # An entry with a rival, a rewind or its own noise can be many times the usual size.
        most = 2 * config.limits.history_bytes // len(self.head)
        if kept > most and not self._is_large_only_as_a_checkpoint():
            return max(most, FEWEST_KEPT)
        return kept

    def _is_large_only_as_a_checkpoint(self) -> bool:
        if self.config.checkpoint_steps == 1:
            return False
        entry = entries.decode(self.head)
        return entry.point.is_whole or entries.own_point(entry).is_whole

    def log_length(self) -> int:
        """Return how long the stored log should be. It is trimmed only every few steps."""
        kept = self.kept()
        return kept + (self.seq - kept + 1) % self.config.trim_steps


def starting_point(config: Config, initial: Initial | None) -> Point:
    """Return the state of a new or reset session: from `initial`, or else as its spec says."""
    model = config.model
    t, state = model.starting_state(initial) if initial else (model.origin_t, model.origin)
    point = Point(model.shape.form, config.revision, t, state, watched=config.fresh_watched)
    if not (initial or model.has_initial):
        point.flags = record.UNSTARTED
        point.tentative = Waiting()
    return point


def backlog_at(backlog: Backlog | None, seq: int) -> Backlog | None:
    """Return what is left of a backlog at the entry `seq`, once spare entries are not needed."""
    if backlog is None or seq < backlog.spare_until:
        return backlog
    return replace(backlog, spare=0) if backlog.held < math.inf else None
