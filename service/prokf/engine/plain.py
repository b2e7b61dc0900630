"""The commonest turn, worked out in a straight line: one whole, in-order reading for a track.

It gives the bytes that a `Draft` would, without a draft's generators and objects, which would be
most of the cost of a fleet request. Anything else, a refusal included, is left to the draft.
"""

from collections.abc import Callable

from prokf.engine.turn import Turn
from prokf.errors import Refusal
from prokf.kernels.loop import Kernel
from prokf.kernels.shape import Shape
from prokf.limits import Limits
from prokf.record import STARTED, Kind, OperationFields
from prokf.store.direct import STATE_AT, Head, encode_next, head_of
from prokf.store.keys import hash_id
from prokf.store.sessions import Commit
from prokf.tracks.draft import entries_kept, next_nonce
from prokf.tracks.estimates import is_surprising
from prokf.tracks.operations import prepare_fields
from prokf.tracks.stepping import NOT_FINITE, UNCONVERGED, make_row

_OBSERVE = int(Kind.OBSERVE)

Step = tuple[Turn, Head, OperationFields]


def work_out_plain(
    turns: list[Turn], kernel_for: Callable[[Shape], Kernel], limits: Limits
) -> None:
    """Gives each plain turn its commit and results."""
    groups: dict[Shape, tuple[list[Step], list[bytes]]] = {}
    shape, largest = None, limits.magnitude
    for turn in turns:
        model, last, job = turn.model, turn.last, turn.jobs[0]
        if last is None or len(turn.jobs) > 1 or len(job.requests) != 1:
            continue
        kind, body = job.requests[0]
        if kind != _OBSERVE or None in body["y"] or not job.charge(model.entry_bytes):
            continue
        try:
            _, _, flags, _, present, held, _, _, length = head = head_of(last)
            operation = prepare_fields(model, kind, body, present, largest)
        except Refusal:
            continue
        t = operation[1]
        if flags & STARTED and present <= t < held and length == model.state_bytes:
            if model.shape is not shape:
                steps, rows = groups.setdefault(shape := model.shape, ([], []))
            steps.append((turn, head, operation))
            state = last[STATE_AT : STATE_AT + length]
            rows.append(make_row(model, state, operation, present, False))

    for shape, (steps, rows) in groups.items():
        _conclude(steps, kernel_for(shape).on_bytes(rows), limits)


def _conclude(steps: list[Step], outputs: list[bytes], limits: Limits) -> None:
    nonce, model = next_nonce(), None
    for (turn, head, operation), output in zip(steps, outputs, strict=True):
        verdict = output[-8:]
        if verdict == NOT_FINITE:
            continue
        if turn.model is not model:
            model = turn.model
            end, usual_keep = model.state_bytes, entries_kept(model, limits)
        _, _, _, y, _, _, label = operation
        scores, converged = output[end : end + 16 + len(y)], verdict != UNCONVERGED
        raw, spare = encode_next(head, nonce, operation, output[:end], scores, converged)
        ids = hash_id(label) if label else b""
        keep = entries_kept(model, limits, spare) if spare else usual_keep
        turn.commit = Commit(turn.session, turn.last or b"", raw, ids, True, keep, model.ttl)
        turn.next_last, turn.results, turn.steps = raw, [[raw]], 1
        turn.surprises, turn.unconverged = is_surprising(scores), not converged
