"""Starts a track from its first reading, or from as many as it takes to place it."""

import numpy as np

from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.rows import NOT_FINITE, OWN_NUMBERS
from prokf.record import DOUBTED, MISSING, SCREENED, UNSTARTED, Kind, Reading, Waiting
from prokf.tracks.requests.inputs import INPUTS

MAX_WAITING_READINGS = 32
"""A track that has not started keeps this many of its latest readings."""
_REPLAY_FLAGS = (DOUBTED - 1) | NOT_FINITE
"""The flags that the step which starts a track takes over from the replay of its readings."""


def reading_of(model: Model, row: np.ndarray) -> Reading:
    """Return a row's reading, with the sensor's limits applied and its noise filled in."""
    index = int(row["sensor"][0]) - 1
    sensor = model.sensors[index]
    given = row["noise"][0]
    noise = given[: sensor.noise.size] if given[0] > 0 else sensor.noise.ravel()
    y = model.screened(index, row["y"][0, : sensor.model.size])
    own = {
        key: row[key][0, : INPUTS[key].size(model, model.sensor_names[index])].tolist()
        for key in OWN_NUMBERS
        if not np.isnan(row[key]).all()
    }
    return Reading(index, float(row["t"][0]), y.copy(), noise.copy(), row["at"][0].copy(), own)


def step_unstarted(
    model: Model, kernel: Kernel, row: np.ndarray, output: np.ndarray, waiting: Waiting
) -> Waiting | None:
    """Run one row for a track that has not started, and write the result into `output`.

    Return the readings that still wait, or None if the track has now started.
    """
    point = output["point"]
    point["state"] = row["state"]
    point["t"] = row["t"]
    point["nis"] = point["log_likelihood"] = point["innovation"] = np.nan
    flags = 0
    start = None
    if row["sensor"][0]:
        reading = reading_of(model, row)
        flags = _reading_flags(reading, row)
        if not flags & MISSING:
            waiting = Waiting((*waiting.readings, reading)[-MAX_WAITING_READINGS:])
            start = model.first_state(waiting.readings)
    if start is None:
        output["flags"] = flags | UNSTARTED
        return waiting

    if start.replay:
        last = kernel(_replay_rows(model, start.state, waiting))[-1:]
        output["point"] = last["point"]
        flags |= int(last["flags"][0]) & _REPLAY_FLAGS
    else:
        point["state"] = start.state
    output["flags"] = flags
    return None


def _reading_flags(reading: Reading, row: np.ndarray) -> int:
    """Return MISSING if the reading has no number, and SCREENED if the sensor's limits took any."""
    is_absent = np.isnan(reading.y)
    flags = MISSING if is_absent.all() else 0
    if is_absent.sum() > np.isnan(row["y"]).sum():
        flags |= SCREENED
    return flags


def _replay_rows(model: Model, prior: np.ndarray, waiting: Waiting) -> np.ndarray:
    """Build the chain of rows that takes `prior` through the waiting readings."""
    rows = model.blank_rows(len(waiting.readings))
    rows["state"] = prior
    rows["since"] = waiting.readings[0].t
    rows["kind"] = Kind.OBSERVE
    for row, reading in zip(rows, waiting.readings, strict=True):
        row["t"] = reading.t
        row["sensor"] = reading.sensor + 1
        row["at"] = reading.at
        row["y"][: len(reading.y)] = reading.y
        row["noise"][: len(reading.noise)] = reading.noise
        for key, numbers in reading.own.items():
            row[key][: len(numbers)] = numbers
    return rows
