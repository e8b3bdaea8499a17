"""The embedded broker's process: amqtt behind our own door, with its orders from standard input.

amqtt bounds none of its queues, and ends the session that has a newcomer's client ID before it has
checked the newcomer's password. So the login is checked here, and each connection has limits.
"""

import asyncio
import hmac
import json
import logging
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from amqtt.adapters import BufferReader, StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.errors import AMQTTError, MQTTError, NoDataError
from amqtt.mqtt.connack import NOT_AUTHORIZED, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.mqtt.packet import CONNECT, MQTTFixedHeader
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

MAX_CLIENTS = 256
MAX_LOGIN_BYTES = 128 << 10
MAX_MESSAGE_BYTES = 16 << 20
MAX_UNREAD_BYTES = 4 << 20
MAX_WAITING_MESSAGES = 64
MAX_RETAINED_TOPICS = 1024
MAX_RETAINED_BYTES = 256 << 10
LOGIN_S = 5
_PAUSE_S = 0.001
_LAST_MESSAGES_S = 0.1


class PassingSessions(BaseAuthPlugin):  # type: ignore[misc]
    """Admits all that the door has. amqtt keeps nothing for an anonymous client that has left."""

    async def authenticate(self, *, session: Session) -> bool:
        session.is_anonymous = True
        return True


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    """Repeats the login that the door has read. Stops reading while amqtt is behind."""

    def __init__(self, stream: asyncio.StreamReader, login: bytes, broker: "_Broker") -> None:
        super().__init__(stream)
        self._login, self._broker = login, broker
        self.session: Session | None = None

    async def read(self, n: int = -1) -> bytes:
        if self._login:
            data, self._login = self._login[:n], self._login[n:]
            return data
        if not 0 <= n <= MAX_MESSAGE_BYTES:
            raise ConnectionAbortedError
        # The queues are amqtt's, and give no signal.
        while self.session and self._broker.is_behind(self.session):  # noqa: ASYNC110
            await asyncio.sleep(_PAUSE_S)
        payload: bytes = await super().read(n)
        return payload


class _Writer(StreamWriterAdapter):  # type: ignore[misc]
    """Never waits for its client, and cuts off one that has stopped reading."""

    def write(self, data: bytes) -> None:
        transport = self._writer.transport
        if transport.get_write_buffer_size() > MAX_UNREAD_BYTES:
            transport.abort()
        if not transport.is_closing():
            transport.write(data)

    async def drain(self) -> None:
        pass

    async def close(self) -> None:
        self._writer.transport.abort()


class _Broker(Broker):  # type: ignore[misc]
    def is_behind(self, session: Session) -> bool:
        waiting: int = session.delivered_message_queue.qsize() + self._broadcast_queue.qsize()
        return waiting > MAX_WAITING_MESSAGES

    async def _initialize_client_session(self, reader: _Reader, *others: Any) -> tuple[Any, Any]:
        handler, reader.session = await super()._initialize_client_session(reader, *others)
        return handler, reader.session

    async def add_subscription(self, subscription: tuple[str, int], session: Session) -> int:
        """At QoS 0, so that nothing is held for an acknowledgement."""
        granted: int = await super().add_subscription((subscription[0], 0), session)
        return granted

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt would give a new client the retained messages of all clients' subscriptions."""
        if any(owner is session for owner, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    async def retain_message(
        self, source: Session | None, topic: str, data: bytes | None, qos: int | None = None
    ) -> None:
        room = topic in self.retained_messages or len(self.retained_messages) < MAX_RETAINED_TOPICS
        if room:
            fits = len(data or b"") <= MAX_RETAINED_BYTES
            await super().retain_message(source, topic, data if fits else None, 0)


@dataclass
class _LoginCheck:
    broker: _Broker
    username: str | None
    password: str | None
    clients: int = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.clients += 1
        try:
            with suppress(AMQTTError, MQTTError, NoDataError, EOFError, OSError, ValueError):
                if self.clients <= MAX_CLIENTS:
                    await self._admit(reader, writer)
        finally:
            self.clients -= 1
            writer.transport.abort()

    async def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async with asyncio.timeout(LOGIN_S):
            header = await MQTTFixedHeader.from_stream(StreamReaderAdapter(reader))
            if not header or header.packet_type != CONNECT:
                return
            if header.remaining_length > MAX_LOGIN_BYTES:
                return
            login = bytes(header.to_bytes()) + await reader.readexactly(header.remaining_length)
        if self._knows(await ConnectPacket.from_stream(BufferReader(login))):
            await self.broker.external_connected(
                _Reader(reader, login, self.broker), _Writer(writer), "default"
            )
        else:
            writer.write(ConnackPacket.build(0, NOT_AUTHORIZED).to_bytes())

    def _knows(self, login: ConnectPacket) -> bool:
        if self.password is None:
            return True
        right = hmac.compare_digest((login.password or "").encode(), self.password.encode())
        return bool(right and login.username == self.username)


async def _serve(host: str, port: int, username: str | None, password: str | None) -> None:
    broker = _Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"service.net.mqtt.broker.PassingSessions": {}},
        }
    )
    await broker.start()
    try:
        await asyncio.start_server(_LoginCheck(broker, username, password).serve, host, port)
    except OSError as error:
        print(error, flush=True)
        return
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await asyncio.sleep(_LAST_MESSAGES_S)


if __name__ == "__main__":
    # It logs each client that drops its connection as an error.
    logging.disable(logging.CRITICAL)
    asyncio.new_event_loop().run_until_complete(_serve(**json.loads(sys.stdin.readline())))
    # amqtt's own shutdown waits for its clients, and it has nothing to save.
    os._exit(0)
