"""A session's future. Nothing here changes it."""

from collections.abc import Sequence

from msgspec.structs import replace

from prokf.errors import Invalid
from prokf.record import ANY_ALARM, EVENTS, Kind, Point, Rival
from prokf.tracks import entries
from prokf.tracks.advance import Kernels
from prokf.tracks.entries import Entry
from prokf.tracks.operations import Operation, prepare
from prokf.tracks.runs import replay
from prokf.tracks.track import Track

MAX_STEPS = 10_000


def forecast(
    kernels: Kernels, track: Track, horizons: Sequence[float], u: list[float] | None
) -> list[bytes]:
    """An entry for each horizon, counted from the present in seconds or, if stepped, in steps."""
    tuning, head = track.tuning, entries.decode(track.head)
    model, limits, now = tuning.model, tuning.limits, track.point()
    present = replace(now, memory=None) if isinstance(now.memory, Rival) else now

    def prediction(kind: Kind, dt: float | None = None) -> Operation:
        operation = prepare(model, Kind.PREDICT_TO, {"dt": dt, "u": u}, now.t, limits.magnitude)
        return replace(operation, kind=kind, revision=tuning.revision)

    if not model.layout.timed:
        most = min(MAX_STEPS, limits.change_bytes // tuning.entry_bytes)
        if wrong := [dt for dt in horizons if dt != int(dt) or dt > most]:
            raise Invalid(f"dt: got {wrong[0]}, expected a whole number of steps up to {most}")
        steps = [prediction(Kind.PREDICT_TO)] * int(max(horizons))
        points = dict[float, Point](enumerate([present, *replay(tuning, kernels, present, steps)]))
    else:
        ordered = sorted(set(horizons))
        steps = [prediction(Kind.PREDICT_BY, dt) for dt in ordered]
        if model.shape.integrates:
            path = replay(tuning, kernels, present, steps)
        else:
            # One step costs the same whatever its length, and a formula in dt need not add up.
            path = [replay(tuning, kernels, present, [step])[0] for step in steps]
        points = dict(zip(ordered, path, strict=True))

    def entry(point: Point) -> bytes:
        point = replace(entries.as_reported(point), parts=None)
        point.flags &= ~(ANY_ALARM | EVENTS)
        operation = Operation(Kind.PREDICT_TO, point.t)
        return entries.encode(
            Entry(head.seq, head.token, head.received, operation, point, model.calibration)
        )

    return [entry(points[dt]) for dt in horizons]
