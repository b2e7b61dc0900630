"""What becomes of a `std` that the user stated, when the readings scatter less than that.

No fit can see an error that drifts slowly, so the rest of a stated `std` is taken to be one.
"""

import copy
from typing import Any, Literal, NamedTuple

import numpy as np

from prokf.errors import Invalid
from prokf.kernels.model import Model, build_model

ALIKE = 0.8
"""Scatter with over this share of the stated variance leaves too little to call drift."""
GUESSED = 1e4
"""A `std` that is this many times the scatter describes no real sensor."""
DRIFT_STEP = 0.25
"""The variance of the drift's step between readings, over the scatter's. A faster drift would have
shown as scatter."""

Treatment = Literal["fitted", "kept", "drift"]


class Honoured(NamedTuple):
    spec: dict[str, Any]
    sensors: dict[str, dict[str, Any]]
    notice: str | None


def honour(given: Model, fitted: Model, intervals: dict[str, float], is_stated: bool) -> Honoured:
    """`intervals` has the usual time between readings, for each sensor whose noise was fitted."""
    spec, sensors, remarks = copy.deepcopy(fitted.spec), {}, []
    for name, before, after in zip(given.sensor_names, given.sensors, fitted.sensors, strict=True):
        stated, scatter = before.noise.diagonal(), after.noise.diagonal()
        treatment: Treatment = "fitted" if name in intervals else "kept"
        if is_stated and (scatter < stated).any():
            found = f"{name} scatters by {_shown(scatter)}, less than its std of {_shown(stated)}"
            if (stated > GUESSED**2 * scatter).any():
                remarks.append(f"{found} by so much that this was taken for a guess")
            elif _add_drift(spec, name, stated, scatter, intervals[name]):
                treatment = "drift"
                remarks.append(f"{found}: the rest is returned as its drift")
            else:
                treatment = "kept"
                _keep(spec["sensors"][name], given.spec["sensors"][name], stated, scatter)
                remarks.append(f"{found}, which is kept")
        sensors[name] = {"std": treatment, "scatter": np.sqrt(scatter).tolist()}
    reason = "; a fit cannot see error that drifts slowly"
    return Honoured(spec, sensors, "; ".join(remarks) + reason if remarks else None)


def _shown(variances: np.ndarray) -> str:
    return ", ".join(dict.fromkeys(f"{std:.3g}" for std in np.sqrt(variances)))


def _plain(stds: np.ndarray) -> float | list[float]:
    return stds.tolist() if np.ptp(stds) else float(stds[0])


def _add_drift(
    spec: dict[str, Any], name: str, stated: np.ndarray, scatter: np.ndarray, interval: float
) -> bool:
    """`auto` needs none: it finds the scatter by itself, and allows for the rest."""
    sensor, method = spec["sensors"][name], spec["method"]
    is_auto = (method if isinstance(method, str) else method["type"]) == "auto"
    if is_auto or sensor.keys() & {"drift", "noise"} or (scatter > ALIKE * stated).all():
        return False
    rest = np.maximum(stated - scatter, 0)
    time = 2 * interval * (rest / scatter).max() / DRIFT_STEP
    sensor["drift"] = {"std": _plain(np.sqrt(rest)), "time": float(max(time, 100 * interval))}
    try:
        build_model(spec)
    except Invalid:  # too many states
        del sensor["drift"]
        return False
    return True


def _keep(
    sensor: dict[str, Any], given: dict[str, Any], stated: np.ndarray, scatter: np.ndarray
) -> None:
    """A component that scatters more than was stated still grows."""
    if (scatter <= stated).all():
        sensor.update(copy.deepcopy(given))
    elif "std" in sensor:
        sensor["std"] = _plain(np.sqrt(np.maximum(stated, scatter)))
    else:
        noise = np.array(sensor["R"], float)
        shortfall = np.maximum(stated - scatter, 0)
        sensor["R"] = (noise + (np.diag(shortfall) if noise.ndim == 2 else shortfall)).tolist()
