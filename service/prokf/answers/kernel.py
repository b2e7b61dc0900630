"""All of a session's watchers as one compiled step, over the rows that its filter has run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.answers.base import Seen, Watcher
from prokf.filters import Gaussian
from prokf.kernels.loop import Kernel, RowLoop
from prokf.kernels.rows import fields_of
from prokf.kernels.sensing import select_by_number
from prokf.record import NO_TIME, triangle_index


def _dtype(**fields: tuple[int, ...]) -> np.dtype:
    return np.dtype([(name, "<f8", shape) for name, shape in fields.items()])


def slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """Return the slices of consecutive parts of these sizes."""
    ends = (start + np.cumsum(sizes, dtype=int)).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


@dataclass(frozen=True)
class WatchShape:
    """Everything about a session's watchers that causes a compile.

    Their state is the time of the last step, then each one's own. Their numbers are the variances
    that the spec gives each sensor, then each one's own.
    """

    watchers: tuple[Watcher, ...]
    state_sizes: tuple[int, ...]
    number_sizes: tuple[int, ...]
    states: int
    """The size of the filter's mean."""
    geodetic: bool
    reading_size: int
    noise_sizes: tuple[int, ...]
    holds: bool
    """Whether a sensor reports `on_change`."""

    is_slow = False
    is_small = True

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.watchers, self.states, self.geodetic, self.noise_sizes))

    @cached_property
    def state_size(self) -> int:
        return 1 + sum(self.state_sizes)

    @cached_property
    def state_slices(self) -> list[slice]:
        return slices(self.state_sizes, 1)

    @cached_property
    def report_slices(self) -> list[slice]:
        return slices([watcher.report_size for watcher in self.watchers])

    @cached_property
    def estimate_size(self) -> int:
        """How many numbers of a filter's state are read: the mean, the covariance and the place."""
        place_size = 2 if self.geodetic else 0
        return self.states * (self.states + 3) // 2 + place_size

    @cached_property
    def row(self) -> np.dtype:
        return _dtype(
            state=(self.state_size,),
            chained=(),
            numbers=(len(self.noise_sizes) * self.reading_size + sum(self.number_sizes),),
            sensor=(),
            y=(self.reading_size,),
            noise=(max(self.noise_sizes) ** 2,),
            estimate=(self.estimate_size,),
            t=(),
            nis=(),
            innovation=(self.reading_size,),
            flags=(),
        )

    @cached_property
    def output(self) -> np.dtype:
        return _dtype(state=(self.state_size,), report=(self.report_slices[-1].stop,), flags=())


def _seen(shape: WatchShape, row: dict[str, Any]) -> Seen:
    """Gather what the watchers see of a step from its row."""
    size = shape.states
    flat = row["estimate"]
    since = row["state"][0]
    components = shape.reading_size
    variances = []
    for index, terms in enumerate(shape.noise_sizes):
        stated = row["numbers"][index * components : (index + 1) * components]
        own = row["noise"][np.minimum(np.arange(components), terms - 1) * (terms + 1)]
        variances.append(jnp.where(row["noise"][0] > 0, own, stated))
    return Seen(
        t=row["t"],
        dt=jnp.where((since > NO_TIME) & (row["t"] > since), row["t"] - since, 0),
        estimate=Gaussian(flat[:size], flat[size + triangle_index(size)]),
        place=flat[size * (size + 3) // 2 :],
        flags=row["flags"].astype(jnp.int32),
        sensor=row["sensor"].astype(jnp.int32),
        y=row["y"],
        variance=select_by_number(row["sensor"], variances, jnp.full(components, jnp.nan)),
        innovation=row["innovation"],
        nis=row["nis"],
        holds=shape.holds,
    )


def _step(shape: WatchShape, flat: Array) -> Array:
    row = fields_of(shape.row, flat)
    seen = _seen(shape, row)
    numbers = slices(shape.number_sizes, len(shape.noise_sizes) * shape.reading_size)
    answers = [
        watcher.step(row["numbers"][own], row["state"][state], seen)
        for watcher, own, state in zip(shape.watchers, numbers, shape.state_slices, strict=True)
    ]
    states, reports, flags = zip(*answers, strict=True)
    raised = jnp.zeros((), jnp.int32)
    for flag in flags:
        raised |= jnp.asarray(flag, jnp.int32)
    return jnp.concatenate([seen.t[None], *states, *reports, raised[None]])


def compile_watchers(shape: Any) -> Kernel:
    """Compile the kernel of a `WatchShape`."""
    return RowLoop(partial(_step, shape), shape, shape.row, shape.output)
