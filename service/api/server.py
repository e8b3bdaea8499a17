"""uvicorn, as one task of the service."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import uvicorn

from service.api.app import create_app
from service.hub import Hub
from service.listening import listen
from service.mqtt.connection import Connection
from service.sinks.c37 import C37Sink

MAX_CONNECTIONS = 256
_GOODBYE_S = 1


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The service handles them."""
        yield


class HttpServer:
    """Entering opens the port."""

    def __init__(self, hub: Hub, connection: Connection, c37: C37Sink) -> None:
        self._settings = hub.settings
        config = uvicorn.Config(
            create_app(hub, connection, c37),
            log_config=None,
            log_level="error",
            access_log=False,
            lifespan="off",
            server_header=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_graceful_shutdown=_GOODBYE_S,
        )
        config.load()
        self._server = _Server(config)

    def __enter__(self) -> Self:
        self._socket = listen(self._settings.host, self._settings.http.port, "HTTP", "--http-port")
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def run(self) -> None:
        serving = asyncio.create_task(self._server.serve([self._socket]))
        try:
            await asyncio.shield(serving)
        finally:
            self._server.should_exit = True
            await serving
