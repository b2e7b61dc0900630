"""`series` as a `Filter`: any number of values, each filtered on its own."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from prokf.filters.base import Filter, Gaussian, Hindsight, Info, Measurement, Transition, chosen
from prokf.filters.kalman import log_density
from prokf.filters.linalg import diagonal, diagonal_matrix, total
from prokf.filters.series import reading, smoother
from prokf.filters.series import state as states
from prokf.filters.series.dynamics import CORE
from prokf.filters.series.state import Settings, State

UNSTATED = 1e-110
"""The variance of a sensor whose noise is to be learned. No `std` gives one so small."""


NO_TRACE: Any = None


class Values(NamedTuple):
    """Each field has a row for each value."""

    traces: Array
    rest: State
    """Without its trace, and with only a triangle of each symmetric matrix."""


def build(settings: Settings) -> Filter:
    """It reads the values themselves, and its motion must add a variance of 1 a second."""
    size = CORE + 2 * len(settings.dense.periods)
    example = states.start(settings, jnp.zeros(()), jnp.ones(())).trace
    (flat_trace, to_trace), (flat_adjoint, to_adjoint) = map(
        ravel_pytree, (example, smoother.nothing(size))
    )

    def stored(state: State) -> Values:
        return Values(
            ravel_pytree(state.trace)[0], _symmetric(_triangle, state._replace(trace=NO_TRACE))
        )

    def each(function: Callable[..., Any], values: Values, *arguments: Array) -> Any:
        def of_one(own: Values, *arguments: Array) -> Any:
            state = _symmetric(_square, own.rest)._replace(trace=to_trace(own.traces))
            return function(settings, state, *arguments)

        return _over_values(of_one, values, *arguments)

    def init(start: Gaussian) -> Values:
        def of_one(value: Array, variance: Array) -> Values:
            return stored(states.start(settings, value, variance))

        return _over_values(of_one, start.mean, diagonal(start.cov))

    def predict(values: Values, transition: Transition) -> Values:
        seconds = transition(jnp.zeros(len(values.traces))).noise[0, 0]
        return each(lambda _, state: stored(states.predict(settings, state, seconds)), values)

    def update(values: Values, measurement: Measurement) -> tuple[Values, Info]:
        def of_one(settings: Settings, state: State, *read: Array) -> tuple[Values, reading.Score]:
            y, stated, is_observed = read
            updated, score = reading.update(settings, state, y, stated)
            unscored = reading.Score(jnp.zeros(()), jnp.ones(()))
            return chosen(is_observed, (stored(updated), score), (stored(state), unscored))

        values, score = each(of_one, values, *_read(measurement), measurement.observed)
        nis = total(score.innovation**2 / score.variance)
        # A product of the precisions could overflow, so the logs are added here.
        density = log_density(nis, jnp.ones(1), measurement.observed)
        density -= total(jnp.log(score.variance)) / 2
        return values, Info(score.innovation, nis, density, jnp.ones((), bool))

    def estimate(values: Values) -> Gaussian:
        mean = each(lambda _, state: states.reported_value(state), values)
        return Gaussian(mean, diagonal_matrix(each(states.value_variance, values)))

    def next_reading(values: Values, measurement: Measurement, level: Array, _: Array) -> Gaussian:
        variances = each(
            partial(states.reading_variance, level=level), values, _read(measurement)[1]
        )
        return Gaussian(jnp.zeros_like(variances), diagonal_matrix(variances))

    def step_back(
        adjoints: Array, steps: Array, befores: Array, filtered: Gaussian
    ) -> tuple[Array, Gaussian]:
        def of_one(later: Array, step: Array, before: Array, filtered: Array) -> tuple[Array, ...]:
            trace = to_trace(before)
            adjoint = smoother.step_back(settings, to_adjoint(later), to_trace(step), trace)
            value, variance = smoother.smoothed(settings, adjoint, trace, filtered)
            return ravel_pytree(adjoint._replace(variance=variance))[0], value, variance

        rows = (flat.reshape(len(filtered.mean), -1) for flat in (adjoints, steps, befores))
        adjoints, mean, variances = _over_values(of_one, *rows, diagonal(filtered.cov))
        return adjoints.ravel(), Gaussian(mean, diagonal_matrix(variances))

    return Filter(
        init,
        predict,
        update,
        estimate,
        noise_scale=lambda values: values.rest.scale.roughness.mean(),
        next_reading=next_reading,
        hindsight=Hindsight(len(flat_trace), len(flat_adjoint), step_back),
    )


def _over_values(function: Callable[..., Any], *arguments: Any) -> Any:
    """A lone value is not mapped over, which would cost more than its filter."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.lax.map(lambda own: function(*own), arguments)
    result = function(*jax.tree.map(lambda rows: rows[0], arguments))
    return jax.tree.map(lambda own: own[None], result)


def _read(measurement: Measurement) -> tuple[Array, Array]:
    """The reading, and each component's stated variance or 0."""
    y, _, noise = measurement.residual_at(jnp.zeros(len(measurement.observed)))
    return y, jnp.where(diagonal(noise) > 2 * UNSTATED, diagonal(noise), 0)


def _symmetric(change: Callable[[Array], Array], state: State) -> State:
    names = "information", "cov", "cov_slopes"
    changed = {name: change(getattr(state.learner, name)) for name in names}
    return state._replace(cov=change(state.cov), learner=state.learner._replace(**changed))


def _triangle(matrix: Array) -> Array:
    size = len(matrix)
    flat = matrix.reshape(size * size, *matrix.shape[2:])
    return flat[np.ravel_multi_index(np.triu_indices(size), (size, size))]


def _square(triangle: Array) -> Array:
    size = int(np.sqrt(2 * len(triangle)))
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(len(triangle))
    return triangle[np.maximum(index, index.T)]
