"""Builds the OpenAPI document.

The routes parse their own bodies, so FastAPI cannot see their schemas, and they are added here.
"""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import TypeAdapter

from prokf.api import schemas
from prokf.spec import requests
from prokf.spec.session import Spec
from prokf.tracks.queries.export_schema import Export

EXAMPLE_SPEC = {
    "frame": "wgs84",
    "motion": {"type": "constant_velocity", "axes": 2, "noise": 0.01},
    "sensors": {"ais": {"type": "position", "std": 5}},
}
LEVEL_SPEC = {
    "motion": {"type": "random_walk", "noise": 1},
    "sensors": {"gauge": {"type": "position", "std": 1}},
}
LEVELS = [3.1, 2.2, 4.0, 3.6, 5.2, 4.1, 6.3, 5.0, 5.5, 7.4, 6.1, 6.6, 8.9, 7.2, 7.7, 6.4, 8.1, 6.9]

STEP_RESULT = schemas.Estimate | schemas.SomeFields
"""A step is answered with a whole estimate, or with only the fields that were asked for."""
BODY_TYPES: dict[str, Any] = {
    "Spec": Spec,
    "SpecPatch": dict[str, Any],
    "Observations": requests.Observation | list[requests.Observation],
    "Prediction": requests.Prediction,
    "Update": requests.Update,
    "Reset": requests.Reset,
    "FitRequest": requests.FitRequest,
    "Export": Export,
    "Estimates": schemas.Estimate | list[schemas.Estimate],
    "Stepped": STEP_RESULT,
    "SteppedAll": STEP_RESULT | list[STEP_RESULT],
    "Estimate": schemas.Estimate,
    "Problem": schemas.Problem,
    "SessionDescription": schemas.SessionDescription,
    "SessionPage": schemas.SessionPage,
    "History": schemas.History,
    "Fleet": schemas.Fleet,
    "FleetResults": schemas.FleetResults,
    "Fit": schemas.Fit,
    "Deleted": schemas.Deleted,
    "Retuned": schemas.Retuned,
}
"""The types of request and response bodies, by their names in the document."""
EXAMPLES: dict[str, Any] = {
    "Spec": EXAMPLE_SPEC,
    "SpecPatch": {"sensors": {"ais": {"std": 8}}},
    "Observations": {"y": [50.7730, -1.0929], "t": "2026-01-12T13:02:11Z"},
    "Prediction": {"dt": 10},
    "Update": {"y": [50.7731, -1.0927]},
    "Reset": {},
    "Fleet": {
        "spec": EXAMPLE_SPEC,
        "observations": [{"session": "ship-2", "y": [50.7767, -1.1087]}],
    },
    "FitRequest": {
        "spec": LEVEL_SPEC,
        "observations": [{"t": t, "y": [y]} for t, y in enumerate(LEVELS)],
    },
}
"""Example request bodies, by the name of their type."""


def _content(name: str, media_type: str = "application/json") -> dict[str, Any]:
    return {"content": {media_type: {"schema": {"$ref": f"#/components/schemas/{name}"}}}}


def documented(
    body: str | None, response: str | None, statuses: tuple[int, ...] = (200,)
) -> dict[str, Any]:
    """Return the arguments of a route's decorator that describe it in the document.

    `body` and `response` are names in `BODY_TYPES`. `statuses` are the codes of success, of which
    the first is the default.
    """
    problem = {"description": "Refused", **_content("Problem", "application/problem+json")}
    success = {"description": "Done", **(_content(response) if response else {})}
    extra: dict[str, Any] = {"security": [{"bearer": []}, {}]}
    if body:
        extra["requestBody"] = {"required": body not in ("Reset", "Prediction"), **_content(body)}
        if body in EXAMPLES:
            extra["requestBody"]["content"]["application/json"]["example"] = EXAMPLES[body]
    responses = dict.fromkeys(statuses, success) | {"4XX": problem, 503: problem}
    return {"status_code": statuses[0], "responses": responses, "openapi_extra": extra}


def _component_schemas() -> dict[str, Any]:
    """Return the JSON schemas of `BODY_TYPES` and of every type that they refer to, by name."""
    roots, shared = TypeAdapter.json_schemas(
        [(name, "validation", TypeAdapter(kind)) for name, kind in BODY_TYPES.items()],
        ref_template="#/components/schemas/{model}",
    )
    # A class is in `$defs` already. A union or a plain dict has no name of its own, so is not.
    unnamed = {name: schema for (name, _), schema in roots.items() if "$ref" not in schema}
    return shared["$defs"] | unnamed


def install(app: FastAPI) -> None:
    """Make `app` serve this document, which is built when it is first asked for."""

    def document() -> dict[str, Any]:
        if app.openapi_schema is None:
            components = _component_schemas()
            app.openapi_schema = get_openapi(
                title=app.title, version=app.version, description=app.description, routes=app.routes
            )
            app.openapi_schema["components"] = {
                "schemas": components,
                "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
            }
        return app.openapi_schema

    app.openapi = document  # type: ignore[method-assign]
