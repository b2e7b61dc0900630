"""Solves the PrO equation in the basis where the prior is diag(a) and the noise is I.

The unknown is ξ, with x = ρ ∘ ξ and ρ = a u²/b², so that a zero innovation or a zero eigenvalue
needs no special case. The equation is ξᵢ (1 + eᵢ/bᵢ)² = τ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prokf.filters import linalg
from prokf.filters.linalg import diagonal_matrix, total
from prokf.filters.pro_coupling import Quadrature, integrals, root_invariants

MAX_EVALUATIONS = 60
MAX_STEP = 8.0
FAST_STEPS = 3


class Solution(NamedTuple):
    """The update as a Kalman update with gain G diag(shrink), innovation `pull` and `noise`."""

    shrink: Array  # (p,) 1/b
    pull: Array  # (p,) b ∘ w
    noise: Array  # (p, p)
    converged: Array


class _Search(NamedTuple):
    evaluations: Array
    point: Array
    step: Array
    limit: Array
    converged: Array


def solve(a: Array, u: Array) -> Solution:
    root = jnp.sqrt(a + 0.25)
    shrink = 1 / (a + 0.5 + root)
    rho = a * (u * shrink) ** 2
    guess = _first_guess(rho, a * shrink / root)
    if len(a) == 2:
        xi, converged = _fast_newton(a, shrink, rho, guess)
        xi = jnp.where((xi > 0) & (xi < jnp.inf), xi, guess)
    else:
        xi, converged = jnp.full_like(a, guess), jnp.zeros((), bool)
    if len(a) > linalg.SMALL:
        xi = lax.fori_loop(0, FAST_STEPS, lambda _, xi: _rank_one_step(a, shrink, rho, xi), xi)
    xi, converged = _safe_newton(a, shrink, rho, xi, converged)

    x = rho * xi
    final = integrals(a, x)
    pull = u / (1 + final.excess() * shrink)
    widening = (1 + total(x)) * pull[:, None] * pull * final.coupling()
    noise = diagonal_matrix(0.5 + root) + widening
    return Solution(shrink, pull, noise, converged & final.accurate)


def _first_guess(rho: Array, slopes: Array) -> Array:
    """The root when 1/wᵀAw is taken as linear in Σx, which is near right at every scale."""
    gap = 1 - total(rho)
    curvature = total(rho * slopes)
    reach = jnp.abs(gap) + jnp.sqrt(gap * gap + 4 * curvature)
    return jnp.where(gap > 0, 2, reach) / jnp.where(gap > 0, reach, 2 * curvature)


def _tolerance(dtype: jnp.dtype) -> float:
    """Newton's error after a step of this size is about its square."""
    return 1e-5 if dtype == jnp.float64 else 1e-3


