"""The matrix square root inside the PrO equation, as the coupling C(x) of docs/method.md."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters.linalg import total

NODES = 96
TAIL = 8.0
"""How far, in log t, the nodes reach past the last pole. The error falls as exp(−3 TAIL)."""
MAX_SPACING = 0.55
"""The quadrature's error is near exp(−π²/spacing), so 2e-8 here."""


class Quadrature:
    """The integrals at one x, by the midpoint rule in t = sinh(θ)/2.

    Every pole then lies π/2 off the real axis whatever its scale, so one rule serves eigenvalues
    that span many decades.
    """

    def __init__(self, a: Array, x: Array) -> None:
        last_pole = 0.5 * jnp.log(16 * (a.max() + 0.25 + total(a * x)))
        spacing = (last_pole + TAIL) / NODES
        growth = jnp.exp(spacing * (jnp.arange(NODES, dtype=a.dtype) + 0.5))
        t = 0.25 * (growth - 1 / growth)
        # Past the last node the terms fall geometrically, so their sum joins that node.
        tail = jnp.where(np.arange(NODES) == NODES - 1, -1 / jnp.expm1(-spacing), 1)
        dt = spacing * 0.25 * (growth + 1 / growth) * tail

        self.a, self.x = a, x
        self.accurate = spacing <= MAX_SPACING
        self.r = 1 / (t * t + (a + 0.25)[:, None])  # (p, nodes)
        g = 1 / (1 + (a * x) @ self.r)
        self.weighted = self.r * (t * t * g) * (2 / np.pi * dt)
        self.rx = x @ self.r
        self.share = g * self.rx

    def excess(self) -> Array:
        """e = a ∘ Cx"""
        return self.a * (self.weighted @ self.rx)

    def stretch(self) -> Array:
        """Σⱼ xⱼ ∂eᵢ/∂xⱼ, at a fraction of the cost of the slopes."""
        return self.a * (self.weighted @ self.share)

    def slopes(self) -> Array:
        """∂eᵢ/∂xⱼ"""
        return self.a[:, None] * (self.weighted @ (self.r * (1 - self.a[:, None] * self.share)).T)

    def coupling(self) -> Array:
        return self.weighted @ self.r.T


class ClosedForm:
    """The same quantities for p ≤ 2, from the square root's trace and determinant."""

    accurate = True

    def __init__(self, a: Array, x: Array) -> None:
        self.a, self.x, self.d = a, x, a + 0.25
        if len(a) == 1:
            self.trace = jnp.sqrt(self.d + a * x)[0]
        else:
            self.det, self.trace = root_invariants(a[0], a[1], x[0], x[1])

    def excess(self) -> Array:
        return self.a * total(self.coupling() * self.x)

    def slopes(self) -> Array:
        a, trace = self.a, self.trace
        if len(a) == 1:
            return a[:, None] / (2 * trace)
        det_slope = a * self.d[::-1] / (2 * self.det)
        trace_slope = (0.5 * a + det_slope) / trace
        root = (self.d + self.det + a * total(self.x)) / trace
        return (det_slope + a[:, None] - root[:, None] * trace_slope) / trace

    def coupling(self) -> Array:
        d, trace = self.d, self.trace
        if len(d) == 1:
            return 1 / (trace + jnp.sqrt(d))[:, None]
        shared = self.det + jnp.sqrt(d) * trace
        return jnp.where(np.eye(2, dtype=bool), (shared + d[::-1]) / (shared + d), 1) / trace


def root_invariants(a1: Array, a2: Array, x1: Array, x2: Array) -> tuple[Array, Array]:
    """The determinant and trace of Y + ½I for p = 2."""
    d1, d2, z1, z2 = a1 + 0.25, a2 + 0.25, a1 * x1, a2 * x2
    det = jnp.sqrt(d1 * d2 + z1 * d2 + z2 * d1)
    return det, jnp.sqrt(d1 + d2 + z1 + z2 + 2 * det)


def integrals(a: Array, x: Array) -> ClosedForm | Quadrature:
    return ClosedForm(a, x) if len(a) <= 2 else Quadrature(a, x)
