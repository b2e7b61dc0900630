"""Which columns tell tracks apart: an id repeats, and makes each track's motion plausible."""

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.tables.inference.columns.places import metres_between
from prokf.tables.inference.columns.selection import JUDGED_ROWS
from prokf.tables.input import names
from prokf.tables.input.dates import looks_like_time
from prokf.tables.input.numbers import is_numeric
from prokf.tables.input.table import Column

SURE = names.vocabulary(names.THINGS)
REGISTERED = {"mmsi", "icao24", "imo"}
ID_WORDS = names.vocabulary(names.ID_WORDS)
PREFERENCE = " ".join((names.THINGS, "id", names.JOURNEYS, names.LABELS))
OF_A_FIX = names.vocabulary(
    "accuracy acc hacc vacc precision error hdop vdop pdop dop satellites sats quality fix "
    "provider speed altitude alt ele elevation battery batt"
)
"""These go with where a thing is, so they can seem to tell things apart."""


class Claim(IntEnum):
    """How firmly a name says that its column is a track's id."""

    THING = 0  # mmsi, vehicle_id
    ID = 1  # id, trip_id
    LABEL = 2  # name, tag, route_id
    NONE = 3


class Split(NamedTuple):
    """What the rows look like, in time order, within the groups that some columns make."""

    groups: int
    typical_step: float
    mean_step: float
    ties: float
    """The share of rows that have the time of the one before."""
    changes: int
    """How often the group changes as time goes on."""
    is_broken: bool
    """Whether those changes come with a pause, or there is no time to tell by."""


def claim_of(name: str) -> Claim:
    if re.search(r"\.\d+\.|%", name):  # of an item in a record's list, or a share such as %user
        return Claim.NONE
    words = names.main_words(name)
    words = ("callsign",) if words == ("call", "sign") else words
    own = [word for word in words if word not in ID_WORDS]
    is_id = bool(words) and words[-1] in ("id", "identifier", "uuid", "serial")
    if own and (set(own) <= SURE or (own[-1] in SURE and is_id)):
        return Claim.THING
    if words == ("id",) or (own and set(own) <= names.vocabulary(names.JOURNEYS)):
        return Claim.ID
    if is_id and own and own[-1] in names.vocabulary(names.LABELS):
        return Claim.ID
    if is_id or words == ("name",) or (own and set(own) <= names.vocabulary(names.LABELS)):
        return Claim.LABEL
    return Claim.NONE


class Judge:
    def __init__(
        self, times: np.ndarray, readings: dict[Column, np.ndarray], is_place: bool
    ) -> None:
        """`times` and `readings` are those of the judged rows."""
        self._is_timed = bool(np.isfinite(times).any())
        self._times = times if self._is_timed else np.arange(len(times), dtype=float)
        self._readings, self._is_place = readings, is_place

    def split(self, codes: np.ndarray, without: Column | None = None) -> Split:
        others = [values for column, values in self._readings.items() if column is not without]
        points = np.column_stack(others or [np.zeros(len(codes))])
        is_read = np.isfinite(points).all(1) if self._is_place else np.isfinite(points).any(1)
        rows = np.flatnonzero(np.isfinite(self._times) & is_read)
        rows = rows[np.argsort(self._times[rows], kind="stable")]
        gaps = np.diff(self._times[rows])
        changes = len(pauses := gaps[np.diff(codes[rows]) != 0])
        is_broken = not self._is_timed or bool(changes and np.median(pauses) > 3 * np.median(gaps))
        rows = rows[np.argsort(codes[rows], kind="stable")]
        same = np.diff(codes[rows]) == 0
        groups = int(codes.max()) + 1
        if not same.any():
            return Split(groups, np.nan, np.nan, 0.0, changes, is_broken)
        if self._is_place:
            steps, floor = metres_between(points[rows])[same], 1.0
        else:
            spread = np.ma.masked_invalid(points).std(0).filled(0)
            scaled = np.abs(np.diff(points[rows], axis=0)) / np.where(spread > 0, spread, 1)
            steps, floor = np.nan_to_num(scaled).max(1)[same], 0.01
        ties = float(np.mean(np.diff(self._times[rows])[same] == 0))
        typical = float(np.exp(np.log(steps + floor).mean()))
        return Split(groups, typical, float(steps.mean() + floor), ties, changes, is_broken)

    def is_scattered(self) -> bool:
        """Whether the places, in time order, hop about in a way that no one thing could."""
        points = np.column_stack(list(self._readings.values()))
        rows = np.flatnonzero(np.isfinite(self._times) & np.isfinite(points).all(1))
        if not self._is_place or len(rows) < 3:
            return False
        rows = rows[np.argsort(self._times[rows], kind="stable")]
        steps, gaps = metres_between(points[rows]), np.diff(self._times[rows])
        detours = metres_between(points[rows[::2]])
        # An orbit is fast, but goes twice as far in two steps.
        is_erratic = np.median(detours) < 1.6 * np.median(steps)
        is_fast = np.mean(steps > 400 * gaps + 1000) > 0.5
        return bool(is_fast and (is_erratic or np.median(gaps) == 0))


def whole_groups(free: Sequence[Column], rows: np.ndarray) -> np.ndarray:
    """Rows to judge ids by. In a large fleet, stretches of the table hold few repeats of any."""
    for column in sorted(free, key=lambda column: claim_of(column.name)):
        count, is_named = len(column.cells), claim_of(column.name) < Claim.NONE
        if count == len(rows) or not _could_label(column) or (not is_named and is_numeric(column)):
            continue
        if column.at(rows).codes.max() > len(rows) / 4:
            sizes = np.bincount(column.codes)
            if len(sizes) <= 0.7 * count:
                groups = max(np.searchsorted(sizes.cumsum(), JUDGED_ROWS), 2)
                return np.flatnonzero(column.codes < groups)
    return rows


