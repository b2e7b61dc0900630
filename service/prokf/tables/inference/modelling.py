"""The spec for a recording: from the options, from its columns, and from a fit."""

import json
import os
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from prokf.errors import Invalid
from prokf.fitting import FitResult, fit_tracks
from prokf.kernels import runtime
from prokf.kernels.model import Model, build_model
from prokf.spec.moving import USUAL_STD
from prokf.spec.series import MOST_AXES
from prokf.tables.inference.recording import Recording
from prokf.tables.inference.results import late_offsets
from prokf.tables.notes import WARNING, Note
from prokf.tables.options import Options

SELF_CONFIG = {"values": "series", "place": "moving"}
FINEST_ORDINARY_FIX = 0.1
"""Metres. Fixes that scatter less than this are from a survey, or have been smoothed already."""


@cache
def prepare_jax() -> None:
    """A program that has configured JAX itself keeps its cache."""
    import jax

    has_cache = jax.config.jax_compilation_cache_dir is not None  # type: ignore[attr-defined]
    platforms = jax.config.jax_platforms or "cpu"  # type: ignore[attr-defined]
    runtime.configure(None if has_cache else runtime.user_cache_dir(), platforms, limit_blas=False)


@cache
def _thread_pools(with_scipy: bool) -> ThreadpoolController:
    if with_scipy:
        # It brings its own copy of BLAS, which can be limited only once it is loaded.
        import scipy.linalg  # noqa: F401
    return ThreadpoolController()


def one_thread(with_scipy: bool = True) -> AbstractContextManager[Any]:
    """Threads only slow matrices this small, but the rest of the program may want them.

    A fit uses SciPy's BLAS, and so does the kernel of a large model.
    """
    return _thread_pools(with_scipy).limit(limits=1, user_api="blas")


def given_spec(options: Options) -> dict[str, Any]:
    prepare_jax()
    if any(part is not None for part in (options.motion, options.noise, options.std)):
        raise Invalid("--spec: it sets the whole model, so drop --motion, --noise and --std")
    try:
        is_path = isinstance(options.spec, str | os.PathLike)
        text = Path(options.spec).read_bytes() if is_path else None
        spec = json.loads(json.dumps(options.spec, default=_plain) if text is None else text)
        build_model(spec)
    except (OSError, ValueError, TypeError, RecursionError, Invalid) as error:
        raise Invalid(f"--spec: {error}") from None
    return dict(spec)


def reading_size(options: Options) -> int:
    model = build_model(given_spec(options))
    return model.slots[next(iter(model.spec["sensors"]))].size


def starting_spec(recording: Recording, options: Options) -> dict[str, Any]:
    prepare_jax()
    is_place = recording.kind == "place"
    if options.spec is not None:
        spec = given_spec(options)
        if is_place and spec.get("frame") != "wgs84":
            raise Invalid(
                '--spec: expected "frame": "wgs84" for latitude and longitude, or --values'
            )
        # The recording's times are in seconds already.
        spec.pop("time_unit", None)
        motion = {"type": spec["motion"]} if isinstance(spec["motion"], str) else spec["motion"]
        if motion["type"] == "series" and "sensors" not in spec and "initial" not in spec:
            spec["motion"] = {"axes": recording.values.shape[1]} | motion
    elif options.motion == "series":
        spec = _series_spec(recording, options)
    elif options.motion == "moving":
        spec = _moving_spec(recording, options)
    else:
        usual = "random_walk" if recording.kind == "values" else "constant_velocity"
        # Stand-ins of the right order of magnitude, for a recording that cannot be fitted.
        std = 5.0 if is_place else _usual_step(recording)
        motion = {"type": options.motion or usual, "axes": recording.values.shape[1]}
        noise = 1.0 if is_place else np.square(std).tolist()
        if recording.stds is not None and np.isfinite(recording.stds).any():
            std = float(np.nanmedian(recording.stds))
        spec = {
            "method": "auto" if options.noise is None and options.std is None else "pro",
            "frame": "wgs84" if is_place else "local",
            "motion": motion | {"noise": noise},
            "sensors": {"file": {"type": "position", "std": std}},
        }
    return spec | ({"method": _method(options.method)} if options.method else {})


def _series_spec(recording: Recording, options: Options) -> dict[str, Any]:
    if recording.kind == "place":
        raise Invalid("--motion: series is for values; name them with --values")
    if options.noise is not None:
        raise Invalid("--noise: series learns its noise; for your own, choose another --motion")
    if (axes := recording.values.shape[1]) > MOST_AXES:
        raise Invalid(f"found {axes} columns of values, the limit is {MOST_AXES}; see --values")
    std = {} if options.std is None else {"std": _plain(options.std)}
    return {
        "motion": {"type": "series", "axes": axes},
        "sensors": {"file": {"type": "position"} | std},
    }


def _moving_spec(recording: Recording, options: Options) -> dict[str, Any]:
    if options.noise is not None:
        raise Invalid("--noise: moving learns its noise; for your own, choose another --motion")
    std = _stated_std(recording, options)
    if std is None and recording.kind != "place":
        raise Invalid("--std: moving needs it, unless the readings are latitudes and longitudes")
    return {
        "frame": "wgs84" if recording.kind == "place" else "local",
        "motion": {"type": "moving", "axes": recording.values.shape[1]},
        "sensors": {"file": {"type": "position", "std": USUAL_STD if std is None else std}},
    }


