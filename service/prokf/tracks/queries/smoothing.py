"""Smooths a track, so that each state also draws on the readings that came after it.

The motion does not lead across a restart, so each stretch between restarts is smoothed alone.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from prokf import record
from prokf.errors import Invalid
from prokf.kernels import method_smoother
from prokf.kernels.loop import Kernel
from prokf.kernels.model import Model
from prokf.kernels.smoother import output_dtype, row_dtype
from prokf.models.start import wide_variances
from prokf.record import NO_TIME, Rival, Tentative
from prokf.tracks.stepping.rivals import is_at_null_island

MAX_FALSE_START_READINGS = 10
"""An unconfirmed track that took more readings than this is still smoothed as a stretch."""
READING_UNUSED = record.DOUBTED | record.RESTARTED
"""The flags of a step whose reading did not lead to the state that the smoother takes."""

States = list[np.ndarray] | np.ndarray
"""One state for each step."""


def stretches(
    states: States,
    flags: np.ndarray,
    tentatives: Mapping[int, Tentative],
    model_at: Callable[[int], Model],
) -> list[range]:
    """Split a track's steps at its restarts, and correct `states` and `flags` in place.

    While a rival that went on to take over was gathering readings, it was the true track, so those
    steps get its states. A false start knew nothing, so its steps get vague states and join the
    stretch that follows. `tentatives` and `model_at` take a step's index.
    """
    started = np.flatnonzero(flags & record.UNSTARTED == 0)
    starts = started[:1].tolist()
    for restart in np.flatnonzero(flags & record.RESTARTED).tolist():
        start = starts[-1]
        birth = _birth_of_rival(flags, tentatives, start, restart)
        for index in range(birth, restart):
            rival = tentatives[index]
            assert isinstance(rival, Rival)
            states[index] = rival.state[: len(states[index])]
        is_unconfirmed = flags[restart] & record.FALSE_START
        if is_unconfirmed and _knew_nothing(model_at(start), states[start], flags[start:birth]):
            for index in range(start, birth):
                states[index] = _vague_state(model_at(index), states[birth])[: len(states[index])]
                flags[index] |= record.DOUBTED
        elif birth > start:
            starts.append(birth)
    stops = [*starts[1:], len(flags)]
    return [range(start, stop) for start, stop in zip(starts, stops, strict=False)]


def _birth_of_rival(
    flags: np.ndarray, tentatives: Mapping[int, Tentative], earliest: int, restart: int
) -> int:
    """Return the step that started the rival which took over at `restart`, from `earliest` on."""
    birth = restart
    # Subtracting its age would not do, since a retune is a step here but does not age a rival.
    while birth > earliest:
        rival = tentatives.get(birth - 1)
        if not isinstance(rival, Rival) or rival.is_displaced:
            break
        birth -= 1
        if rival.age == 0 and flags[birth] & record.DOUBTED:
            break
    return birth


def _knew_nothing(model: Model, first_state: np.ndarray, flags: np.ndarray) -> bool:
    """Return whether an unconfirmed track, whose steps had these flags, can be discarded.

    A track may be unconfirmed and still rest on many partial readings, or on other sensors'.
    """
    taken = np.count_nonzero(flags & (READING_UNUSED | record.MISSING) == 0)
    return bool(taken <= MAX_FALSE_START_READINGS) or is_at_null_island(model, first_state)


def _vague_state(model: Model, near: np.ndarray) -> np.ndarray:
    """Return a state with the mean of `near`, and a covariance so wide that it says nothing."""
    size = model.layout.size
    variances = near[size + record.triangle_index(size).diagonal()]
    scale = max(1.0, variances[: model.layout.axes].min())
    cov = np.diag(np.maximum(wide_variances(model.layout, scale), variances))
    return model.shape.fresh_state(near[:size], cov, near[model.shape.geo])


def can_bridge(model: Model, has_no_sensor: np.ndarray | bool, flags: np.ndarray) -> np.ndarray:
    """Return which steps read nothing and can be smoothed from the readings on either side."""
    holds_readings = any("on_change" in sensor.numbers for sensor in model.sensors)
    model_allows = model.shape.motion.is_kinematic and not holds_readings
    return (has_no_sensor | (flags & record.MISSING > 0)) & model_allows


def pieces(steps: range, is_bridged: np.ndarray, size: int) -> Iterator[range]:
    """Yield `steps` in pieces of at most `size`, last first, cut after a reading where possible."""
    stop = steps.stop
    while stop > steps.start:
        start = max(stop - size, steps.start)
        if start > steps.start:
            start += int(is_bridged[start - 1 : stop - 1].argmin())
        yield range(start, stop)
        stop = start


def smooth(
    model: Model,
    kernel: Kernel,
    filtered: np.ndarray,
    times: np.ndarray,
    steps: np.ndarray,
    flags: np.ndarray,
    last: np.ndarray,
    later: np.ndarray | None = None,
) -> np.ndarray:
    """Smooth all the `filtered` states but the last, and return the outputs for `write_smoothed`.

    `steps` are the rows that led from each state to the next, and `flags` are those rows' flags.
    `last` is the last state, already smoothed. `later` is what this function returned for the piece
    that follows in the same stretch, if there is one.
    """
    if model.shape.adjoint_size:
        return _smooth_by_method(model, kernel, filtered, later)
    shape = model.shape
    size = shape.smoothed_size
    smoothed = np.zeros(len(filtered), output_dtype(shape))
    smoothed["reported"] = filtered[:, : shape.reported_size]
    smoothed["floor"] = filtered[:, shape.floor]
    is_bridged_step = can_bridge(model, steps["sensor"] == 0, flags) & (times[:-1] > NO_TIME)
    is_bridged = np.r_[False, is_bridged_step]
    # Predictions that no reading follows have learned nothing, and stay as they are.
    is_bridged[-1] &= np.array_equal(last[: shape.reported_size], smoothed["reported"][-1])
    smoothed[-1] = last[: shape.reported_size], last[shape.floor]

    def rows_between(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Build a smoother row for each pair of indices of states."""
        rows = np.zeros(len(before), row_dtype(shape))
        rows["step"] = steps[after - 1]
        rows["next_filtered"] = filtered[after, :size]
        rows["next_smoothed"] = smoothed[after]
        step = rows["step"]
        step["state"][:, :size] = filtered[before, :size]
        step["since"] = times[before]
        step["sensor"][flags[after - 1] & READING_UNUSED > 0] = 0
        return rows

    # The states that are not bridged are smoothed first, as one chain backwards in time.
    anchors = np.flatnonzero(~is_bridged)
    rows = rows_between(anchors[-2::-1], anchors[:0:-1])
    rows["chained"] = 1
    smoothed[anchors[-2::-1]] = kernel(rows)

    # Each bridged state then needs only the two anchors around it.
    bridged = np.flatnonzero(is_bridged[: anchors[-1]])
    following = np.searchsorted(anchors, bridged)
    rows = rows_between(anchors[following - 1], anchors[following])
    rows["partway"] = times[bridged] - times[anchors[following - 1]]
    smoothed[bridged] = kernel(rows)
    return _checked_finite(smoothed)[:-1]