def choose_id(
    free: Sequence[Column], rows: np.ndarray, judge: Judge, is_place: bool
) -> list[Column]:
    count, merged = len(rows), np.zeros(len(rows), np.int32)
    free = [column for column in free if not (is_place and _describes_a_fix(column.name))]
    samples = {column: column.at(rows) for column in free if _could_label(column)}
    claims = {column: claim_of(column.name) for column in samples}
    splits = {column: judge.split(sample.codes, column) for column, sample in samples.items()}

    def separates(column: Column, split: Split, before: Split) -> bool:
        if not before.groups < split.groups <= 0.7 * count:
            return False
        is_no_worse = claims[column] < Claim.NONE or split.mean_step < 1.2 * before.mean_step
        unties = before.ties > 0.2 and split.ties < 0.25 * before.ties and is_no_worse
        if claims[column] == Claim.NONE and not is_place and is_numeric(column):
            # Rows with one rounded reading also agree on the readings that go with it.
            return unties and split.groups <= max(100, count / 50) and split.ties < 0.02
        # Any stretches of one track have shorter steps than the gaps between them.
        is_apart = claims[column] < Claim.NONE or split.changes >= split.groups
        return unties or (is_apart and split.typical_step < 0.3 * before.typical_step)

    def is_id(column: Column) -> bool:
        claim, split = claims[column], splits[column]
        whole = judge.split(merged, column)
        is_text = not is_numeric(column)
        if split.groups > max(0.7 * count, 2):
            # Nearly a track for each row: a snapshot of many things, or the rows' own numbers.
            repeats = split.groups < count and (claim == Claim.THING or count < 20)
            is_sure = claim <= Claim.ID and (repeats or (whole.ties > 0.9 and not is_place))
            is_sure |= claim == Claim.THING and bool(
                REGISTERED & set(names.main_words(column.name))
            )
            return is_sure or (claim < Claim.NONE and judge.is_scattered())
        if claim <= Claim.ID or separates(column, split, whole):
            return True
        if claim == Claim.NONE or not (is_text or ID_WORDS & set(names.main_words(column.name))):
            return False
        # One after another, or at least no worse apart. A mark on some of one track's rows is.
        is_label = names.rank(column.name, names.LABELS) is not None
        is_in_turn = split.changes < split.groups <= max(count / 5, 1)
        # The next stop's id also changes in turn, along one unbroken track.
        is_in_turn &= split.groups == 1 or split.is_broken or is_label
        is_no_worse = split.mean_step < (0.8 if is_place else 1.1) * whole.mean_step
        return is_in_turn or is_no_worse

    def preference(column: Column) -> tuple[bool, int, bool, int]:
        place, claim = names.rank(column.name, PREFERENCE), claims[column]
        is_idle = splits[column].groups == 1 and claim > Claim.ID
        return (
            is_idle,
            claim,
            claim == Claim.NONE and is_numeric(column),
            999 if place is None else place,
        )

    chosen = sorted(filter(is_id, samples), key=preference)
    if not chosen:
        return []
    best = chosen[0]
    for column in chosen[1:]:
        is_better = splits[column].typical_step < 0.5 * splits[best].typical_step
        # A column that is named as an id gives way to any other only if it leaves a muddle.
        if claims[best] <= Claim.ID and claims[column] == Claim.NONE:
            is_better &= splits[best].ties > 0.2 or splits[column].changes > 0.8 * count
        is_finer = splits[best].groups == 1 < splits[column].groups and claims[column] <= Claim.ID
        if is_finer or (is_better and splits[column].groups <= 0.7 * count):
            best = column
    # A table in long form may need two, such as the room and the quantity.
    for column in sorted(samples, key=preference):
        if column is not best and splits[best].ties > 0.2:
            both = judge.split(combined([samples[best], samples[column]]), column)
            if separates(column, both, splits[best]) and both.ties < 0.25 * splits[best].ties:
                is_enough = both.groups == splits[column].groups
                return [column] if is_enough else [best, column]
    return [best]


def combined(columns: Sequence[Column]) -> np.ndarray:
    """A number per row, equal where all the columns are, counting up as new ones appear."""
    codes = columns[0].codes
    for column in columns[1:]:
        pairs = codes.astype(np.int64) * (column.codes.max() + 1) + column.codes
        codes = Column("", pa.array(pairs)).codes
    return codes


def _describes_a_fix(name: str) -> bool:
    return claim_of(name) == Claim.NONE and bool(OF_A_FIX & set(names.main_words(name)))


def _could_label(column: Column) -> bool:
    if not column.sample or pa.types.is_temporal(column.cells.type):
        return False
    if pa.types.is_nested(column.cells.type):
        return False
    if claim_of(column.name) == Claim.NONE and column.mostly(looks_like_time):
        return False
    is_remark = claim_of(column.name) > Claim.ID and 2 * _blanks(column) > len(column.cells)
    return not is_remark and not column.mostly(_is_fraction)


def _blanks(column: Column) -> int:
    cells = column.cells
    return int(cells.null_count + (pc.sum(pc.equal(cells, "")).as_py() if column.is_text else 0))


def _is_fraction(cell: str) -> bool:
    is_grouped = re.fullmatch(r"\d{1,3}([.,]\d{3}){2,}", cell)
    return bool(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*([eE]-\d+)?", cell)) and not is_grouped
