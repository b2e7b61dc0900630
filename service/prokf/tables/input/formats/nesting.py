"""Where the records are in nested JSON: the longest lists, and above all those with a time."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from prokf.errors import Invalid
from prokf.tables.input.dates import is_moment
from prokf.tables.input.formats.geojson import is_feature, point_of
from prokf.tables.input.names import LATITUDE, LONGITUDE, TIME, rank
from prokf.tables.input.numbers import looks_numeric
from prokf.tables.input.table import Record, Table, flatten
from prokf.tables.notes import Note, counted

Route = tuple[str, ...]
"""The dotted keys that lead from an item to a list in it, from each item of that to another…"""
SAMPLE = 100
WORTH = 10
"""A record with a time is worth so many without one, and likewise with a place."""
LONG_LIST = 16
"""A shorter one may be a vector, and belongs to its record."""
LABELS = ("name", "label", "type", "id")
_PAIR = re.compile(r"(geo:)?-?\d+\.\d+°?, ?-?\d+\.\d+°?")


def record_of(item: Any) -> Record:
    """An item's fields, with nested keys joined by dots."""
    if is_feature(item):
        return point_of(item, 1)
    if isinstance(item, list):
        item = {f"column {k}": cell for k, cell in enumerate(item, 1)}
    return flatten(item if isinstance(item, dict) else {"value": item})


def best_route(items: list[Any], is_envelope: bool = False) -> Route:
    """`is_envelope` says that the one item is a whole document, whose lists need no times."""
    return _best(items, is_envelope=is_envelope)[1]


def check_not_lists(table: Table) -> None:
    """A few records that are mostly long lists were not understood."""
    found = (re.match(rf"(.*?)\.{LONG_LIST}(\.|$)", name) for name in table.names)
    lists = list(dict.fromkeys(match[1] for match in found if match))
    if lists and len(table.lines) < LONG_LIST:
        raise Invalid(
            f"the numbers are in lists with no times, under {lists[:5]}; "
            "load the JSON and give them to prokf.filter as columns"
        )


class Descent:
    """Follows a route. A record also gets the fields of the items that hold it."""

    def __init__(self, route: Route, note: Note) -> None:
        self._route, self._note = route, note
        self._barren = 0
        self.inherited = set[str]()

    def records(self, item: Any, depth: int = 0) -> Iterator[Record]:
        if depth == len(self._route):
            yield record_of(item)
            return
        above, items = _own_fields(item), items_under(item, self._route[depth])
        self._barren += not items
        for inner in items:
            for record in self.records(inner, depth + 1):
                added = {"parent." * (name in record) + name: cell for name, cell in above.items()}
                self.inherited.update(added)
                yield record | added

    def finish(self, table: Table) -> Table:
        if self._barren:
            self._note(f"left out {counted(self._barren, 'object')} with no such records")
        table.inherited = self.inherited
        return table


def items_under(item: Any, keys: str) -> list[Any]:
    return next((items for path, items in _lists_in(item) if path == keys), [])


def joined(records: Iterable[Record], inherited: set[str]) -> list[Record]:
    """Lists of latitudes, longitudes and other quantities become one record for each time."""
    records = list(records)
    for label in sorted(inherited):
        kinds = list(dict.fromkeys(record.get(label, "") for record in records))
        lat, lon = (_among(kinds, known) for known in (LATITUDE, LONGITUDE))
        first = next((record for record in records if lat and record.get(label) == lat), {})
        time = next((name for name, cell in first.items() if _is_time(name, cell)), None)
        if lon and time and "value" in first:
            rows = {r.get(time): {time: r.get(time, "")} for r in records if r.get(label) == lat}
            for record in records:
                rows.get(record.get(time), {})[record.get(label, "")] = record.get("value", "")
            return list(rows.values())
    return records


def _among(names: Iterable[str], known: str) -> str | None:
    return next((name for name in names if rank(name, known) is not None), None)


def _is_time(name: str, cell: str) -> bool:
    return rank(name, TIME) is not None or is_moment(cell)


def _moment(fields: Record, is_rounded: bool) -> str:
    """Its times, perhaps to the second; or nothing if it has none."""
    cells = [cell for name, cell in fields.items() if _is_time(name, cell)]
    return "".join(c[: 10 if looks_numeric(c) else 19] if is_rounded else c for c in cells)


def _place(fields: Record) -> str:
    name = _among(fields, LATITUDE + " coordinates latlng")
    return fields[name] if name else next(filter(_PAIR.fullmatch, fields.values()), "")


