"""The methods that a spec can name. A new one is a module and a line in `METHODS`."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

from jax import Array

from prokf.filters import auto, bernoulli, iekf, inverse_wishart, kalman, pro, wolf_imq, wolf_tmd
from prokf.filters.base import Filter, Gaussian, Info


class Method(NamedTuple):
    build: Callable[..., Filter]
    defaults: Mapping[str, Any]
    """The arguments of `build`, which may be traced. Those that a spec sets are positive."""


def _same(state: Gaussian) -> Gaussian:
    return state


def from_update(
    update: Callable[..., tuple[Gaussian, Info]],
    widening: Callable[..., Array] | None = None,
    **defaults: float,
) -> Method:
    """A method whose state is one Gaussian, predicted as in the extended Kalman filter."""

    def build(**parameters: Array | float) -> Filter:
        return Filter(_same, kalman.predict, partial(update, **parameters), _same, None, widening)

    return Method(build, defaults)


@cache
def bank(design: auto.Design) -> Method:
    """`auto` of some design. Equal designs give one object, and so share a compiled step."""
    return Method(partial(auto.build, design), {})


METHODS: dict[str, Method] = {
    "pro": from_update(pro.update, pro.widening),
    "kf": from_update(kalman.update),
    "auto": Method(auto.build, {}),
    "iekf": from_update(iekf.update),
    "wolf_imq": from_update(wolf_imq.update, c=4.0),
    "wolf_tmd": from_update(wolf_tmd.update, c=4.0),
    "inverse_wishart": from_update(inverse_wishart.update, nu=4.0),
    "bernoulli": from_update(bernoulli.update, alpha=1000.0, beta=1.0),
}
ALIASES = {"ekf": "kf"}


def make_filter(name: str = "pro", **parameters: Array | float) -> Filter:
    """A method as pure functions, for use under jit, vmap and scan.

    "auto" knows nothing of the model here, so it is a plain bank of ten, with no rest, floor or
    noise per sensor. `prokf.filters.auto.build` takes a `Design` with those.

    Args:
        name: A key of `METHODS`, or "ekf".
        parameters: The method's own, such as `c`. They may be traced.

    >>> import jax.numpy as jnp
    >>> from prokf.filters import linear_measurement
    >>> prior = Gaussian(jnp.zeros(1), jnp.eye(1))
    >>> outlier = linear_measurement([100.0], jnp.eye(1), jnp.eye(1))
    >>> for method in make_filter("kf"), make_filter("pro"):
    ...     state, info = method.update(method.init(prior), outlier)
    ...     print(round(float(method.estimate(state).mean[0])))
    50
    1
    """
    method = METHODS.get(ALIASES.get(name, name))
    if method is None:
        raise ValueError(f"unknown method {name!r}; expected one of {', '.join(METHODS)}")
    if unknown := parameters.keys() - method.defaults.keys():
        raise ValueError(f"{name} takes {list(method.defaults)}, not {sorted(unknown)}")
    return method.build(**{**method.defaults, **parameters})
