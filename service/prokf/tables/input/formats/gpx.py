"""GPX. All but the places is kept as XML too, so that a filtered copy loses nothing."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from prokf.tables.input.formats.xmltree import escape, leaves, quoteattr, tag_of, text_of, walk
from prokf.tables.input.table import Table, from_records
from prokf.tables.notes import Note, counted

OWN = "urn:prokf"
OLD = "urn:prokf:gpx10"
"""For what GPX 1.0 has and 1.1 lacks, such as a point's speed."""
ONLY_IN_OLD = ("speed", "course", "url", "urlname")
FIGURES = ("speed", "course", "east_std", "north_std", "surprising")


@dataclass
class GpxParts:
    prefixes: dict[str, str] = field(default_factory=dict)
    """By namespace."""
    before: list[str] = field(default_factory=list)
    """Metadata and waypoints."""
    after: list[str] = field(default_factory=list)
    tracks: dict[str, str] = field(default_factory=dict)
    """What each has besides its name and points."""
    routes: set[str] = field(default_factory=set)
    """The tracks that were routes."""
    segments: dict[int, str] = field(default_factory=dict)
    """Each one's extensions, by the row of its last point."""
    points: list[tuple[str, str]] = field(default_factory=list)
    """Each one's own elements, and the content of its extensions."""


class _Reader:
    def __init__(self) -> None:
        self.parts, self.declared = GpxParts(), {"http://www.w3.org/XML/1998/namespace": "xml"}
        self.waypoints: list[tuple[dict[str, str], tuple[str, str]]] = []

    def name(self, tag: str) -> str:
        space, _, local = tag.removeprefix("{").rpartition("}")
        if not space or space.rstrip("/").endswith(("topografix.com/GPX/1/0", "GPX/1/1")):
            return local
        if space not in self.parts.prefixes:
            prefix, taken = self.declared.get(space), {*self.parts.prefixes.values(), "prokf"}
            is_free = prefix and prefix not in taken
            prefix = "prokf" if space == OWN else prefix if is_free else f"x{len(taken)}"
            self.parts.prefixes[space] = prefix or ""
        return f"{self.parts.prefixes[space]}:{local}"

    def xml(self, element: Element) -> str:
        name = self.name(element.tag)
        attributes = "".join(f" {self.name(k)}={quoteattr(v)}" for k, v in element.items())
        content = "".join(map(self.xml, element)) if len(element) else escape(element.text or "")
        return f"<{name}{attributes}>{content}</{name}>"

    def children(self, element: Element, without: tuple[str, ...] = ()) -> tuple[str, str]:
        own, extensions = [], []
        for child in element:
            tag = tag_of(child)
            if tag == "extensions":
                earlier = [f"{{{OWN}}}{name}" for name in FIGURES]
                extensions += [self.xml(item) for item in child if item.tag not in earlier]
            elif tag in ONLY_IN_OLD or ":" in self.name(child.tag):
                child.tag = f"{{{OLD}}}{tag}" if tag in ONLY_IN_OLD else child.tag
                extensions.append(self.xml(child))
            elif tag not in without:
                own.append(self.xml(child))
        return "".join(own), "".join(extensions)

    def point(self, element: Element) -> tuple[dict[str, str], tuple[str, str]]:
        place = {"time": "", "lat": element.get("lat", ""), "lon": element.get("lon", "")}
        record = place | leaves(element, {}) | {k: place[k] for k in ("lat", "lon")}
        return record, self.children(element)

    def records(self, text: str) -> Iterator[dict[str, str]]:
        points: list[dict[str, str]] = []
        segment, seen, old = 1, Counter[str](), {}
        for path in walk(text, "GPX", self.declared):
            element, tag = path[-1], tag_of(path[-1])
            if tag in ("trkpt", "rtept"):
                record, rest = self.point(element)
                points.append(record | {"segment": str(segment)})
                self.parts.points.append(rest)
                path[-2].remove(element)
            elif tag == "trkseg":
                if points and points[-1]["segment"] == str(segment):
                    segment += 1
                    last = len(self.parts.points) - 1
                    self.parts.segments[last] = _joined(*self.children(element))
            elif len(path) != 2:
                continue
            elif tag in ("trk", "rte"):
                number = seen.total() + 1
                name = text_of(element.find("{*}name")) or f"track {number}"
                seen[name] += 1
                name = f"{name} ({number})" if seen[name] > 1 else name
                self.parts.tracks[name] = _joined(*self.children(element, ("name", "trkseg")))
                self.parts.routes.update([name] * (tag == "rte"))
                yield from ({"track": name} | point | {"track": name} for point in points)
                points, segment = [], 1
            elif tag == "wpt":
                self.waypoints.append(point := self.point(element))
                place = f"lat={quoteattr(point[0]['lat'])} lon={quoteattr(point[0]['lon'])}"
                self.parts.before.append(f"<wpt {place}>{_joined(*point[1])}</wpt>")
            elif tag == "metadata":
                self.parts.before.insert(0, self.xml(element))
            elif tag == "extensions":
                self.parts.after.append(self.xml(element))
            elif tag in ("name", "desc", "time", "keywords"):
                old[tag] = self.xml(element)
        if old and not any(part.startswith("<metadata") for part in self.parts.before[:1]):
            self.parts.before.insert(0, f"<metadata>{''.join(old.values())}</metadata>")


def _joined(own: str, extensions: str) -> str:
    return own + (f"<extensions>{extensions}</extensions>" if extensions else "")


def read_gpx(text: str, note: Note) -> Table:
    """A "line" is a point's number."""
    reader, roles = _Reader(), {"id": "track", "time": "time", "lat": "lat", "lon": "lon"}
    table = from_records(reader.records(text), None, **roles)
    parts, waypoints = reader.parts, reader.waypoints
    if not len(table.lines):
        table = from_records(({"track": "waypoints"} | row for row, _ in waypoints), None, **roles)
        parts.points = [rest for _, rest in waypoints]
        parts.before = [part for part in parts.before if not part.startswith("<wpt")]
    elif waypoints:
        note(f"not filtered: {counted(len(waypoints), 'waypoint')}, not part of a track")
    table.gpx = parts
    return table.without_lone_segment()
