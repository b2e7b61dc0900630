"""A model in formulas: a battery's charge, with its capacity learned. Needs a running server."""

import numpy as np

from prokf_client import Client

SPEC = {
    "motion": {
        "type": "expression",
        "states": ["charge", "amp_hours"],
        "controls": ["amps"],
        "derivative": {"charge": "-amps / (3600 * amp_hours)"},
        "Q": [1e-9, 0],
    },
    "sensors": {
        "volts": {
            "type": "expression",
            "outputs": ["3.2 + 0.6 * charge + 0.4 * charge**4"],
            "std": 0.01,
        }
    },
    "initial": {"mean": [0.9, 3.0], "cov": [0.01, 1], "t": 0},
}

rng, charge, amp_hours = np.random.default_rng(0), 0.95, 2.2
with Client() as client:
    battery = client.session(spec=SPEC)
    for t in range(30, 6000, 30):
        amps = rng.uniform(0.5, 1.5)
        charge -= amps * 30 / (3600 * amp_hours)
        volts = rng.normal(3.2 + 0.6 * charge + 0.4 * charge**4, 0.01)
        estimate = battery.observe(volts, t, u=amps)
    print(f"charge {estimate.mean[0]:.3f} ± {estimate.std[0]:.3f} (truly {charge:.3f})")
    print(f"capacity {estimate.mean[1]:.2f} ± {estimate.std[1]:.2f} Ah (truly {amp_hours})")
    battery.delete()
