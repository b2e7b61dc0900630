"""What the library tells its caller, in a program's words rather than a command's."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from prokf.errors import Refusal
from prokf.tables.notes import WARNING
from prokf.waiting import waiting

_ADVICE = re.compile(r"--([a-z-]+) ('[^']*'|none\b|dmy|mdy|ymd|[ds]\b|cp\d+|gb18030|big5)")


class Doubt(UserWarning):
    """The result may be wrong. The message says why, and which argument would settle it.

    To make it stop a pipeline:

    >>> warnings.simplefilter("error", Doubt)
    """


@dataclass(frozen=True)
class Choices:
    """What `choices` gives. Printed, it is a sentence on each choice.

    Attributes:
        time, id, lat, lon, values, accuracy: The columns in each role.
        tracks: How many there are.
        spec: The model, which `filter` and `Session` take for the same readings.
        notes: Those sentences.
    """

    time: list[str]
    id: list[str]
    lat: str | None
    lon: str | None
    values: list[str]
    accuracy: list[str]
    tracks: int
    spec: dict[str, Any]
    notes: list[str] = field(repr=False)

    def __str__(self) -> str:
        return "\n".join(self.notes)


@contextmanager
def reporting(has_lines: bool) -> Iterator[list[str]]:
    """Collects notes, and at the end warns of the doubts among them."""

    def reworded(text: str) -> str:
        text = _ADVICE.sub(lambda m: f"{m[1].replace('-', '_')}={m[2].strip(chr(39))!r}", text)
        text = re.sub(
            r"--([a-z][a-z-]*)(:?)", lambda m: m[1].replace("-", "_") + (m[2] or "="), text
        )
        text = re.sub(r"' (?=lon=)", "', ", text)
        return text if has_lines else re.sub(r"\bline(s? \d)", r"row\1", text)

    notes: list[str] = []
    try:
        with waiting("loading libraries and data"):
            yield notes
    except Refusal as refusal:
        raise type(refusal)(reworded(refusal.detail), **refusal.extensions) from None
    notes[:] = map(reworded, notes)
    for note in notes:
        if note.startswith(WARNING):
            warnings.warn(note.removeprefix(WARNING), Doubt, stacklevel=4)
