"""CSV and Parquet."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prokf.tables.inference.recording import Recording
from prokf.tables.inference.results import Results
from prokf.tables.input.table import Column, matches
from prokf.tables.notes import Note
from prokf.tables.output.columns import as_arrow, estimate_columns, output_of

CHUNK_ROWS = 50_000
DIGITS = 12
_FORMULA = r"(?s)[=+\-@\t\r].*"
_HARMLESS = r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|-+"


def write_parquet(file: BinaryIO, recording: Recording, results: Results, note: Note) -> None:
    import pyarrow.parquet as pq

    pq.write_table(as_arrow(recording, output_of(recording, estimate_columns(results))), file)


def write_csv(
    file: BinaryIO,
    recording: Recording,
    results: Results,
    note: Note,
    delimiter: str = ",",
    header: bool = True,
) -> None:
    output = output_of(recording, estimate_columns(results))
    if header:
        names = _guarded(pa.array([column.name for column in output.columns]), delimiter)
        file.write(f"{delimiter.join(names.to_pylist())}\n".encode())
    for first in range(0, len(recording.lines), CHUNK_ROWS):
        labels, figures, others = (
            [column.cells.slice(first, CHUNK_ROWS) for column in group] for group in output
        )
        texts = [_guarded(Column("", cells).text, delimiter) for cells in (*labels, *others)]
        texts[len(labels) : len(labels)] = (_figures(cells, delimiter) for cells in figures)
        _write_rows(file, texts, delimiter)


def _write_rows(file: BinaryIO, texts: Sequence[pa.Array], delimiter: str) -> None:
    rows = pc.binary_join_element_wise(*texts, delimiter)
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")
    file.write(joined[0].as_buffer())
    file.write(b"\n")


def _figures(cells: pa.Array, delimiter: str) -> pa.Array:
    if pa.types.is_string(cells.type):
        return _guarded(cells.fill_null(""), delimiter)
    if pa.types.is_boolean(cells.type):
        return pc.if_else(cells, "1", "0").fill_null("")
    numbers = cells.to_numpy(zero_copy_only=False)
    with np.errstate(all="ignore"):
        decimals = DIGITS - 1 - np.floor(np.log10(np.abs(numbers)))
    # Powers of ten up to 1e22 are exact, so the quotient prints with no more digits.
    is_roundable = (decimals >= 0) & (decimals <= 22)
    scale = 10.0 ** np.where(is_roundable, decimals, 0)
    rounded = np.where(is_roundable, np.rint(numbers * scale) / scale, numbers)
    return pa.array(rounded, from_pandas=True).cast(pa.string()).fill_null("")


def _guarded(cells: pa.Array, delimiter: str) -> pa.Array:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    if (is_formula := matches(cells, _FORMULA)).any():
        is_formula = is_formula & ~matches(cells, _HARMLESS)
        cells = pc.if_else(is_formula, pc.binary_join_element_wise("'", cells, ""), cells)
    if (needs_quotes := matches(cells, f'(?s).*["\n\r{delimiter}].*')).any():
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
        cells = pc.if_else(needs_quotes, quoted, cells)
    return cells
