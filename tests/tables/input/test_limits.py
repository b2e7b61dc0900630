"""Each stated limit refuses a small file that would take gigabytes, with little memory to spare."""

import gzip
import io
import json
import re
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tables.input.test_formats import workbook, zipped
from tests.tables.support import read

MIB = 2**20
LONG = "x" * 30_000
CAPPED = """
import json, resource, sys
from pathlib import Path
import pyarrow as pa, pyarrow.parquet, python_calamine
import prokf
pa.set_cpu_count(1), pa.set_io_thread_count(1)
prokf.read(Path(sys.argv[1]) / "warm.parquet")
used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 400 * 2**20,) * 2)
said = {}
for path in Path(sys.argv[1]).glob("*.bomb"):
    try:
        said[path.stem] = f"read {len(prokf.read(path))} rows"
    except Exception as error:
        said[path.stem] = f"{type(error).__name__}: {error}"
print(json.dumps(said))
"""


def parquet(cells, groups=1, **options):
    table = pa.table({"v": cells})
    with pq.ParquetWriter(buffer := io.BytesIO(), table.schema, **options) as writer:
        for _ in range(groups):
            writer.write_table(table)
    return buffer.getvalue()


def repeated(count=100_000):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [LONG])


def ods(rows, columns, text="1", blank_rows=1):
    content = (
        f'<table:table><table:table-row table:number-rows-repeated="{blank_rows}"/>'
        f'<table:table-row table:number-rows-repeated="{rows}"><table:table-cell '
        f'table:number-columns-repeated="{columns}" office:value-type="string">'
        f"<text:p>{text}</text:p></table:table-cell></table:table-row></table:table>"
    )
    return zipped(**{"content.xml": content})


def understated(method):
    """A ZIP that says its member has 1,000 bytes."""
    raw = zipped(method, **{"a.csv": bytes(30 * MIB)})
    return raw.replace(struct.pack("<I", 30 * MIB), struct.pack("<I", 1000))


def shared_texts(book):
    book.add_worksheet().write_column("A1", [LONG] * 30_000)


def line_with(properties):
    geometry = {"type": "LineString", "coordinates": [[0, 0]] * 40_000}
    return json.dumps({"type": "Feature", "geometry": geometry, "properties": properties})


BOMBS = {
    "gzip": (lambda: gzip.compress(bytes(8 * MIB)) * 100, "unpacks to over"),
    "zip": (lambda: zipped(**{"a.csv": bytes(20 * MIB)}), "unpacks to over 16 MiB"),
    "understated": (lambda: understated(zipfile.ZIP_BZIP2), "unpacks to over"),
    "layers": (lambda: gzip.compress(gzip.compress(gzip.compress(b"1"))), "2 deep"),
    "members": (lambda: zipped(**dict.fromkeys(map(str, range(10_001)), "")), "10,001 files"),
    "depth": (lambda: "<gpx>" + "<a>" * 1000, "nests too deeply"),
    "tags": (lambda: "<gpx><a>" + "<" * 20_000_000, "20,000,000 tags"),
    "far cell": (lambda: workbook(lambda b: b.add_worksheet().write("XFD1000000", 1)), "spans"),
    "shared texts": (lambda: workbook(shared_texts), "unpacks to over"),
    "ods extent": (lambda: ods(1, 1000, blank_rows=10**6), "spans over"),
    "ods cells": (lambda: ods(19_000, 1000), "unpacks to over"),
    "ods texts": (lambda: ods(1000, 100, LONG), "unpacks to over"),
    "ods spaces": (lambda: ods(1, 1, '<text:s text:c="2000000000"/>'), "unpacks to over"),
    "dictionary": (lambda: parquet(repeated(), store_schema=False), "unpacks to over 512 MiB"),
    "in a list": (
        lambda: parquet(pa.ListArray.from_arrays([0, 100_000], repeated()), store_schema=False),
        "unpacks to over 512 MiB",
    ),
    "prefixes": (
        lambda: parquet(
            [LONG] * 2000, 10, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY"
        ),
        "unpacks to over 512 MiB",
    ),
    "parquet cells": (lambda: parquet(pa.nulls(10**6), 201), "200,000,000 cells"),
    "short rows": (
        lambda: ",".join(f"v{k}" for k in range(500)) + "\n" + "1,2\n" * 500_000,
        "200,000,000 cells",
    ),
    "fields": (lambda: json.dumps([{f"v{k}": 1} for k in range(3000)]), "2,000 fields"),
    "sparse": (
        lambda: json.dumps([{f"v{k % 1990}": 1} for k in range(101_000)]),
        "200,000,000 cells",
    ),
    "inherited": (lambda: line_with({"remark": LONG}), "characters"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_limits_hold_under_a_cap(tmp_path):
    (tmp_path / "warm.parquet").write_bytes(parquet([1.0, 2.0]))
    for name, (make, _) in BOMBS.items():
        content = make()
        (tmp_path / f"{name}.bomb").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
    said = json.loads(subprocess.check_output([sys.executable, "-c", CAPPED, tmp_path]))
    wrong = {k: said[k] for k in BOMBS if not re.match(f"TooLarge: .*{BOMBS[k][1]}", said[k])}
    assert wrong == {}


def test_the_blanks_that_fill_an_ods_to_its_edges_do_not_count():
    def row(cell, repeats):
        blanks = '<table:table-cell table:number-columns-repeated="16383"/>'
        start = f'<table:table-row table:number-rows-repeated="{repeats}">'
        return f"{start}{cell}{blanks}</table:table-row>"

    number = '<table:table-cell office:value-type="float" office:value="1.5"/>'
    rows = row(number, 3) + row("", 10**6)
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest></manifest:manifest>",
        "content.xml": f'<table:table table:name="A">{rows}</table:table>',
    }
    assert read(zipped(**parts)).values.tolist() == [[1.5]] * 3
