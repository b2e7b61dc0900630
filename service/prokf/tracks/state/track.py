"""A session's present."""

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
STEP_KINDS = frozenset({Kind.OBSERVE, Kind.UPDATE, Kind.PREDICT_TO, Kind.PREDICT_BY})


class Track(Struct, gc=False):
    """All that a session's next step needs."""

    config: Config
    stored: bytes
    """The last entry as it is stored, or nothing if the session is yet to be created."""
    head: bytes
    """The same, in the present format."""
    private: bytes
    """What is stored beside the log, unless that entry is a checkpoint."""
    seq: int
    token: int
    t: float
    state: bytes
    """The filter's, whole. This and the next two are for today's code and the present spec."""
    watched: bytes
    tentative: Tentative
    backlog: Backlog | None
    id_marks: str
    """Of its recent observation ids, as `repeats.py` has them."""

    @classmethod
    def new(cls, config: Config) -> "Track":
        point = starting_point(config, None)
        operation, calibration = Operation(Kind.START, point.t), config.model.calibration
        entry = Entry(0, secrets.randbits(64), int(time.time()), operation, point, calibration)
        return replace(cls.read(config, entries.encode(entry, next(NONCES)), b"", ""), stored=b"")

    @classmethod
    def read(cls, config: Config, stored: bytes, private: bytes, id_marks: str) -> "Track":
        """`private` is what is stored beside the log."""
        head = migration.as_current(stored)
        header, t, reported, own, notes = entries.state_in(head, private)
        _, seq, token, _, _, _, revision, edition, *_ = header
        then, state = config.at(revision), reported + own.numbers
        watched, tentative = own.watched, own.tentative
        if edition == record.EDITION and (len(state), len(watched)) != then.state_bytes:
            raise record.unreadable()
        if (revision, edition) != (config.revision, record.EDITION):
            point = entries.whole_head(entries.decode(head), private).point
            point = config.carried(point, config.revision)
            state, watched, tentative = point.state.tobytes(), point.watched, point.tentative
        held = private if isinstance(notes.private, int) else b""
        return cls(
            config, stored, head, held, seq, token, t, state, watched, tentative, notes.backlog,
            id_marks,
        )  # fmt: skip

    def point(self) -> Point:
        """The present state, with nothing of the step that led to it."""
        config, flags = self.config, record.UNSTARTED * isinstance(self.tentative, Waiting)
        state = self.t, np.frombuffer(self.state), flags, self.tentative
        return Point(config.model.shape.form, config.revision, *state, watched=self.watched)

    def kept(self) -> int:
        """How many entries count as kept, with this as their end."""
        config = self.config
        if self.backlog is None and len(self.head) <= config.largest_entry:
            return config.window
        kept = config.kept(self.backlog.spare if self.backlog else 0)
        # An entry with a rival, a rewind or its own noise can be many times the usual size.
        most = 2 * config.limits.history_bytes // len(self.head)
        if kept > most and not self._has_rare_private():
            return max(most, FEWEST_KEPT)
        return kept

    def _has_rare_private(self) -> bool:
        if self.config.checkpoint_steps == 1:
            return False
        entry = entries.decode(self.head)
        return entry.point.is_whole or entries.own_point(entry).is_whole

    def log_length(self) -> int:
        """How long the stored log is to be. It is trimmed only now and then."""
        kept = self.kept()
        return kept + (self.seq - kept + 1) % self.config.trim_steps

    def accepts(self, operation: Operation, present: float) -> bool:
        """Whether an operation simply follows those up to `present`."""
        if self.backlog is not None and operation.t >= self.backlog.held:
            return False
        return operation.t >= present and operation.kind in STEP_KINDS


def starting_point(config: Config, initial: Initial | None) -> Point:
    model = config.model
    t, state = model.starting_state(initial) if initial else (model.origin_t, model.origin)
    point = Point(model.shape.form, config.revision, t, state, watched=config.fresh_watched)
    if not (initial or model.is_given):
        point.flags, point.tentative = record.UNSTARTED, Waiting()
    return point


def backlog_at(backlog: Backlog | None, seq: int) -> Backlog | None:
    if backlog is None or seq < backlog.spare_until:
        return backlog
    return replace(backlog, spare=0) if backlog.held < math.inf else None
