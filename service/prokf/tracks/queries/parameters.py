"""What a forecast or a history is asked for, from the text of a query, and checked."""

import math
import re
from collections.abc import Sequence

from prokf.errors import Invalid
from prokf.spec.base import seconds, show

MOST_LEVELS = 16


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


def levels(texts: Sequence[str]) -> list[float]:
    """The chances that intervals are to hold."""
    if len(found := numbers(texts, "levels")) > MOST_LEVELS:
        raise Invalid(f"levels: got {len(found)}, the limit is {MOST_LEVELS}")
    if wrong := [level for level in found if not 1e-6 <= level <= 1 - 1e-9]:
        raise Invalid(f"levels: got {wrong[0]}, expected a chance between 0 and 1, such as 0.95")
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
