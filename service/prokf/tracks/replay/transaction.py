"""One session with its past at hand, for jobs that do not simply follow its present.

Those are late readings, repeated ids, refusals, resets and retunes. What is in order between them
goes through `append.py`, as any batch does. Its methods are `lockstep` work, so that a batch does
this for all such sessions at once.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from msgspec.structs import replace

from prokf import record
from prokf.errors import Refusal, TooLate
from prokf.record import Backlog, Kind, Point, Rewind
from prokf.spec.base import check_magnitude
from prokf.tracks.replay import bad_timestamps
from prokf.tracks.replay.timeline import Inserted, NeedsOlderEntries, Timeline
from prokf.tracks.requests.jobs import Duplicate, Job, Result
from prokf.tracks.requests.operations import Operation, prepare_all
from prokf.tracks.state import entries
from prokf.tracks.state.deduplication import HASH_BYTES, hash_id, mark_of, marks_of, recent
from prokf.tracks.state.entries import Entry
from prokf.tracks.state.log_tail import LogTail, from_checkpoint, revisions_of
from prokf.tracks.state.track import Track, backlog_at, starting_point
from prokf.tracks.stepping.append import extend_all
from prokf.tracks.stepping.chains import Run, run_all
from prokf.tracks.stepping.lockstep import Ask, Work

MOST_SPARE = 16
"""In histories: how far readings that come one by one can push back the start of the log."""
MOST_LATE = 16
"""With more late readings than this, a list is sorted, to be fused in one replay."""
LONGEST_RUN = 2000
"""A thread gives up the interpreter only between calls, so each is kept short."""
MOST_REPLAYED = 500_000
FEW_IDS = 32
"""To look for more than this, it pays to make a set of those that are stored."""


class _OutOfOrder(Exception):
    pass


class Applied(NamedTuple):
    track: Track
    entries: list[bytes]
    ids: bytes
    answers: list[Result]
    """Of the jobs' requests, in order."""

    def change(self) -> tuple[Track, bytes, bytes]:
        """As `Additions` takes it."""
        return self.track, b"".join(self.entries), self.ids


def apply(tail: LogTail, jobs: Sequence[Job], nonce: int) -> Work[Applied | None]:
    """Does jobs for one session. None if that takes more of its past."""
    try:
        return (yield from _Log(tail, nonce).apply(jobs))
    except NeedsOlderEntries:
        return None


