"""How a track starts: from its first reading, or from as many as it takes to place it."""

import numpy as np

from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.rows import NOT_FINITE, OWN_NUMBERS
from prokf.record import DOUBTED, MISSING, SCREENED, UNSTARTED, Kind, Reading, Waiting
from prokf.tracks.requests.inputs import INPUTS

MOST_WAITING = 32


def reading_of(model: Model, row: np.ndarray) -> Reading:
    """Of a row that has a sensor, with its limits applied and its noise filled in."""
    index = int(row["sensor"][0]) - 1
    sensor, given = model.sensors[index], row["noise"][0]
    noise = given[: sensor.noise.size] if given[0] > 0 else sensor.noise.ravel()
    y = model.screened(index, row["y"][0, : sensor.model.size])
    own = {
        key: row[key][0, : INPUTS[key].size(model, model.sensor_names[index])].tolist()
        for key in OWN_NUMBERS
        if not np.isnan(row[key]).all()
    }
    return Reading(index, float(row["t"][0]), y.copy(), noise.copy(), row["at"][0].copy(), own)


def hear(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, waiting: Waiting
) -> Waiting | None:
    """Writes the output of a row for a track that has not started. Gives what still waits."""
    point, flags, start = output["point"], 0, None
    point["state"], point["t"] = row["state"], row["t"]
    point["nis"] = point["log_likelihood"] = point["innovation"] = np.nan
    if row["sensor"][0]:
        reading = reading_of(model, row)
        is_void = np.isnan(reading.y)
        flags = MISSING * is_void.all() | SCREENED * (is_void.sum() > np.isnan(row["y"]).sum())
        if not flags & MISSING:
            waiting = Waiting((*waiting.readings, reading)[-MOST_WAITING:])
            start = model.first_state(waiting.readings)
    if start is not None and start.replay:
        last = kernel(_rows(model, start.state, waiting))[-1:]
        output["point"] = last["point"]
        flags |= int(last["flags"][0]) & (DOUBTED - 1 | NOT_FINITE)
    elif start is not None:
        point["state"] = start.state
    output["flags"] = flags | UNSTARTED * (start is None)
    return waiting if start is None else None


def _rows(model: Model, prior: np.ndarray, waiting: Waiting) -> np.ndarray:
    rows = model.blank_rows(len(waiting.readings))
    rows["state"], rows["since"], rows["kind"] = prior, waiting.readings[0].t, Kind.OBSERVE
    for row, reading in zip(rows, waiting.readings, strict=True):
        row["t"], row["sensor"], row["at"] = reading.t, reading.sensor + 1, reading.at
        row["y"][: len(reading.y)], row["noise"][: len(reading.noise)] = reading.y, reading.noise
        for key, numbers in reading.own.items():
            row[key][: len(numbers)] = numbers
    return rows
