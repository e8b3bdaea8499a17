"""The routes. They are all async, so that they run between batches and never beside one."""

import asyncio
import json
from importlib.metadata import version

from fastapi import FastAPI, HTTPException, Response
from fastapi.responses import JSONResponse

from service.api import metrics
from service.api.streams import stream_ids, views
from service.hub import Hub
from service.mqtt.connection import Connection
from service.sinks.c37 import C37Sink

_STREAMS_AT_ONCE = 4


def create_app(hub: Hub, connection: Connection, c37: C37Sink) -> FastAPI:
    app = FastAPI(title="svpmu", version=version("svpmu"), redoc_url=None)

    @app.get("/healthz", summary="The service is running")
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/readyz", summary="It is also subscribed at its broker; else 503")
    async def readyz() -> Response:
        if connection.connected.is_set():
            return JSONResponse({"status": "ready"})
        reason = f"broker {connection.address}: {connection.problem}"
        return JSONResponse({"status": "not ready", "reason": reason}, 503)

    @app.get("/metrics", summary="Prometheus metrics")
    async def scrape() -> Response:
        connected = connection.connected.is_set()
        text = await metrics.render(hub, connected=connected, c37_clients=c37.clients)
        return Response(text, media_type=metrics.CONTENT_TYPE)

    @app.get("/api/v1/streams", summary="Every stream: what it is, its health and its last report")
    async def streams() -> Response:
        ids = stream_ids(hub)
        texts: list[str] = []
        for start in range(0, len(ids), _STREAMS_AT_ONCE):
            texts += map(json.dumps, views(hub, ids[start : start + _STREAMS_AT_ONCE]))
            await asyncio.sleep(0)
        return Response(f'{{"streams": [{", ".join(texts)}]}}', media_type="application/json")

    @app.get("/api/v1/streams/{stream_id:path}", summary="One stream")
    async def stream(stream_id: str) -> Response:
        if not (found := views(hub, [stream_id])):
            raise HTTPException(404, "no such stream; /api/v1/streams lists them")
        return Response(json.dumps(found[0]), media_type="application/json")

    @app.get("/api/v1/events", summary="The most recent events, oldest first")
    async def events() -> dict[str, object]:
        return {"events": [event.as_json() for event in hub.events]}

    return app
