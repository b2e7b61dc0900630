"""Carries a state, its Jacobian and its noise through a differential equation."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prokf.filters import Motion
from prokf.filters.linalg import matmul

MAX_STEPS = 20_000
MAX_WORK = 2 * 10**8
"""Steps times size³, so that a large model cannot hold a thread for long."""

# Dormand and Prince's 5(4) pair. The last stage is taken at the solution.
STAGES = np.zeros((7, 7))
STAGES[np.tril_indices(7, -1)] = [
    *(1 / 5, 3 / 40, 9 / 40, 44 / 45, -56 / 15, 32 / 9),
    *(19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    *(9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    *(35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
]
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

Carry = tuple[Array, Array, Array, Array]


def integrate(rates: Callable[[Array], Motion], start: Array, duration: Array) -> Motion:
    """`rates(x)` gives dx/dt, its Jacobian and the noise's spectral density.

    The result is NaN if the steps run out. JAX's own odeint would extrapolate without saying so.
    """
    size = len(start)
    tolerance = max(1e-9, 100 * float(jnp.finfo(start.dtype).eps))
    max_steps = min(MAX_STEPS, MAX_WORK // size**3)

    def split(packed: Array) -> Motion:
        return Motion(packed[0], packed[1 : size + 1], packed[size + 1 :])

    def slope(packed: Array) -> Array:
        now = split(packed)
        rate = rates(now.mean)
        spread = matmul(rate.jacobian, now.noise)
        growth = spread + spread.T + rate.noise
        return jnp.concatenate([rate.mean[None], matmul(rate.jacobian, now.jacobian), growth])

    def attempt(carry: Carry) -> Carry:
        count, remaining, step, packed = carry
        step = jnp.minimum(step, remaining)

        def along(weights: Array, slopes: Array) -> Array:
            return step * (weights[:, None, None] * slopes).sum(0)

        def stage(k: Array, slopes: Array) -> Array:
            return slopes.at[k].set(slope(packed + along(jnp.asarray(STAGES)[k], slopes)))

        slopes = lax.fori_loop(0, 7, stage, jnp.zeros((7, *packed.shape), packed.dtype))
        proposal = packed + along(jnp.asarray(STAGES[6]), slopes)
        scale = jnp.abs(proposal)
        floor = jnp.where(np.arange(len(packed)) > size, scale[size + 1 :].max() + 1e-30, 0.1)
        error = (jnp.abs(along(jnp.asarray(ERROR), slopes)) / (scale + floor[:, None])).max()
        accept = error <= tolerance
        growth = jnp.nan_to_num(0.9 * (tolerance / error) ** 0.2, nan=0.1)
        return (
            count + 1,
            jnp.where(accept, remaining - step, remaining),
            step * jnp.clip(growth, 0.1, 5),
            jnp.where(accept, proposal, packed),
        )

    packed = jnp.concatenate([start[None], jnp.eye(size), jnp.zeros((size, size))])
    _, remaining, _, packed = lax.while_loop(
        lambda carry: (carry[1] > 0) & (carry[0] < max_steps),
        attempt,
        (jnp.int32(0), duration, duration, packed),
    )
    return split(jnp.where(remaining > 0, jnp.nan, packed))