def _smooth_by_method(
    model: Model, kernel: Kernel, filtered: np.ndarray, later: np.ndarray | None
) -> np.ndarray:
    """Smooth with the method's own smoother, which carries an adjoint back from `later`."""
    shape = model.shape
    rows = np.zeros(len(filtered) - 1, method_smoother.row_dtype(shape))
    backwards = filtered[::-1, : shape.smoothed_size]
    rows["filtered"] = backwards[1:]
    rows["next_filtered"] = backwards[:-1]
    rows["chained"] = 1
    rows["numbers"] = model.numbers
    if later is not None and later.dtype == method_smoother.output_dtype(shape):
        rows["adjoint"][0] = later["adjoint"][0]
    return _checked_finite(kernel(rows)[::-1])


def _checked_finite(smoothed: np.ndarray) -> np.ndarray:
    if not np.isfinite(smoothed["reported"]).all():
        raise Invalid("smooth: smoothing this track gave a number that is not finite")
    return smoothed


def write_smoothed(model: Model, states: np.ndarray, smoothed: np.ndarray) -> None:
    """Write outputs of `smooth` into states of `model`, which may be of an earlier revision."""
    shape = model.shape
    states[..., : shape.reported_size] = smoothed["reported"]
    fits = smoothed["floor"].shape == states[..., shape.floor].shape
    states[..., shape.floor] = smoothed["floor"] if fits else 0
