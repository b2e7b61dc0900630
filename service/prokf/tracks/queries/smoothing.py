"""A track in hindsight. It is smoothed in stretches, since a restart breaks the motion's chain."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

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

FEW = 10
UNREAD = record.DOUBTED | record.RESTARTED
"""Steps whose reading did not lead to the state that the smoother takes."""


def stretches(
    states: Any,
    flags: np.ndarray,
    tentatives: Mapping[int, Tentative],
    model_at: Callable[[int], Model],
) -> list[range]:
    """The steps that belong together. Changes `states` and `flags` to what they were in truth.

    While a rival that went on to take over was gathering readings, it was the track. And a track
    that was never confirmed knew nothing.
    """
    started = np.flatnonzero(flags & record.UNSTARTED == 0)
    firsts = started[:1].tolist()
    for restart in np.flatnonzero(flags & record.RESTARTED).tolist():
        birth = restart
        # Not by its age, since a retune is a step here and none to the rival.
        while birth > firsts[-1] and isinstance(rival := tentatives.get(birth - 1), Rival):
            if rival.is_displaced:
                break
            birth -= 1
            if rival.age == 0 and flags[birth] & record.DOUBTED:
                break
        for index in range(birth, restart):
            gathering = tentatives[index]
            assert isinstance(gathering, Rival)
            states[index] = gathering.state[: len(states[index])]
        # A track may be unconfirmed and still rest on many partial readings, or other sensors'.
        taken = np.count_nonzero(flags[firsts[-1] : birth] & (UNREAD | record.MISSING) == 0)
        is_void = taken <= FEW or is_at_null_island(model_at(firsts[-1]), states[firsts[-1]])
        if flags[restart] & record.FALSE_START and is_void:
            for index in range(firsts[-1], birth):
                states[index] = _vague(model_at(index), states[birth])[: len(states[index])]
                flags[index] |= record.DOUBTED
        elif birth > firsts[-1]:
            firsts.append(birth)
    return [range(*ends) for ends in zip(firsts, [*firsts[1:], len(flags)], strict=False)]


def _vague(model: Model, near: np.ndarray) -> np.ndarray:
    size = model.layout.size
    variances = near[size + record.triangle_index(size).diagonal()]
    scale = max(1.0, variances[: model.layout.axes].min())
    cov = np.diag(np.maximum(wide_variances(model.layout, scale), variances))
    return model.shape.fresh_state(near[:size], cov, near[model.shape.geo])


def is_blank(model: Model, has_no_sensor: Any, flags: np.ndarray) -> np.ndarray:
    """Which steps read nothing, and so are smoothed from the readings on either side."""
    holds = any("on_change" in sensor.numbers for sensor in model.sensors)
    can_bridge = model.shape.motion.is_kinematic and not holds
    return (has_no_sensor | (flags & record.MISSING > 0)) & can_bridge


def pieces(steps: range, is_blank: np.ndarray, size: int) -> Iterator[range]:
    """`steps` from the last back, at most `size` at a time, cut after a reading where possible."""
    stop = steps.stop
    while stop > steps.start:
        start = max(stop - size, steps.start)
        if start > steps.start:
            start += int(is_blank[start - 1 : stop - 1].argmin())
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
    """All `filtered` states but the last, which is `last` once smoothed, for `revise`.

    `steps` are the rows that led from each to the next, and `flags` those rows' flags. `later` is
    what this gave for the states that follow in the same stretch.
    """
    if model.shape.adjoint_size:
        return _by_own_smoother(model, kernel, filtered, later)
    shape, size = model.shape, model.shape.smoothed_size
    smoothed = np.zeros(len(filtered), output_dtype(shape))
    smoothed["reported"] = filtered[:, : shape.reported_size]
    smoothed["floor"] = filtered[:, shape.floor]
    is_bridged = np.r_[False, is_blank(model, steps["sensor"] == 0, flags) & (times[:-1] > NO_TIME)]
    # Predictions that nothing follows have learned nothing, and stay as they are.
    is_bridged[-1] &= np.array_equal(last[: shape.reported_size], smoothed["reported"][-1])
    smoothed[-1] = last[: shape.reported_size], last[shape.floor]

    def rows_between(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        rows = np.zeros(len(before), row_dtype(shape))
        rows["step"], rows["next_filtered"] = steps[after - 1], filtered[after, :size]
        rows["next_smoothed"], step = smoothed[after], rows["step"]
        step["state"][:, :size], step["since"] = filtered[before, :size], times[before]
        step["sensor"][flags[after - 1] & UNREAD > 0] = 0
        return rows

    ends = np.flatnonzero(~is_bridged)
    rows = rows_between(ends[-2::-1], ends[:0:-1])
    rows["chained"] = 1
    smoothed[ends[-2::-1]] = kernel(rows)
    between = np.flatnonzero(is_bridged[: ends[-1]])
    following = np.searchsorted(ends, between)
    rows = rows_between(ends[following - 1], ends[following])
    rows["partway"] = times[between] - times[ends[following - 1]]
    smoothed[between] = kernel(rows)
    return _finite(smoothed)[:-1]


def _by_own_smoother(
    model: Model, kernel: Kernel, filtered: np.ndarray, later: np.ndarray | None
) -> np.ndarray:
    shape = model.shape
    rows = np.zeros(len(filtered) - 1, method_smoother.row_dtype(shape))
    backwards = filtered[::-1, : shape.smoothed_size]
    rows["filtered"], rows["next_filtered"] = backwards[1:], backwards[:-1]
    rows["chained"], rows["numbers"] = 1, model.numbers
    if later is not None and later.dtype == method_smoother.output_dtype(shape):
        rows["adjoint"][0] = later["adjoint"][0]
    return _finite(kernel(rows)[::-1])


def _finite(smoothed: np.ndarray) -> np.ndarray:
    if not np.isfinite(smoothed["reported"]).all():
        raise Invalid("smooth: smoothing this track gave a number that is not finite")
    return smoothed


def revise(model: Model, states: np.ndarray, smoothed: np.ndarray) -> None:
    """Writes what `smooth` gave into states of `model`, which may be an earlier revision."""
    shape = model.shape
    states[..., : shape.reported_size] = smoothed["reported"]
    fits = smoothed["floor"].shape == states[..., shape.floor].shape
    states[..., shape.floor] = smoothed["floor"] if fits else 0
