"""Fits a spec to a recording: its noise by predictive likelihood, or a series' periods."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from prokf.errors import Invalid, Refusal, TooLarge
from prokf.fitting.periods import PeriodFit
from prokf.fitting.search import Fit, FitResult
from prokf.fitting.tracks import excerpts
from prokf.kernels.loop import compile_step
from prokf.kernels.model import Model, build_model
from prokf.limits import Limits
from prokf.record import Kind
from prokf.spec.base import validate
from prokf.spec.requests import FIT
from prokf.tracks.offline.recording import kernel_for
from prokf.tracks.requests.operations import Operation, check_body

__all__ = ["FitResult", "fit_request", "fit_tracks"]


def fit_tracks(
    spec: Any,
    tracks: Sequence[tuple[np.ndarray, ...]],
    *,
    robust: bool = True,
    std: Literal["stated", "guess"] = "guess",
) -> FitResult:
    """Each track is sorted times and readings of the spec's first sensor, NaN where missing.

    Each reading's own std may follow, as (n,) or (n, p), with NaN for the spec's; and then a dict
    with its `params` or `H`. `std` says what the spec's is: what the user knows of the sensor, or
    only where the search starts.
    """
    model = build_model(spec)
    if model.shape.motion.learns_sensors:
        first = model.slots[next(iter(model.spec["sensors"]))].number - 1
        read = [(times, model.screened(first, values)) for times, values, *_ in tracks]
        periods = PeriodFit(model, read, robust)
        return periods.run(*(kernel_for(compile_step, shape) for shape in periods.shapes))
    parts = [
        _operations(model, *(None if column is None else column[rows] for column in tracks[track]))
        for track, rows in excerpts(model, [len(track[0]) for track in tracks])
    ]
    fit = Fit(model, parts, robust, is_stated=std == "stated")
    return fit.run(kernel_for(compile_step, fit.shape))


def _operations(
    model: Model,
    times: np.ndarray,
    values: np.ndarray,
    stds: np.ndarray | None = None,
    inputs: np.ndarray | None = None,
) -> list[Operation]:
    name, operations = next(iter(model.spec["sensors"])), []
    usual = np.sqrt(model.sensors[model.slots[name].number - 1].noise.diagonal())
    for row, (t, y) in enumerate(zip(times.tolist(), values.tolist(), strict=True)):
        if t < model.origin_t:
            raise Invalid(f"t: got {t}, which is before the track's start at {model.origin_t}")
        body = {"y": [None if value != value else value for value in y], "sensor": name}
        if stds is not None and not np.isnan(stds[row]).all():
            body["std"] = np.where(np.isnan(stds[row]), usual, stds[row]).tolist()
        body |= {} if inputs is None else inputs[row]
        operations.append(check_body(model, Kind.OBSERVE, body, model.origin_t, Limits.magnitude))
        operations[-1].t = t
    return operations


def _as_arrays(model: Model, track: Sequence[Operation]) -> tuple[np.ndarray, np.ndarray]:
    values = [model.screened(model.slots[o.sensor].number - 1, np.array(o.y)) for o in track]
    return np.array([operation.t for operation in track]), np.array(values)


def fit_request(body: Any, limits: Limits) -> Fit | PeriodFit:
    """The fit that a request to the API asks for, checked but not yet run."""
    request = validate(FIT, body)
    if (count := len(request["observations"])) > limits.list_length:
        raise TooLarge(f"observations: got {count}, the limit is {limits.list_length}")
    try:
        model = build_model(request["spec"], limits)
    except Refusal as refusal:
        raise refusal.within("spec") from None
    by_session: dict[str, list[Operation]] = {}
    for item, observation in enumerate(request["observations"]):
        try:
            if observation.get("t") is None:
                if model.layout.timed:
                    raise Invalid("t: this key is required in a recording")
                observation["t"] = (max(model.origin_t, 0) + item) * model.ticks_per_second
            operation = check_body(
                model, Kind.OBSERVE, observation, model.origin_t, limits.magnitude
            )
            if operation.t < model.origin_t:
                raise Invalid(f"t: got {operation.t}, expected initial.t or later")
        except Refusal as refusal:
            raise refusal.within(f"item {item}") from None
        by_session.setdefault(observation.get("session", ""), []).append(operation)
    tracks = [sorted(track, key=lambda operation: operation.t) for track in by_session.values()]
    if model.shape.motion.learns_sensors:
        read = [_as_arrays(model, track) for track in tracks]
        return PeriodFit(model, read, request.get("robust", True))
    parts = [tracks[track][rows] for track, rows in excerpts(model, list(map(len, tracks)))]
    return Fit(model, parts, request.get("robust", True), request.get("std") != "guess")
