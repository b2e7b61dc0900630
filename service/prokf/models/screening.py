"""Values that a sensor sends when it has no reading."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from prokf.models.base import Numbers


def screened(limits: Numbers, y: Any, xp: ModuleType = jnp) -> Any:
    """`y` with NaN outside `min` and `max`, and all NaN if it is a row of `ignore`."""
    if not limits:
        return y
    is_void = (y < limits["min"]) | (y > limits["max"])
    if "ignore" in limits:
        is_void |= (y == limits["ignore"]).all(1).any()
    return xp.where(is_void, xp.nan, y)
