"""An entry as the JSON object that users see."""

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


def is_surprising(scores: bytes) -> bool:
    values = memoryview(scores).cast("d")
    if not scores or values[0] <= surprise_threshold(1):
        return False
    return values[0] > surprise_threshold(count_observed(values[2:].tolist()))


def describe(session: str, result: Entry | Duplicate, with_cov: bool = True) -> Estimate:
    """NaN stands for null, as it does to the JSON encoder."""
    if isinstance(result, Duplicate):
        return describe(session, result.entry, with_cov) | {"status": "duplicate", "id": result.id}
    seq, _, _, status, traits, size, _, operation, point, rewind = result
    state = memoryview(point.state).cast("d").tolist()
    estimate: Estimate = {
        "session": session,
        "seq": seq,
        "t": None if point.t == NO_TIME else point.t,
        "mean": state[:size],
        "innovation": None,
        "nis": None,
        "log_likelihood": None,
        "status": STATUSES[status],
        "surprising": False,
        "converged": point.converged,
    }
    if with_cov:
        estimate["cov"] = [row(state) for row in _cov_rows(size)]
    if point.scores:
        nis, estimate["log_likelihood"], *innovation = memoryview(point.scores).cast("d").tolist()
        estimate["nis"], estimate["innovation"] = nis, innovation
        estimate["surprising"] = is_surprising(point.scores)
    if operation.y:
        estimate["sensor"] = operation.sensor
        estimate["y"] = memoryview(operation.y).cast("d").tolist()
    if operation.id:
        estimate["id"] = operation.id
    if not point.started:
        estimate["started"] = False
    elif traits:
        end = size * (size + 3) // 2
        if traits & GEODETIC:
            estimate["geo"] = dict(
                zip(("lat", "lon", "speed", "course"), state[end:], strict=False)
            )
            end += GEO_SIZE
        if traits & ADAPTS:
            estimate["noise_scale"] = state[end] if state[end] == state[end] else 1.0
    if status == LATE:
        estimate["reading_t"] = operation.t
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
