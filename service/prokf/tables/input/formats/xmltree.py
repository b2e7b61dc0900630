"""XML, parsed within limits."""

import html
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from prokf.errors import Invalid, TooLarge

MOST_CHARACTERS = 256 * 2**20
MOST_TAGS = 20_000_000
MOST_DEPTH = 64
_PART = 2**16


def walk(text: str, kind: str, prefixes: dict[str, str] | None = None) -> Iterator[list[Element]]:
    """The path to each element, as it ends. `prefixes` gains one for each namespace."""
    if len(text) > MOST_CHARACTERS or text.count("<") > MOST_TAGS:
        raise TooLarge(
            f"the limits for XML are {MOST_CHARACTERS // 2**20} MiB and {MOST_TAGS:,} tags; "
            "split it, or convert it to CSV"
        )
    # Entities are how XML is made to explode, or to read other files. No track needs one.
    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise Invalid(f"expected {kind}, but it declares XML entities, which are not read")
    # The text is already decoded, so its declared encoding no longer holds.
    declaration = re.match(r"\s*<\?xml[^>]*\?>", text)
    parser: Any = XMLPullParser(("start", "end", "start-ns"))
    path: list[Element] = []
    try:
        for start in range(declaration.end() if declaration else 0, len(text) + _PART, _PART):
            parser.feed(text[start : start + _PART]) if start < len(text) else parser.close()
            for event, item in parser.read_events():
                if event == "start":
                    path.append(item)
                    if len(path) > MOST_DEPTH:
                        raise TooLarge(f"its XML nests too deeply, the limit is {MOST_DEPTH}")
                elif event == "end":
                    yield path
                    path.pop()
                elif prefixes is not None:
                    prefixes.setdefault(item[1], item[0])
    except ParseError as error:
        raise Invalid(f"expected {kind}, but {error}") from None


def escape(text: str) -> str:
    """As `xml.sax.saxutils` does, whose import brings in `urllib.request`."""
    return html.escape(text, quote=False)


def quoteattr(text: str) -> str:
    return '"' + re.sub("[\t\n\r]", lambda space: f"&#{ord(space[0])};", html.escape(text)) + '"'


def tag_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def text_of(element: Element | None) -> str:
    return "" if element is None else (element.text or "").strip()


def leaves(element: Element, into: dict[str, str], parent: str = "") -> dict[str, str]:
    """The text under an element, by the name of its tag."""
    for child in element:
        name = child.get("name") if tag_of(child) == "column" else tag_of(child)
        name = parent if name == "Value" else name or ""
        if len(child):
            leaves(child, into, name)
        elif text_of(child):
            into.setdefault(name, text_of(child))
    return into
