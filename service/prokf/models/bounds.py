"""A motion's `min` and `max`."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from prokf.models.base import Numbers


def bounded(numbers: Numbers, mean: Any, xp: ModuleType = jnp) -> Any:
    """The nearest mean that is allowed.

    The mean of the truncated Gaussian would never reach a bound, where things often stay.
    """
    if "min" not in numbers:
        return mean
    own = len(numbers["min"])
    return xp.concatenate([xp.clip(mean[:own], numbers["min"], numbers["max"]), mean[own:]])
