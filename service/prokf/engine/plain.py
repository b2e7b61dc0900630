"""The commonest turn, worked out in a straight line: one in-order reading for a started track.

It gives what a `Draft` would, from the same pieces, but a draft's generators and bookkeeping are a
sixth of the cost of a fleet request. Anything else, a refusal included, is left to the draft.
"""

from collections.abc import Callable
from typing import Any

from prokf.engine.draft import commit_of, entries_kept, next_entry, next_nonce
from prokf.engine.kernel import Kernel
from prokf.engine.operations import prepare
from prokf.engine.shape import Shape
from prokf.engine.stepping import call_kernel, make_row, read_output
from prokf.engine.turn import Turn
from prokf.errors import Refusal
from prokf.limits import Limits
from prokf.store import record
from prokf.store.keys import hash_id
from prokf.store.record import Entry, Kind, Operation

_OBSERVE = int(Kind.OBSERVE)


def work_out_plain(
    turns: list[Turn], kernel_for: Callable[[Shape], Kernel], limits: Limits
) -> list[Any]:
    """Each turn's commit and new last entry, or None if it is not plain."""
    plans: list[Any] = [None] * len(turns)
    groups: dict[Shape, list[tuple[int, Entry, Operation, bytes]]] = {}
    for index, turn in enumerate(turns):
        model, last, job = turn.model, turn.last, turn.jobs[0]
        if last is None or len(turn.jobs) > 1 or len(job.requests) != 1:
            continue
        kind, body = job.requests[0]
        if kind != _OBSERVE or not job.charge(model.entry_bytes):
            continue
        try:
            head = record.decode(last)
            point = head.point
            operation = prepare(model, kind, body, point.t, limits.magnitude)
        except Refusal:
            continue
        if point.started and point.t <= operation.t < head.held and model.fits(point):
            row = make_row(model, point, operation, point.t, False)
            groups.setdefault(model.shape, []).append((index, head, operation, row))

    nonce = next_nonce()
    for shape, group in groups.items():
        outputs = call_kernel(kernel_for(shape), [item[3] for item in group])
        for (index, head, operation, _), output in zip(group, outputs, strict=True):
            if after := read_output(output, operation, len(head.point.state)):
                turn, entry = turns[index], next_entry(head, nonce, operation, after, head.held)
                turn.entries, turn.results = [entry], [[entry]]
                raw, ids = record.encode(entry), operation.id and hash_id(operation.id)
                keep = entries_kept(turn.model, limits, entry.spare)
                plans[index] = (
                    commit_of(turn.session, turn.model, turn.last, raw, ids or b"", True, keep),
                    raw,
                )
    return plans
