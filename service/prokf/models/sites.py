"""How alike a sensor's drift is at two sites, for a sensor whose readings each bring their own."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters.linalg import matvec
from prokf.models.geodesy import Chart

REACH = 10.0
"""In standard deviations of a range. Sites much nearer than this drift together."""
WAVES = np.array([[1.0, 0.37, 0.59], [-0.43, 1.21, -0.77]])
"""Any will do that no grid of anchors lines up with."""
PATTERN_LENGTH = 1 + 2 * len(WAVES)


def drift_pattern(site: Array, std: Array, geodetic: bool) -> Array:
    """A unit vector: part of the drift is the sensor's own, and the rest varies with the site."""
    metres = Chart(site[:2]).centre + site[2] if geodetic else site
    phases = matvec(jnp.asarray(WAVES), metres) / (REACH * std)
    return (
        jnp.concatenate([jnp.ones(1), jnp.cos(phases), jnp.sin(phases)]) / (1 + len(WAVES)) ** 0.5
    )
