"""What watchers add to an estimate, as the flat columns of a file or a frame."""

from collections.abc import Mapping
from typing import Any

import orjson


def column_types(spec: Mapping[str, Any]) -> dict[str, type]:
    """The columns that a checked spec gives, in order."""
    types: dict[str, type] = dict.fromkeys(spec.get("totals", ()), float)
    for zone in spec.get("zones", ()):
        types |= {f"{zone}_inside": bool, f"{zone}_chance": float}
    if spec.get("zones") or "jumps" in spec["motion"]:
        types["events"] = str
    return types | ({"alarm": str} if spec.get("alarm") else {})


def cells(estimate: Mapping[str, Any]) -> dict[str, Any]:
    """By column, for those that it has. Its events are one cell of JSON."""
    found = dict(estimate.get("totals", ()))
    for name, zone in estimate.get("zones", {}).items():
        found[f"{name}_inside"], found[f"{name}_chance"] = zone["inside"], zone["chance"]
    if "events" in estimate:
        found["events"] = orjson.dumps(estimate["events"]).decode()
    if "alarm" in estimate:
        found["alarm"] = estimate["alarm"]
    return found
