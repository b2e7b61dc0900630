"""A battery's charge from its data sheet's curve, with its capacity learned. Needs a server."""

import numpy as np

from prokf_client import Client

RESTING_VOLTS = [[0, 3.0], [0.05, 3.4], [0.2, 3.6], [0.5, 3.75], [0.8, 4.0], [1, 4.2]]
SPEC = {
    "motion": {
        "type": "expression",
        "states": ["charge", "amp_hours"],
        "controls": ["amps"],
        "derivative": {"charge": "-amps / (3600 * amp_hours)"},
        "Q": [1e-9, 0],
        "min": [0, 0.1],
        "max": [1, None],
    },
    "sensors": {
        "volts": {
            "type": "expression",
            "tables": {"resting": RESTING_VOLTS},
            "params": {"ohms": 0.05, "amps": 0},
            "outputs": ["resting(charge) - ohms * amps"],
            "std": 0.01,
        }
    },
    "initial": {"mean": [0.9, 3.0], "cov": [0.01, 1], "t": 0},
}

rng, charge, amp_hours = np.random.default_rng(0), 0.95, 2.2
with Client() as client:
    battery = client.session(spec=SPEC)
    for t in range(30, 6000, 30):
        amps = rng.choice([0.3, 5.0], p=[0.87, 0.13])
        charge -= amps * 30 / (3600 * amp_hours)
        volts = rng.normal(np.interp(charge, *np.transpose(RESTING_VOLTS)) - 0.05 * amps, 0.01)
        # The current drains the battery, and also makes this one reading sag.
        estimate = battery.observe(volts, t, u=amps, params={"amps": amps})
    print(f"charge {estimate.mean[0]:.3f} ± {estimate.std[0]:.3f} (truly {charge:.3f})")
    print(f"capacity {estimate.mean[1]:.2f} ± {estimate.std[1]:.2f} Ah (truly {amp_hours})")
    battery.delete()