def _best(
    items: list[Any], *, is_envelope: bool = False, has_time: bool = False, are_few: bool = False
) -> tuple[float, Route]:
    """The worth of the best route from these items.

    `has_time` says that they inherit one, and `are_few` that they come from short lists.
    """
    middle = max(len(items) // 2, SAMPLE // 2)
    sample = items[: SAMPLE // 2] + items[middle : middle + SAMPLE // 2]
    records = list(map(_own_fields, sample))
    read = [r for r in records if _place(r) or any(map(looks_numeric, r.values()))]
    # Only what changes counts: a message's gateways all have its time, and never move.
    moments = len({_moment(record, are_few) for record in read} - {""})
    places = len(set(map(_place, read)) - {""})
    places *= 4 * places > sum(map(bool, map(_place, read)))
    is_timed = any(_moment(record, False) for record in records)
    own = max(len(records) / WORTH, len(read), WORTH * moments, WORTH * places)
    own = max(own, WORTH**2 * places * (is_timed or has_time))

    inner: dict[str, list[Any]] = defaultdict(list)
    for item in sample:
        for path, found in _lists_in(item):
            inner[path] += found
    best: tuple[float, Route] = (0 if is_envelope else own, ())
    for path, found in inner.items():
        is_message = is_timed and not is_envelope
        are_few = is_message and len(found) < LONG_LIST * len(sample)
        worth, route = _best(found, has_time=is_message and not places, are_few=are_few)
        # Within a record, a plain list or one that tells little more is only more of its fields.
        is_series = worth > max(2 * len(found), 1.5 * own) and len(found[0]) > 1
        if worth > best[0] and (is_envelope or is_series or (route and worth > 1.5 * own)):
            best = worth, (path, *route)
    return best[0] * len(items) / max(len(sample), 1), best[1]


def _own_fields(item: Any) -> Record:
    def pruned(node: Any) -> Any:
        if isinstance(node, dict):
            return {} if _by_key(node) else {key: pruned(value) for key, value in node.items()}
        is_list = isinstance(node, list) and (len(node) > 3 or any(map(_is_nested, node)))
        return {} if is_list else node

    return record_of(list(map(pruned, item)) if isinstance(item, list) else pruned(item))


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def _lists_in(node: Any, path: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Lists of records in an object and the objects in it, however they are laid out."""
    if is_feature(node):
        node, path = node.get("properties"), path + "properties."
    if not isinstance(node, dict):
        return
    if keyed := _by_key(node):
        yield path + "*", keyed
        return
    for key, value in node.items():
        if isinstance(value, list) and value and _is_nested(value[0]):
            yield path + key, _with_names(value, key, node)
        yield from _lists_in(value, f"{path}{key}.")
    lists = dict(_columns_in(node, ""))
    if lengths := [len(column) for column in lists.values() if not _is_nested(column[0])]:
        columns = {name: column for name, column in lists.items() if len(column) == max(lengths)}
        rows = zip(*columns.values(), strict=True)
        yield path + "+".join(columns), [dict(zip(columns, row, strict=True)) for row in rows]


def _columns_in(node: Any, name: str) -> Iterator[tuple[str, list[Any]]]:
    """Lists of values, each named by its keys and by any label beside it."""
    if isinstance(node, dict):
        for key, value in node.items():
            is_idle = name and key in ("data", "values")
            yield from _columns_in(value, name if is_idle else f"{name}.{key}".lstrip("."))
    elif isinstance(node, list) and node and not any(isinstance(x, dict) for x in node[:SAMPLE]):
        yield name or "value", node
    elif isinstance(node, list) and len(node) < LONG_LIST:
        items = [item for item in node if isinstance(item, dict)]
        labels = [str(next((item[k] for k in LABELS if k in item), "")) for item in items]
        if len(set(labels)) == len(labels):
            for item, label in zip(items, labels, strict=True):
                yield from _columns_in(item, label)


def _with_names(rows: list[Any], key: str, holder: dict[str, Any]) -> list[Any]:
    """Rows that are lists take their names from a list beside them."""
    if not all(isinstance(row, list) for row in rows):
        return rows
    if key == "trace" and looks_numeric(start := str(holder.get("timestamp"))):
        # readsb and ADS-B Exchange name nothing, and count from the file's timestamp.
        names = ("time", "lat", "lon", "altitude (ft)", "speed (kt)", "course")
        rows = [[round(float(start) + float(row[0]), 3), *row[1:]] for row in rows if row]
        return [dict(zip(names, row, strict=False)) | {"icao": holder.get("icao")} for row in rows]
    for name, names in holder.items():
        is_header = re.search("col|name|head|field|key", name, re.I) and isinstance(names, list)
        if is_header and len(names) == len(rows[0]) and not any(map(_is_nested, names)):
            return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    return rows


def _by_key(node: dict[str, Any]) -> list[Any]:
    """The items of an object whose keys are data, such as times or vehicles. Else none."""
    if len(node) < 2:
        return []
    keys, values = list(node)[:SAMPLE], list(node.values())[:SAMPLE]
    if not any(map(_is_nested, values)):
        is_timed = all(is_moment(key) for key in keys)
        return [{"key": key, "value": value} for key, value in node.items()] if is_timed else []
    firsts = [value[0] if isinstance(value, list) and value else value for value in values]
    if not all(isinstance(first, dict) and first for first in firsts):
        return []
    if any(2 * len(first.keys() & firsts[0].keys()) <= len(firsts[0]) for first in firsts):
        return []
    if isinstance(values[0], list):
        label = "key" if is_moment(keys[0]) else "track"
        return [{label: key, "items": value} for key, value in node.items()]
    if not all(isinstance(value, dict) for value in node.values()):
        return []
    if all(key.isdigit() or is_moment(key) for key in list(firsts[0])[:SAMPLE]):
        # pandas writes an object for each column, by the rows' labels.
        return [{"index": k} | {name: node[name].get(k) for name in node} for k in firsts[0]]
    is_data = len(node) > 4 or all(re.search(r"\d", key) for key in keys)
    return [{"key": key} | value for key, value in node.items()] if is_data else []
