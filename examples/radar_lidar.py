"""One track from two sensors, of which the radar reports late. Needs a running server."""

import numpy as np

from prokf_client import Client

rng = np.random.default_rng(0)


def truth(t: float) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = np.cos(0.3 * t), np.sin(0.3 * t)
    return np.array([30 + 10 * cos, 10 * sin]), np.array([-3 * sin, 3 * cos])


def radar(t: float) -> np.ndarray:
    position, velocity = truth(t)
    distance = np.linalg.norm(position)
    exact = distance, np.arctan2(position[1], position[0]), position @ velocity / distance
    return rng.normal(exact, [0.3, 0.03, 0.3])


with Client() as client:
    car = client.session(
        motion={"type": "constant_velocity", "axes": 2, "noise": 1},
        sensors={
            "lidar": {"type": "position", "std": 0.15},
            "radar": {"type": "radar", "std": [0.3, 0.03, 0.3]},
        },
    )
    for t in np.arange(1, 11, 0.1):
        car.observe(rng.normal(truth(t)[0], 0.15), t, sensor="lidar")
        car.observe(radar(t - 0.25), t - 0.25, sensor="radar")

    for smooth in (False, True):
        errors = [np.linalg.norm(e.mean[:2] - truth(e.t)[0]) for e in car.history(smooth=smooth)]
        print(f"{'smoothed' if smooth else 'filtered'}: median error {np.median(errors):.3f} m")
    car.delete()
