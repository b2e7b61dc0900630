"""What watchers add to an estimate, as the flat columns of a file or a frame."""

from collections.abc import Mapping
from typing import Any

import orjson


def column_types(spec: Mapping[str, Any]) -> dict[str, type]:
    """Return the name and type of each column that a checked spec's watchers add, in order."""
    types: dict[str, type] = dict.fromkeys(spec.get("totals", ()), float)
    for zone in spec.get("zones", ()):
        types |= {f"{zone}_inside": bool, f"{zone}_chance": float}
    if spec.get("zones") or "jumps" in spec["motion"]:
        types["events"] = str
    if spec.get("alarm"):
        types["alarm"] = str
    return types


def cells(estimate: Mapping[str, Any]) -> dict[str, Any]:
    """Return the watchers' values in an estimate, by column. Its events are one cell of JSON."""
    found = dict(estimate.get("totals", ()))
    for name, zone in estimate.get("zones", {}).items():
        found[f"{name}_inside"] = zone["inside"]
        found[f"{name}_chance"] = zone["chance"]
    if "events" in estimate:
        found["events"] = orjson.dumps(estimate["events"]).decode()
    if "alarm" in estimate:
        found["alarm"] = estimate["alarm"]
    return found
