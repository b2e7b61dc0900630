"""Any input as named Arrow columns."""

import re
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.errors import TooLarge

MISSING = (
    r"|na|n/a|n\.a\.|-?nan|nat|<na>|\\n|null|none|nil|missing|unavailable|unknown|undefined|"
    r"no ?data|(?-i:MM)|[-–—?.*]+|#[a-z/0!?]+"
)
_MISSING = re.compile(MISSING, re.I)
SAMPLE_CELLS = 60
MOST_CELLS = 200_000_000
MOST_FIELDS = 2000
MOST_CHARACTERS = 2**30
_ODD_SPACE, _NO_WIDTH = "[\u00a0\u2007\u202f]", "[\u200b\u2060\ufeff]"

Record = dict[str, str]

# Where a program bars pandas with a None in sys.modules, Arrow's first look for it fails.
with suppress(AttributeError):
    pa.array([])


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True)
    return found.to_numpy(zero_copy_only=False)


def as_array(values: Any) -> pa.Array:
    """In one piece, and in the plainest Arrow type. Values of mixed types become text."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            values = pa.array([None if value is None else str(value) for value in values])
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if pa.types.is_dictionary(values.type):
        return as_array(values.dictionary).take(values.indices)
    is_text = values.type in (pa.large_string(), pa.string_view(), pa.null())
    return values.cast(pa.string()) if is_text else values


def iso_times(moments: np.ndarray, zone: str = "UTC") -> pa.Array:
    """ISO 8601, with no more digits than the finest of them needs."""
    known = ~np.isnat(moments)
    unit: Any = next(
        unit
        for unit in ("s", "ms", "us", "ns")
        if unit == "ns" or (moments.astype(f"datetime64[{unit}]") == moments)[known].all()
    )
    cells = pa.array(moments.astype(f"datetime64[{unit}]"), mask=~known).cast(pa.string())
    cells = pc.replace_substring(cells, " ", "T")
    return pc.binary_join_element_wise(cells, "Z" if zone else "", "").fill_null("")


@dataclass(eq=False)
class Column:
    name: str
    cells: pa.Array
    is_typed: bool = False
    """Whether the source has types, so that text in it was meant as text."""

    @property
    def is_text(self) -> bool:
        return bool(self.cells.type == pa.string())

    @property
    def is_number(self) -> bool:
        kind, types = self.cells.type, pa.types
        return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))

    @cached_property
    def text(self) -> pa.Array:
        """Blank where there is no value."""
        return _as_text(self.cells)

    @cached_property
    def sample(self) -> list[str]:
        """Some cells that are not missing, from all over the column."""
        for count in (SAMPLE_CELLS, 200 * SAMPLE_CELLS):
            rows = np.linspace(0, len(self.cells) - 1, min(count, len(self.cells))).astype(int)
            cells = _as_text(self.cells.take(rows))
            found = cells.filter(~matches(cells, MISSING)).to_pylist()
            if 2 * len(found) >= SAMPLE_CELLS or count >= len(self.cells):
                break
        else:
            found = found or self.text.filter(~matches(self.text, MISSING))[:1000].to_pylist()
        return found[:: max(len(found) // SAMPLE_CELLS, 1)]

    def mostly(self, test: Callable[[str], Any]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.sample) > len(self.sample)

    def at(self, rows: np.ndarray) -> "Column":
        return Column(self.name, self.cells.take(rows), self.is_typed)

    @cached_property
    def codes(self) -> np.ndarray:
        """A number per row, equal where the cells are, counting up as new ones appear."""
        is_plain = pa.types.is_integer(self.cells.type) or pa.types.is_timestamp(self.cells.type)
        cells = self.cells if is_plain else self.text
        coded = pc.dictionary_encode(cells, null_encoding="encode")
        if is_plain:
            return np.asarray(coded.indices)
        # Cells that look the same are the same.
        plain = pc.replace_substring_regex(coded.dictionary, _ODD_SPACE, " ")
        plain = pc.utf8_trim_whitespace(pc.replace_substring_regex(plain, _NO_WIDTH, ""))
        return np.asarray(pc.dictionary_encode(plain).indices)[np.asarray(coded.indices)]


def _as_text(cells: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(cells.type):
        return iso_times(cells.to_numpy(zero_copy_only=False), cells.type.tz)
    if pa.types.is_floating(cells.type):
        numbers = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        cells = pc.if_else(np.isnan(numbers), None, cells)
        # Arrow would write a large id or time with an exponent.
        whole = (np.abs(numbers) < 2**63) & (numbers == np.trunc(numbers))
        digits = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        return pc.if_else(whole, digits, cells.cast(pa.string())).fill_null("")
    try:
        text = cells.cast(pa.string())
    except pa.ArrowException:
        shown = (x.hex() if isinstance(x, bytes) else x for x in cells.to_pylist())
        text = pa.array(["" if x is None else str(x) for x in shown], pa.string())
    return text.fill_null("") if text.null_count else text


@dataclass
class Table:
    columns: list[Column]
    lines: np.ndarray
    """Where each row is in the source: its line, or the number of its point."""
    delimiter: str = ""
    roles: dict[str, str] = field(default_factory=dict)
    """The columns that the format itself names, as a user would: {"lat": "lat", "id": "none"}."""
    gpx: Any = None
    """What a GPX source holds besides its columns."""
    geometry: Any = None
    """The points of a GeoDataFrame or of GeoParquet."""
    inherited: set[str] = field(default_factory=set)
    """Columns that describe a whole list of records, and so hold no readings."""

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def find(self, name: str) -> Column | None:
        return next((column for column in self.columns if column.name == name), None)

    def without_lone_segment(self) -> "Table":
        if (segment := self.find("segment")) and segment.text.unique().to_pylist() == ["1"]:
            self.columns.remove(segment)
        return self


def from_arrays(arrays: Iterable[tuple[str, Any]], first_line: int = 1) -> Table:
    columns = [Column(name, as_array(values), True) for name, values in arrays]
    return Table(columns, first_line + np.arange(len(columns[0].cells) if columns else 0))


def from_records(
    records: Iterable[Mapping[str, str]], lines: Sequence[int] | None = None, **roles: str
) -> Table:
    """A column for each key of any record. `lines` may still be filling as `records` runs."""
    # Only the cells that are there are held, so a sparse table is refused before it is filled in.
    cells: dict[str, tuple[list[str], array[int]]] = {}
    count = 0
    for count, record in enumerate(records, 1):
        for name, cell in record.items():
            texts, rows = cells.get(name) or cells.setdefault(name, ([], array("i")))
            texts.append(cell)
            rows.append(count - 1)
        if len(cells) > MOST_FIELDS or count * len(cells) > MOST_CELLS:
            raise TooLarge(
                f"got {len(cells):,} fields in {count:,} records; the limits are "
                f"{MOST_FIELDS:,} fields and {MOST_CELLS:,} cells"
            )
    # Each point of a line repeats what was said once of the whole.
    if sum(sum(map(len, texts)) for texts, _ in cells.values()) > MOST_CHARACTERS:
        raise TooLarge(f"its cells hold over {MOST_CHARACTERS:,} characters, which is the limit")
    columns = []
    for name, (texts, rows) in cells.items():
        places = np.full(count, len(texts))
        places[rows] = np.arange(len(texts))
        columns.append(Column(name, _text_array([*texts, ""]).take(places)))
    roles = {role: name if name in cells else "none" for role, name in roles.items()}
    return Table(columns, np.arange(1, count + 1) if lines is None else np.array(lines), "", roles)


def flatten(value: Any, name: str = "", into: Record | None = None) -> Record:
    """JSON as cells, with nested keys joined by dots."""
    into = {} if into is None else into
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            flatten(item, f"{name}.{key}" if name else str(key), into)
    else:
        into[name] = "" if value is None else str(value).strip()
    return into


def as_cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return str(value).strip()


def _text_array(cells: list[str]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:  # JSON can spell half of a surrogate pair
        return pa.array([cell.encode(errors="replace").decode() for cell in cells], pa.string())
