"""Lines of `name=value`, as logfmt and InfluxDB's line protocol have them."""

import re
from collections.abc import Iterator

from prokf.tables.input.dates import is_moment
from prokf.tables.input.formats.delimited import lines_of
from prokf.tables.input.table import Record, Table, from_records
from prokf.tables.notes import Note, listed

_PAIR = re.compile(r'(?<![^\s,;&])([^\W\d][\w.-]*)=(?:"([^"]*)"|([^\s,;&]*))')


def has_pairs(text: str) -> bool:
    """Whether nearly all lines have pairs, and little else."""
    lines = [line for line in text[:5000].splitlines() if line.strip() and line[0] != "#"]
    others = [re.findall(r"[^\s,;&]+", _PAIR.sub(" ", line)) for line in lines]
    counts = zip((len(_PAIR.findall(line)) for line in lines), map(len, others), strict=True)
    is_first = bool(lines and _PAIR.search(lines[0]))
    return is_first and sum(0 < own >= other - 2 for own, other in counts) > 0.8 * len(lines)


def read_pairs(text: str, note: Note) -> Table:
    numbers, skipped = list[int](), list[int]()

    def records() -> Iterator[Record]:
        for number, line in enumerate(lines_of(text), 1):
            pairs = {k: quoted or plain for k, quoted, plain in _PAIR.findall(line)}
            if pairs and line[0] != "#":
                numbers.append(number)
                whole = {k: re.sub(r"^(-?\d+)i$", r"\1", cell) for k, cell in pairs.items()}
                yield stamp_of(re.sub("[,;&](?!\\d)", " ", _PAIR.sub(" ", line))) | whole
            elif line.strip():
                skipped.append(number)

    table = from_records(records(), numbers)
    if skipped:
        note(f"skipped {listed(skipped)}: no name=value there")
    return table


def stamp_of(text: str) -> Record:
    """What a logger or a broker put around a record: a time, and a topic."""
    words = re.sub(r"[\[\]]", " ", text).split()
    words = words[::-1] if len(words) == 2 and words[1].isdigit() else words
    count = next((k for k in (2, 1) if is_moment(" ".join(words[:k]))), 0)
    # So named, it gives way to a time of the record's own.
    parts = {"received": " ".join(words[:count]), "topic": " ".join(words[count:])}
    return {name: part for name, part in parts.items() if part}
