"""Entries as the estimates that users see: a column per field, or an object each.

NaN and infinity stand for null, as they do to the JSON encoder.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import count
from operator import add
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, defstruct, json
from msgspec.structs import asdict

from prokf import record
from prokf.record import ADAPTS, GEO_SIZE, GEODETIC, Form, Notes
from prokf.tracks.entries import unpadded
from prokf.tracks.formats import RELEASED_REVISION
from prokf.tracks.jobs import Duplicate

Estimate = dict[str, Any]

ABSENT: Any = object()
"""In place of a field that an estimate does not have."""
NO_EPOCH_SECONDS = 1e11
"""As seconds this is the year 5138, and as milliseconds 1973."""
NOTICES = {
    record.RESTARTED: "readings disagreed with the estimate, so the track has restarted from them",
    record.SCREENED: "what is past the sensor's min or max, or in its ignore, counts as missing",
}


class Columns(NamedTuple):
    """The estimates of entries of one form."""

    usual: dict[str, Any]
    """An array or a list per field, right for a whole, scored reading that was applied."""
    exceptions: dict[int, Estimate]
    """By row, the fields that differ from that."""

    def merged(self) -> dict[str, Any]:
        """A column for each field that any row has, with None where one has not."""
        merged, rows = dict(self.usual), len(self.usual["session"])
        for row, differences in self.exceptions.items():
            for name, value in differences.items():
                if name not in merged and value is not ABSENT:
                    merged[name] = [None] * rows
                if isinstance(merged.get(name), np.ndarray):
                    merged[name] = merged[name].tolist()
                if name in merged:
                    merged[name][row] = None if value is ABSENT else value
        return merged


def estimate_bytes(form: Form, with_cov: bool) -> int:
    """The most that an estimate takes as JSON, near enough."""
    return 300 + 22 * (form.states + form.states**2 * with_cov + 2 * form.components)


_ENCODER = json.Encoder()
encode, encode_lines = _ENCODER.encode, _ENCODER.encode_lines


@lru_cache(64)
def _struct_of(names: tuple[str, ...]) -> type[Struct]:
    return defstruct("Estimate", names, gc=False)


def encodable(
    sessions: Sequence[str], results: Sequence[bytes | Duplicate], with_cov: bool
) -> list[Any]:
    """Each entry's estimate, as whatever is cheapest to make and to `encode`."""
    raws: Any = results
    if has_duplicates := Duplicate in map(type, results):
        raws = [result if isinstance(result, bytes) else result.entry for result in results]
    forms = record.by_form(raws)
    if len(forms) != 1:
        found: list[Any] = [None] * len(raws)
        for places in forms.values():
            names, alike = [sessions[k] for k in places], [raws[k] for k in places]
            for place, estimate in zip(places, encodable(names, alike, with_cov), strict=True):
                found[place] = estimate
    else:
        usual, exceptions = columns(next(iter(forms)), sessions, raws, with_cov)
        lists = [c.tolist() if isinstance(c, np.ndarray) else c for c in usual.values()]
        found = list(map(_struct_of(tuple(usual)), *lists))
        for row, differences in exceptions.items():
            merged = asdict(found[row]) | differences
            found[row] = {name: value for name, value in merged.items() if value is not ABSENT}
    for row, result in enumerate(results) if has_duplicates else ():
        if isinstance(result, Duplicate):
            found[row] = _as_dict(found[row]) | {"status": "duplicate", "id": result.id}
    return found


def describe(
    sessions: Sequence[str], results: Sequence[bytes | Duplicate], with_cov: bool
) -> list[Estimate]:
    """The estimate of each entry, which is in the present format."""
    return list(map(_as_dict, encodable(sessions, results, with_cov)))


def _as_dict(estimate: Any) -> Estimate:
    return estimate if isinstance(estimate, dict) else asdict(estimate)


@lru_cache(256)
def _cov_index(states: int) -> np.ndarray:
    return (states + record.triangle_index(states)).astype(np.intp)


