"""What a run tells its user: each choice that it made, and each doubt that it has."""

from collections.abc import Callable, Sequence
from typing import Any

Note = Callable[[str], None]
WARNING = "warning: "
"""Starts a note that says the result may be wrong."""


def silent(message: str) -> None:
    pass


def listed(lines: Sequence[int] | Any) -> str:
    shown = ", ".join(map(str, lines[:5]))
    if len(lines) == 1:
        return f"line {shown}"
    return f"lines {shown}" + (f" and {len(lines) - 5:,} more" if len(lines) > 5 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
