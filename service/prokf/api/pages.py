"""Serves the viewer and the API's documentation page. Only map tiles may come from another host."""

import re
from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse

from prokf.api.settings import Settings
from prokf.errors import Invalid, NotFound

VIEWER_FOLDER = Path(__file__).with_name("viewer")
SWAGGER_FOLDER = Path(str(files("fastapi_swagger"))) / "resources"

CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'{styles}; connect-src 'self'; "
    "img-src 'self' data:{images}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
MEDIA_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}


def tile_origin(template: str) -> str:
    """Check a map tile URL template, and return its origin, or "" for a path on this server.

    That origin is the only other one from which the viewer may load images.
    """
    found = re.match(r"https?://[A-Za-z0-9.-]+(:\d+)?(?=/)|(?=/[^/\\])", template)
    if not found or set(re.findall(r"\{[^}]*\}", template)) != {"{z}", "{x}", "{y}"}:
        raise Invalid(
            f"--map-tiles: got {template!r}, expected a URL with {{z}}, {{x}} and {{y}} and no "
            "other placeholder, such as https://tiles.example.org/{z}/{x}/{y}.png"
        )
    return found[0]


def _file_response(path: Path, styles: str = "", images: str = "") -> FileResponse:
    """Serve a file. `styles` and `images` are extra sources for its content security policy."""
    headers = {
        "Content-Security-Policy": CONTENT_SECURITY_POLICY.format(styles=styles, images=images),
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-cache",
    }
    return FileResponse(path, headers=headers, media_type=MEDIA_TYPES[path.suffix])


def install(app: FastAPI, settings: Settings) -> None:
    """Add the routes of both pages, and of the files that they load, to `app`."""
    tile_host = f" {tile_origin(settings.map_tiles)}" if settings.map_tiles else ""
    assets = {
        path.name: path for path in (*VIEWER_FOLDER.iterdir(), *SWAGGER_FOLDER.glob("swagger-ui*"))
    }

    @app.get("/", include_in_schema=False)
    async def viewer() -> FileResponse:
        return _file_response(VIEWER_FOLDER / "index.html", images=tile_host)

    @app.get("/docs", include_in_schema=False)
    async def documentation() -> FileResponse:
        # Swagger UI styles its elements inline.
        return _file_response(VIEWER_FOLDER / "docs.html", styles=" 'unsafe-inline'")

    @app.get("/viewer/map.json", include_in_schema=False)
    async def base_map() -> dict[str, str]:
        return {"tiles": settings.map_tiles, "attribution": settings.map_attribution}

    @app.get("/viewer/{name}", include_in_schema=False)
    async def asset(name: str) -> FileResponse:
        if name not in assets:
            raise NotFound(f"the viewer has no file {name[:100]!r}")
        return _file_response(assets[name])
