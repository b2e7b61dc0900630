"""What becomes of a `std` that the user stated, when the readings scatter less than that.

No fit can see an error that drifts slowly, and the rest of that `std` may be one, so it is kept.
"""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from prokf.kernels.model import Model

GUESSED = 1000.0
"""A `std` that is this many times all that the readings ever vary describes no real sensor."""


class Honoured(NamedTuple):
    spec: dict[str, Any]
    sensors: dict[str, dict[str, Any]]
    notice: str | None


def honour(
    given: Model, fitted: Model, values: Mapping[str, np.ndarray], is_stated: bool
) -> Honoured:
    """`values` has the readings of each sensor whose noise was fitted."""
    spec, sensors, remarks = copy.deepcopy(fitted.spec), {}, []
    for name, before, after in zip(given.sensor_names, given.sensors, fitted.sensors, strict=True):
        stated, scatter = before.noise.diagonal(), after.noise.diagonal()
        is_kept = name not in values
        if is_stated and (scatter < stated).any():
            found = f"{name} scatters by {_shown(scatter)}, less than its std of {_shown(stated)}"
            is_kept = given.slots[name].reads_place or not _is_guess(stated, values[name])
            if is_kept:
                _keep(spec["sensors"][name], given.spec["sensors"][name], stated, scatter)
                remarks.append(f"{found}, which is kept, as a fit cannot see error that drifts")
            else:
                remarks.append(f"{found}, which is so large that it was taken for a guess")
        treatment = "kept" if is_kept else "fitted"
        sensors[name] = {"std": treatment, "scatter": np.sqrt(scatter).tolist()}
    return Honoured(spec, sensors, "; ".join(remarks) or None)


def _is_guess(stated: np.ndarray, values: np.ndarray) -> bool:
    columns = (column[np.isfinite(column)] for column in values.T)
    spreads = [np.ptp(np.quantile(column, [0.05, 0.95])) for column in columns if len(column)]
    return bool(0 < GUESSED * max(spreads, default=0) < np.sqrt(stated.max()))


def _shown(variances: np.ndarray) -> str:
    return ", ".join(dict.fromkeys(f"{std:.3g}" for std in np.sqrt(variances)))


def _keep(
    sensor: dict[str, Any], given: dict[str, Any], stated: np.ndarray, scatter: np.ndarray
) -> None:
    """A component that scatters more than was stated still grows."""
    if (scatter <= stated).all():
        sensor.update(copy.deepcopy(given))
    elif "std" in sensor:
        sensor["std"] = np.sqrt(np.maximum(stated, scatter)).tolist()
    else:
        noise = np.array(sensor["R"], float)
        shortfall = np.maximum(stated - scatter, 0)
        sensor["R"] = (noise + (np.diag(shortfall) if noise.ndim == 2 else shortfall)).tolist()