def _fast_newton(a: Array, shrink: Array, rho: Array, guess: Array) -> tuple[Array, Array]:
    """Newton's steps for p = 2, in scalars and without logarithms, so that batches vectorise."""
    (a1, a2), (k1, k2), (rho1, rho2) = a, shrink, rho
    xi1 = xi2 = guess
    for _ in range(FAST_STEPS):
        x1, x2 = rho1 * xi1, rho2 * xi2
        det, trace = root_invariants(a1, a2, x1, x2)
        per_trace, per_det, per_tau = 1 / trace, 0.5 / det, 1 / (1 + x1 + x2)
        root1 = (a1 + 0.25 + det + a1 * (x1 + x2)) * per_trace
        root2 = (a2 + 0.25 + det + a2 * (x1 + x2)) * per_trace
        h1, h2 = a1 + 0.5 + root1, a2 + 0.5 + root2
        ratio1, ratio2 = xi1 * (h1 * k1) ** 2 * per_tau, xi2 * (h2 * k2) ** 2 * per_tau
        # 2(r − 1)/(r + 1) stands in for log r. Row i is multiplied by hᵢ(rᵢ + 1)/2.
        f1, f2 = (ratio1 - 1) * h1, (ratio2 - 1) * h2
        det1, det2 = a1 * (a2 + 0.25) * per_det, a2 * (a1 + 0.25) * per_det
        trace1, trace2 = (0.5 * a1 + det1) * per_trace, (0.5 * a2 + det2) * per_trace
        m1, m2 = 0.5 * (ratio1 + 1), 0.5 * (ratio2 + 1)
        j11 = m1 * (h1 + x1 * (2 * per_trace * (det1 + a1 - root1 * trace1) - h1 * per_tau))
        j12 = m1 * x2 * (2 * per_trace * (det2 + a1 - root1 * trace2) - h1 * per_tau)
        j21 = m2 * x1 * (2 * per_trace * (det1 + a2 - root2 * trace1) - h2 * per_tau)
        j22 = m2 * (h2 + x2 * (2 * per_trace * (det2 + a2 - root2 * trace2) - h2 * per_tau))
        per_jacobian = 1 / (j11 * j22 - j12 * j21)
        step1, step2 = (j12 * f2 - j22 * f1) * per_jacobian, (j21 * f1 - j11 * f2) * per_jacobian
        xi1, xi2 = xi1 * _near_exp(step1), xi2 * _near_exp(step2)
    converged = jnp.abs(step1) + jnp.abs(step2) < _tolerance(a.dtype)
    return jnp.stack([xi1, xi2]), converged


def _near_exp(step: Array) -> Array:
    step = jnp.clip(step, -1.5, 1.5)
    return (2 + step) / (2 - step)


def _rank_one_step(a: Array, shrink: Array, rho: Array, xi: Array) -> Array:
    """Newton's step with the Jacobian taken as I plus rank one. It only improves the start."""
    x = rho * xi
    here, tau = Quadrature(a, x), 1 + total(x)
    growth = 1 + here.excess() * shrink
    residual = jnp.log(xi * growth * growth / tau)
    column = 2 * shrink / growth * here.stretch() + 1 / tau - 1
    step = column * total(x * residual) / total(x * (1 + column)) - residual
    return xi * jnp.exp(jnp.clip(jnp.nan_to_num(step), -2, 2))


def _safe_newton(
    a: Array, shrink: Array, rho: Array, xi: Array, converged: Array
) -> tuple[Array, Array]:
    """Newton's method on log ξ. Each component's step has a limit, halved on every U-turn.

    A line search on the residual stalls in the flat valleys that mixed scales make.
    """
    rounding = 8 * jnp.finfo(a.dtype).eps

    def improve(search: _Search) -> _Search:
        x = rho * search.point
        tau = 1 + total(x)
        here = integrals(a, x)
        growth = 1 + here.excess() * shrink
        residual = jnp.log(search.point * growth * growth / tau)
        slopes = (2 * shrink / growth)[:, None] * here.slopes() - 1 / tau
        step = -linalg.solve((1 + rounding) * jnp.eye(len(a), dtype=a.dtype) + slopes * x, residual)
        # A residual at rounding level is a root, however flat the equation is there.
        step = jnp.where(jnp.abs(residual).max() < rounding, 0, step)
        step = jnp.clip(step, -search.limit, search.limit)
        turned = total(step * search.step) < 0
        return _Search(
            search.evaluations + 1,
            search.point * jnp.exp(step),
            step,
            jnp.where(turned, jnp.maximum(search.limit / 2, 0.5), search.limit),
            total(jnp.abs(step)) < _tolerance(a.dtype),
        )

    def searching(search: _Search) -> Array:
        return ~search.converged & (search.evaluations < MAX_EVALUATIONS)

    start = _Search(jnp.int32(0), xi, jnp.zeros_like(xi), jnp.array(MAX_STEP, a.dtype), converged)
    end = lax.while_loop(searching, improve, start)
    return end.point, end.converged
