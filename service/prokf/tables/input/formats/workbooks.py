"""Spreadsheets: xlsx, xls and ods."""

import io
import re

from prokf.errors import Invalid, TooLarge
from prokf.tables.input.formats import archives
from prokf.tables.input.formats.delimited import TOP_LINES, Layout, tabulate
from prokf.tables.input.formats.header import find_header
from prokf.tables.input.table import Table, as_cell
from prokf.tables.notes import Note
from prokf.tables.options import Options

MOST_SHEET_CELLS = 20_000_000
_NAME = rb"(?:\w+:)?"
_FILLED = re.compile(rb"<%bc\s([^<>]*[^/<>])>\s*<(?!/)(?:%bv>(\d{1,9})<)?" % (_NAME, _NAME))
_UNLABELLED_ROW = re.compile(rb"<%brow\s([^<>]*)>\s*<%bc\b(?![^<>]*\sr\s*=)" % (_NAME, _NAME))
_REFERENCE = re.compile(rb"""(?:^|\s)r\s*=\s*["']([A-Za-z]{0,8})(\d{1,12})""")
_ODS_PART = re.compile(rb"<%b(table|table-row|(?:covered-)?table-cell)(?=[\s>/])" % _NAME)
_ODS_REPEATS = re.compile(rb"""(?:-repeated|:c)\s*=\s*["'](\d{1,18})""")


def read_workbook(raw: bytes, options: Options, note: Note) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    if raw.startswith(archives.ZIP):
        _check_size(raw)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            raise Invalid(f"--sheet: got {options.sheet!r}, expected one of {names}")
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheets = map(book.get_sheet_by_name, [options.sheet] if options.sheet else shown or names)
        sheet = max(sheets, key=lambda sheet: sheet.height)
        cells = sheet.to_python(skip_empty_area=True)
    except (CalamineError, ValueError) as error:
        raise Invalid(f"expected a spreadsheet, but {error}") from None
    if len(names) > 1:
        note(f"sheet: {sheet.name!r}, of {names} (--sheet)")
    numbered = enumerate(cells, 1 + (sheet.start[0] if sheet.start else 0))
    texts = ((line, list(map(as_cell, row))) for line, row in numbered)
    rows = [row for row in texts if any(row[1])]
    header = find_header(rows[:TOP_LINES], options.header, note)
    return tabulate(iter(rows[header.first :]), Layout("", header), note)


def _check_size(raw: bytes) -> None:
    """The reader fills the whole rectangle and spells out every repeat, even of a tiny file."""
    parts, allowed = dict(archives.members(raw)), archives.allowance(raw)
    if any(b"<!ENTITY" in content for content in parts.values()):
        raise Invalid("expected a spreadsheet, but it declares XML entities, which are not read")
    shared = next((parts[name] for name in parts if name.lower().endswith("strings.xml")), b"")
    lengths = list(map(len, re.split(rb"<%bsi\b" % _NAME, shared)[1:]))
    for name, content in parts.items():
        if name == "content.xml":
            extent, size = _measure_ods(content)
        elif b"sheetData" in content:
            extent, size = _measure_xlsx(content, lengths)
        else:
            continue
        if extent > MOST_SHEET_CELLS:
            raise TooLarge(f"a sheet spans over {MOST_SHEET_CELLS:,} cells, which is the limit")
        if size > allowed:
            raise archives.too_large(allowed)


def _measure_xlsx(content: bytes, lengths: list[int]) -> tuple[int, int]:
    """The cells up to the farthest that holds something, and the bytes of their shared texts."""
    height, letters, size = 1, {b"A"}, 0
    for attributes in _UNLABELLED_ROW.findall(content):
        if found := _REFERENCE.search(attributes):
            height = max(height, int(found[2]))
    for cell in _FILLED.finditer(content):
        if found := _REFERENCE.search(cell[1]):
            height = max(height, int(found[2]))
            letters.add(found[1].upper())
        if cell[2] and int(cell[2]) < len(lengths) and re.search(rb"""["']s["']""", cell[1]):
            size += lengths[int(cell[2])]
    numbers = (sum((c - 64) * 26**k for k, c in enumerate(reversed(name))) for name in letters)
    return height * max(numbers), size


def _measure_ods(content: bytes) -> tuple[int, int]:
    """Likewise, for the largest sheet; and the bytes of all cells, repeats included."""
    extent = size = rows = columns = width = repeats = 0
    _, *parts = _ODS_PART.split(content)
    for tag, rest in zip(parts[::2], parts[1::2], strict=True):
        attributes, _, inside = rest.partition(b">")
        count = int(found[1]) if (found := _ODS_REPEATS.search(attributes)) else 1
        if tag == b"table":
            rows = width = 0
        elif tag == b"table-row":
            rows, columns, repeats = rows + count, 0, count
        else:
            columns += count
            if re.search(rb"value(-type)?\s*=", attributes):
                width = max(width, columns)
                extent = max(extent, rows * width)
                spaces = sum(map(int, _ODS_REPEATS.findall(inside)))
                size += repeats * count * (len(rest) + spaces)
    return extent, size
