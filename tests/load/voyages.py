"""Readings for a fleet of ships on straight courses, each with a time and an id."""

from itertools import count

import numpy as np

INTERVAL = 10
MOVING = {"frame": "wgs84", "motion": "moving"}
SERIES = {"motion": "series"}
REAL_MIX = {"late": 0.05, "doubted": 0.01, "new": 0.01}


class Voyages:
    numbers = count()

    def __init__(self, spec, size):
        self.spec, self.size = spec, size
        self.prefix = f"f{next(self.numbers)}-"
        self.step = 0
        self.rng = np.random.default_rng(0)

    def readings(self, late=0.0, doubted=0.0, new=0.0, **more):
        """The next of each ship. These shares are late, 20 km off, or for a new session."""
        self.step += 1
        kinds = self.rng.choice(4, self.size, p=[late, doubted, new, 1 - late - doubted - new])
        times = 1.7e9 + INTERVAL * (self.step - 2.5 * (kinds == 0))
        east = 5 * (times - 1.7e9) + 5 * self.rng.normal(size=self.size) + 20_000 * (kinds == 1)
        north = 5 * self.rng.normal(size=self.size)
        places = np.c_[50 + north / 111_000, east / 71_700]
        if self.spec.get("frame") != "wgs84":
            places = north[:, None] if self.spec["motion"] == "series" else np.c_[east, north]
        names = [f"{k}-{self.step}" if kind == 2 else k for k, kind in enumerate(kinds)]
        return [
            {"session": f"{self.prefix}{name}", "t": t, "y": y, "id": f"{self.step:012}", **more}
            for name, t, y in zip(names, times.tolist(), places.round(7).tolist(), strict=True)
        ]
