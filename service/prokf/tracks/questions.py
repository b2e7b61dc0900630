"""What a forecast or a history is asked for, from the text of a query, and checked."""

import math
import re
from collections.abc import Sequence

from prokf.errors import Invalid
from prokf.spec.base import seconds, show


def numbers(texts: Sequence[str], name: str) -> list[float]:
    """Each text is a number, or several with commas."""
    try:
        found = [float(part) for text in texts for part in text.split(",")]
    except ValueError:
        found = [math.nan]
    if not all(map(math.isfinite, found)):
        raise Invalid(f"{name}: got {show(texts)}, expected finite numbers")
    return found


def horizons(texts: Sequence[str]) -> list[float]:
    """How far ahead to look."""
    if min(found := numbers(texts, "dt")) < 0:
        raise Invalid(f"dt: got {min(found)}, expected 0 or more")
    return found


def span(since: str | None, until: str | None) -> tuple[float, float]:
    """A range of time in seconds, open at an end that is not given."""
    return (
        -math.inf if since is None else _time(since, "since"),
        math.inf if until is None else _time(until, "until"),
    )


def _time(text: str, name: str) -> float:
    try:
        time = float(text)
    except ValueError:
        # An unescaped + in a query arrives as a space.
        return seconds(re.sub(r"(:\d\d(\.\d+)?) (\d\d(:?\d\d)?)$", r"\1+\3", text[:64]), name)
    if not math.isfinite(time):
        raise Invalid(f"{name}: got {show(text)}, expected a number of seconds or ISO 8601")
    return time
