"""Flags that are also PROKF_ variables."""

import argparse
import os
import re
from typing import Any


def add_option(parser: "argparse._ActionsContainer", flag: str, **details: Any) -> None:
    """argparse passes a text default through `type`, so variables are checked like flags."""
    variable = "PROKF_" + flag.removeprefix("--").replace("-", "_").upper()
    if details.get("default") not in (None, (), False):
        details["help"] += f" (default {details['default']})"
    # For a Service named prokf, Kubernetes sets PROKF_PORT to its address, which is not for us.
    if (value := os.environ.get(variable)) and not _is_service_link(variable, value):
        is_switch = details.get("action") == "store_true"
        details["default"] = value.lower() in ("1", "true", "yes", "on") if is_switch else value
    parser.add_argument(flag, **details)


def _is_service_link(variable: str, value: str) -> bool:
    return variable.endswith("_PORT") and value.startswith(("tcp://", "udp://", "sctp://"))


def comma_list(text: str) -> tuple[str, ...]:
    return tuple(part.strip() for part in text.split(",") if part.strip())


def one_of(*choices: str) -> dict[str, Any]:
    """Unlike `choices`, a `type` also checks a value that came from a variable."""

    def check(text: str) -> str:
        if text not in choices:
            raise argparse.ArgumentTypeError(f"got {text!r}, expected one of {', '.join(choices)}")
        return text

    return {"type": check, "metavar": "{" + ",".join(choices) + "}"}


def within(kind: type, least: float, most: float) -> dict[str, Any]:
    def number(text: str) -> Any:
        if not least <= (value := kind(text)) <= most:
            raise argparse.ArgumentTypeError(f"got {text}, expected {least:g} to {most:g}")
        return value

    return {"type": number, "metavar": "N"}


def tile_url(text: str) -> str:
    has_fields = all(field in text for field in ("{z}", "{x}", "{y}"))
    if not (has_fields and re.fullmatch(r"https?://[^\s/;,'\"]+/\S+", text)):
        raise argparse.ArgumentTypeError("expected an http or https URL with {z}, {x} and {y}")
    return text


def path_prefix(text: str) -> str:
    prefix = ("/" + text.strip("/")).rstrip("/")
    if not re.fullmatch(r"(/[A-Za-z0-9_.~-]+)*", prefix) or prefix in ("/v1", "/viewer"):
        raise argparse.ArgumentTypeError(
            f"got {text!r}, expected a path such as /prokf that is not one of the API's own"
        )
    return prefix


def add_server_options(parser: argparse.ArgumentParser) -> None:
    add_option(parser, "--url", default="http://127.0.0.1:8000", help="the server")
