"""The embedded broker's process: amqtt, with its orders from standard input."""

import asyncio
import hmac
import json
import logging
import os
import sys
from dataclasses import dataclass
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

MAX_CLIENTS = 256
_LAST_MESSAGES_S = 0.1


class OneAccount(BaseAuthPlugin):  # type: ignore[misc]
    """Lets in anyone, unless there is a password."""

    @dataclass
    class Config:
        username: str | None = None
        password: str | None = None

    async def authenticate(self, *, session: Session) -> bool:
        account = self.config
        if account.password is None:
            return True
        given = (session.password or "").encode()
        right = hmac.compare_digest(given, account.password.encode())
        return bool(right and session.username == account.username)


async def _serve(orders: dict[str, Any]) -> None:
    listener = {"type": "tcp", "bind": orders.pop("bind"), "max_connections": MAX_CLIENTS}
    broker = Broker(
        {"listeners": {"default": listener}, "plugins": {"service.mqtt.broker.OneAccount": orders}}
    )
    try:
        await broker.start()
    except BrokerError as error:
        print(error.__cause__ or error, flush=True)
        return
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await asyncio.sleep(_LAST_MESSAGES_S)


if __name__ == "__main__":
    # It logs each client that drops its connection as an error.
    logging.disable(logging.CRITICAL)
    asyncio.new_event_loop().run_until_complete(_serve(json.loads(sys.stdin.readline())))
    # amqtt's own shutdown waits for its clients, and it has nothing to save.
    os._exit(0)
