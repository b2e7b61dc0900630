"""From a data frame to a plot, with no server. Needs pandas."""

import numpy as np
import pandas as pd

import prokf

METRES_PER_DEGREE = np.array([111_250, 69_400])

# Two vans drive in arcs. Their fixes are about 5 m off, and one is wild.
rng, seconds = np.random.default_rng(0), np.arange(300)
arc = 900 * np.column_stack([np.sin(seconds / 120), 1 - np.cos(seconds / 120)])
truth = [51.5, -0.1] + np.vstack([arc, 200 - 0.6 * arc]) / METRES_PER_DEGREE
fixes = truth + rng.normal(0, 5, truth.shape) / METRES_PER_DEGREE
fixes[150] += 0.002
frame = pd.DataFrame(
    {
        "van": np.repeat(["north", "south"], len(seconds)),
        "when": pd.to_datetime(np.tile(seconds, 2), unit="s", origin="2024-05-14 09:30"),
        "Latitude": fixes[:, 0],
        "Longitude": fixes[:, 1],
    }
)

# 1. Filter it. The columns are recognised, and the noise is fitted.
result = prokf.filter(frame)
print(result.tail(3))

# 2. See what was chosen. Any of it can be overruled, as with id="van" or std=5.
chosen = prokf.choices(result)
print(chosen)

# 3. With the whole recording in hand, smoothing does better still.
smoothed = prokf.filter(frame, chosen.spec, smooth=True)
for label, places in (
    ("raw", fixes),
    ("filtered", result[["lat", "lon"]].to_numpy()),
    ("smoothed", smoothed[["lat", "lon"]].to_numpy()),
):
    errors = np.linalg.norm((places - truth) * METRES_PER_DEGREE, axis=1)
    print(f"{label}: median error {np.median(errors):.1f} m")

# 4. Draw it.
prokf.plot(smoothed).savefig("vans.png")
