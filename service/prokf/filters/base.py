"""The types that every filter shares. d is the size of the state and p that of a reading."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


class Gaussian(NamedTuple):
    """A belief about the state."""

    mean: Array  # (d,)
    cov: Array  # (d, d)


class Motion(NamedTuple):
    """One step of a motion model, linearised at a state."""

    mean: Array  # (d,) where that state goes
    jacobian: Array  # (d, d)
    noise: Array  # (d, d) the covariance that the step adds


class Residual(NamedTuple):
    """A reading against a sensor model linearised at a state."""

    value: Array  # (p,) the reading less what that state predicts, angles wrapped
    jacobian: Array  # (p, d)
    noise: Array  # (p, p)


Transition = Callable[[Array], Motion]


class Source(NamedTuple):
    """Where a reading came from, for a method that learns about each sensor."""

    sensor: Array | int = 0
    pattern: Array | tuple[float, ...] = (1.0,)
    """A unit vector. Two readings' drifts are correlated by the product of theirs."""


class Measurement(NamedTuple):
    """A reading with its sensor model. Build it inside the traced function that uses it."""

    residual_at: Callable[[Array], Residual]
    observed: Array  # (p,) False where a component is missing
    is_linear: bool
    wrap: Callable[[Array], Array] = lambda difference: difference
    """Takes whole turns out of the angles in a difference of readings."""
    source: Source = Source()


class Info(NamedTuple):
    """How a reading compared with the prediction made before it."""

    innovation: Array  # (p,) zero where missing
    nis: Array
    log_likelihood: Array
    converged: Array


class Update(Protocol):
    def __call__(self, prior: Gaussian, measurement: Measurement) -> tuple[Gaussian, Info]: ...


class Hindsight(NamedTuple):
    """A method's own smoother, for one whose estimate is only a part of its state.

    The state must be a tuple that begins with the trace: all that the smoother needs of a step.
    An adjoint is what it carries back from later steps, and is zero after the last.
    """

    trace_size: int
    adjoint_size: int
    """Both for each axis."""
    step_back: Callable[[Array, Array, Array, Gaussian], tuple[Array, Gaussian]]
    """From a step's adjoint and trace, and the trace and the estimate before it: the adjoint and
    the smoothed estimate before it."""


class Filter(NamedTuple):
    """The contract of every method. Its state is a pytree that only the method reads.

    Whatever in a state lives in state space is held as a `Gaussian`, alone or stacked along a
    leading axis, so that a change of coordinates can find it.
    """

    init: Callable[[Gaussian], Any]
    predict: Callable[[Any, Transition], Any]
    update: Callable[[Any, Measurement], tuple[Any, Info]]
    estimate: Callable[[Any], Gaussian]
    noise_scale: Callable[[Any], Array] | None = None
    """For a method that adapts its process noise: the factor that it now favours."""
    widening: Callable[[Gaussian, Gaussian, Measurement], Array] | None = None
    """For a method whose update may widen the covariance: how much, from prior and posterior.

    A smoother must count that as process noise, or it carries a jump back into the past.
    """
    floor: Callable[[Any], Array] | None = None
    """For a method that reports a wider covariance than it filters with: the difference."""
    stillness: Callable[[Any], Array] | None = None
    """For a method that knows standing still: the chance that the thing does."""
    timed_predict: Callable[[Any, Transition, Array, Array], Any] | None = None
    """For a method that must know the time: `predict`, also given the step's end and length."""
    last_motion: Callable[[Any], dict[str, Array]] | None = None
    """For a method that learns its motion: the motion's numbers, each a scalar, as they were in
    the step to the latest reading. The smoother takes them in place of the spec's."""
    next_reading: Callable[[Any, Measurement, Array, Array], Gaussian] | None = None
    """For a method that knows better than N(0, H P Hᵀ + R) how far the next reading will be from
    the estimate's: given a level, and the dimensions of the region, 1 or 2, the Gaussian whose
    central region of that level is right."""
    hindsight: Hindsight | None = None


def map_gaussians(change: Callable[[Gaussian], Gaussian], state: Any) -> Any:
    def visit(node: Any) -> Any:
        if not isinstance(node, Gaussian):
            return node
        return (jax.vmap(change) if node.mean.ndim > 1 else change)(node)

    return jax.tree.map(visit, state, is_leaf=lambda node: isinstance(node, Gaussian))


def chosen(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over two trees of one shape."""
    return jax.tree.map(partial(jnp.where, condition), yes, no)
