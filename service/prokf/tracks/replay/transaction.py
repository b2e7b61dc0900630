"""Does any steps for one session, with the last entries of its log at hand.

This is where a duplicate is recognised, and where resets and retunes are done. Late readings go on
to `late.py`, and the steps that are in order go to `stepping/append.py`, as any batch's do. The
functions are generators, which yield whenever they need a kernel. `lockstep.py` drives them, so
that one kernel call serves many sessions.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any
from zlib import crc32

from msgspec.structs import replace

from prokf import record
from prokf.errors import Refusal, TooLate
from prokf.record import Kind
from prokf.spec.base import check_magnitude
from prokf.spec.session import Initial
from prokf.tracks.replay import late
from prokf.tracks.replay.lockstep import Ask, Work
from prokf.tracks.replay.recompute import PointsWanted, compute_points
from prokf.tracks.replay.timeline import NeedsOlderEntries
from prokf.tracks.requests.operations import Operation
from prokf.tracks.requests.steps import Duplicate, Result, Step
from prokf.tracks.state import entries
from prokf.tracks.state.deduplication import HASH_BYTES, hash_id, mark_of, marks_of, recent
from prokf.tracks.state.entries import Entry, without_events
from prokf.tracks.state.log_tail import LogTail, from_checkpoint, revisions_of
from prokf.tracks.state.track import Track, starting_point
from prokf.tracks.stepping.append import Addition, Extension, extend

MOST_LATE = 16
"""With more late readings than this, a list is sorted, to be fused in one replay."""
MOST_REPLAYED = 500_000
"""A list is also sorted once its late readings may have replayed this many entries."""
LONGEST_CHAIN = 2000
"""A thread gives up the interpreter only between calls, so each call is kept short."""
FEW_IDS = 32
"""To look for more ids than this, it pays to make a set of those that are stored."""


class _TooManyLate(Exception):
    """Fusing the late readings of a list one by one would take too long."""


def apply(tail: LogTail, groups: Sequence[list[Step]], nonce: int) -> Work[Addition | None]:
    """Do steps for one session, set their results, and return what they add to its log.

    The steps of a group are applied together or not at all. Return None if they need older entries
    than `tail` has, in which case the caller loads more and tries again.
    """
    try:
        return (yield from _Transaction(tail, nonce).apply(groups))
    except NeedsOlderEntries:
        return None


class _Transaction:
    """A session's log with the entries that are being added to it."""

    def __init__(self, tail: LogTail, nonce: int) -> None:
        self._tail = tail
        self._nonce = nonce
        self._track = tail.track
        """The track after the entries that have been added so far."""
        self._stored_ids: bytes | set[bytes] | None = tail.ids
        self._added: list[bytes] = []
        self._added_decoded: list[Entry] = []
        """The start of `_added`, decoded only when a replay needs it."""
        self._added_ids: dict[str, int] = {}
        """The index in `_added` of the entry that has each id."""

    def apply(self, groups: Sequence[list[Step]]) -> Work[Addition]:
        steps = [step for group in groups for step in group]
        if (ids := self._tail.ids) and len(steps) > FEW_IDS:
            self._stored_ids = {ids[at : at + HASH_BYTES] for at in range(0, len(ids), HASH_BYTES)}
        if len(groups) > 1 and all(step.kind == Kind.OBSERVE for step in steps):
            # Usually none is refused, and then one kernel call or one replay does them all.
            with suppress(Refusal):
                yield from self._apply_group(steps)
                groups = []
        for group in groups:
            try:
                yield from self._apply_group(group)
            except Refusal as refusal:
                for step in group:
                    step.result = refusal.with_traceback(None)

        track = self._track
        hashes = b"".join(map(hash_id, self._added_ids))
        if hashes:
            track.id_marks = recent(track.id_marks, marks_of(hashes), track.config.remembered_ids)
        return Addition(steps[0].session, self._tail.track, track, self._added, hashes)

    def _apply_group(self, steps: list[Step]) -> Work[None]:
        """Do all of the steps, or raise a refusal whose `item` is the index of the one at fault."""
        operations = self._check(steps)
        first = steps[0]
        fields = first.other_fields or {}
        if first.kind == Kind.START and not self._is_duplicate(operations[0].id):
            first.result = self._reset(operations[0], fields.get("initial"))
        elif first.kind == Kind.RETUNE:
            first.result = yield from self._retune(operations[0], fields["patch"])
        else:
            results = yield from self._apply_operations(operations)
            for step, result in zip(steps, results, strict=True):
                step.result = result

    def _check(self, steps: list[Step]) -> list[Operation]:
        checker = self._track.config.checker
        present = self._track.t
        now = time.time()
        operations = []
        for item, step in enumerate(steps):
            try:
                operation = checker.check(step, present, now)
            except Refusal as refusal:
                refusal.extensions["item"] = item
                raise
            operations.append(operation)
            present = max(present, operation.t)
        return operations

    def _apply_operations(self, operations: list[Operation]) -> Work[list[Result]]:
        """Do operations in the order given. If too many or too old ones are late, sort them."""
        present = self._track.t
        try:
            return (yield from self._all_or_nothing(operations, is_sorted=False))
        except (_TooManyLate, TooLate):
            if len(operations) == 1:
                raise

        order = sorted(range(len(operations)), key=lambda index: operations[index].t)
        in_time_order = [operations[index] for index in order]
        try:
            sorted_results = yield from self._all_or_nothing(in_time_order, is_sorted=True)
        except Refusal as refusal:
            refusal.extensions["item"] = order[refusal.extensions["item"]]
            raise
        result_by_index = dict(zip(order, sorted_results, strict=True))
        head = entries.decode(self._track.head)
        results = []
        for index, operation in enumerate(operations):
            result = result_by_index[index]
            if operation.t < present and isinstance(result, bytes):
                result = late.answer_as_late(result, head)
            results.append(result)
            present = max(present, operation.t)
        return results

    def _all_or_nothing(self, operations: list[Operation], is_sorted: bool) -> Work[list[Result]]:
        """Do operations one stretch after another. If one fails, take back all that they added."""
        track_before = self._track
        count_before = len(self._added)
        results: list[Result] = []
        late_count = replayed = 0
        try:
            while len(results) < len(operations):
                index = len(results)
                operation = operations[index]
                if self._is_duplicate(operation.id):
                    results.append(Duplicate(self._first_answer(operation.id), operation.id))
                elif self._track.is_in_order(operation, self._track.t):
                    results += yield from self._append(operations, index)
                elif is_sorted and operation.t < self._track.t:
                    stretch = self._stretch(operations, index, len(operations), self._is_late)
                    results += yield from self._fuse_late(stretch)
                elif not is_sorted and (late_count >= MOST_LATE or replayed > MOST_REPLAYED):
                    raise _TooManyLate
                else:
                    results += yield from self._fuse_late([operation])
                    if operation.t < self._track.t:
                        late_count += 1
                    replayed += self._kept()
        except (Refusal, _TooManyLate) as error:
            if isinstance(error, Refusal):
                error.extensions["item"] = len(results) + error.extensions.get("item", 0)
            self._roll_back(track_before, count_before)
            raise
        return results

    def _roll_back(self, track: Track, count: int) -> None:
        """Go back to when the track was `track`, and `count` entries had been added."""
        self._track = track
        del self._added[count:]
        del self._added_decoded[count:]
        while self._added_ids and next(reversed(self._added_ids.values())) >= count:
            self._added_ids.popitem()

    def _stretch(
        self,
        operations: list[Operation],
        first: int,
        longest: int,
        belongs: Callable[[Operation, float], bool],
    ) -> list[Operation]:
        """Return the operations from `first` up to a duplicate, or to one that does not belong.

        `belongs` is given an operation and the time of the one before it.
        """
        stretch = [operations[first]]
        ids = {operations[first].id}
        for index in range(first + 1, min(first + longest, len(operations))):
            operation = operations[index]
            if operation.id and (operation.id in ids or self._is_duplicate(operation.id)):
                break
            if not belongs(operation, stretch[-1].t):
                break
            stretch.append(operation)
            ids.add(operation.id)
        return stretch

    def _is_late(self, operation: Operation, _previous_t: float) -> bool:
        return operation.t < self._track.t

    def _is_duplicate(self, step_id: str) -> bool:
        """Return whether the session has seen this id. A step with no id is never a duplicate."""
        if not step_id:
            return False
        if step_id in self._added_ids:
            return True
        if self._stored_ids is not None:
            return hash_id(step_id) in self._stored_ids
        if mark_of(hash_id(step_id)) in self._track.id_marks:
            raise NeedsOlderEntries  # only the stored hashes can tell
        return False

    def _first_answer(self, step_id: str) -> bytes:
        """Return the entry that a duplicate's id first made, or else the session's latest."""
        if step_id in self._added_ids:
            return self._added[self._added_ids[step_id]]
        if raw := self._tail.by_id.get(step_id):
            return raw
        if self._tail.is_partial:
            raise NeedsOlderEntries
        head = entries.decode(self._track.head)
        head.point.parts = without_events(head.point.parts)
        return entries.encode(head)

    def _append(self, operations: list[Operation], first: int) -> Work[list[bytes]]:
        """Add the entries of the operation at `first`, and of those that follow it in order."""
        longest = min(self._track.config.model.rows_per_call, LONGEST_CHAIN)
        stretch = self._stretch(operations, first, longest, self._track.is_in_order)
        raws, self._track = yield Ask(extend, Extension(self._track, stretch, self._nonce))
        self._record(raws, stretch)
        return raws

    def _fuse_late(self, operations: list[Operation]) -> Work[list[bytes]]:
        first = operations[0]
        if first.kind == Kind.PREDICT_TO and first.t < self._track.t:
            raise TooLate(f"t: got {first.t}, expected the session's {self._track.t} or later")
        log = self._log()
        is_partial = self._tail.is_partial and len(log) < self._kept()
        return self._add((yield from late.fuse_late(self._track, log, is_partial, operations)))

    def _reset(self, operation: Operation, initial: Initial | None) -> bytes:
        config = self._track.config
        if initial:
            check_magnitude(initial.model_dump(), config.limits.magnitude, "initial")
        point = starting_point(config, initial)
        entry = self._track.next_entry(replace(operation, t=point.t), point)
        entry.backlog = None
        return self._add([entry])[0]

    def _retune(self, operation: Operation, patch: Any) -> Work[bytes]:
        if self._tail.is_partial:
            raise NeedsOlderEntries
        revisions_in_use = {revision for entry in self._log() for revision in revisions_of(entry)}
        config = self._track.config.patched(patch, revisions_in_use)
        if config is self._track.config:
            return self._track.head
        point = config.carried(self._track.point(), config.revision)
        # The kernels leave the state as it is. Running them refuses a model that cannot be
        # compiled, and gives the answers of the new watchers.
        wanted = PointsWanted(config, point, [operation], with_all_watchers=True)
        (watched,) = yield Ask(compute_points, wanted)
        point.parts = without_events(watched.parts)
        self._track = replace(self._track, config=config)
        return self._add([self._track.next_entry(operation, point)])[0]

    def _add(self, new_entries: list[Entry]) -> list[bytes]:
        """Encode and add entries whose points are whole. Only checkpoints are stored whole."""
        config = self._track.config
        raws = []
        private = b""
        for entry in new_entries:
            # The log may come to start at a reset or a retune, or where entries were set aside.
            may_start_log = entry.rewind is None or entry.rewind.toggled
            if may_start_log or entry.seq % config.checkpoint_steps == 0:
                private = b""
                stored = entry
            else:
                private = entries.private_of(entry.point)
                point = entries.as_reported(entry.point)
                stored = replace(entry, point=point, private_crc=crc32(private))
            raws.append(entries.encode(stored, self._nonce))
        self._track = Track.read(config, raws[-1], private, self._track.id_marks)
        self._record(raws, [entry.operation for entry in new_entries])
        return raws

    def _record(self, raws: list[bytes], operations: Sequence[Operation]) -> None:
        for index, operation in enumerate(operations, len(self._added)):
            if operation.id:
                self._added_ids[operation.id] = index
        self._added += raws

    def _kept(self) -> int:
        """Return how many entries a late reading can reach back through."""
        return self._track.config.kept(self._track.spare_entries)

    def _log(self) -> Sequence[Entry]:
        """Return the log as it would be stored now, as far back as it was loaded."""
        if not (self._tail.raws or self._added):
            raise NeedsOlderEntries
        self._added_decoded += map(entries.decode, self._added[len(self._added_decoded) :])
        kept = self._kept()
        most = kept + record.CHECKPOINT_STEPS
        log = self._tail.decoded[-most:] + self._added_decoded[-most:]
        log[-1] = entries.whole_head(log[-1], self._track.private)
        return from_checkpoint(log, kept, self._track.config)
