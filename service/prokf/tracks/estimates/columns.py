"""Reads entries as the fields of their estimates, with one column for each field.

An estimate's fields get their values here, except for a duplicate's `status` and `id`. It uses no
NumPy, whose fixed costs would be most of a short reply. Vectors are tuples, and NaN and infinity
stand for null, as they do to the JSON encoders.
"""

import math
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, repeat
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from msgspec import UNSET

from prokf import record
from prokf.record import ADAPTS, GEODETIC, HEADER_BYTES, Form, Notes
from prokf.tracks.estimates.fields import ALL, Wanted
from prokf.tracks.state.entries import unpadded
from prokf.tracks.state.migration import BEFORE_REVISIONS

EstimateDict = dict[str, Any]

ABSENT: Any = UNSET
"""Stands in for a field that an estimate does not have. `rendering.py` leaves it out."""
NO_EPOCH_SECONDS = 1e11
"""No real time in seconds is this large: it is the year 5138, but as milliseconds 1973."""
NOTICES = {
    record.RESTARTED: "readings disagreed with the estimate, so the track has restarted from them",
    record.SCREENED: "what is past the sensor's min or max, or in its ignore, counts as missing",
}

_UNUSUAL_FLAGS = record.MISSING | record.SCREENED | record.RESTARTED | record.UNSTARTED
_usual_notes = attrgetter("sensor", "id", "parts")


class Columns(NamedTuple):
    """The estimates of some entries that have one form."""

    by_field: dict[str, Sequence[Any]]
    """Each field's values. They are right for an ordinary step, and may be `ABSENT`."""
    corrections: dict[int, EstimateDict]
    """By row, for any step that is not ordinary, the fields that it adds, changes or lacks."""


class _Reader:
    """Functions that each unpack some numbers from an entry of one form."""

    def __init__(self, form: Form) -> None:
        def numbers(start: int, size: int) -> Callable[[bytes], tuple[float, ...]]:
            return struct.Struct(f"<{HEADER_BYTES + 8 * start}x{size}d").unpack_from

        triangle_size = form.states * (form.states + 1) // 2
        self.mean = numbers(0, form.states)
        self.triangle = numbers(form.states, triangle_size)
        self.geo = numbers(form.states + triangle_size, 4)
        self.noise_scale = numbers(form.reported - 1, 1)
        self.innovation = numbers(form.reported + 3, form.components)
        self.y = numbers(form.reported + 3 + form.components, form.components)
        self.notes = itemgetter(slice(form.notes_start, -record.CHECKSUM_BYTES))

        seq_start = record.header_offset("seq")
        seq_to_flags = record.header_offset("flags") - seq_start - 8
        flags_to_t = HEADER_BYTES + 8 * form.reported - record.header_offset("flags") - 4
        self.scalars = struct.Struct(
            f"<{seq_start}x Q {seq_to_flags}x I {flags_to_t}x 3d"
        ).unpack_from
        """Gives the seq, flags, time, NIS and log-likelihood."""

        # With one index, `itemgetter` would give a number and not a row.
        rows = record.triangle_index(form.states).tolist()
        self.cov_rows: list[Callable[[Any], Any]]
        self.cov_rows = [itemgetter(*row) for row in rows] if form.states > 1 else [tuple]
        """Each picks one row of the covariance out of its upper triangle."""


_reader_of = lru_cache(256)(_Reader)


def read_columns(
    form: Form, sessions: Sequence[str], raws: Sequence[bytes], wanted: Wanted
) -> Columns:
    """Return the wanted fields of entries in the present format, which all have this form."""
    read = _reader_of(form)
    seqs, all_flags, times, all_nis, log_likelihoods = zip(*map(read.scalars, raws), strict=True)
    surprising, converged, alarms, has_unusual_flags = zip(*map(_meaning, all_flags), strict=True)
    all_notes = list(map(record.decode_notes, map(read.notes, raws)))
    sensors, ids, all_parts = zip(*map(_usual_notes, all_notes), strict=True)
    readings = list(map(read.y, raws))
    by_field: dict[str, Sequence[Any]] = {
        "session": sessions,
        "seq": seqs,
        "t": times,
        "mean": list(map(read.mean, raws)),
        "innovation": list(map(read.innovation, raws)),
        "nis": all_nis,
        "log_likelihood": log_likelihoods,
        "status": ["applied"] * len(raws),
        "surprising": surprising,
        "converged": converged,
        "sensor": sensors,
        "y": readings,
    }
    if "cov" in wanted:
        triangles = list(map(read.triangle, raws))
        by_field["cov"] = list(zip(*map(map, read.cov_rows, repeat(triangles)), strict=True))
    if form.traits & GEODETIC and "geo" in wanted:
        by_field["geo"] = [
            {"lat": lat, "lon": lon, "speed": speed, "course": course}
            for lat, lon, speed, course in map(read.geo, raws)
        ]
    if form.traits & ADAPTS:
        by_field["noise_scale"] = [scale for (scale,) in map(read.noise_scale, raws)]
    if any(ids):
        by_field["id"] = ids if all(ids) else [step_id or ABSENT for step_id in ids]
    if any(alarms):
        by_field["alarm"] = alarms
    if any(all_parts):
        for name in dict.fromkeys(chain.from_iterable(filter(None, all_parts))):
            by_field[name] = [parts.get(name, ABSENT) if parts else ABSENT for parts in all_parts]

    corrections = {}
    for row, notes in enumerate(all_notes):
        # The sum is not finite if the step has no scores, or if its reading is padded.
        if (
            has_unusual_flags[row]
            or not (all_nis[row] + readings[row][-1] < math.inf and times[row] < NO_EPOCH_SECONDS)
            or notes.calibration
            or notes.notice
            or notes.rewind
            or notes.reading_t is not None
        ):
            corrections[row] = _only(wanted, _corrections(form, raws[row], notes, "cov" in wanted))
    return Columns(_only(wanted, by_field), corrections)


