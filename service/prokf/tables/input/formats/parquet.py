"""Parquet and GeoParquet."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from prokf.errors import Invalid, TooLarge
from prokf.tables.input.formats.archives import MOST_BYTES, MOST_RATIO
from prokf.tables.input.geometry import with_geometry
from prokf.tables.input.table import MOST_CELLS, Table, from_arrays

MOST_UNPACKED = 4 * 2**30
BATCH_BYTES = 64 * 2**20


def read_parquet(raw: bytes) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        allowed = min(MOST_UNPACKED, max(MOST_BYTES, MOST_RATIO * len(raw)))
        coded = _checked(file, allowed)
        # As dictionaries, repeated texts can be measured before they are spelt out.
        arrow = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=coded).read()
        _check_size(sum(_size(part) for column in arrow.columns for part in column.chunks), allowed)
        flat = arrow
        while any(pa.types.is_struct(kind) for kind in flat.schema.types):
            flat = flat.flatten()
        table = from_arrays(zip(flat.column_names, flat.columns, strict=True))
    except (pa.ArrowException, OSError) as error:
        raise Invalid(f"expected Parquet, but {str(error)[:200]}") from None
    return with_geometry(table, (file.metadata.metadata or {}).get(b"geo"))


def _checked(file: Any, allowed: int) -> list[str]:
    """Checks all that can be known unread, and gives the columns to read as dictionaries."""
    about, coded, size = file.metadata, [], 0
    groups = [about.row_group(k) for k in range(about.num_row_groups)]
    chunks = [[group.column(k) for group in groups] for k in range(about.num_columns)]
    if sum(chunk.num_values for column in chunks for chunk in column) > MOST_CELLS:
        raise TooLarge(f"the limit is {MOST_CELLS:,} cells; load a part and call prokf.filter")
    _check_size(sum(group.total_byte_size for group in groups), allowed)
    for column, parts in zip(file.schema, chunks, strict=True):
        if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
            size += column.length * sum(part.num_values for part in parts)
        elif any("DELTA" in name for part in parts for name in part.encodings):
            if column.physical_type == "BYTE_ARRAY":
                # Each text may repeat the one before, and none is longer than its chunk.
                rows = BATCH_BYTES // max(part.total_uncompressed_size for part in parts) + 1
                for batch in file.iter_batches(min(rows, 2**16), columns=[column.path]):
                    _check_size(size := size + batch.nbytes, allowed)
        elif column.physical_type == "BYTE_ARRAY":
            coded.append(column.path)
    _check_size(size, allowed)
    return coded


def _size(cells: pa.Array) -> int:
    """In bytes, once its dictionaries are spelt out."""
    if pa.types.is_dictionary(cells.type):
        is_text = pa.types.is_string(cells.type.value_type) or cells.type.value_type == pa.binary()
        lengths = pc.binary_length(cells.dictionary).take(cells.indices) if is_text else None
        return int(pc.sum(lengths).as_py() or 0) if is_text else 0
    if pa.types.is_struct(cells.type):
        return sum(map(_size, cells.flatten()))
    return _size(cells.values) if pa.types.is_nested(cells.type) else 0


def _check_size(size: int, allowed: int) -> None:
    if size > allowed:
        raise TooLarge(
            f"it unpacks to over {allowed // 2**20:,} MiB; the limit is {MOST_RATIO} times its "
            f"size, and {MOST_UNPACKED // 2**30} GiB. Load a part and call prokf.filter"
        )
