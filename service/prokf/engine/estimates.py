"""An entry as the JSON object that users see."""

import struct
from collections.abc import Callable, Sequence
from functools import cache
from operator import itemgetter
from typing import Any

from scipy.special import chdtri

from prokf.engine.draft import Duplicate
from prokf.store.record import (
    ADAPTS,
    GEO_SIZE,
    GEODETIC,
    LATE,
    NO_TIME,
    STATUSES,
    Entry,
    triangle_index,
)

SURPRISE_CHANCE = 0.001

Estimate = dict[str, Any]


@cache
def surprise_threshold(components: int) -> float:
    """The NIS that a correct model exceeds with `SURPRISE_CHANCE`."""
    return float(chdtri(components, SURPRISE_CHANCE))


@cache
def _cov_rows(size: int) -> list[Callable[[Any], Any]]:
    if size == 1:
        return [itemgetter(slice(1, 2))]
    return [itemgetter(*row) for row in (triangle_index(size) + size).tolist()]


def count_observed(innovation: Sequence[float]) -> int:
    return sum(value == value for value in innovation)


_LOWEST_THRESHOLD = surprise_threshold(1)
_read_nis = struct.Struct("<d").unpack_from


@cache
def _reader(size: int) -> Callable[[bytes], tuple[float, ...]]:
    return struct.Struct(f"<{size // 8}d").unpack


def is_surprising(scores: bytes) -> bool:
    if not scores or _read_nis(scores)[0] <= _LOWEST_THRESHOLD:
        return False
    nis, _, *innovation = _reader(len(scores))(scores)
    return nis > surprise_threshold(count_observed(innovation))


def describe(session: str, result: Entry | Duplicate, with_cov: bool = True) -> Estimate:
    """NaN stands for null, as it does to the JSON encoder."""
    if isinstance(result, Duplicate):
        return describe(session, result.entry, with_cov) | {"status": "duplicate", "id": result.id}
    seq, _, _, status, traits, size, _, operation, point, rewind, _, _ = result
    t, started, raw_state, scores, converged = point
    _, reading_t, sensor, y, _, _, label = operation
    state = _reader(len(raw_state))(raw_state)
    scored: Any = _reader(len(scores))(scores) if scores else (None, None)
    estimate: Estimate = {
        "session": session,
        "seq": seq,
        "t": None if t == NO_TIME else t,
        "mean": state[:size],
        "innovation": scored[2:] or None,
        "nis": scored[0],
        "log_likelihood": scored[1],
        "status": STATUSES[status],
        "surprising": bool(scores) and scored[0] > _LOWEST_THRESHOLD and is_surprising(scores),
        "converged": converged,
    }
    if with_cov:
        estimate["cov"] = [row(state) for row in _cov_rows(size)]
    if y:
        estimate["sensor"], estimate["y"] = sensor, _reader(len(y))(y)
    if label:
        estimate["id"] = label
    if not started:
        estimate["started"] = False
    elif traits:
        end = size * (size + 3) // 2
        if traits & GEODETIC:
            lat, lon, speed, course = state[end : end + 4]
            estimate["geo"] = {"lat": lat, "lon": lon, "speed": speed, "course": course}
            end += GEO_SIZE
        if traits & ADAPTS:
            estimate["noise_scale"] = state[end] if state[end] == state[end] else 1.0
    if status == LATE:
        estimate["reading_t"] = reading_t
    if rewind is not None and rewind.toggled:
        _explain(estimate, rewind.toggled)
    return estimate


def _explain(estimate: Estimate, toggled: tuple[int, ...]) -> None:
    if aside := [seq for seq in toggled if seq > 0]:
        estimate["set_aside"] = aside
        estimate["notice"] = (
            f"the time of seq {', '.join(map(str, aside))} is far ahead of the readings around "
            "it, so it is set aside until the stream reaches that time"
        )
    else:
        estimate["restored"] = restored = [-seq for seq in toggled]
        estimate["notice"] = (
            f"the stream has reached seq {', '.join(map(str, restored))}, now restored"
        )
