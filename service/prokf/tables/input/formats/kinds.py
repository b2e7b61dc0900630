"""Logs that mix kinds of row, each starting with its kind: `Fix,…` among `Raw,…`."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from prokf.errors import Invalid
from prokf.tables.input.formats.header import Header, Row, is_data
from prokf.tables.input.names import LATITUDE, is_familiar, rank
from prokf.tables.input.table import is_missing
from prokf.tables.notes import WARNING, Note

_TAG = re.compile(r"[$@]?[A-Za-z]\w{0,23}")


class Kind(NamedTuple):
    rows: int
    width: int
    names: list[str]
    """Of the cells after the tag. Empty if no line declares them."""


def is_mixed(top: Sequence[Row], has_named_values: bool) -> bool:
    """Whether a line names some kind's columns; or with no header, kinds differ in width.

    Columns that the user names by number are those of all rows.
    """
    kinds = kinds_in(top)
    if any(map(is_familiar, (name for kind in kinds.values() for name in kind.names))):
        return True
    widths = {kind.width for kind in kinds.values() if kind.rows > 2}
    is_ragged = len({(cells[0], len(cells)) for _, cells in top}) > 1.2 * len(kinds)
    has_header = any(len(cells) > 2 and not is_data(cells) for _, cells in top[:10])
    return len(widths) > 1 and not is_ragged and not has_header and not has_named_values


def kinds_in(rows: Sequence[Row]) -> dict[str, Kind]:
    """Empty unless nearly all rows start with a tag."""
    groups: dict[str, list[int]] = defaultdict(list)
    body = [k for k, (_, cells) in enumerate(rows) if not cells[0].startswith("#")]
    for index in body:
        groups[rows[index][1][0]].append(index)
    groups = {tag: found for tag, found in groups.items() if _TAG.fullmatch(tag)}
    if sum(map(len, groups.values())) < 0.9 * len(body) or len(groups) > 200:
        return {}
    kinds = {}
    for tag, found in groups.items():
        first = next((k for k in found[:3] if is_data(rows[k][1])), None)
        if first is not None:
            width = Counter(len(rows[k][1]) for k in found).most_common(1)[0][0]
            above = (cells for _, cells in rows[: min(first, 2000)])
            names = next(filter(None, (_declared(cells, tag, width) for cells in above)), [])
            kinds[tag] = Kind(len(found), width, names)
    return kinds


def _declared(cells: list[str], tag: str, width: int) -> list[str]:
    """The names in `# Fix,lat,lon`, `$COL,GNSS,lat,lon` or `FMT,130,GPS,LL,lat,lon`."""
    marks = [cell.lstrip("#$@! ").casefold() for cell in cells[: max(len(cells) - width + 1, 2)]]
    if (own := tag.lstrip("$@").casefold()) not in marks:
        return []
    if (at := marks.index(own)) == 0 or (at == 1 and not cells[0][:1].isalnum() and cells[0]):
        names = cells[at + 1 :]
    else:
        names = cells[len(cells) - width + 1 :] if at <= len(cells) - width else []
    while names and not names[-1]:
        names.pop()
    return [] if is_data(names) or any(map(is_missing, names)) else names


def one_kind(rows: Sequence[Row], given: str | None, note: Note) -> tuple[Header, list[Row]]:
    """The kind that is given; else the one with places; else the commonest."""

    def preference(tag: str) -> tuple[bool, bool, int]:
        names = kinds[tag].names
        return any(rank(name, LATITUDE) is not None for name in names), bool(names), kinds[tag].rows

    kinds = kinds_in(rows)
    tag = given or max(kinds, key=preference, default="")
    if tag not in kinds:
        raise Invalid(f"--sheet: got {given!r}, expected one of the kinds of row {list(kinds)}")
    # With no names, the tags could be ids whose rows happen to differ.
    doubt = "" if given or kinds[tag].names else WARNING
    note(f"{doubt}the rows are those of kind {tag!r}, of {list(kinds)[:20]} (--sheet)")
    _, width, names = kinds[tag]
    names = ["kind", *names, *(f"column {k}" for k in range(len(names) + 2, width + 1))]
    return Header(names, [tag, *names[1:]], 0), [row for row in rows if row[1][0] == tag]
