"""With PROKF_SCREENSHOTS set, pictures go there."""

import os
from pathlib import Path

PHONE = {"width": 360, "height": 740}


def screenshot(page, name):
    if folder := os.environ.get("PROKF_SCREENSHOTS"):
        page.wait_for_timeout(900)
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def clipped(page):
    """The elements that reach past the screen's sides, or whose text is cut off."""
    return page.evaluate(
        """[...document.querySelectorAll("body *")].filter((e) => e.checkVisibility() && (
             e.getBoundingClientRect().right > innerWidth || e.scrollWidth > e.clientWidth + 1
           )).map((e) => e.outerHTML.slice(0, 80))"""
    )
