"""The entries that requests would add to a session, worked out before anything is stored."""

import math
from collections.abc import Sequence
from itertools import count
from os import urandom
from typing import NamedTuple

from prokf import record
from prokf.errors import Refusal, TooLarge, TooLate
from prokf.kernels.model import Model
from prokf.limits import Limits
from prokf.record import APPLIED, LATE, MISSING, Entry, Kind, Operation, Point, Rewind, make
from prokf.spec.base import check_magnitude
from prokf.store.keys import hash_id
from prokf.store.sessions import Commit, wrap_spec
from prokf.tracks.operations import Body, prepare
from prokf.tracks.stepping import Steps, advance, all_missing
from prokf.tracks.timeline import Timeline

FEWEST_KEPT = 4
"""Enough to take back a wild timestamp, however short the history."""
MOST_SPARE = 2
"""In histories. Enough when every reading may be as late as the history is long."""
MAX_REPLAYED = 2_000_000

Request = tuple[int, Body]

_START = int(Kind.START)
_nonces = count(int.from_bytes(urandom(8)) >> 1)


class NeedsPast(Exception):
    """The requests cannot be worked out from the entries that were loaded."""


class Past:
    """A session's last stored entries, and the hashes of its recent observation ids."""

    def __init__(self, entries: list[bytes], ids: bytes, is_whole: bool) -> None:
        self.entries = record.decode_log(entries)
        self.by_id = {entry.operation.id: entry for entry in self.entries}
        self.ids = {ids[start : start + 8] for start in range(0, len(ids), 8)}
        self.is_whole = is_whole


class Duplicate(NamedTuple):
    """`entry` is the first answer to this id if that is still kept, else the latest change."""

    entry: Entry
    id: str


def entries_kept(model: Model, limits: Limits, spare: int = 0) -> int:
    """One more than the history, to replay its oldest step from."""
    wanted = spare + (model.history + 1 if model.history >= FEWEST_KEPT else FEWEST_KEPT)
    room = limits.history_bytes // model.entry_bytes
    # Every step comes here, and calls to min and max were 1% of its cost.
    kept = wanted if wanted < room else room
    return kept if kept > FEWEST_KEPT else FEWEST_KEPT


def first_entry(model: Model) -> Entry:
    start, token, nonce = Operation(Kind.START, model.origin.t), urandom(8), urandom(8)
    size = model.layout.size
    return Entry(0, token, nonce, APPLIED, model.traits, size, math.inf, start, model.origin)


def next_nonce() -> bytes:
    return next(_nonces).to_bytes(8)


