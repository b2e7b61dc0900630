"""A recording's estimates, a row per input row."""

from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from prokf.errors import Invalid, Refusal
from prokf.kernels.model import Model
from prokf.models.sensors import Direct
from prokf.tables.recording import Recording
from prokf.tables.table import Note, listed
from prokf.tracks.offline import filter_track

PLACE_COLUMNS = ["lat", "lon", "speed", "course", "east_std", "north_std"]


@dataclass
class Results:
    names: list[str]
    """`PLACE_COLUMNS`, or each estimate followed by its standard deviation."""
    numbers: np.ndarray
    """NaN in a row with no estimate."""
    surprising: np.ndarray

    @property
    def is_place(self) -> bool:
        return self.names == PLACE_COLUMNS


def estimate(recording: Recording, model: Model, smooth: bool, note: Note) -> Results:
    sensor = model.sensors[model.sensor_names.index(next(iter(model.spec["sensors"])))].model
    is_direct = isinstance(sensor, Direct) and sensor.block == 0
    shown = recording.value_names if is_direct else model.state_names
    names = [name + suffix for name in shown for suffix in ("", "_std")]
    names = PLACE_COLUMNS if model.shape.geodetic else names
    count = len(recording.lines)
    results = Results(names, np.full((count, len(names)), np.nan), np.zeros(count, bool))
    unconverged = []
    with tqdm(total=count, unit=" rows", delay=3, mininterval=1, leave=False) as bar:
        for rows in recording.tracks.values():
            times, values = recording.times[rows], recording.values[rows]
            try:
                track = filter_track(model, times, values, smooth=smooth, progress=bar.update)
            except Refusal as refusal:
                line = recording.lines[rows[refusal.extensions.get("item", 0)]]
                raise Invalid(f"line {line}: {refusal}") from None
            if track.geo is not None:
                numbers = np.hstack([track.geo, track.std[:, :2]])
            else:
                numbers = np.stack([track.mean, track.std], 2)[:, : len(shown)].reshape(
                    len(rows), -1
                )
            numbers[~track.started] = np.nan
            results.numbers[rows], results.surprising[rows] = numbers, track.surprising
            unconverged += recording.lines[rows[~track.converged]].tolist()
    if unconverged:
        note(f"the update did not converge on {listed(unconverged)}")
    return results
