"""From bytes to text."""

import codecs
import re
from contextlib import suppress
from itertools import islice

from prokf.errors import Invalid
from prokf.tables.notes import Note

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LATIN_PAGES = ["cp1252", "cp1250", "cp1254"]
OTHER_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1255", "cp1256"]
LEAST_CONFIDENCE = 0.03
"""chardet's, on a few words. Below it, as for a lone ° or µ, the Western page is the best guess."""


def decode(raw: bytes, encoding: str | None, note: Note) -> str:
    """With plain line ends, and none of the NULs that loggers pad with."""
    try:
        encoding = encoding or _declared(raw)
        text = raw.decode(encoding) if encoding else _guessed(raw, note)
    except (UnicodeError, LookupError) as error:
        raise Invalid(f"{error}; name its encoding with --encoding") from None
    if "\0" in text:
        note("skipped the NUL characters that pad the text")
        # A logger that lost power starts again after them, so they also end a line.
        text = re.sub("\0{32,}(?=[^\0\r\n,;\t])", "\n", text).replace("\0", "")
    if "\r" in text:
        text = re.sub("\r+\n", "\n", text).replace("\r", "\n")
    return text.removeprefix("\ufeff").rstrip("\x1a")


def _declared(raw: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:400].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", raw[:2000])) > 0.03 * len(raw[:2000]):
        raise Invalid("got binary data of a kind that is not read; export it as CSV or GPX")
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", raw):
        # A file that was saved again as UTF-8 may keep its old declaration.
        return None if declared[1].lower() in (b"utf-16", b"utf-8") else declared[1].decode()
    return None


def _guessed(raw: bytes, note: Note) -> str:
    with suppress(UnicodeDecodeError):
        return raw.decode()
    runs = re.findall(rb"[\x80-\xff]+", raw)
    # Text in a code page is hardly ever valid UTF-8 by chance.
    if 2 * sum(run.decode(errors="ignore").encode() == run for run in runs) >= len(runs):
        note("a few bytes of the text are not UTF-8, and are read as Latin-1 (--encoding)")
        text = raw.decode(errors="surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda stray: chr(ord(stray[0]) - 0xDC00), text)
    page = _code_page(raw)
    note(f"the text is not UTF-8; reading it as {page}, a guess (--encoding)")
    return raw.decode(page, "replace")


def _code_page(raw: bytes) -> str:
    import chardet

    cells = re.finditer(rb"[A-Za-z]{0,40}[\x80-\xff][^,;\t\r\n]{0,200}", raw)
    words = b" ".join(dict.fromkeys(cell[0] for cell in islice(cells, 10_000)))
    # A few accents among plain letters would also pass for Chinese.
    is_latin = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)
    pages = LATIN_PAGES + OTHER_PAGES * (not is_latin)
    found = chardet.detect(words, include_encodings=pages, compat_names=False)
    is_sure = found["confidence"] >= LEAST_CONFIDENCE or not is_latin
    return (found["encoding"] if is_sure else None) or "cp1252"
