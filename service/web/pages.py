"""The dashboard's files, read once so that serving them needs no disk and no thread."""

from importlib.resources import files
from pathlib import PurePath

from fastapi import FastAPI, HTTPException, Response

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def add_pages(app: FastAPI) -> None:
    contents = {
        file.name: (file.read_bytes(), media_type)
        for file in (files("service.web") / "static").iterdir()
        if (media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix))
    }

    @app.get("/static/{name}", include_in_schema=False)
    async def static(name: str) -> Response:
        if name not in contents:
            raise HTTPException(404)
        content, media_type = contents[name]
        return Response(content, media_type=media_type)

    @app.get("/", include_in_schema=False)
    async def dashboard() -> Response:
        return await static("index.html")

    @app.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return await static("docs.html")
