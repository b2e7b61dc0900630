"""Parses and checks the query parameters of a forecast or a history."""

import math
import re
from collections.abc import Sequence

from prokf.errors import Invalid
from prokf.spec.base import seconds, show

MAX_LEVELS = 16


def parse_numbers(texts: Sequence[str], name: str) -> list[float]:
    """Parse the parameter `name`, each of whose texts is a number or several with commas."""
    try:
        found = [float(part) for text in texts for part in text.split(",")]
    except ValueError:
        found = [math.nan]
    if not all(map(math.isfinite, found)):
        raise Invalid(f"{name}: got {show(texts)}, expected finite numbers")
    return found


def parse_horizons(texts: Sequence[str]) -> list[float]:
    """Parse `dt`, which says how far ahead each forecast looks."""
    found = parse_numbers(texts, "dt")
    if min(found) < 0:
        raise Invalid(f"dt: got {min(found)}, expected 0 or more")
    return found


def parse_levels(texts: Sequence[str]) -> list[float]:
    """Parse `levels`, the chances with which the intervals are to hold the next reading."""
    found = parse_numbers(texts, "levels")
    if len(found) > MAX_LEVELS:
        raise Invalid(f"levels: got {len(found)}, the limit is {MAX_LEVELS}")
    if wrong := [level for level in found if not 1e-6 <= level <= 1 - 1e-9]:
        raise Invalid(f"levels: got {wrong[0]}, expected a chance between 0 and 1, such as 0.95")
    return found


def parse_time_range(since: str | None, until: str | None) -> tuple[float, float]:
    """Parse a range of time into seconds. An end that is not given is infinite."""
    return (
        -math.inf if since is None else _parse_time(since, "since"),
        math.inf if until is None else _parse_time(until, "until"),
    )


def _parse_time(text: str, name: str) -> float:
    try:
        time = float(text)
    except ValueError:
        # An unescaped + in a query arrives as a space.
        return seconds(re.sub(r"(:\d\d(\.\d+)?) (\d\d(:?\d\d)?)$", r"\1+\3", text[:64]), name)
    if not math.isfinite(time):
        raise Invalid(f"{name}: got {show(text)}, expected a number of seconds or ISO 8601")
    return time
