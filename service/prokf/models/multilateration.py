"""The place that ranges from several sites point to, if they point to only one."""

import numpy as np

ROUNDS = 25
CLEAR_LEAD = 25.0
"""How much worse any other place must fit, in squared errors of the size that the best shows."""
SAME_PLACE = 9.0
WIDEST_SHARE = 0.2
"""Of the mean range. A place that is vaguer than this is an arc, which no Gaussian describes."""


def locate(
    sites: np.ndarray, ranges: np.ndarray, stds: np.ndarray, axes: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """A mean and covariance. `sites` is (n, 3), and the place is 0 beyond its own `axes`."""
    if len(ranges) <= axes:
        return None
    centre = sites[:, :axes].mean(0)
    # Sites on a line or a plane cannot tell its sides apart, so search from every side.
    sides = np.linalg.svd(sites[:, :axes] - centre)[2] * np.abs(ranges).mean()
    places = centre + np.concatenate([sides, -sides])
    errors, slopes = _misfit(places, sites, ranges, stds)
    damping = np.full(len(places), 1e-2)
    for _ in range(ROUNDS):
        curvature = slopes.transpose(0, 2, 1) @ slopes
        curvature += damping[:, None, None] * np.eye(axes) / (stds**2).min()
        pull = slopes.transpose(0, 2, 1) @ errors[..., None]
        tried = places + np.linalg.solve(curvature, pull)[..., 0]
        is_better = (_misfit(tried, sites, ranges, stds)[0] ** 2).sum(1) < (errors**2).sum(1)
        places = np.where(is_better[:, None], tried, places)
        damping = np.clip(damping * np.where(is_better, 0.2, 10), 1e-9, 1e9)
        errors, slopes = _misfit(places, sites, ranges, stds)

    costs = (errors**2).sum(1)
    if not np.isfinite(costs).all():
        return None
    best = costs.argmin()
    variance = max(1.0, costs[best] / (len(ranges) - axes))
    precision = slopes[best].T @ slopes[best] / variance
    widest = max(WIDEST_SHARE * np.abs(ranges).mean(), 2 * stds.max())
    if np.linalg.eigvalsh(precision)[0] * widest**2 < 1:
        return None
    apart = places - places[best]
    is_elsewhere = ((apart @ precision) * apart).sum(1) > SAME_PLACE
    if (is_elsewhere & (costs < costs[best] + CLEAR_LEAD * variance)).any():
        return None
    return places[best], np.linalg.inv(precision)


def _misfit(
    places: np.ndarray, sites: np.ndarray, ranges: np.ndarray, stds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each range's error at each place, and its slope, in standard deviations."""
    axes = places.shape[1]
    offsets = (places @ np.eye(axes, 3))[:, None] - sites
    distances = np.sqrt((offsets**2).sum(2))
    slopes = offsets[..., :axes] / (np.maximum(distances, 1e-9 * stds) * stds)[..., None]
    return (ranges - distances) / stds, slopes
