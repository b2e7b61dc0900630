"""The viewer and the API's documentation page. Neither loads anything from another host."""

from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse

from prokf.errors import NotFound

VIEWER = Path(__file__).with_name("viewer")
SWAGGER = Path(str(files("fastapi_swagger"))) / "resources"

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'{}; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}


def _send(path: Path, policy: str = POLICY.format("")) -> FileResponse:
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-cache",
    }
    return FileResponse(path, headers=headers, media_type=TYPES[path.suffix])


def install(app: FastAPI) -> None:
    assets = {path.name: path for path in (*VIEWER.iterdir(), *SWAGGER.glob("swagger-ui*"))}

    @app.get("/", include_in_schema=False)
    async def viewer() -> FileResponse:
        return _send(VIEWER / "index.html")

    @app.get("/docs", include_in_schema=False)
    async def documentation() -> FileResponse:
        # Swagger UI styles its elements inline.
        return _send(VIEWER / "docs.html", POLICY.format(" 'unsafe-inline'"))

    @app.get("/viewer/{name}", include_in_schema=False)
    async def asset(name: str) -> FileResponse:
        if name not in assets:
            raise NotFound(f"the viewer has no file {name[:100]!r}")
        return _send(assets[name])
