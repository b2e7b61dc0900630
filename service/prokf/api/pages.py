"""The viewer and the API's documentation page."""

from fastapi import FastAPI


def install(app: FastAPI) -> None:
    """Add the pages to `app`."""
