"""Refuelling and theft, from a gauge that sloshes while the lorry drives. Needs a server."""

import numpy as np

from prokf_client import Client

SPEC = {
    "motion": {"type": "random_walk", "noise": 0.01, "min": 0, "jumps": {"least": 10}},
    "sensors": {"float": {"type": "position", "std": 6}},
    "zones": {"reserve": {"max": 50, "dwell": 120}},
}

# At its first stop it takes on 150 L, and at its second someone draws off 25.
times = np.arange(0, 12_000, 10.0)
is_driving = (abs(times - 3900) > 300) & (abs(times - 8100) > 300)
litres = 65 - np.cumsum(is_driving) * 25 / 360
litres += np.interp(times, [3720, 3900, 7920, 8160], [0, 150, 150, 125])
slosh = np.where(is_driving, 6.0, 1.0)
read = np.random.default_rng(0).normal(litres, slosh)

with Client() as client:
    tank = client.session(spec=SPEC)
    for estimate in tank.observe_many({"t": times, "y": read, "std": slosh}):
        for event in estimate.events or ():
            what = event.get("zone") or f"of {event['size'][0]:+.0f} L"
            print(f"{event['t']:5.0f} s: {event['type']} {what}")
    tank.delete()
