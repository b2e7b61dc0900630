"""The OpenAPI document. Bodies are parsed by the handlers, so their schemas are added here."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import TypeAdapter

from prokf.api import schemas
from prokf.spec import requests
from prokf.spec.session import Spec
from prokf.tracks.queries.export import Export

SPEC = {
    "frame": "wgs84",
    "motion": {"type": "constant_velocity", "axes": 2, "noise": 0.01},
    "sensors": {"ais": {"type": "position", "std": 5}},
}
LEVEL = {
    "motion": {"type": "random_walk", "noise": 1},
    "sensors": {"gauge": {"type": "position", "std": 1}},
}
LEVELS = [3.1, 2.2, 4.0, 3.6, 5.2, 4.1, 6.3, 5.0, 5.5, 7.4, 6.1, 6.6, 8.9, 7.2, 7.7, 6.4, 8.1, 6.9]

STEPPED = schemas.Estimate | schemas.SomeFields
TYPES: dict[str, Any] = {
    "Spec": Spec,
    "SpecPatch": dict[str, Any],
    "Observations": requests.Observation | list[requests.Observation],
    "Prediction": requests.Prediction,
    "Update": requests.Update,
    "Reset": requests.Reset,
    "FitRequest": requests.FitRequest,
    "Export": Export,
    "Estimates": schemas.Estimate | list[schemas.Estimate],
    "Stepped": STEPPED,
    "SteppedAll": STEPPED | list[STEPPED],
    **{
        name: getattr(schemas, name)
        for name in ("Estimate", "Problem", "SessionDescription", "SessionPage", "History")
    },
    **{
        name: getattr(schemas, name)
        for name in ("Fleet", "FleetResults", "Fit", "Deleted", "Retuned")
    },
}
EXAMPLES: dict[str, Any] = {
    "Spec": SPEC,
    "SpecPatch": {"sensors": {"ais": {"std": 8}}},
    "Observations": {"y": [50.7730, -1.0929], "t": "2026-01-12T13:02:11Z"},
    "Prediction": {"dt": 10},
    "Update": {"y": [50.7731, -1.0927]},
    "Reset": {},
    "Fleet": {"spec": SPEC, "observations": [{"session": "ship-2", "y": [50.7767, -1.1087]}]},
    "FitRequest": {
        "spec": LEVEL,
        "observations": [{"t": t, "y": [y]} for t, y in enumerate(LEVELS)],
    },
}


def _content(name: str, media_type: str = "application/json") -> dict[str, Any]:
    return {"content": {media_type: {"schema": {"$ref": f"#/components/schemas/{name}"}}}}


def documented(
    body: str | None, answer: str | None, statuses: tuple[int, ...] = (200,)
) -> dict[str, Any]:
    """The arguments of a route that takes and gives the named `TYPES`."""
    problem = {"description": "Refused", **_content("Problem", "application/problem+json")}
    success = {"description": "Done", **(_content(answer) if answer else {})}
    extra: dict[str, Any] = {"security": [{"bearer": []}, {}]}
    if body:
        extra["requestBody"] = {"required": body not in ("Reset", "Prediction"), **_content(body)}
        if body in EXAMPLES:
            extra["requestBody"]["content"]["application/json"]["example"] = EXAMPLES[body]
    responses = dict.fromkeys(statuses, success) | {"4XX": problem, 503: problem}
    return {"status_code": statuses[0], "responses": responses, "openapi_extra": extra}


def install(app: FastAPI) -> None:
    def document() -> dict[str, Any]:
        if app.openapi_schema is None:
            top, shared = TypeAdapter.json_schemas(
                [(name, "validation", TypeAdapter(kind)) for name, kind in TYPES.items()],
                ref_template="#/components/schemas/{model}",
            )
            unions = {name: schema for (name, _), schema in top.items() if "$ref" not in schema}
            app.openapi_schema = get_openapi(
                title=app.title, version=app.version, description=app.description, routes=app.routes
            )
            app.openapi_schema["components"] = {
                "schemas": shared["$defs"] | unions,
                "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
            }
        return app.openapi_schema

    app.openapi = document  # type: ignore[method-assign]
