"""One session with its past at hand, for jobs that do not simply follow its present.

Those are late readings, repeated ids, resets and retunes. What is in order between them goes
through `append.extend`, as any batch does.
"""

import time
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from prokf import record
from prokf.errors import Refusal, TooLate
from prokf.ids import hash_id
from prokf.record import Backlog, Kind, Point, Rewind
from prokf.spec.base import check_magnitude
from prokf.tracks import clocks, entries, formats
from prokf.tracks.advance import Kernels
from prokf.tracks.append import Additions, extend
from prokf.tracks.entries import Entry
from prokf.tracks.jobs import Duplicate, Job, Result
from prokf.tracks.operations import Operation, prepare_all
from prokf.tracks.timeline import Timeline
from prokf.tracks.track import NONCES, Track, backlog_at, starting_point

MOST_SPARE = 16
"""In histories: how far readings that come one by one can push back the start of the log."""
MOST_LATE = 16
"""With more late readings than this, a list is sorted, to be fused in one replay."""
LONGEST_RUN = 2000
"""A thread gives up the interpreter only between calls, so each is kept short."""
MOST_REPLAYED = 500_000
_OF_THE_PRESENT = record.UNSTARTED | record.UNCONVERGED
"""The other flags of a late entry are those of its own step."""


class NeedsPast(Exception):
    """The jobs cannot be done from the entries that were loaded."""


class _OutOfOrder(Exception):
    pass


class Past:
    """A session's last stored entries, and the hashes of its recent observation ids."""

    def __init__(self, raws: Sequence[bytes], ids: bytes, is_whole: bool) -> None:
        self._raws, self.is_whole = raws, is_whole
        self._decoded: list[Entry] = []
        self.ids: Container[bytes] = {ids[start : start + 8] for start in range(0, len(ids), 8)}

    @property
    def entries(self) -> list[Entry]:
        self._decoded = self._decoded or formats.read_log(self._raws)
        return self._decoded