@lru_cache(256)
def _meaning(flags: int) -> tuple[bool, bool, str, bool]:
    """Return the fields `surprising`, `converged` and `alarm`, and whether a flag is unusual."""
    alarm = next((name for flag, name in record.ALARMS.items() if flags & flag), ABSENT)
    is_surprising = flags & record.SURPRISING > 0
    return is_surprising, not flags & record.UNCONVERGED, alarm, flags & _UNUSUAL_FLAGS > 0


def _only(wanted: Wanted, fields: dict[str, Any]) -> dict[str, Any]:
    return fields if wanted is ALL else {name: fields[name] for name in fields if name in wanted}


def _corrections(form: Form, raw: bytes, notes: Notes, with_cov: bool) -> EstimateDict:
    """Return the fields in which an entry's estimate differs from that of an ordinary step."""
    read = _reader_of(form)
    _, flags, t, nis, _ = read.scalars(raw)
    y = unpadded(list(read.y(raw)))
    fields: EstimateDict = {
        "innovation": None if math.isnan(nis) else read.innovation(raw)[: len(y)]
    }
    fields |= {"y": y} if y else {"y": ABSENT, "sensor": ABSENT}
    if notes.reading_t is not None:
        fields |= {"status": "late", "reading_t": notes.reading_t}
    elif flags & record.MISSING:
        fields["status"] = "missing"
    if flags & record.RESTARTED:
        fields["restarted"] = True
    if form.traits & ADAPTS and math.isnan(read.noise_scale(raw)[0]):
        fields["noise_scale"] = 1.0  # the method has yet to take a step
    if flags & record.UNSTARTED:
        fields |= {"started": False, "geo": ABSENT, "noise_scale": ABSENT}
    if notes.calibration:
        fields |= _split_off_calibration(read, raw, notes.calibration, with_cov)

    notices = [text for flag, text in NOTICES.items() if flags & flag]
    if notes.notice:
        notices.append(notes.notice)
    if t >= NO_EPOCH_SECONDS and record.header_of(raw).revision != BEFORE_REVISIONS:
        unit = "ms" if t < 1e14 else "us" if t < 1e17 else "ns"
        notices.append(
            f"t is read as seconds, but looks like epoch {unit}; if it is, create the session "
            f'with "time_unit": "{unit}"'
        )
    toggled = notes.rewind.toggled if notes.rewind else ()
    if set_aside := [seq for seq in toggled if seq > 0]:
        fields["set_aside"] = set_aside
        notices.append(
            f"the time of seq {', '.join(map(str, set_aside))} is far ahead of the readings around "
            "it, so it is set aside until the stream reaches that time"
        )
    elif restored := [-seq for seq in toggled]:
        fields["restored"] = restored
        notices.append(f"the stream has reached seq {', '.join(map(str, restored))}, now restored")
    if notices:
        fields["notice"] = "; ".join(notices)
    return fields


def _split_off_calibration(
    read: _Reader, raw: bytes, calibration: record.Calibration, with_cov: bool
) -> EstimateDict:
    """Return `mean` and `cov` for the motion's states alone, and the others as `calibration`."""
    mean = read.mean(raw)
    triangle = read.triangle(raw)
    cov = [row(triangle) for row in read.cov_rows]
    motion_states = len(mean) - sum(size for _, _, size in calibration)
    sensors: dict[str, dict[str, Any]] = {}
    first = motion_states
    for sensor, kind, size in calibration:
        std = [math.sqrt(max(cov[k][k], 0)) for k in range(first, first + size)]
        sensors.setdefault(sensor, {})[kind] = {"mean": mean[first : first + size], "std": std}
        first += size
    fields: EstimateDict = {"mean": mean[:motion_states], "calibration": sensors}
    if with_cov:
        fields["cov"] = [row[:motion_states] for row in cov[:motion_states]]
    return fields
