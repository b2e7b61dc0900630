"""Reading a session's past and future. Nothing here changes it."""

from collections.abc import Sequence
from typing import Any

from prokf import record
from prokf.errors import Invalid
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.smoother import smooth
from prokf.limits import Limits
from prokf.record import APPLIED, Entry, Kind, Operation
from prokf.tracks.estimates import Estimate, describe
from prokf.tracks.operations import prepare
from prokf.tracks.stepping import advance, run_alone
from prokf.tracks.timeline import Timeline

MAX_FORECAST_STEPS = 10_000


def forecast(
    session: str,
    model: Model,
    kernel: Kernel,
    head: Entry,
    horizons: Sequence[float],
    u: list[float] | None,
    with_cov: bool,
    limits: Limits,
) -> list[Estimate]:
    """Each horizon counts from the present: in seconds, or for stepped motion in steps."""
    if model.layout.timed:
        bodies = [{"dt": dt, "u": u} for dt in horizons]
        plans = [
            [prepare(model, Kind.PREDICT_BY, b, head.point.t, limits.magnitude)] for b in bodies
        ]
        points = [run_alone(advance(model, head.point, plan), kernel)[0] for plan in plans]
    else:
        most = min(MAX_FORECAST_STEPS, limits.change_bytes // model.entry_bytes)
        if wrong := [dt for dt in horizons if dt != int(dt) or dt > most]:
            raise Invalid(f"dt: got {wrong[0]}, expected a whole number of steps up to {most}")
        one = prepare(model, Kind.PREDICT_TO, {"u": u}, head.point.t, limits.magnitude)
        path = run_alone(advance(model, head.point, [one] * int(max(horizons))), kernel)
        path = [head.point._replace(scores=b""), *path]
        points = [path[int(dt)] for dt in horizons]
    blank = head._replace(status=APPLIED, operation=Operation(Kind.PREDICT_TO, 0), rewind=None)
    return [describe(session, blank._replace(point=point), with_cov) for point in points]


def history(
    session: str,
    model: Model,
    kernel: Kernel,
    smoother: Kernel | None,
    log: list[bytes],
    after: int,
    limit: int,
    with_cov: bool,
) -> dict[str, Any]:
    """A page of estimates in time order, starting behind the one whose seq is `after`."""
    timeline = Timeline(record.decode_log(log))
    entries = [timeline.start, *timeline.entries]
    points = [timeline.start_point, *run_alone(timeline.points(model), kernel)]
    if smoother is not None:
        points = smooth(model, smoother, points, [entry.operation for entry in entries])

    start = timeline.start
    # The oldest entry is only there to replay from, unless it is where the track began.
    is_own = start.operation.kind == Kind.START or start is not timeline.base
    is_own = is_own or len(entries) == 1
    beyond = len(entries) - model.history
    kept = range(max(0 if beyond == 1 and start.seq == 0 else beyond, not is_own), len(entries))
    cursor = next((k for k, entry in enumerate(entries) if entry.seq == after), None)
    wanted = [k for k in kept if (entries[k].seq > after if cursor is None else k > cursor)]
    page = [entries[k]._replace(point=points[k], rewind=None) for k in wanted[:limit]]
    return {
        "estimates": [describe(session, entry, with_cov) for entry in page],
        "next": page[-1].seq if len(wanted) > limit else None,
    }
