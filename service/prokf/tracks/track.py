"""A session's present."""

import math
import secrets
import time
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from prokf import record
from prokf.record import Backlog, Kind, Memory, Point, Waiting
from prokf.spec.session import Initial
from prokf.tracks import entries, formats
from prokf.tracks.entries import Entry
from prokf.tracks.operations import Operation
from prokf.tracks.tuning import FEWEST_KEPT, Tuning

NONCES = count(secrets.randbits(63))
STEP_KINDS = frozenset({Kind.OBSERVE, Kind.UPDATE, Kind.PREDICT_TO, Kind.PREDICT_BY})


class Track(Struct, gc=False):
    """All that a session's next step needs."""

    tuning: Tuning
    stored: bytes
    """The last entry as it is stored, or nothing if the session is yet to be created."""
    head: bytes
    """The same, in the present format and for the present spec."""
    t: float
    memory: Memory = None
    backlog: Backlog | None = None

    @classmethod
    def new(cls, tuning: Tuning) -> "Track":
        point = starting_point(tuning, None)
        operation, calibration = Operation(Kind.START, point.t), tuning.model.calibration
        entry = Entry(0, secrets.randbits(64), int(time.time()), operation, point, calibration)
        return cls(tuning, b"", entries.encode([entry], next(NONCES))[0], point.t, point.memory)

    @classmethod
    def read(cls, tuning: Tuning, stored: bytes) -> "Track":
        (head,) = formats.current([stored])
        return cls.of(tuning, stored, head, entries.decode([head])[0])

    @classmethod
    def of(cls, tuning: Tuning, stored: bytes, head: bytes, entry: Entry) -> "Track":
        """`head` is `stored` in the present format, and `entry` the same decoded."""
        point = entry.point
        if len(point.state) != tuning.model_at(point.revision).shape.state_size:
            raise record.unreadable()
        if point.revision != tuning.revision:
            point = tuning.carried(point, tuning.revision)
            operation = Operation(Kind.RETUNE, point.t)
            (head,) = entries.encode([Entry(entry.seq, entry.token, 0, operation, point)])
        return cls(tuning, stored, head, point.t, point.memory, entry.backlog)

    def kept(self) -> int:
        """How long the log is to be, with this as its end."""
        tuning = self.tuning
        kept = tuning.window if self.backlog is None else tuning.kept(self.backlog.spare)
        # An entry with a rival, a rewind or its own noise can be many times the usual size.
        if kept * len(self.head) > 2 * tuning.limits.history_bytes:
            return max(2 * tuning.limits.history_bytes // len(self.head), FEWEST_KEPT)
        return kept

    def accepts(self, operation: Operation, present: float) -> bool:
        """Whether an operation simply follows those up to `present`."""
        if self.backlog is not None and operation.t >= self.backlog.held:
            return False
        return operation.t >= present and operation.kind in STEP_KINDS


def starting_point(tuning: Tuning, initial: Initial | None) -> Point:
    model = tuning.model
    t, state = model.starting_state(initial) if initial else (model.origin_t, model.origin)
    if initial or model.is_given:
        return Point(model.shape.form, tuning.revision, t, state)
    return Point(model.shape.form, tuning.revision, t, state, record.UNSTARTED, Waiting())


def backlog_at(backlog: Backlog | None, seq: int) -> Backlog | None:
    if backlog is None or seq < backlog.spare_until:
        return backlog
    return replace(backlog, spare=0) if backlog.held < math.inf else None
