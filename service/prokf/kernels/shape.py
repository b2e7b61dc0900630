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
from prokf.kernels import rows
from prokf.kernels.gate import Support
from prokf.models.base import MotionModel, Numbers, Sensor
from prokf.models.layout import Layout
from prokf.record import ADAPTS, GEO_SIZE, GEODETIC, Form, triangle_index

SUPPORT_SIZE = len(Support._fields)


class AllNumbers(NamedTuple):
    method: Numbers
    motion: Numbers
    sensors: tuple[Numbers, ...]
    noises: tuple[Any, ...]
    limits: tuple[Numbers, ...]
    max_speed: Any
    """0 for none."""
    calibration: Numbers


class StoredState(NamedTuple):
    estimate: Gaussian
    geo: Array  # lat, lon, speed, course, and the lat, lon of the track's start; or empty
    private: Any = None  # the method's own state, which for most methods is `estimate`
    support: Any = ()  # for a track that reacquires
    floor: Any = None  # for a method that has one: what of the estimate's covariance is its floor
    last_motion: Any = ()  # for a method that learns its motion: the values of `learned_numbers`
    habits: Any = ()  # what is remembered of sensors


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
    reacquires: bool
    places: tuple[bool, ...]
    """For each sensor, whether one reading says where the thing is, and so can start a rival."""
    kinds: tuple[tuple[int, ...], ...]
    """The indices of the sensors that differ only in their numbers."""
    roves: bool
    """Whether drift is to be told apart by the site that each reading may bring."""
    calibration: int
    """How many states follow the motion's own."""
    unscented: bool
    own_sizes: tuple[int, ...]
    """The most of each of `rows.OWN_NUMBERS` that a reading may bring."""
    habit_size: int
    """How many numbers of a state are remembered of sensors with habits. They precede `Support`."""
    number_tree: Any
    number_shapes: tuple[tuple[int, ...], ...]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.method, self.motion, self.sensors, self.geodetic, self.number_shapes))

    @cached_property
    def layout(self) -> Layout:
        own = self.motion.layout
        return own._replace(size=own.size + self.calibration, calibration=self.calibration)

    @cached_property
    def is_motion_linear(self) -> bool:
        return self.motion.is_linear

    @cached_property
    def reading_size(self) -> int:
        return max(sensor.size for sensor in self.sensors)

    @cached_property
    def number_size(self) -> int:
        return sum(map(math.prod, self.number_shapes))

    @cached_property
    def is_small(self) -> bool:
        return max(self.layout.size, self.reading_size, *self.noise_sizes) <= SMALL

    @cached_property
    def integrates(self) -> bool:
        return self.motion.integrates

    @cached_property
    def is_slow(self) -> bool:
        """Whether one step may take so long that it should leave the event loop."""
        return self.integrates or not self.is_small

    @cached_property
    def form(self) -> Form:
        traits = GEODETIC * self.geodetic | ADAPTS * self.adapts
        return Form(self.layout.size, self.reading_size, traits)

    @cached_property
    def row(self) -> np.dtype:
        noise = max(self.noise_sizes) ** 2
        sizes = self.state_size, self.reading_size, self.number_size
        return rows.row_dtype(*sizes, noise, self.layout.controls, self.own_sizes)

    @cached_property
    def output(self) -> np.dtype:
        return rows.output_dtype(self.state_size, self.reading_size)

    @cached_property
    def _plain_filter(self) -> Filter:
        return self.build_filter(**self.unpack_numbers(np.ones(self.number_size)).method)

    @cached_property
    def adapts(self) -> bool:
        """Whether the method has a state of its own, stored after its noise scale."""
        return self._plain_filter.noise_scale is not None

    @cached_property
    def _private_shapes(self) -> Any:
        size = self.layout.size
        start = jax.eval_shape(lambda: Gaussian(jnp.zeros(size), jnp.eye(size)))
        return jax.eval_shape(self._plain_filter.init, start)

    @cached_property
    def _private(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self._private_shapes, _is_gaussian)

    @cached_property
    def learned_numbers(self) -> tuple[str, ...]:
        """Those of the motion that the method learns. They are stored after the floor."""
        learned = self._plain_filter.last_motion
        return tuple(sorted(jax.eval_shape(learned, self._private_shapes))) if learned else ()

    @cached_property
    def _state_sizes(self) -> list[int]:
        size = self.layout.size
        triangle = size * (size + 1) // 2
        sizes = [size, triangle, GEO_SIZE * self.geodetic, int(self.adapts)]
        sizes.append(triangle * (self._plain_filter.floor is not None))
        sizes.append(len(self.learned_numbers))
        for leaf in self._private[0] if self.adapts else ():
            if _is_gaussian(leaf):
                sizes += [leaf.mean.size, leaf.mean.size // size * triangle]
            else:
                sizes.append(leaf.size)
        return sizes

    @cached_property
    def state_size(self) -> int:
        return sum(self._state_sizes) + self.habit_size + SUPPORT_SIZE * self.reacquires

    @cached_property
    def reported_size(self) -> int:
        """How much of a state is the estimate that users see."""
        return sum(self._state_sizes[:3])

    @cached_property
    def smoothed_size(self) -> int:
        """How much of a state the smoother reads."""
        own = self._plain_filter.hindsight
        trace = self.layout.axes * own.trace_size if own else 0
        return self.floor.stop + len(self.learned_numbers) + trace

    @cached_property
    def adjoint_size(self) -> int:
        """What a method's own smoother carries back; 0 if it has none."""
        own = self._plain_filter.hindsight
        return self.layout.axes * own.adjoint_size if own else 0

    @cached_property
    def floor(self) -> slice:
        """Empty for a method that has none."""
        return slice(sum(self._state_sizes[:4]), sum(self._state_sizes[:5]))

    @cached_property
    def geo(self) -> slice:
        return slice(self.reported_size - GEO_SIZE * self.geodetic, self.reported_size)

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

    def unpack_floor(self, triangle: Array) -> Array:
        size = self.layout.size
        return triangle[triangle_index(size)] if len(triangle) else jnp.zeros((size, size))

    def pack_floor(self, floor: Array) -> Array:
        return floor[self._upper][: self.floor.stop - self.floor.start]

    def unpack_state(self, flat: Array, method: Filter) -> StoredState:
        estimate, geo = self.unpack_reported(flat)
        scale, _, _, *rest = _split(flat, self._state_sizes)[3:]
        index = triangle_index(self.layout.size)
        habits, support = flat[self.habits], flat[self.habits.stop :]
        if not self.adapts:
            return StoredState(estimate, geo, estimate, support, habits=habits)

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
        return StoredState(estimate, geo, private, support, habits=habits)

    def pack_state(self, state: StoredState, scale: Array) -> Array:
        parts = [self.pack_reported(state)]
        if self.adapts:
            parts += [scale[None], self.pack_floor(state.floor)]
            parts += [number[None] for number in state.last_motion]
            for leaf in jax.tree.leaves(state.private, _is_gaussian):
                parts += _pack_gaussian(leaf) if _is_gaussian(leaf) else [leaf.ravel()]
        parts += [state.habits] if self.habit_size else []
        return jnp.concatenate([*parts, *(number[None] for number in state.support)])

    def fresh_state(self, mean: np.ndarray, cov: np.ndarray, geo: np.ndarray) -> np.ndarray:
        """A state as the host makes it, before any step."""
        return self.state_around(np.concatenate([mean, cov[self._upper], geo]))

    def state_around(self, reported: np.ndarray) -> np.ndarray:
        """A whole state from its reported part, taken as resting on one reading."""
        flat = np.zeros(self.state_size)
        flat[: self.reported_size] = reported
        flat[self.reported_size : self.reported_size + self.adapts] = np.nan
        return self.with_support(flat, readings=1, tolerance=1)

    @cached_property
    def habits(self) -> slice:
        return slice(sum(self._state_sizes), sum(self._state_sizes) + self.habit_size)

    def support_of(self, state: np.ndarray) -> Support:
        return Support(*state[-SUPPORT_SIZE:].tolist())

    def with_support(self, state: np.ndarray, **changes: float) -> np.ndarray:
        if not self.reacquires:
            return state
        return np.append(state[:-SUPPORT_SIZE], self.support_of(state)._replace(**changes))

    @cached_property
    def _upper(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.layout.size)

    @cached_property
    def outside_chart(self) -> np.ndarray:
        """0 for the components that are zero at the centre of a track's own chart, else 1."""
        return 1.0 * (np.arange(self.layout.size) >= 2 * self.geodetic)