class Log:
    def __init__(self, kernels: Kernels, track: Track, past: Past | None) -> None:
        """With no `past`, only jobs that are in order can be done."""
        self._kernels, self._track, self._nonce = kernels, track, next(NONCES)
        self._past = past if track.stored else Past([track.head], b"", is_whole=True)
        self._added: list[bytes] = []
        self._decoded: list[Entry] = []
        self._by_id: dict[str, Entry] = {}
        self._places: dict[str, int] = {}
        """Where in `_added` each id is."""

    def apply(self, jobs: Sequence[Job]) -> Additions:
        """Does jobs for this session. Their requests' results are the `answers`, in order."""
        before, merged = self._track, Job.merged(jobs)
        answers: list[Result] = []
        units = sum(1 if job.is_list else len(job.kinds) for job in jobs)
        if set(merged.kinds) == {Kind.OBSERVE} and units > 1:
            # All at once if none is refused, which is one kernel call or replay and not many.
            with suppress(Refusal):
                answers = self._apply(merged)
        for job in () if answers else jobs:
            for unit in [job] if job.is_list else (job.part([k]) for k in range(len(job.kinds))):
                try:
                    answers += self._apply(unit)
                except Refusal as refusal:
                    answers += [refusal.with_traceback(None)] * len(unit.kinds)
        joined, ids = b"".join(self._added), list(self._places)
        return Additions(merged.sessions[:1], [before], [self._track], [joined], [ids], answers)

    def _apply(self, job: Job) -> list[Result]:
        """All of the requests or none. A refusal's `item` is the index of the one at fault."""
        tuning, count = self._track.tuning, len(job.kinds)
        presents = [self._track.t, *[None] * (count - 1)]
        operations, refusals, _ = prepare_all(
            [tuning.model] * count, presents, job.kinds, job.fields, tuning.limits.magnitude
        )
        if refusals:
            item = min(refusals)
            refusals[item].extensions["item"] = item
            raise refusals[item]
        if job.kinds[0] in (Kind.START, Kind.RETUNE) and not self._is_repeated(operations[0].id):
            change = self._reset if job.kinds[0] == Kind.START else self._retune
            return [change(operations[0], job.body(0))]
        try:
            return self._attempt(operations, is_sorted=False)
        except (_OutOfOrder, TooLate):
            if count == 1:
                raise
        order = sorted(range(count), key=lambda index: operations[index].t)
        try:
            answers = self._attempt([operations[index] for index in order], is_sorted=True)
        except Refusal as refusal:
            refusal.extensions["item"] = order[refusal.extensions["item"]]
            raise
        by_index = dict(zip(order, answers, strict=True))
        return [by_index[index] for index in range(count)]

    def _attempt(self, operations: list[Operation], is_sorted: bool) -> list[Result]:
        track, count = self._track, len(self._added)
        answers: list[Result] = []
        late = replayed = 0
        try:
            while (done := len(answers)) < len(operations):
                first, present = operations[done], self._track.t
                if self._is_repeated(first.id):
                    answers.append(Duplicate(self._first_answer(first.id), first.id))
                elif self._track.accepts(first, present):
                    most = min(track.tuning.model.rows_per_call, LONGEST_RUN)
                    answers += self._extend(self._run(operations, done, most, self._track.accepts))
                elif is_sorted and first.t < present:
                    run = self._run(
                        operations, done, len(operations), lambda o, _: o.t < self._track.t
                    )
                    answers += self._insert(run)
                elif not is_sorted and (late >= MOST_LATE or replayed > MOST_REPLAYED):
                    raise _OutOfOrder
                else:
                    answers += self._insert([first])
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
        """Without the past at hand, the commit finds the repeats that this misses."""
        if label in self._places:
            return True
        return label != "" and self._past is not None and hash_id(label) in self._past.ids

    def _first_answer(self, label: str) -> bytes:
        if label in self._places:
            return self._added[self._places[label]]
        assert self._past is not None
        self._by_id = self._by_id or {entry.operation.id: entry for entry in self._past.entries}
        if entry := self._by_id.get(label):
            return entries.encode([entry])[0]
        if not self._past.is_whole:
            raise NeedsPast
        return formats.current([self._track.stored])[0]

    def _keep(self, raws: list[bytes], operations: Sequence[Operation]) -> list[bytes]:
        for place, operation in enumerate(operations, len(self._added)):
            if operation.id:
                self._places[operation.id] = place
        self._added += raws
        return raws

    def _extend(self, run: list[Operation]) -> list[bytes]:
        kernel = self._kernels.step(self._track.tuning.model.shape)
        added = extend(kernel, [self._track] * len(run), list(range(len(run))), run, self._nonce)
        if added.failures:
            raise added.failures[0]
        (self._track,) = added.tracks
        return self._keep(added.entries, run)

    def _add(self, new: list[Entry]) -> list[bytes]:
        raws = entries.encode(new, self._nonce)
        self._track = Track.read(self._track.tuning, raws[-1])
        return self._keep(raws, [entry.operation for entry in new])

    def _entry(self, operation: Operation, point: Point, number: int = 1) -> Entry:
        """The `number`th from now."""
        seq, token = record.version_of(self._track.head)
        entry = Entry(seq + number, token, int(time.time()), operation, point)
        entry.calibration = self._track.tuning.model.calibration
        entry.backlog = backlog_at(self._track.backlog, entry.seq)
        return entry

    def _reset(self, operation: Operation, body: dict[str, Any]) -> bytes:
        tuning = self._track.tuning
        if initial := body.get("initial"):
            check_magnitude(initial.model_dump(), tuning.limits.magnitude, "initial")
        point = starting_point(tuning, initial)
        entry = self._entry(replace(operation, t=point.t), point)
        entry.backlog = None
        return self._add([entry])[0]

    def _retune(self, operation: Operation, body: dict[str, Any]) -> bytes:
        if self._past is None or not self._past.is_whole:
            raise NeedsPast
        log, old = self._entries(), self._track.tuning
        in_use = {n for e in log for n in (e.operation.revision, e.point.revision)}
        tuning = old.patched(body["patch"], in_use)
        if tuning is old:
            return self._track.head
        self._kernels.step(tuning.model.shape)  # a model that cannot be compiled is refused
        self._track = replace(self._track, tuning=tuning)
        point = tuning.carried(log[-1].point, tuning.revision)
        return self._add([self._entry(operation, point)])[0]

    def _kept(self) -> int:
        return self._track.tuning.kept(self._track.backlog.spare if self._track.backlog else 0)

    def _entries(self) -> list[Entry]:
        """The log as it would be stored now."""
        if self._past is None:
            raise NeedsPast
        self._decoded += entries.decode(self._added[len(self._decoded) :])
        kept = self._kept()
        return (self._past.entries[-kept:] + self._decoded[-kept:])[-kept:]

    def _insert(self, operations: list[Operation]) -> list[bytes]:
        """Fuses operations that are in order of time; only the first, if it sets entries aside."""
        tuning, t = self._track.tuning, operations[0].t
        if operations[0].kind == Kind.PREDICT_TO and t < self._track.t:
            raise TooLate(f"t: got {t}, expected the session's {self._track.t} or later")
        log = self._entries()
        is_partial = len(log) < self._kept() and not (self._past and self._past.is_whole)
        # What was not loaded may hide entries that are ahead of these.
        if is_partial and (self._track.backlog or log[0].point.t > t):
            raise NeedsPast
        timeline = Timeline(tuning, self._kernels, log)
        longest = tuning.kept(MOST_SPARE * tuning.window)
        timeline.check_reach(t)
        if strays := clocks.strays(timeline, operations[-1].t, longest):
            operations = operations[:1]
            strays = strays if strays[0] is timeline.entries[timeline.position_of(t)] else []
        inserted = timeline.insert(operations, strays)

        # The states that they passed over are stale. For as long as they are in the history, those
        # can be worked out only from all the operations that they came behind.
        spare = min(inserted.depth, longest - tuning.window + len(operations) - 1)
        spare = max(spare, self._track.backlog.spare if self._track.backlog else 0)
        toggled = (*(entry.seq for entry in strays), *(-entry.seq for entry in inserted.restored))
        new, present = [], inserted.present
        for number, (operation, own) in enumerate(zip(operations, inserted.own, strict=True), 1):
            flags = own.flags & ~record.UNSTARTED | present.flags & _OF_THE_PRESENT
            point = replace(entries.with_scores(present, own), flags=flags)
            entry = self._entry(operation, point, number)
            entry.backlog = Backlog(inserted.held, spare, entry.seq + tuning.window)
            unscored = Point(own.form, own.revision, own.t, own.state, own.flags, own.memory)
            entry.rewind = Rewind(inserted.to if number == 1 else own.t, unscored, toggled)
            entry.is_late = operation.t < present.t
            new.append(entry)
        return self._add(new)
