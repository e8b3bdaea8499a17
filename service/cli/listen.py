"""`svpmu listen`: a small C37.118 client, to check a link to any PMU."""

import cmath
import logging
import math
import socket
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Annotated
from urllib.parse import urlsplit

import typer

from protocols.c37118 import (
    Block,
    Command,
    Configuration,
    Frame,
    FrameType,
    Splitter,
    decode_config,
    decode_data,
    encode_command,
    stat,
)
from protocols.errors import DecodeError
from service.errors import UserError
from service.system.logs import LimitedLog
from service.system.text import printable

logger = logging.getLogger(__name__)

TCP_PORT, UDP_PORT = 4712, 4713
_RETRY_S = 0.2
_EPOCH = datetime.fromtimestamp(0, UTC)

Reading = tuple[datetime, list[Block]]


def command(
    address: Annotated[
        str, typer.Argument(metavar="HOST:PORT", help="The PMU. Without a port: 4712, or UDP 4713.")
    ],
    idcode: Annotated[int, typer.Option(min=1, max=65534, help="The data stream to ask for.")] = 1,
    udp: Annotated[bool, typer.Option("--udp", help="Talk UDP, not TCP.")] = False,
    every_frame: Annotated[
        bool, typer.Option("--all", help="Print every frame, not one a second.")
    ] = False,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after printing this many.")] = None,
    timeout: Annotated[float, typer.Option(help="Give up after this many silent seconds.")] = 5,
) -> None:
    """Print the phasors that a C37.118 PMU sends."""
    if not 0 < timeout <= 86_400:
        raise UserError("--timeout must be above 0 and at most 86400 seconds")
    link = _Link(_parse(address, udp), idcode, udp, timeout)
    with suppress(KeyboardInterrupt), closing(link):
        readings = link.readings()
        for moment, blocks in islice(readings if every_frame else _one_a_second(readings), count):
            print("".join(_table(moment, block) for block in blocks), end="", flush=True)


def _parse(address: str, udp: bool) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.netloc == address and parts.port != 0:
            parts.hostname.encode("idna")
            return parts.hostname, parts.port or (UDP_PORT if udp else TCP_PORT)
    raise UserError(f"{address!r} is not HOST:PORT: try 127.0.0.1:4712, or [::1]:4712")


