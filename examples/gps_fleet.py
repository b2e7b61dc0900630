"""Fifty vans report their GPS positions, a request a second. Needs a running server."""

import numpy as np

from prokf_client import Client

SPEC = {
    "method": "auto",
    "frame": "wgs84",
    "motion": {"type": "constant_velocity", "axes": 2, "noise": 0.5},
    "sensors": {"gps": {"type": "position", "std": 5}},
    "ttl": 600,
}
METRES_PER_DEGREE = np.array([111_250, 69_400])

rng = np.random.default_rng(0)
places = np.array([51.5, -0.1]) + rng.normal(0, 0.02, (50, 2))
velocities = rng.normal(0, 8, (50, 2))

with Client() as client:
    for second in range(60):
        places += velocities / METRES_PER_DEGREE
        fixes = places + rng.normal(0, 5, (50, 2)) / METRES_PER_DEGREE
        if second == 59:
            fixes[0] = 0, 0  # a receiver that has lost its fix
        batch = [{"session": f"van-{k}", "t": second, "y": fix} for k, fix in enumerate(fixes)]
        estimates = client.observe_fleet(batch, spec=SPEC)

    for estimate, place in zip(estimates[:3], places, strict=False):
        error = np.linalg.norm((estimate.geo[:2] - place) * METRES_PER_DEGREE)
        note = " (its last fix was a surprise)" if estimate.surprising else ""
        print(f"{estimate.session}: {estimate.geo.speed:.1f} m/s, {error:.1f} m off{note}")
    for name in client.sessions("van-"):
        client.session(name).delete()
