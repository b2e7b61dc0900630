"""Everything about a model that causes a compile, and the flat vectors that its kernel takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import Filter, Gaussian
from prokf.filters.linalg import SMALL
from prokf.models.base import Layout, MotionModel, Numbers, Sensor
from prokf.record import GEO_SIZE, triangle_index


class AllNumbers(NamedTuple):
    method: Numbers
    motion: Numbers
    sensors: tuple[Numbers, ...]


class StoredState(NamedTuple):
    estimate: Gaussian
    geo: Array  # lat, lon, speed, course, and the lat, lon of the track's start; or empty
    private: Any  # the method's own state, which for most methods is `estimate`


def _split(flat: Array, sizes: list[int]) -> list[Array]:
    ends = np.cumsum(sizes, dtype=int)
    return [flat[end - size : end] for size, end in zip(sizes, ends, strict=True)]


def _pack_gaussian(state: Gaussian) -> list[Array]:
    rows, columns = np.triu_indices(state.mean.shape[-1])
    return [state.mean.ravel(), state.cov[..., rows, columns].ravel()]


def _is_gaussian(node: Any) -> bool:
    return isinstance(node, Gaussian)


@dataclass(frozen=True)
class Shape:
    method: str
    build_filter: Callable[..., Filter]
    motion: MotionModel
    sensors: tuple[Sensor, ...]
    noise_sizes: tuple[int, ...]
    geodetic: bool
    number_tree: Any
    number_shapes: tuple[tuple[int, ...], ...]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.method, self.motion, self.sensors, self.geodetic, self.number_shapes))

    @cached_property
    def layout(self) -> Layout:
        return self.motion.layout

    @cached_property
    def reading_size(self) -> int:
        return max(sensor.size for sensor in self.sensors)

    @cached_property
    def noise_size(self) -> int:
        return max(self.noise_sizes) ** 2

    @cached_property
    def number_size(self) -> int:
        return sum(map(math.prod, self.number_shapes))

    @cached_property
    def is_small(self) -> bool:
        return max(self.layout.size, self.reading_size, *self.noise_sizes) <= SMALL

    @cached_property
    def _plain_filter(self) -> Filter:
        return self.build_filter(**self.unpack_numbers(np.ones(self.number_size)).method)

    @cached_property
    def adapts(self) -> bool:
        """Whether the method has a state of its own, stored after its noise scale."""
        return self._plain_filter.noise_scale is not None

    @cached_property
    def _private(self) -> tuple[list[Any], Any]:
        size = self.layout.size
        start = jax.eval_shape(lambda: Gaussian(jnp.zeros(size), jnp.eye(size)))
        return jax.tree.flatten(jax.eval_shape(self._plain_filter.init, start), _is_gaussian)

    @cached_property
    def _state_sizes(self) -> list[int]:
        size = self.layout.size
        triangle = size * (size + 1) // 2
        sizes = [size, triangle, GEO_SIZE * self.geodetic, int(self.adapts)]
        for leaf in self._private[0] if self.adapts else ():
            if _is_gaussian(leaf):
                sizes += [leaf.mean.size, leaf.mean.size // size * triangle]
            else:
                sizes.append(leaf.size)
        return sizes

    @cached_property
    def state_size(self) -> int:
        return sum(self._state_sizes)

    @cached_property
    def reported_size(self) -> int:
        """How much of a state is the estimate that users see."""
        return sum(self._state_sizes[:3])

    def unpack_numbers(self, flat: Any) -> AllNumbers:
        parts = _split(flat, [math.prod(shape) for shape in self.number_shapes])
        leaves = (
            part.reshape(shape) for part, shape in zip(parts, self.number_shapes, strict=True)
        )
        return jax.tree.unflatten(self.number_tree, leaves)

    def unpack_reported(self, flat: Array) -> tuple[Gaussian, Array]:
        mean, triangle, geo = _split(flat, self._state_sizes[:3])
        return Gaussian(mean, triangle[triangle_index(self.layout.size)]), geo

    def pack_reported(self, state: StoredState) -> Array:
        return jnp.concatenate([*_pack_gaussian(state.estimate), state.geo])

    def unpack_state(self, flat: Array, method: Filter) -> StoredState:
        estimate, geo = self.unpack_reported(flat)
        scale, *rest = _split(flat, self._state_sizes)[3:]
        index = triangle_index(self.layout.size)
        if not self.adapts:
            return StoredState(estimate, geo, estimate)

        parts = iter(rest)
        leaves: list[Any] = []
        for leaf in self._private[0]:
            if _is_gaussian(leaf):
                means = next(parts).reshape(leaf.mean.shape)
                covs = next(parts).reshape(*means.shape[:-1], -1)[..., index]
                leaves.append(Gaussian(means, covs))
            else:
                leaves.append(next(parts).reshape(leaf.shape).astype(leaf.dtype))
        # The host starts a track with no private state, and marks that by a scale of NaN.
        fresh = method.init(Gaussian(estimate.mean * self.outside_chart, estimate.cov))
        stored = jax.tree.unflatten(self._private[1], leaves)
        private = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(scale[0]), a, b), fresh, stored)
        return StoredState(estimate, geo, private)

    def pack_state(self, state: StoredState, scale: Array) -> Array:
        parts = [self.pack_reported(state)]
        if self.adapts:
            parts.append(scale[None])
            for leaf in jax.tree.leaves(state.private, _is_gaussian):
                parts += _pack_gaussian(leaf) if _is_gaussian(leaf) else [leaf.ravel()]
        return jnp.concatenate(parts)

    def fresh_state(self, mean: np.ndarray, cov: np.ndarray, geo: np.ndarray) -> bytes:
        """A state as the host makes it, before any step."""
        flat = np.zeros(self.state_size)
        known = np.concatenate([mean, cov[self._upper], geo, [np.nan] * self.adapts])
        flat[: len(known)] = known
        return flat.tobytes()

    @cached_property
    def _upper(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.layout.size)

    @cached_property
    def outside_chart(self) -> np.ndarray:
        """0 for the components that are zero at the centre of a track's own chart, else 1."""
        return 1.0 * (np.arange(self.layout.size) >= 2 * self.geodetic)
