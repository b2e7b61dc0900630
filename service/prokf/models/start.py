"""The first estimate of a track: what the first reading observes, and the rest wide."""

import numpy as np

from prokf.models.layout import Layout, LinearReading

WIDE = (1e6, 1e4, 1e2)
"""Variances of an unobserved position, velocity and acceleration, for a sensor of variance ≤ 1."""
WIDE_TURN_RATE = 0.1


def wide_variances(layout: Layout, scale: float = 1.0) -> np.ndarray:
    vectors = np.repeat(WIDE[: layout.blocks], layout.axes) * scale
    rest = WIDE_TURN_RATE if layout.ends_in_turn_rate else WIDE[0] * scale
    others = layout.size - layout.calibration - len(vectors)
    return np.r_[vectors, np.full(others, rest), np.zeros(layout.calibration)]


def first_estimate(layout: Layout, reading: LinearReading) -> tuple[np.ndarray, np.ndarray]:
    seen = ~np.isnan(reading.value)
    white = np.linalg.inv(np.linalg.cholesky(reading.noise[seen][:, seen]))
    matrix = white @ reading.matrix[seen]
    inverse = np.linalg.pinv(matrix, 1e-13)
    observed = inverse @ inverse.T
    unobserved = np.eye(layout.size) - inverse @ matrix
    wide = wide_variances(layout, max(1.0, observed.diagonal().max()))
    return inverse @ (white @ reading.value[seen]), observed + (unobserved * wide) @ unobserved.T
