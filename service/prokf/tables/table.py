"""Any input file as named columns of text."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

SAMPLE_ROWS = 2000
TEXT = np.dtypes.StringDType()

Row = tuple[int, Sequence[str]]
"""A line number, and one stripped cell per column."""
Note = Callable[[str], None]


def note_to_stderr(message: str) -> None:
    print(f"prokf: {message}", file=sys.stderr)


def listed(lines: Sequence[int] | np.ndarray) -> str:
    shown = ", ".join(map(str, lines[:5]))
    if len(lines) == 1:
        return f"line {shown}"
    return f"lines {shown}" + (f" and {len(lines) - 5} more" if len(lines) > 5 else "")


@dataclass
class Table:
    names: list[str]
    rows: Iterator[Row]
    delimiter: str = ""

    def __post_init__(self) -> None:
        head = list(islice(self.rows, SAMPLE_ROWS))
        self.rows = chain(head, self.rows)
        self.samples = [[row[k] for _, row in head] for k in range(len(self.names))]
        self.is_empty = not head

    def read(self, wanted: Sequence[int]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Line numbers and the wanted columns, in arrays, which take far less room than lists."""
        lines = []
        parts: dict[int, list[np.ndarray]] = {index: [] for index in wanted}
        while chunk := list(islice(self.rows, 20_000)):
            lines.append(np.array([line for line, _ in chunk]))
            for index, column in parts.items():
                column.append(np.array([row[index] for _, row in chunk], TEXT))
        return np.concatenate(lines), {k: np.concatenate(parts.pop(k)) for k in list(parts)}
