"""One MQTT connection that comes back by itself. The only module that knows aiomqtt."""

import asyncio
import logging
import math
import secrets
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import aiomqtt

from service.config.network import BrokerAddress, MqttSettings
from service.errors import UserError
from service.mqtt.outbox import Message, Outbox

logger = logging.getLogger(__name__)
_library_log = logging.getLogger("aiomqtt.quiet")
_library_log.disabled = True

ONLINE, OFFLINE = b"online", b"offline"
_RETRY_S = 0.25
_KEEPALIVE_S = 5
_TIMEOUT_S = 3
_GOODBYE_S = 1.0
_ROUND = 16
_INPUT_FIRST_S = 0.004
_SOCKET_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # What a frozen broker leaves in the kernel's buffer is stale when it thaws.
    (socket.SOL_SOCKET, socket.SO_SNDBUF, 128 << 10),
)

OnMessage = Callable[[str, bytes], None]


class _Client(aiomqtt.Client):
    def abandon(self) -> None:
        """A CONNECT that timed out leaves its socket open, which a broker that thaws would keep."""
        self._client.disconnect()

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """uvloop stops watching a socket that is reset, even if no read has yet met the reset."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            try:
                if sock.fileno() >= 0:
                    self._loop.add_writer(sock.fileno(), write)
            except RuntimeError:
                write()

        self._loop.call_soon_threadsafe(watch)


class Connection:
    """Entering does not wait for the broker. `status_topic` gets `online`, and the last will."""

    def __init__(
        self,
        address: BrokerAddress,
        settings: MqttSettings,
        *,
        subscriptions: Sequence[str] = (),
        on_message: OnMessage = lambda topic, payload: None,
        status_topic: str | None = None,
    ) -> None:
        self.address = address
        self.outbox = Outbox()
        self.connected = asyncio.Event()
        """Set while connected and subscribed."""
        self.failed = asyncio.Event()
        """Set by the first attempt that fails."""
        self.problem = "not connected yet"
        self._settings, self._password = settings, settings.secret()
        self._tls = tls_context(address, settings)
        self._identifier = settings.client_id or f"svpmu-{secrets.token_hex(6)}"
        self._subscriptions = [*subscriptions, *([status_topic] if status_topic else [])]
        self._on_message, self._status_topic = on_message, status_topic
        self._retained = {status_topic: ONLINE} if status_topic else {}
        self._received = 0
        self._idle = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected(), name="mqtt")
        return self

    async def __aexit__(self, *_: object) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_GOODBYE_S):
                await self.drained()
                if self._status_topic:
                    self.retain(self._status_topic, OFFLINE)
                await self.drained()
        # A second cancellation ends a goodbye that a frozen broker does not take.
        while not self._task.done():
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_GOODBYE_S / 4)
        self.outbox.expire(0)

    @property
    def is_writing(self) -> bool:
        return self.connected.is_set() and (bool(self.outbox) or not self._idle.is_set())

    def retain(self, topic: str, payload: bytes) -> None:
        """Publishes it now, and again after each reconnection."""
        self._retained[topic] = payload
        if self.connected.is_set():
            self.outbox.put_lasting(Message(topic, payload, retain=True))

    async def drained(self) -> None:
        """Until the socket has taken all that waits, or the connection is lost."""
        while self.is_writing:
            self._idle.clear()
            self.outbox.filled.set()
            await self._idle.wait()

    async def _stay_connected(self) -> None:
        while True:
            client = self._client()
            try:
                await self._session(client)
            except* (aiomqtt.MqttError, OSError, ValueError) as errors:
                self._note_failure(errors.exceptions[0])
            finally:
                self.connected.clear()
                self._idle.set()
                client.abandon()
            await asyncio.sleep(_RETRY_S)
            self.outbox.expire()

    async def _session(self, client: aiomqtt.Client) -> None:
        async with client:
            client.pending_calls_threshold = 2 * _ROUND
            if self._subscriptions:
                codes = await client.subscribe([(topic, 0) for topic in self._subscriptions])
                if any(getattr(code, "is_failure", False) for code in codes):
                    raise aiomqtt.MqttError("it refuses our subscription: check its ACL")
            self.connected.set()
            self.problem = ""
            logger.info("connected to the broker at %s", self.address)
            for topic, payload in self._retained.items():
                self.retain(topic, payload)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._write(client), name="mqtt-write")
                # Messages bypass this queue: it only raises when the connection is lost.
                await anext(client.messages)

    def _client(self) -> _Client:
        deliver = self._deliver

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """Saves the task that aiomqtt's iterator starts for each message."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                deliver(message.topic.value, message.payload)

        status = self._status_topic
        return _Client(
            self.address.host,
            self.address.port,
            username=self._settings.username,
            password=self._password,
            identifier=self._identifier,
            will=aiomqtt.Will(status, OFFLINE, retain=True) if status else None,
            tls_context=self._tls,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            queue_type=Direct,
            socket_options=_SOCKET_OPTIONS,
            logger=_library_log,
        )

    def _deliver(self, topic: str, payload: bytes) -> None:
        self._received += 1
        if topic != self._status_topic:
            self._on_message(topic, payload)
        elif payload == OFFLINE and self._retained[topic] == ONLINE:
            # The will of an earlier connection, which the broker has only now found dead.
            self.retain(topic, ONLINE)

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            await self.outbox.filled.wait()
            await self._let_input_go_first()
            if messages := self.outbox.take(_ROUND):
                self._idle.clear()
                await _publish(client, messages)
            if not self.outbox:
                self._idle.set()

    async def _let_input_go_first(self) -> None:
        """The client reads one message in each turn of the event loop."""
        seen, deadline = -1, time.monotonic() + _INPUT_FIRST_S
        while self._received and seen != self._received and time.monotonic() < deadline:
            seen = self._received
            await asyncio.sleep(0)

    def _note_failure(self, error: BaseException) -> None:
        problem = "the connection was lost" if self.connected.is_set() else str(error)
        if "timed out" in problem:
            problem += "; check TLS, and the client certificate if the broker wants one"
        if problem != self.problem:
            logger.warning("broker %s: %s", self.address, problem)
        self.problem = problem
        self.failed.set()


async def _publish(client: aiomqtt.Client, messages: list[Message]) -> None:
    """All at once, so that one turn of the event loop writes them."""
    waiting = dict(enumerate(messages))

    async def publish(number: int, message: Message) -> None:
        await client.publish(
            message.topic, message.payload, retain=message.retain, timeout=math.inf
        )
        waiting.pop(number).done(True)

    try:
        if len(messages) == 1:
            await publish(0, messages[0])
        else:
            async with asyncio.TaskGroup() as tasks:
                for number, message in enumerate(messages):
                    tasks.create_task(publish(number, message))
    finally:
        for message in waiting.values():
            message.done(False)


def tls_context(address: BrokerAddress, settings: MqttSettings) -> ssl.SSLContext | None:
    if not address.tls:
        if settings.ca_file or settings.cert_file:
            raise UserError("mqtt.ca_file and mqtt.cert_file need TLS: use an mqtts:// broker")
        return None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise UserError(
            f"the TLS files of [mqtt] must be readable PEM, the key without a passphrase: {error}"
        ) from None
    if not settings.verify:
        logger.warning("mqtt.verify is off: anyone on the path can pose as the broker")
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
