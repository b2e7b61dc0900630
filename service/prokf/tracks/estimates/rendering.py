"""Turns the results of steps into estimates: as dicts, as JSON, or as the columns of a reply."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from msgspec import Struct, defstruct, json
from msgspec.structs import asdict

from prokf import record
from prokf.record import Form
from prokf.tracks.estimates.columns import ABSENT, EstimateDict, read_columns
from prokf.tracks.estimates.fields import ALL, Estimate, Wanted
from prokf.tracks.requests.steps import Duplicate

Encodable = Struct | EstimateDict
"""An estimate for `encode`. A struct is much cheaper to make than a dict."""

_ENCODER = json.Encoder()
encode = _ENCODER.encode
encode_lines = _ENCODER.encode_lines


def describe(
    sessions: Sequence[str], results: Sequence[bytes | Duplicate], wanted: Wanted = ALL
) -> list[EstimateDict]:
    """Return the estimate of each result as a dict. Entries must be in the present format."""
    return [_as_dict(estimate, {}) for estimate in encodable(sessions, results, wanted)]


def encodable(
    sessions: Sequence[str], results: Sequence[bytes | Duplicate], wanted: Wanted = ALL
) -> list[Encodable]:
    """Return the estimate of each result, in whichever form is cheapest to make and to encode."""
    if not wanted:
        return [{}] * len(results)
    if Duplicate in map(type, results):
        return _with_duplicates(sessions, results, wanted)
    raws: Sequence[bytes] = results  # type: ignore[assignment]
    form = record.common_form(raws)
    if form is None:
        return _of_several_forms(sessions, raws, wanted)
    by_field, corrections = read_columns(form, sessions, raws, wanted)
    estimates: list[Encodable] = [{}] * len(raws)
    if by_field:
        estimates = list(map(_struct_with(tuple(by_field)), *by_field.values()))
    for row, fields in corrections.items():
        estimates[row] = _as_dict(estimates[row], fields)
    return estimates


def _with_duplicates(
    sessions: Sequence[str], results: Sequence[bytes | Duplicate], wanted: Wanted
) -> list[Encodable]:
    raws = [result.entry if isinstance(result, Duplicate) else result for result in results]
    estimates = encodable(sessions, raws, wanted)
    for row, result in enumerate(results):
        if isinstance(result, Duplicate):
            fields = {"status": "duplicate", "id": result.id}
            changes = {name: value for name, value in fields.items() if name in wanted}
            estimates[row] = _as_dict(estimates[row], changes)
    return estimates


def _of_several_forms(
    sessions: Sequence[str], raws: Sequence[bytes], wanted: Wanted
) -> list[Encodable]:
    rows_by_form: dict[Form, list[int]] = {}
    for row, raw in enumerate(raws):
        rows_by_form.setdefault(record.form_of(raw), []).append(row)
    estimates: dict[int, Encodable] = {}
    for rows in rows_by_form.values():
        alike = encodable([sessions[row] for row in rows], [raws[row] for row in rows], wanted)
        estimates.update(zip(rows, alike, strict=True))
    return [estimates[row] for row in range(len(raws))]


@lru_cache(64)
def _struct_with(names: tuple[str, ...]) -> type[Struct]:
    return defstruct("Estimate", names, gc=False)


def _as_dict(estimate: Encodable, changes: EstimateDict) -> EstimateDict:
    fields = (estimate if isinstance(estimate, dict) else asdict(estimate)) | changes
    return {name: value for name, value in fields.items() if value is not ABSENT}


def as_columns(
    form: Form, sessions: Sequence[str], raws: Sequence[bytes], wanted: Wanted
) -> dict[str, list[Any]]:
    """Return a list for each field that any of the estimates has, with None where one lacks it."""
    by_field, corrections = read_columns(form, sessions, raws, wanted)
    columns = {name: list(values) for name, values in by_field.items()}
    for name in columns.keys() & Estimate.__optional_keys__:
        columns[name] = [None if value is ABSENT else value for value in columns[name]]
    for row, fields in corrections.items():
        for name, value in fields.items():
            if name not in columns and value is not ABSENT:
                columns[name] = [None] * len(raws)
            if name in columns:
                columns[name][row] = None if value is ABSENT else value
    return columns
