"""Entries as the estimates that users see: a column per field, or an object each.

NaN and infinity stand for null, as they do to the JSON encoder.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, count
from operator import add
from typing import Any, NamedTuple

import numpy as np
from msgspec import UNSET, Struct, defstruct, json
from msgspec.structs import asdict

from prokf import record
from prokf.record import ADAPTS, GEO_SIZE, GEODETIC, Form, Notes
from prokf.tracks.estimates.fields import ALL, Wanted
from prokf.tracks.requests.jobs import Duplicate
from prokf.tracks.state.entries import unpadded
from prokf.tracks.state.migration import BEFORE_REVISIONS

Estimate = dict[str, Any]

ABSENT: Any = UNSET
"""In place of a field that an estimate does not have."""
NO_EPOCH_SECONDS = 1e11
"""As seconds this is the year 5138, and as milliseconds 1973."""
NOTICES = {
    record.RESTARTED: "readings disagreed with the estimate, so the track has restarted from them",
    record.SCREENED: "what is past the sensor's min or max, or in its ignore, counts as missing",
}

_UNUSUAL = record.MISSING | record.SCREENED | record.RESTARTED | record.UNSTARTED


class Columns(NamedTuple):
    """The estimates of entries of one form."""

    usual: dict[str, Any]
    """An array or a list per field, right for a whole, scored reading that was applied."""
    optional: dict[str, list[Any]]
    """The same, but with `ABSENT` in any row."""
    exceptions: dict[int, Estimate]
    """By row, the fields that differ from those."""

    def merged(self, rows: int) -> dict[str, Any]:
        """A column for each field that any row has, with None where one has not."""
        merged = dict(self.usual)
        for name, column in self.optional.items():
            merged[name] = [None if value is ABSENT else value for value in column]
        for row, differences in self.exceptions.items():
            for name, value in differences.items():
                if name not in merged and value is not ABSENT:
                    merged[name] = [None] * rows
                if isinstance(merged.get(name), np.ndarray):
                    merged[name] = merged[name].tolist()
                if name in merged:
                    merged[name][row] = None if value is ABSENT else value
        return merged


_ENCODER = json.Encoder()
encode, encode_lines = _ENCODER.encode, _ENCODER.encode_lines


@lru_cache(64)
def _struct_of(names: tuple[str, ...]) -> type[Struct]:
    return defstruct("Estimate", names, gc=False)


def encodable(
    sessions: Sequence[str], results: Sequence[bytes | Duplicate], wanted: Wanted = ALL
) -> list[Any]:
    """Each entry's estimate, as whatever is cheapest to make and to `encode`."""
    if not wanted:
        return [{}] * len(results)
    raws: Any = results
    if has_duplicates := Duplicate in map(type, results):
        raws = [result if isinstance(result, bytes) else result.entry for result in results]
    forms = record.by_form(raws)
    if len(forms) != 1:
        found: list[Any] = [None] * len(raws)
        for places in forms.values():
            names, alike = [sessions[k] for k in places], [raws[k] for k in places]
            for place, estimate in zip(places, encodable(names, alike, wanted), strict=True):
                found[place] = estimate
    else:
        usual, optional, exceptions = columns(next(iter(forms)), sessions, raws, wanted)
        lists = [c.tolist() if isinstance(c, np.ndarray) else c for c in usual.values()]
        lists += optional.values()
        found = list(map(_struct_of((*usual, *optional)), *lists)) if lists else [{}] * len(raws)
        for row, differences in exceptions.items():
            found[row] = _as_dict(found[row], differences)
    for row, result in enumerate(results) if has_duplicates else ():
        if isinstance(result, Duplicate):
            again = {"status": "duplicate", "id": result.id}
            found[row] = _as_dict(found[row], {k: again[k] for k in again if k in wanted})
    return found


def describe(
    sessions: Sequence[str], results: Sequence[bytes | Duplicate], wanted: Wanted = ALL
) -> list[Estimate]:
    """The estimate of each entry, which is in the present format."""
    return [_as_dict(estimate, {}) for estimate in encodable(sessions, results, wanted)]


def _as_dict(estimate: Any, changes: Estimate) -> Estimate:
    fields = (estimate if isinstance(estimate, dict) else asdict(estimate)) | changes
    return {name: value for name, value in fields.items() if value is not ABSENT}


@lru_cache(256)
def _cov_index(states: int) -> np.ndarray:
    return (states + record.triangle_index(states)).astype(np.intp)


def columns(form: Form, sessions: Sequence[str], raws: Sequence[bytes], wanted: Wanted) -> Columns:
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
    if "cov" in wanted:
        usual["cov"] = state.take(_cov_index(form.states), 1)
    optional = _optional(notes, flags)
    end = form.states * (form.states + 3) // 2
    if form.traits & GEODETIC and "geo" in wanted:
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
        if flag & _UNUSUAL
        or not (total < math.inf and t < NO_EPOCH_SECONDS)
        or note.calibration
        or note.notice
        or note.rewind
        or note.reading_t is not None
    }
    if wanted is ALL:
        return Columns(usual, optional, exceptions)

    def only(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in fields.items() if name in wanted}

    return Columns(only(usual), only(optional), {k: only(v) for k, v in exceptions.items()})


def _optional(notes: Sequence[Notes], flags: Sequence[int]) -> dict[str, list[Any]]:
    optional = {}
    if any(ids := [note.id or ABSENT for note in notes]):
        optional["id"] = ids
    if max(flags) >= record.UNLIKELY and any(alarms := [_alarm(flag) for flag in flags]):
        optional["alarm"] = alarms
    if any(parts := [note.parts or {} for note in notes]):
        for name in dict.fromkeys(chain.from_iterable(parts)):
            optional[name] = [own.get(name, ABSENT) for own in parts]
    return optional


@lru_cache(256)
def _alarm(flags: int) -> Any:
    return next((name for flag, name in record.ALARMS.items() if flags & flag), ABSENT)


def _differences(
    form: Form, entry: np.void, notes: Notes, usual: dict[str, Any], row: int
) -> Estimate:
    flags, point, y = int(entry["flags"]), entry["point"], unpadded(entry["y"].tolist())
    is_scored = not np.isnan(point["nis"])
    found: Estimate = {"innovation": point["innovation"][: len(y)].tolist() if is_scored else None}
    found |= {"y": y} if y else {"y": ABSENT, "sensor": ABSENT}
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
    if point["t"] >= NO_EPOCH_SECONDS and entry["revision"] != BEFORE_REVISIONS:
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
