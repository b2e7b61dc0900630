"""An entry as the JSON object that users see."""

import struct
from collections.abc import Callable, Sequence
from functools import cache
from operator import itemgetter
from typing import Any

from scipy.special import chdtri

from prokf import record
from prokf.record import ADAPTS, GEO_SIZE, GEODETIC, LATE, NO_TIME, STATUSES, Entry
from prokf.store.direct import SEQ, STATE, T, form_of, reader_for
from prokf.tracks.draft import Duplicate

SURPRISE_CHANCE = 0.001
MOST_FORMS = 1024

Estimate = dict[str, Any]
Describer = Callable[[str, bytes, bool], Estimate]


@cache
def surprise_threshold(components: int) -> float:
    """The NIS that a correct model exceeds with `SURPRISE_CHANCE`."""
    return float(chdtri(components, SURPRISE_CHANCE))


@cache
def _cov_rows(size: int) -> list[Callable[[Any], Any]]:
    if size == 1:
        return [itemgetter(slice(STATE + 1, STATE + 2))]
    return [itemgetter(*row) for row in (record.triangle_index(size) + STATE + size).tolist()]


def count_observed(innovation: Sequence[float]) -> int:
    return sum(value == value for value in innovation)


_LOWEST_THRESHOLD = surprise_threshold(1)
_read_nis = struct.Struct("<d").unpack_from


def is_surprising(scores: bytes) -> bool:
    if not scores or _read_nis(scores)[0] <= _LOWEST_THRESHOLD:
        return False
    nis, _, *innovation = struct.unpack(f"<{len(scores) // 8}d", scores)
    return _passes_threshold(nis, innovation)


def _passes_threshold(nis: float, innovation: Sequence[float]) -> bool:
    return nis > surprise_threshold(count_observed(innovation))


_describers: dict[tuple[bytes, ...], Describer] = {}


def describe(session: str, result: bytes | Entry | Duplicate, with_cov: bool = True) -> Estimate:
    """NaN stands for null, as it does to the JSON encoder."""
    if not isinstance(result, bytes):
        if isinstance(result, Entry):
            return describe(session, record.encode(result), with_cov)
        return describe(session, result.entry, with_cov) | {"status": "duplicate", "id": result.id}
    record.check(result)
    describer = _describers.get(form := form_of(result))
    if describer is None:
        if len(_describers) >= MOST_FORMS:
            _describers.clear()
        describer = _describers[form] = _describer(record.decode(result))
    return describer(session, result, with_cov)


def _describer(example: Entry) -> Describer:
    """Settles once what is the same for all entries of one form."""
    size, point, operation = example.size, example.point, example.operation
    traits = example.traits if point.started else 0
    geo_at = STATE + size * (size + 3) // 2
    scale_at = geo_at + GEO_SIZE * bool(traits & GEODETIC)
    reader = reader_for(example, scale_at + bool(traits & ADAPTS) - STATE)
    unpack, y_at, sensor_at, id_at, scores_at = reader
    mean_at, cov_rows = slice(STATE, STATE + size), _cov_rows(size)
    is_scored, has_y, has_id = bool(point.scores), bool(operation.y), bool(operation.id)
    is_unusual = not point.started or example.status == LATE or example.rewind is not None
    blank: Estimate = dict.fromkeys(
        ("session", "seq", "t", "mean", "innovation", "nis", "log_likelihood")
    )
    blank |= {"status": STATUSES[example.status], "surprising": False, "converged": point.converged}
    blank |= dict.fromkeys(("cov", "sensor", "y") if has_y else ("cov",))

    def describe_entry(session: str, raw: bytes, with_cov: bool) -> Estimate:
        values, estimate = unpack(raw), blank.copy()
        estimate["session"] = session
        estimate["seq"] = values[SEQ]
        if values[T] != NO_TIME:
            estimate["t"] = values[T]
        estimate["mean"] = values[mean_at]
        if is_scored:
            nis = estimate["nis"] = values[scores_at]
            estimate["log_likelihood"] = values[scores_at + 1]
            innovation = estimate["innovation"] = values[scores_at + 2 :]
            if nis > _LOWEST_THRESHOLD:
                estimate["surprising"] = _passes_threshold(nis, innovation)
        if with_cov:
            cov = estimate["cov"] = []
            for row in cov_rows:
                cov.append(row(values))
        else:
            del estimate["cov"]
        if has_y:
            estimate["sensor"] = values[sensor_at].decode()
            estimate["y"] = values[y_at]
        if has_id:
            estimate["id"] = values[id_at].decode()
        if traits & GEODETIC:
            lat, lon, speed, course = values[geo_at : geo_at + 4]
            estimate["geo"] = {"lat": lat, "lon": lon, "speed": speed, "course": course}
        if traits & ADAPTS:
            scale = values[scale_at]
            estimate["noise_scale"] = scale if scale == scale else 1.0
        if is_unusual:
            _add_unusual(estimate, record.decode(raw))
        return estimate

    return describe_entry


def _add_unusual(estimate: Estimate, entry: Entry) -> None:
    if not entry.point.started:
        estimate["started"] = False
    if entry.status == LATE:
        estimate["reading_t"] = entry.operation.t
    if entry.rewind is not None and entry.rewind.toggled:
        _explain(estimate, entry.rewind.toggled)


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
