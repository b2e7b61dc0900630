"""A van's round: when it reaches and leaves each place, and how far it drove. Needs a server."""

import numpy as np

from prokf_client import Client

YARD = [[51.499, -0.101], [51.499, -0.099], [51.501, -0.099], [51.501, -0.101]]
SHOP = [51.51, -0.1]
SPEC = {
    "method": "auto",
    "frame": "wgs84",
    "motion": {"type": "constant_velocity", "noise": 0.5},
    "sensors": {"gps": {"type": "position", "std": 5}},
    "totals": ["distance", "moving_time"],
    "zones": {"yard": {"polygon": YARD}, "shop": {"at": SHOP, "radius": 50, "dwell": 60}},
}

# It drives 1,113 m north, waits for ten minutes at the shop, and drives back.
times = np.arange(0, 1000, 2.0)
north = np.interp(times, [60, 180, 780, 900], [51.5, 51.51, 51.51, 51.5])
fixes = np.column_stack([north, np.full(len(times), -0.1)])
fixes += np.random.default_rng(0).normal(0, 4, fixes.shape) / [111_250, 69_400]

with Client() as client:
    van = client.session(spec=SPEC)
    for estimate in van.observe_many({"t": times, "y": fixes}):
        for event in estimate.events or ():
            print(f"{event['t']:4.0f} s: {event['type']} {event['zone']}")
    print("drove {distance:.0f} m in {moving_time:.0f} s".format(**estimate.totals))
    van.delete()
