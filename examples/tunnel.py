"""Dead reckoning through a tunnel, from wheel speed and a gyro. Needs a running server.

Both are controls. While there are fixes the filter learns the wheel's scale and the gyro's bias.
"""

import numpy as np

from prokf_client import Client

SPEC = {
    "motion": {
        "type": "expression",
        "states": ["x", "y", "heading", "scale", "bias"],
        "controls": ["wheel", "gyro"],
        "noise": {"slip": 1e-2, "shake": 1e-6},
        "derivative": {
            "x": "(scale * wheel + slip) * cos(heading)",
            "y": "(scale * wheel + slip) * sin(heading)",
            "heading": "gyro - bias + shake",
        },
        "angles": ["heading"],
    },
    "sensors": {"gps": {"type": "expression", "outputs": ["x", "y"], "std": 3}},
    "initial": {"mean": [0, 0, 0, 1, 0], "cov": [9, 9, 0.1, 1e-2, 1e-4], "t": 0},
}

rng, place, heading = np.random.default_rng(0), np.zeros(2), 0.2
with Client() as client:
    car = client.session(spec=SPEC)
    for t in range(1, 241):
        turn = 0.02 * np.sin(t / 20)
        place += 15 * np.array([np.cos(heading + turn / 2), np.sin(heading + turn / 2)])
        heading += turn
        controls = [rng.normal(15 / 1.04, 0.1), rng.normal(turn + 0.005, 0.001)]
        if t <= 180:
            estimate = car.observe(rng.normal(place, 3), t, u=controls)
        else:
            estimate = car.predict(t=t, u=controls)
    error, spread = np.linalg.norm(estimate.mean[:2] - place), np.hypot(*estimate.std[:2])
    print(f"after 900 m without a fix: {error:.0f} m off, and it says ± {spread:.0f} m")
    print(f"wheel scale {estimate.mean[3]:.3f}, gyro bias {estimate.mean[4]:.4f} rad/s")
    car.delete()