def _stated_std(recording: Recording, options: Options) -> Any:
    if options.std is not None:
        return _plain(options.std)
    has_own = recording.stds is not None and np.isfinite(recording.stds).any()
    return float(np.nanmedian(recording.stds)) if has_own else None  # type: ignore[arg-type]


def _usual_step(recording: Recording) -> float:
    steps = np.abs(np.diff(recording.values[max(recording.tracks.values(), key=len)], axis=0))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0


def _method(method: Any) -> Any:
    try:
        return json.loads(method) if isinstance(method, str) and method.startswith("{") else method
    except ValueError as error:
        raise Invalid(f"--method: expected a name or a JSON object, but {error}") from None


def _fit(recording: Recording, spec: dict[str, Any], robust: bool, is_stated: bool) -> FitResult:
    tracks = [rows for rows in recording.tracks.values() if len(rows)]
    # Made-up times would distort the noise of the tracks that have real ones.
    tracks = [rows for rows in tracks if recording.is_dated[rows[0]]] or tracks
    model, readings = build_model(spec), list[Any]()
    for rows in tracks:
        values = recording.values.take(rows, 0)
        own = (None if each is None else each[rows] for each in (recording.stds, recording.inputs))
        readings.append((recording.times[rows], values - late_offsets(model, values), *own))
    with one_thread():
        return fit_tracks(spec, readings, robust=robust, std="stated" if is_stated else "guess")


def fit_recording(recording: Recording, options: Options, robust: bool, note: Note) -> FitResult:
    if options.noise is not None:
        raise Invalid("--noise is what this fits; to score your own, pass --spec")
    spec = starting_spec(recording, options)
    if options.std is not None:
        spec["sensors"]["file"]["std"] = _plain(options.std)
    is_stated = options.std is not None or options.spec is not None or recording.stds is not None
    result = _fit(recording, spec, robust, is_stated)
    if result.notice:
        note(result.notice)
    before = "not finite" if result.score_before is None else f"{result.score_before:.4f}"
    note(
        f"log score per reading, over {result.readings:,}: "
        f"{before} before, {result.score_after:.4f} after"
    )
    return result


def choose_model(recording: Recording, options: Options, note: Note) -> Model:
    """One that tunes itself, unless the options say something of the model or its noise."""
    stated = options.spec, options.motion, options.method, options.noise
    if all(part is None for part in stated):
        options = replace(options, motion=SELF_CONFIG.get(recording.kind))
    model = build_model(spec := starting_spec(recording, options))
    if options.spec is None and model.noise_keys:
        model = build_model(_with_noise(recording, spec, options, note))
    if options.motion == "moving" and _stated_std(recording, options) is None:
        note(f"no accuracy is stated, so std {USUAL_STD:g} m is assumed (--std, --accuracy)")
    motion = model.spec["motion"]["type"]
    note(f"model: {motion} (--motion), method {model.shape.method} (--method)")
    return model


def _with_noise(
    recording: Recording, start: dict[str, Any], options: Options, note: Note
) -> dict[str, Any]:
    spec, source = start, "guessed"
    is_scatter = options.std is None and recording.stds is None
    if options.noise is None or is_scatter:
        try:
            fit = _fit(recording, start, True, False)
            spec = fit.spec
            if fit.notice:
                note(fit.notice)
            if recording.stds is not None:  # for the rows that state none
                spec["sensors"]["file"]["std"] = start["sensors"]["file"]["std"]
            if _noises(spec) == _noises(start):
                note(f"{WARNING}the fit found nothing better than its starting guess")
            else:
                source = "fitted"
        except Invalid as why:
            note(f"{WARNING}cannot fit the noise, so it is a guess (--noise, --std): {why}")
    motion, sensor = spec["motion"], spec["sensors"]["file"]
    scatter = np.max(sensor["std"])
    if options.noise is not None:
        motion["noise"] = _plain(options.noise)
    if options.std is not None:
        sensor["std"] = _plain(options.std)
    build_model(spec)
    noise, std = (", ".join(f"{x:.4g}" for x in numbers) for numbers in _noises(spec))
    noise_source = source if options.noise is None else "given"
    std_source = source if is_scatter else "given" if recording.stds is None else "typically"
    note(f"noise {noise}, {noise_source} (--noise); std {std}, {std_source} (--std)")
    is_lagging = options.std is not None and scatter < np.min(options.std) / 3
    if is_lagging and source == "fitted" and not options.method:
        note("the scatter is far below the std, where pro lags and auto does not (--method)")
    if is_scatter and source == "fitted":
        note(
            "no accuracy is stated, so the _std columns cover scatter only, and not an error that "
            "drifts or is constant (--std, --accuracy)"
        )
        if recording.kind == "place" and np.max(sensor["std"]) < FINEST_ORDINARY_FIX:
            note(
                f"{WARNING}the fixes barely scatter. A fit cannot see slow drift, so if the "
                "receiver smooths them, the _std columns are too small: give its accuracy as --std"
            )
    return spec


def _noises(spec: dict[str, Any]) -> list[list[float]]:
    return [np.ravel(v).tolist() for v in (spec["motion"]["noise"], spec["sensors"]["file"]["std"])]


def _plain(numbers: Any) -> Any:
    return np.asarray(numbers).tolist()
