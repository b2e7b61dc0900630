"""The spec for a recording: from the flags, from its columns, and from a fit."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from prokf.errors import Invalid
from prokf.fitting import FitResult, fit_tracks
from prokf.kernels import runtime
from prokf.kernels.model import Model, build_model
from prokf.tables.recording import Recording
from prokf.tables.table import Note

FINEST_ORDINARY_FIX = 0.1
"""Metres. Fixes that scatter less than this are from a survey, or have been smoothed already."""


def starting_spec(recording: Recording, options: argparse.Namespace) -> dict[str, Any]:
    runtime.configure(runtime.user_cache_dir())
    if options.spec:
        if (options.motion, options.noise, options.std) != (None, None, None):
            raise Invalid("--spec: it sets the whole model, so drop --motion, --noise and --std")
        try:
            spec = build_model(json.loads(Path(options.spec).read_bytes())).spec
        except (OSError, ValueError, Invalid) as error:
            raise Invalid(f"--spec: {error}") from None
        if recording.kind == "place" and spec["frame"] != "wgs84":
            raise Invalid(
                '--spec: expected "frame": "wgs84" for latitude and longitude, or --values'
            )
    else:
        is_place = recording.kind == "place"
        usual = "random_walk" if recording.kind == "values" else "constant_velocity"
        # Stand-ins of the right order of magnitude, for a recording that cannot be fitted.
        steps = np.abs(np.diff(recording.values, axis=0))
        std = 5.0 if is_place else float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        motion = {"type": options.motion or usual, "axes": recording.values.shape[1]}
        spec = {
            "method": "auto" if options.noise is None and options.std is None else "pro",
            "frame": "wgs84" if is_place else "local",
            "motion": motion | {"noise": 1.0 if is_place else std**2},
            "sensors": {"file": {"type": "position", "std": std}},
        }
    return spec | ({"method": _method(options.method)} if options.method else {})


def _method(text: str) -> Any:
    try:
        return json.loads(text) if text.startswith("{") else text
    except ValueError as error:
        raise Invalid(f"--method: expected a name or a JSON object, but {error}") from None


def fit(recording: Recording, spec: dict[str, Any], robust: bool = True) -> FitResult:
    tracks = list(recording.tracks.values())
    # Made-up times would distort the noise of the tracks that have real ones.
    tracks = [rows for rows in tracks if recording.is_dated[rows[0]]] or tracks
    readings = [(recording.times[rows], recording.values[rows]) for rows in tracks]
    return fit_tracks(spec, readings, robust=robust)


def choose_model(recording: Recording, options: argparse.Namespace, note: Note) -> Model:
    spec = starting_spec(recording, options)
    build_model(spec)
    if not options.spec:
        source = "given"
        if options.noise is None or options.std is None:
            try:
                spec, source = fit(recording, spec).spec, "fitted where not given"
            except Invalid as why:
                note(f"cannot fit the noise, so it is a guess: {why}")
                source = "guessed where not given"
        motion, sensor = spec["motion"], spec["sensors"]["file"]
        motion["noise"] = motion["noise"] if options.noise is None else options.noise
        sensor["std"] = options.std or sensor["std"]
        noise, std = (
            ", ".join(f"{x:.4g}" for x in np.ravel(v)) for v in (motion["noise"], sensor["std"])
        )
        note(f"noise {noise} and std {std}, {source} (--noise, --std)")
        is_fitted_place = recording.kind == "place" and options.std is None
        if is_fitted_place and np.max(sensor["std"]) < FINEST_ORDINARY_FIX:
            note(
                "the fixes barely scatter. A fit cannot see slow drift, so if the receiver "
                "smooths them, the _std columns are too small: give its accuracy as --std"
            )
    model = build_model(spec)
    note(f"model: {spec['motion']['type']} (--motion), method {model.shape.method} (--method)")
    return model