def columns(form: Form, sessions: Sequence[str], raws: Sequence[bytes], with_cov: bool) -> Columns:
    entries, notes = record.fixed_parts(form, raws), record.notes_of(form, raws)
    point, y, flags = entries["point"], entries["y"], entries["flags"].tolist()
    state, nis = point["state"], point["nis"]
    usual = {
        "session": sessions,
        "seq": entries["seq"],
        "t": point["t"].tolist(),
        "mean": state[:, : form.states],
        "innovation": point["innovation"],
        "nis": nis,
        "log_likelihood": point["log_likelihood"],
        "status": ["applied"] * len(raws),
        "surprising": [flag & record.SURPRISING > 0 for flag in flags],
        "converged": [not flag & record.UNCONVERGED for flag in flags],
        "sensor": [note.sensor for note in notes],
        "y": y,
    }
    if with_cov:
        usual["cov"] = state.take(_cov_index(form.states), 1)
    if has_ids := any(ids := [note.id for note in notes]):
        usual["id"] = ids
    end = form.states * (form.states + 3) // 2
    if form.traits & GEODETIC:
        usual["geo"] = [
            {"lat": lat, "lon": lon, "speed": speed, "course": course}
            for lat, lon, speed, course in state[:, end : end + 4].tolist()
        ]
    if form.traits & ADAPTS:
        usual["noise_scale"] = state[:, end + GEO_SIZE * bool(form.traits & GEODETIC)]

    # The sum is not finite for an entry that has no scores, or a padded reading.
    sums = map(add, nis.tolist(), y[:, -1].tolist())
    exceptions = {
        row: _differences(form, entries[row], note, usual, row)
        for row, note, flag, t, total in zip(count(), notes, flags, usual["t"], sums)
        if flag >= record.MISSING
        or not (total < math.inf and t < NO_EPOCH_SECONDS and (note.id or not has_ids))
        or note.calibration
        or note.notice
        or note.rewind
        or note.reading_t is not None
    }
    return Columns(usual, exceptions)


def _differences(
    form: Form, entry: np.void, notes: Notes, usual: dict[str, Any], row: int
) -> Estimate:
    flags, point, y = int(entry["flags"]), entry["point"], unpadded(entry["y"].tolist())
    is_scored = not np.isnan(point["nis"])
    found: Estimate = {"innovation": point["innovation"][: len(y)].tolist() if is_scored else None}
    found |= {"y": y} if y else {"y": ABSENT, "sensor": ABSENT}
    if not notes.id:
        found["id"] = ABSENT
    if notes.reading_t is not None:
        found |= {"status": "late", "reading_t": notes.reading_t}
    elif flags & record.MISSING:
        found["status"] = "missing"
    if flags & record.RESTARTED:
        found["restarted"] = True
    if "noise_scale" in usual and np.isnan(usual["noise_scale"][row]):
        found["noise_scale"] = 1.0  # the method has yet to take a step
    if flags & record.UNSTARTED:
        found |= {"started": False, "geo": ABSENT, "noise_scale": ABSENT}
    if notes.calibration:
        found |= _calibrated(form, point["state"], notes.calibration, "cov" in usual)

    notices = [text for flag, text in NOTICES.items() if flags & flag]
    notices += [notes.notice] if notes.notice else []
    if point["t"] >= NO_EPOCH_SECONDS and entry["revision"] != RELEASED_REVISION:
        unit = "ms" if point["t"] < 1e14 else "us" if point["t"] < 1e17 else "ns"
        notices.append(
            f"t is read as seconds, but looks like epoch {unit}; if it is, create the session "
            f'with "time_unit": "{unit}"'
        )
    toggled = notes.rewind.toggled if notes.rewind else ()
    if aside := [seq for seq in toggled if seq > 0]:
        found["set_aside"] = aside
        notices.append(
            f"the time of seq {', '.join(map(str, aside))} is far ahead of the readings around "
            "it, so it is set aside until the stream reaches that time"
        )
    elif toggled:
        found["restored"] = restored = [-seq for seq in toggled]
        notices.append(f"the stream has reached seq {', '.join(map(str, restored))}, now restored")
    return found | ({"notice": "; ".join(notices)} if notices else {})


def _calibrated(
    form: Form, state: np.ndarray, calibration: record.Calibration, with_cov: bool
) -> Estimate:
    """The motion's own states, and the sensors' apart from them."""
    cov = state[_cov_index(form.states)]
    std = np.sqrt(np.maximum(cov.diagonal(), 0))
    end = own = form.states - sum(size for _, _, size in calibration)
    sensors: dict[str, dict[str, Any]] = {}
    for sensor, meaning, size in calibration:
        part = slice(end, end := end + size)
        numbers = {"mean": state[part].tolist(), "std": std[part].tolist()}
        sensors.setdefault(sensor, {})[meaning] = numbers
    found = {"mean": state[:own].tolist(), "calibration": sensors}
    return found | ({"cov": cov[:own, :own].tolist()} if with_cov else {})
