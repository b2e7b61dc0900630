"""A model's shape, which is all that its kernels are compiled for, and its flat vectors' layout."""

import math
from collections.abc import Callable, Sequence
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
    """The numbers of a model that can change without a compile. A row holds them flattened."""

    method: Numbers
    motion: Numbers
    sensors: tuple[Numbers, ...]
    noises: tuple[Any, ...]
    limits: tuple[Numbers, ...]
    max_speed: Any
    """The motion's speed limit, or 0 for none."""
    calibration: Numbers


class StoredState(NamedTuple):
    """A track's state, unpacked from the flat numbers that are stored."""

    estimate: Gaussian
    geo: Array
    """Latitude, longitude, speed, course, then the place of the track's start; or empty."""
    private: Any = None
    """The method's own state, which for most methods is `estimate`."""
    support: Any = ()
    """The numbers of `Support`, for a track that reacquires."""
    floor: Any = None
    """The part of the estimate's covariance that is the method's floor, if it has one."""
    last_motion: Sequence[Array] = ()
    """The values of `Shape.learned_numbers`, for a method that learns its motion."""
    behaviours: Any = ()
    """What is remembered for sensor behaviours, as flat numbers."""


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
    """Everything about a model that causes a compile. Models of equal shape share their kernels.

    A stored state is these parts in order, each only if the model has it:

    - the reported part: the mean, the covariance's upper triangle and `StoredState.geo`;
    - for a method that adapts: its noise scale, floor, learned numbers and private state;
    - what is remembered for sensor behaviours;
    - the `Support` of a track that reacquires.
    """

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
    """The sensors' indices, grouped so that those in a group differ only in their numbers."""
    roves: bool
    """Whether drift is to be told apart by the site that each reading may bring."""
    calibration: int
    """How many sensor errors are estimated as states. They follow the motion's own."""
    unscented: bool
    own_sizes: tuple[int, ...]
    """For each of `rows.OWN_NUMBERS`, the most values that a reading may bring."""
    behaviour_size: int
    """How many numbers a state stores for sensor behaviours."""
    number_tree: Any
    """The pytree structure of `AllNumbers`, whose leaves have `number_shapes`."""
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
        traits = (GEODETIC if self.geodetic else 0) | (ADAPTS if self.adapts else 0)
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
    def _sample_filter(self) -> Filter:
        """The method built with placeholder numbers, to find out what it provides."""
        return self.build_filter(**self.unpack_numbers(np.ones(self.number_size)).method)

    @cached_property
    def adapts(self) -> bool:
        """Whether the method has a state of its own, stored after its noise scale."""
        return self._sample_filter.noise_scale is not None

    @cached_property
    def _private_shapes(self) -> Any:
        size = self.layout.size
        start = jax.eval_shape(lambda: Gaussian(jnp.zeros(size), jnp.eye(size)))
        return jax.eval_shape(self._sample_filter.init, start)

    @cached_property
    def _private_tree(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self._private_shapes, _is_gaussian)

    @cached_property
    def learned_numbers(self) -> tuple[str, ...]:
        """The names of the motion's numbers that the method learns."""
        learned = self._sample_filter.last_motion
        return tuple(sorted(jax.eval_shape(learned, self._private_shapes))) if learned else ()

    @cached_property
    def geo_size(self) -> int:
        return GEO_SIZE if self.geodetic else 0

    @cached_property
    def _state_sizes(self) -> list[int]:
        """The sizes of a state's parts, up to the end of the method's private state."""
        size = self.layout.size
        triangle = size * (size + 1) // 2
        sizes = [
            size,  # the mean
            triangle,  # the covariance
            self.geo_size,
            1 if self.adapts else 0,  # the noise scale
            0 if self._sample_filter.floor is None else triangle,
            len(self.learned_numbers),
        ]
        if not self.adapts:
            return sizes
        for leaf in self._private_tree[0]:
            if _is_gaussian(leaf):
                sizes += [leaf.mean.size, leaf.mean.size // size * triangle]
            else:
                sizes.append(leaf.size)
        return sizes

    @cached_property
    def state_size(self) -> int:
        support_size = SUPPORT_SIZE if self.reacquires else 0
        return sum(self._state_sizes) + self.behaviour_size + support_size

    @cached_property
    def reported_size(self) -> int:
        """How many numbers at the start of a state are the estimate that users see."""
        return sum(self._state_sizes[:3])

    @cached_property
    def smoothed_size(self) -> int:
        """How many numbers at the start of a state the smoother reads."""
        own = self._sample_filter.hindsight
        trace = self.layout.axes * own.trace_size if own else 0
        return self.floor.stop + len(self.learned_numbers) + trace

    @cached_property
    def adjoint_size(self) -> int:
        """How many numbers a method's own smoother carries back; 0 if it has none."""
        own = self._sample_filter.hindsight
        return self.layout.axes * own.adjoint_size if own else 0

    @cached_property
    def floor(self) -> slice:
        """Where a state holds the method's floor. The slice is empty if there is none."""
        return slice(sum(self._state_sizes[:4]), sum(self._state_sizes[:5]))

    @cached_property
    def geo(self) -> slice:
        return slice(self.reported_size - self.geo_size, self.reported_size)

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
        return floor[self._upper_triangle][: self.floor.stop - self.floor.start]

    def unpack_state(self, flat: Array, method: Filter) -> StoredState:
        estimate, geo = self.unpack_reported(flat)
        scale, _, _, *rest = _split(flat, self._state_sizes)[3:]
        index = triangle_index(self.layout.size)
        behaviours = flat[self.behaviours]
        support = flat[self.behaviours.stop :]
        if not self.adapts:
            return StoredState(estimate, geo, estimate, support, behaviours=behaviours)

        parts = iter(rest)
        leaves: list[Any] = []
        for leaf in self._private_tree[0]:
            if _is_gaussian(leaf):
                means = next(parts).reshape(leaf.mean.shape)
                covs = next(parts).reshape(*means.shape[:-1], -1)[..., index]
                leaves.append(Gaussian(means, covs))
            else:
                leaves.append(next(parts).reshape(leaf.shape).astype(leaf.dtype))
        # The host starts a track with no private state, and marks that by a scale of NaN.
        fresh = method.init(Gaussian(estimate.mean * self.outside_chart, estimate.cov))
        stored = jax.tree.unflatten(self._private_tree[1], leaves)
        private = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(scale[0]), a, b), fresh, stored)
        return StoredState(estimate, geo, private, support, behaviours=behaviours)

    def pack_state(self, state: StoredState, scale: Array) -> Array:
        parts = [self.pack_reported(state)]
        if self.adapts:
            parts += [scale[None], self.pack_floor(state.floor)]
            parts += [number[None] for number in state.last_motion]
            for leaf in jax.tree.leaves(state.private, _is_gaussian):
                parts += _pack_gaussian(leaf) if _is_gaussian(leaf) else [leaf.ravel()]
        if self.behaviour_size:
            parts.append(state.behaviours)
        return jnp.concatenate([*parts, *(number[None] for number in state.support)])

    def fresh_state(self, mean: np.ndarray, cov: np.ndarray, geo: np.ndarray) -> np.ndarray:
        """Build a state on the host, before any step."""
        return self.state_around(np.concatenate([mean, cov[self._upper_triangle], geo]))

    def state_around(self, reported: np.ndarray) -> np.ndarray:
        """Build a whole state from its reported part, taken as resting on one reading."""
        flat = np.zeros(self.state_size)
        flat[: self.reported_size] = reported
        if self.adapts:
            flat[self.reported_size] = np.nan  # a scale of NaN marks the private state as unset
        return self.with_support(flat, readings=1, tolerance=1)

    @cached_property
    def behaviours(self) -> slice:
        """Where a state holds what is remembered for sensor behaviours."""
        return slice(sum(self._state_sizes), sum(self._state_sizes) + self.behaviour_size)

    def support_of(self, state: np.ndarray) -> Support:
        return Support(*state[-SUPPORT_SIZE:].tolist())

    def with_support(self, state: np.ndarray, **changes: float) -> np.ndarray:
        """Return a state with fields of its `Support` changed, if it has one."""
        if not self.reacquires:
            return state
        return np.append(state[:-SUPPORT_SIZE], self.support_of(state)._replace(**changes))

    @cached_property
    def _upper_triangle(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.layout.size)

    @cached_property
    def outside_chart(self) -> np.ndarray:
        """A mask for a mean: 0 for east and north under wgs84, and 1 for the rest.

        Those two are zero at the centre of a track's own chart.
        """
        mask = np.ones(self.layout.size)
        if self.geodetic:
            mask[:2] = 0
        return mask
