"""From bytes to text."""

import codecs
import re

import charset_normalizer

from prokf.errors import Invalid
from prokf.tables.notes import Note

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1250", "cp1255", "cp1256"]


def decode(raw: bytes, encoding: str | None, note: Note) -> str:
    """With plain line ends, and none of the NULs that loggers pad with."""
    try:
        text = raw.decode(encoding or _encoding(raw, note))
    except (UnicodeError, LookupError) as error:
        raise Invalid(f"{error}; name its encoding with --encoding") from None
    if "\0" in text:
        note("skipped the NUL characters that pad the text")
        # A logger that lost power starts again after them, so they also end a line.
        text = re.sub("\0{32,}(?=[^\0\r\n,;\t])", "\n", text).replace("\0", "")
    if "\r" in text:
        text = re.sub("\r+\n", "\n", text).replace("\r", "\n")
    return text.removeprefix("\ufeff").rstrip("\x1a")


def _encoding(raw: bytes, note: Note) -> str:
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
        return "utf-8" if declared[1].lower() == b"utf-16" else declared[1].decode()
    try:
        raw.decode()
    except UnicodeDecodeError:
        return _code_page(raw, note)
    return "utf-8"


def _code_page(raw: bytes, note: Note) -> str:
    cells = re.findall(rb"[A-Za-z]*[\x80-\xff][^,;\t\r\n]*", raw[: 2**20])
    words = b" ".join(dict.fromkeys(cells))
    # A few accents among plain letters fit many code pages, and the Western one is commonest.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        note("the text is not UTF-8; reading it as cp1252, a guess (--encoding)")
        return "cp1252"
    if page := _by_script(words) or _by_language(words):
        note(f"the text is not UTF-8; reading it as {page}, a guess (--encoding)")
        return page
    # A few short words fit several scripts, and a wrong guess would garble names and ids.
    readings = []
    for page in CODE_PAGES[:6]:
        try:
            readings.append(f"{cells[0].decode(page)[:20]!r} with --encoding {page}")
        except UnicodeDecodeError:
            continue
    raise Invalid(
        "the text is not UTF-8, and too little of it shows its code page; name it with "
        f"--encoding. The first word reads {', '.join(readings)}"
    )


def _by_script(words: bytes) -> str | None:
    """A code page under which every word is written as that script's words are."""
    runs = re.findall(rb"[\x80-\xff]{2,}", words)
    russian = [run.decode("cp1251", "replace") for run in runs]
    letters = "".join(russian).lower()
    if all(re.fullmatch("[°«№]?[А-ЯЁ]*[а-яё]*»?", word) for word in russian):
        vowels = sum(letter in "аеёиоуыэюя" for letter in letters) / max(len(letters), 1)
        if 0.28 < vowels < 0.6 and re.search("[а-я]{3}", " ".join(russian)):
            return "cp1251"
    japanese = words.decode("cp932", "replace")
    if re.search(rb"[\x82-\x97]", words) and re.fullmatch("[ -~°℃\u3000-\u9fff！-～]*", japanese):
        return "cp932" if len(re.findall("[\u3040-\u9fff]", japanese)) > 3 else None
    # Common Chinese and Korean share their first bytes, but only Chinese has those past C8.
    leads = [lead for run in runs for lead in run[::2] if lead >= 0xB0]
    if leads and max(leads) <= 0xD7 and all(len(run) % 2 == 0 and min(run) > 0xA0 for run in runs):
        return "gb18030" if max(leads) > 0xC8 else "cp949" if len(leads) >= 10 else None
    return None


def _by_language(words: bytes) -> str | None:
    best = charset_normalizer.from_bytes(words, cp_isolation=CODE_PAGES).best()
    return best.encoding if best and len(words) >= 100 and best.coherence > 0.3 else None
