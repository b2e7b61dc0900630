"""Python models, which an operator installs under the entry point group `prokf.models`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from prokf.errors import Invalid

GROUP = "prokf.models"


@dataclass(frozen=True, eq=False)
class PythonMotion:
    """`function(x, u, dt, **params)` gives the next state, or dx/dt if `derivative`."""

    function: Callable[..., Array]
    states: Sequence[str]
    params: Mapping[str, float] = field(default_factory=dict)
    controls: int = 0
    derivative: bool = False
    timed: bool = True
    angles: Sequence[int] = ()

    def __call__(self, x: Array, noise: Array, u: Array, dt: Array, params: Array) -> Array:
        return jnp.asarray(self.function(x, u, dt, **dict(zip(self.params, params, strict=True))))


@dataclass(frozen=True, eq=False)
class PythonSensor:
    """`function(x, **params)` gives the `size` components of a reading."""

    function: Callable[..., Array]
    size: int
    params: Mapping[str, float] = field(default_factory=dict)
    angles: Sequence[int] = ()

    def __call__(self, x: Array, noise: Array, u: Array, dt: Array, params: Array) -> Array:
        return jnp.asarray(self.function(x, **dict(zip(self.params, params, strict=True))))


Plugin = TypeVar("Plugin", PythonMotion, PythonSensor)


@cache
def _installed() -> dict[str, object]:
    return {point.name: point.load() for point in entry_points(group=GROUP)}


def find(name: str, kind: type[Plugin]) -> Plugin:
    known = {key: plugin for key, plugin in _installed().items() if isinstance(plugin, kind)}
    if name not in known:
        raise Invalid(f"name: got {name!r}, expected an installed {kind.__name__}: {list(known)}")
    return known[name]