class _Link:
    def __init__(self, address: tuple[str, int], idcode: int, udp: bool, timeout_s: float) -> None:
        self._address = address
        self._name = f"{address[0]}, {'UDP' if udp else 'TCP'} port {address[1]}"
        self._idcode = idcode
        self._kind = socket.SOCK_DGRAM if udp else socket.SOCK_STREAM
        self._timeout_s = timeout_s
        self._deadline = time.monotonic() + timeout_s
        self._socket: socket.socket | None = None
        self._config: Configuration | None = None
        self._log = LimitedLog(logger)

    def readings(self) -> Iterator[Reading]:
        """Yields each data frame's time and blocks.

        A PMU closes the connection when its layout changes, so this reconnects, as a PDC does.
        """
        while True:
            try:
                yield from self._session()
            except TimeoutError:
                raise UserError(self._why_silent()) from None
            except (EOFError, ConnectionResetError, BrokenPipeError):
                if time.monotonic() + 2 * _RETRY_S > self._deadline:
                    raise UserError(
                        f"{self._name} keeps hanging up: check its allow-list and client limit"
                    ) from None
                self._log.warn("the PMU hung up; connecting again", kind="closed")
                self.close()
                time.sleep(_RETRY_S)
            except OSError as error:
                raise UserError(
                    f"cannot reach {self._name}: {error.strerror or error}; check the address, and"
                    " that the PMU is running"
                ) from None

    def close(self) -> None:
        if self._socket:
            # Over UDP the PMU cannot tell that we have gone, and would send for ever.
            with suppress(OSError):
                self._send(Command.DATA_OFF)
            self._socket.close()
        self._socket = self._config = None

    def _session(self) -> Iterator[Reading]:
        channel = self._socket = self._connect()
        self._send(Command.DATA_OFF)
        self._send(Command.CFG2)
        splitter = Splitter()
        while (left_s := self._deadline - time.monotonic()) > 0:
            channel.settimeout(left_s)
            if not (data := channel.recv(0xFFFF)):
                raise EOFError
            splitter.feed(data)
            yield from self._drain(splitter)
        raise TimeoutError

    def _connect(self) -> socket.socket:
        if self._kind == socket.SOCK_STREAM:
            return socket.create_connection(self._address, self._timeout_s)
        family, kind, _, _, address = socket.getaddrinfo(*self._address, type=self._kind)[0]
        channel = socket.socket(family, kind)
        channel.connect(address)
        return channel

    def _drain(self, splitter: Splitter) -> Iterator[Reading]:
        while True:
            try:
                if (frame := splitter.next_frame()) is None:
                    return
                reading = self._read(frame)
            except DecodeError as error:
                self._log.warn(f"skipped: {error}", kind=error.reason)
                continue
            if reading:
                yield reading
                self._deadline = time.monotonic() + self._timeout_s

    def _read(self, frame: Frame) -> Reading | None:
        if frame.type in (FrameType.CFG2, FrameType.CFG3):
            self._config = config = decode_config(frame)
            rate = config.data_rate if config.data_rate >= 0 else f"1/{-config.data_rate}"
            names = printable(", ".join(pmu.name for pmu in config.pmus)) or "no streams yet"
            logger.info("IDCODE %d, %s frames/s: %s", frame.idcode, rate, names)
            self._send(Command.DATA_ON)
        elif frame.type is FrameType.DATA and self._config:
            seconds = timedelta(seconds=frame.soc)
            moment = _EPOCH + seconds + timedelta(seconds=frame.fracsec / self._config.time_base)
            return moment, decode_data(frame, self._config)
        return None

    def _send(self, order: Command) -> None:
        if self._socket:
            self._socket.sendall(encode_command(self._idcode, order, int(time.time())))

    def _why_silent(self) -> str:
        wait = f"within {self._timeout_s:g} s"
        if self._socket is None:
            return f"cannot reach {self._name} {wait}: check the address and any firewall"
        if self._config is None:
            return (
                f"no configuration came from {self._name} {wait}. A PMU ignores commands for"
                f" another IDCODE than its own: check --idcode ({self._idcode})"
            )
        if not self._config.pmus:
            return f"{self._name} answers, but has no streams: check its Sampled Values input"
        return f"{self._name} answers, but no data came {wait}: check its input, or raise --timeout"


def _one_a_second(readings: Iterator[Reading]) -> Iterator[Reading]:
    shown = None
    for moment, blocks in readings:
        if (second := moment.replace(microsecond=0)) != shown:
            shown = second
            yield moment, blocks


def _table(moment: datetime, block: Block) -> str:
    """A heading for the block, and a line for each phasor."""
    pmu, warnings = block.pmu, ", ".join(stat.describe(block.stat)) or "good"
    lines = [
        f"{moment:%Y-%m-%dT%H:%M:%S.%fZ}  {printable(pmu.name)} (IDCODE {pmu.idcode})"
        f"  {_number(block.frequency_hz, '.4f')} Hz  {_number(block.rocof_hz_s, '+.3f')} Hz/s"
        f"  STAT {block.stat:#06x}: {warnings}"
    ]
    for channel, value in zip(pmu.phasors, block.phasors, strict=True):
        magnitude = _number(math.hypot(value.real, value.imag), ".3f")
        angle = _number(math.degrees(cmath.phase(value)), ".2f")
        unit = "A" if channel.is_current else "V"
        lines.append(f"  {printable(channel.name):<16} {magnitude:>12} {unit} {angle:>8} deg")
    return "\n".join(lines) + "\n"


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
