"""A small blocking C37.118 client."""

import socket
import time
from dataclasses import dataclass

from protocols.c37118 import (
    Command,
    FrameType,
    Splitter,
    decode_config,
    decode_data,
    encode_command,
    stat,
)

REPLIES = {
    Command.HEADER: FrameType.HEADER,
    Command.CFG1: FrameType.CFG1,
    Command.CFG2: FrameType.CFG2,
    Command.CFG3: FrameType.CFG3,
}


@dataclass
class Data:
    """One data frame. `blocks` is keyed by stream name; see protocols.c37118.Block."""

    time_s: float
    time_quality: int
    blocks: dict

    def phasors(self, stream):
        """Complex RMS values by channel name."""
        block = self.blocks[stream]
        return {c.name: value for c, value in zip(block.pmu.phasors, block.phasors, strict=True)}


class Client:
    """`with Client(port) as pdc: pdc.start(); pdc.data()`. EOFError: the server hung up."""

    def __init__(self, port, idcode=1, *, udp=False, timeout_s=30):
        self.idcode = idcode
        self.config = None
        self.received = []
        """Every frame so far, as bytes."""
        self.socket = socket.socket(type=socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
        self.socket.settimeout(timeout_s)
        self._timeout_s = timeout_s
        self._splitter = Splitter()
        try:
            self.socket.connect(("127.0.0.1", port))
        except OSError:
            self.socket.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *commands):
        self.socket.sendall(b"".join(encode_command(self.idcode, c) for c in commands))

    def frame(self, kind=None):
        """The next frame, or the next of one type."""
        deadline = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline:
            frame = self._splitter.next_frame()
            if frame is None:
                self._splitter.feed(self._receive())
                continue
            self.received.append(frame.encode())
            if frame.type in (FrameType.CFG2, FrameType.CFG3):
                self.config = decode_config(frame)
            if kind in (None, frame.type):
                return frame
        raise TimeoutError(f"no {kind!r} frame came")

    def ask(self, command):
        self.send(command)
        return self.frame(REPLIES[command])

    def start(self, config=Command.CFG2):
        """Does as a PDC does: data off, configuration, data on. Returns the configuration."""
        self.send(Command.DATA_OFF)
        self.ask(config)
        self.send(Command.DATA_ON)
        return self.config

    def data(self):
        frame = self.frame(FrameType.DATA)
        blocks = {block.pmu.name: block for block in decode_data(frame, self.config)}
        return Data(frame.soc + frame.fracsec / self.config.time_base, frame.time_quality, blocks)

    def follow(self):
        """As `data`, but asks for the new layout when STAT bit 10 says that there is one."""
        data = self.data()
        if any(block.stat & stat.CONFIG_CHANGING for block in data.blocks.values()):
            self.send(Command.CFG2)
        return data

    def _receive(self):
        try:
            if data := self.socket.recv(65536):
                return data
        except ConnectionResetError:
            pass
        raise EOFError("the server closed the connection")


def collect(port, count, keep=lambda data: True, *, idcode=1, timeout_s=30):
    """The first `count` data frames that `keep` accepts. Reconnects, as a PDC does."""
    kept, deadline = [], time.monotonic() + timeout_s
    while len(kept) < count:
        assert time.monotonic() < deadline, f"only {len(kept)} of {count} C37.118 frames came"
        try:
            with Client(port, idcode, timeout_s=min(2, timeout_s)) as client:
                client.start()
                while len(kept) < count and time.monotonic() < deadline:
                    if keep(data := client.follow()):
                        kept.append(data)
        except (EOFError, OSError):
            time.sleep(0.02)
    return kept