class Draft:
    def __init__(
        self, model: Model, last: bytes | None, limits: Limits, past: Past | None = None
    ) -> None:
        """`last` is the session's last stored entry, or None to create the session."""
        self.model, self._last, self._limits, self._past = model, last, limits, past
        self.head = first_entry(model) if last is None else record.decode(last)
        self.entries = [self.head] if last is None else []
        if last is None:
            self._past = Past([], b"", is_whole=True)
        elif len(self.head.point.state) != model.state_bytes:
            raise record.unreadable()
        self._nonce = self.head.nonce if last is None else next_nonce()
        self._by_id: dict[str, Entry | None] = {}
        self._replayed = 0

    def take(self, requests: Sequence[Request]) -> Steps[list[Entry | Duplicate]]:
        """Add all of the requests or none. A refusal's `item` is the index of the one at fault."""
        head, kept = self.head, len(self.entries)
        model, largest, present = self.model, self._limits.magnitude, head.point.t
        results: list[Entry | Duplicate] = []
        ordinary: list[Operation] = []
        try:
            for kind, body in requests:
                operation = prepare(model, kind, body, present, largest)
                repeated = operation.id != "" and self._is_repeated(operation.id)
                if present <= operation.t < self.head.held and kind != _START and not repeated:
                    ordinary.append(operation)
                    present = operation.t
                    continue
                self._extend(
                    ordinary, (yield from advance(model, self.head.point, ordinary)), results
                )
                ordinary = []
                try:
                    results.append((yield from self._unusual(operation, body, repeated)))
                except Refusal as refusal:
                    refusal.extensions["item"] = 0  # and not its place in a replay
                    raise
                present = self.head.point.t
            self._extend(ordinary, (yield from advance(model, self.head.point, ordinary)), results)
        except Refusal as refusal:
            refusal.extensions["item"] = len(results) + refusal.extensions.get(
                "item", len(ordinary)
            )
            self.head, self.entries = head, self.entries[:kept]
            self._by_id = {e.operation.id: e for e in self.entries if e.operation.id}
            raise
        return results

    def _is_repeated(self, observation_id: str) -> bool:
        """Without the past at hand, the commit finds the repeats that this misses."""
        if observation_id in self._by_id:
            return True
        if self._past is not None and hash_id(observation_id) in self._past.ids:
            return True
        self._by_id[observation_id] = None
        return False

    def _extend(
        self, operations: list[Operation], points: list[Point], results: list[Entry | Duplicate]
    ) -> None:
        for index, point in enumerate(points):
            results.append(self._add(operations[index], point, self.head.held))

    def _add(
        self, operation: Operation, point: Point, held: float, rewind: Rewind | None = None
    ) -> Entry:
        seq, token, _, _, traits, size, _, _, _, _, spare, until = self.head
        seq, status = seq + 1, APPLIED
        if operation.t < point.t:
            status = LATE
        elif not point.scores and all_missing(operation.y):
            status = MISSING
        fields = seq, token, self._nonce, status, traits, size, held, operation, point, rewind
        entry = self.head = make(Entry, (*fields, spare if seq < until else 0, until))
        self.entries.append(entry)
        if operation.id:
            self._by_id[operation.id] = entry
        return entry

    def _unusual(
        self, operation: Operation, body: Body, repeated: bool
    ) -> Steps[Entry | Duplicate]:
        if repeated:
            return Duplicate(self._first_answer(operation.id), operation.id)
        if operation.kind == Kind.START:
            point = self.model.origin
            if initial := body.get("initial"):
                check_magnitude(initial.model_dump(), self._limits.magnitude, "initial")
                point = self.model.starting_point(initial)
            return self._add(operation._replace(t=point.t), point, math.inf)
        if operation.kind == Kind.PREDICT_TO and operation.t < self.head.point.t:
            raise TooLate(
                f"t: got {operation.t}, expected the session's {self.head.point.t} or later"
            )
        if self._past is None:
            raise NeedsPast
        keep, window = self._keep(), entries_kept(self.model, self._limits)
        log = (self._past.entries[-keep:] + self.entries[-keep:])[-keep:]
        self._replayed += len(log) * max(1, self.model.entry_bytes // 256)
        if self._replayed > MAX_REPLAYED and self.entries:
            raise TooLarge("too many readings of this request are out of order: sort it by time")
        longest = entries_kept(self.model, self._limits, MOST_SPARE * window)
        try:
            inserted = yield from Timeline(log).insert(self.model, operation, window, longest)
        except TooLate:
            if self._past.is_whole:
                raise
            raise NeedsPast from None
        # The states that it passed over are stale. For as long as it is in the history, they can
        # be worked out only from all the operations that it came behind.
        spare = max(self.head.spare, min(inserted.depth, longest - window))
        self.head = self.head._replace(spare=spare, spare_until=self.head.seq + 1 + window)
        return self._add(operation, inserted.point, inserted.held, inserted.rewind)

    def _keep(self) -> int:
        return entries_kept(self.model, self._limits, self.head.spare)

    def _first_answer(self, observation_id: str) -> Entry:
        entry = self._by_id.get(observation_id)
        if entry is None and self._past is not None:
            entry = self._past.by_id.get(observation_id)
            if entry is None and not self._past.is_whole:
                raise NeedsPast
        return entry or self.head

    def commit(self, session: str) -> tuple[Commit, list[bytes]]:
        """The commit, and each of its entries."""
        encoded = list(map(record.encode, self.entries))
        ids = b"".join([hash_id(key) for key, entry in self._by_id.items() if entry])
        spec = b"" if self._last else wrap_spec(self.model.spec_json)
        change = b"".join(encoded), ids, self._past is None, self._keep(), self.model.ttl, spec
        return Commit(session, self._last or b"", *change), encoded
