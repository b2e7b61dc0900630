"""The share of a Gaussian in a region, against counting samples."""

import jax
import numpy as np
import pytest
from matplotlib.path import Path

from prokf.answers import regions

RNG = np.random.default_rng(0)
NORMAL = RNG.standard_normal((200_000, 2))
ELL = np.array([[0, 0], [4, 0], [4, 1], [1, 1], [1, 3], [0, 3], [0, 0]], float)


def gaussian(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((2, 2)))[0]
    root = turn * 10 ** rng.uniform(-1.5, 0.7) * [1, rng.uniform(0.2, 1)]
    return rng, root @ root.T, NORMAL @ root.T


in_disc = jax.jit(regions.in_disc)
in_triangles = jax.jit(jax.vmap(regions.in_triangle, (None, 0, 0)))


@pytest.mark.parametrize("seed", range(12))
def test_a_disc(seed):
    rng, cov, samples = gaussian(seed)
    centre = samples[seed] + np.array([0.6, -0.8]) if seed else np.zeros(2)
    radius = rng.choice([1, 1, 0.3])
    counted = (np.linalg.norm(samples - centre, axis=1) < radius).mean()
    assert in_disc(centre, np.linalg.norm(centre), radius, cov) == pytest.approx(counted, abs=0.005)


@pytest.mark.parametrize("seed", range(12))
def test_a_polygon_with_a_notch(seed):
    _, cov, samples = gaussian(seed)
    # The first few means are on a vertex.
    vertices = ELL - ELL[seed % 6] - samples[seed] * (seed > 3)
    share = in_triangles(regions.whitening(cov), vertices[:-1], vertices[1:]).sum()
    assert share == pytest.approx(Path(vertices).contains_points(samples).mean(), abs=0.005)