class _Log:
    def __init__(self, tail: LogTail, nonce: int) -> None:
        self._tail, self._track, self._nonce = tail, tail.track, nonce
        self._ids: bytes | set[bytes] | None = tail.ids
        self._added: list[bytes] = []
        self._decoded: list[Entry] = []
        self._places: dict[str, int] = {}
        """Where in `_added` each id is."""

    def apply(self, jobs: Sequence[Job]) -> Work[Applied]:
        merged, known = Job.merged(jobs), self._tail.ids
        if known and len(merged.kinds) > FEW_IDS:
            self._ids = {known[at : at + HASH_BYTES] for at in range(0, len(known), HASH_BYTES)}
        answers: list[Result] = []
        units = sum(1 if job.is_list else len(job.kinds) for job in jobs)
        if set(merged.kinds) == {Kind.OBSERVE} and units > 1:
            # All at once if none is refused, which is one kernel call or replay and not many.
            with suppress(Refusal):
                answers = yield from self._apply(merged)
        for job in () if answers else jobs:
            is_one = job.is_list or len(job.kinds) == 1
            for unit in [job] if is_one else (job.part([k]) for k in range(len(job.kinds))):
                try:
                    answers += yield from self._apply(unit)
                except Refusal as refusal:
                    answers += [refusal.with_traceback(None)] * len(unit.kinds)
        track, ids = self._track, b"".join(map(hash_id, self._places))
        if ids:
            track.id_marks = recent(track.id_marks, marks_of(ids), track.config.remembered)
        return Applied(track, self._added, ids, answers)

    def _apply(self, job: Job) -> Work[list[Result]]:
        """All of the requests or none. A refusal's `item` is the index of the one at fault."""
        config, count, present = self._track.config, len(job.kinds), self._track.t
        presents = [present, *[None] * (count - 1)]
        operations, refusals, _ = prepare_all(
            [config.model] * count, presents, job.kinds, job.fields, config.limits.magnitude
        )
        if refusals:
            item = min(refusals)
            refusals[item].extensions["item"] = item
            raise refusals[item]
        if job.kinds[0] == Kind.START and not self._is_repeated(operations[0].id):
            return self._reset(operations[0], job.body(0))  # type: ignore[return-value]
        if job.kinds[0] == Kind.RETUNE:
            return [(yield from self._retune(operations[0], job.body(0)))]
        try:
            return (yield from self._attempt(operations, is_sorted=False))
        except (_OutOfOrder, TooLate):
            if count == 1:
                raise
        order = sorted(range(count), key=lambda index: operations[index].t)
        try:
            answers = yield from self._attempt([operations[k] for k in order], is_sorted=True)
        except Refusal as refusal:
            refusal.extensions["item"] = order[refusal.extensions["item"]]
            raise
        by_index, head = dict(zip(order, answers, strict=True)), entries.decode(self._track.head)
        for index, operation in enumerate(operations):
            if operation.t < present and isinstance(answer := by_index[index], bytes):
                by_index[index] = _as_if_late(answer, head)
            present = max(present, operation.t)
        return [by_index[index] for index in range(count)]

    def _attempt(self, operations: list[Operation], is_sorted: bool) -> Work[list[Result]]:
        track, count = self._track, len(self._added)
        answers: list[Result] = []
        late = replayed = 0
        try:
            while (done := len(answers)) < len(operations):
                first, present = operations[done], self._track.t
                if self._is_repeated(first.id):
                    answers.append(Duplicate(self._first_answer(first.id), first.id))
                elif self._track.accepts(first, present):
                    most = min(track.config.model.rows_per_call, LONGEST_RUN)
                    run = self._run(operations, done, most, self._track.accepts)
                    raws, self._track = yield Ask(extend_all, (self._track, run, self._nonce))
                    answers += self._keep(raws, run)
                elif is_sorted and first.t < present:
                    run = self._run(
                        operations, done, len(operations), lambda o, _: o.t < self._track.t
                    )
                    answers += yield from self._insert(run)
                elif not is_sorted and (late >= MOST_LATE or replayed > MOST_REPLAYED):
                    raise _OutOfOrder
                else:
                    answers += yield from self._insert([first])
                    late, replayed = late + (first.t < self._track.t), replayed + self._kept()
        except (Refusal, _OutOfOrder) as error:
            if isinstance(error, Refusal):
                error.extensions["item"] = len(answers) + error.extensions.get("item", 0)
            self._track = track
            del self._added[count:], self._decoded[count:]
            while self._places and next(reversed(self._places.values())) >= count:
                self._places.popitem()
            raise
        return answers

    def _run(
        self,
        operations: list[Operation],
        first: int,
        most: int,
        follows: Callable[[Operation, float], bool],
    ) -> list[Operation]:
        """The operation at `first`, and the new ones after it that follow the one before."""
        run, ids = [operations[first]], {operations[first].id}
        for index in range(first + 1, min(first + most, len(operations))):
            operation = operations[index]
            is_repeated = operation.id and (operation.id in ids or self._is_repeated(operation.id))
            if is_repeated or not follows(operation, run[-1].t):
                break
            run.append(operation)
            ids.add(operation.id)
        return run

    def _is_repeated(self, label: str) -> bool:
        if not label or label in self._places:
            return bool(label)
        if self._ids is not None:
            return hash_id(label) in self._ids
        if mark_of(hash_id(label)) in self._track.id_marks:
            raise NeedsOlderEntries
        return False

    def _first_answer(self, label: str) -> bytes:
        if label in self._places:
            return self._added[self._places[label]]
        if raw := self._tail.by_id.get(label):
            return raw
        if self._tail.is_partial:
            raise NeedsOlderEntries
        head = entries.decode(self._track.head)
        head.point.parts = without_events(head.point.parts)
        return entries.encode(head)

    def _keep(self, raws: list[bytes], operations: Sequence[Operation]) -> list[bytes]:
        for place, operation in enumerate(operations, len(self._added)):
            if operation.id:
                self._places[operation.id] = place
        self._added += raws
        return raws

    def _add(self, new: list[Entry]) -> list[bytes]:
        """The points of `new` are whole, and stay so in those that are checkpoints."""
        track, raws, private = self._track, [], b""
        for entry in new:
            is_due = not entry.seq % track.config.checkpoint_steps
            # The log may come to start at a reset or a retune, or where entries were set aside.
            if is_due or entry.rewind is None or entry.rewind.toggled:
                private, stored = b"", entry
            else:
                private = entries.private_of(entry.point)
                point = entries.as_reported(entry.point)
                stored = replace(entry, point=point, seal=crc32(private))
            raws.append(entries.encode(stored, self._nonce))
        self._track = Track.read(track.config, raws[-1], private, track.id_marks)
        return self._keep(raws, [entry.operation for entry in new])

    def _entry(self, operation: Operation, point: Point, number: int = 1) -> Entry:
        """The `number`th from now."""
        track = self._track
        entry = Entry(track.seq + number, track.token, int(time.time()), operation, point)
        entry.calibration = track.config.model.calibration
        entry.backlog = backlog_at(track.backlog, entry.seq)
        return entry

    def _reset(self, operation: Operation, body: dict[str, Any]) -> list[bytes]:
        config = self._track.config
        if initial := body.get("initial"):
            check_magnitude(initial.model_dump(), config.limits.magnitude, "initial")
        point = starting_point(config, initial)
        entry = self._entry(replace(operation, t=point.t), point)
        entry.backlog = None
        return self._add([entry])

    def _retune(self, operation: Operation, body: dict[str, Any]) -> Work[bytes]:
        if self._tail.is_partial:
            raise NeedsOlderEntries
        old = self._track.config
        in_use = {revision for entry in self._entries() for revision in revisions_of(entry)}
        config = old.patched(body["patch"], in_use)
        if config is old:
            return self._track.head
        point = config.carried(self._track.point(), config.revision)
        # A step that goes nowhere refuses a model that cannot be compiled, and has the new answers.
        (shown,) = yield Ask(run_all, Run(config, point, [operation], is_replay=False))
        point.parts = without_events(shown.parts)
        self._track = replace(self._track, config=config)
        return self._add([self._entry(operation, point)])[0]

    def _kept(self) -> int:
        return self._track.config.kept(self._track.backlog.spare if self._track.backlog else 0)

    def _entries(self) -> Sequence[Entry]:
        """The log as it would be stored now, as far as it is loaded."""
        if not (self._tail.raws or self._added):
            raise NeedsOlderEntries
        self._decoded += map(entries.decode, self._added[len(self._decoded) :])
        kept = self._kept()
        most = kept + record.CHECKPOINT_STEPS
        log = self._tail.decoded[-most:] + self._decoded[-most:]
        log[-1] = entries.whole_head(log[-1], self._track.private)
        return from_checkpoint(log, kept, self._track.config)

    def _insert(self, operations: list[Operation]) -> Work[list[bytes]]:
        """Fuses operations that are in order of time; only the first, if it sets entries aside."""
        track, t = self._track, operations[0].t
        if operations[0].kind == Kind.PREDICT_TO and t < track.t:
            raise TooLate(f"t: got {t}, expected the session's {track.t} or later")
        config, log = track.config, self._entries()
        is_partial = self._tail.is_partial and len(log) < self._kept()
        if is_partial and track.backlog and track.backlog.held < np.inf:
            raise NeedsOlderEntries  # what is set aside may be among the rest
        timeline = Timeline(config, log, is_partial)
        longest = config.kept(MOST_SPARE * config.window)
        timeline.check_reach(t)
        if strays := (yield from bad_timestamps.strays(timeline, operations[-1].t, longest)):
            operations = operations[:1]
            strays = strays if strays[0] is timeline.entries[timeline.position_of(t)] else []
        inserted = yield from timeline.insert(operations, strays)

        # The states that they passed over are stale. For as long as they are in the history, those
        # can be worked out only from all the operations that they came behind, and a checkpoint.
        slack = config.checkpoint_steps - 1
        spare = min(inserted.depth, longest - config.window + len(operations) - 1) + slack
        spare = max(spare, track.backlog.spare if track.backlog else 0)
        toggled = (*(entry.seq for entry in strays), *(-entry.seq for entry in inserted.restored))
        new, present = [], self._present(inserted, log[-1].point)
        for number, (operation, own) in enumerate(zip(operations, inserted.own, strict=True), 1):
            own.flags &= ~record.EVENTS
            entry = self._entry(operation, _scored_by(present, own), number)
            entry.backlog = Backlog(inserted.held, spare, entry.seq + config.window + slack)
            then = replace(entries.unscored(own), flags=own.flags, parts=own.parts or None)
            replaces_one = number == 1 and (inserted.passes_checkpoint or toggled)
            if entry.seq % config.checkpoint_steps and not replaces_one:
                then = entries.as_reported(then)
            entry.rewind = Rewind(inserted.to if number == 1 else own.t, then, toggled)
            entry.is_late = operation.t < present.t
            new.append(entry)
        return self._add(new)

    def _present(self, inserted: Inserted, head: Point) -> Point:
        """The replayed present, but with what watchers have said and cannot take back."""
        track, present = self._track, inserted.present
        if (watchers := track.config.watchers) is None:
            return present
        present = track.config.carried(present, track.config.revision)
        states = map(np.frombuffer, (present.watched, track.watched))
        watched, parts = np.where(watchers.rewinds, *states), without_events(head.parts)
        return replace(present, watched=watched.tobytes(), parts=parts | (present.parts or {}))


def without_events(parts: record.Parts | None) -> record.Parts:
    """Those that still hold after their step."""
    return {name: part for name, part in (parts or {}).items() if name != "events"}


def _scored_by(present: Point, own: Point) -> Point:
    """What a late reading is answered with: the present, and what its own step did."""
    flags = own.flags & ~record.UNSTARTED | present.flags & (record.UNSTARTED | record.UNCONVERGED)
    return replace(entries.with_scores(present, own), flags=flags)


def _as_if_late(raw: bytes, head: Entry) -> bytes:
    """The answer to a reading that came out of order, though its list was sorted to be fused."""
    entry = entries.decode(raw)
    point = entries.as_reported(_scored_by(head.point, entry.point))
    events = (entry.point.parts or {}).get("events")
    point.parts = without_events(head.point.parts) | ({"events": events} if events else {})
    return entries.encode(replace(entry, point=point, is_late=entry.operation.t < point.t))
