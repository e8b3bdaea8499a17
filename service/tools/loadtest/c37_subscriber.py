"""Takes the station's frames over TCP, as a PDC does."""

import socket
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from protocols.c37118 import (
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
from service.config.network import endpoint
from service.tools.loadtest.receipts import RECEIPT, Heard, Reading, Shape
from service.tools.loadtest.subscriber import CONNECT_S, Subscriber

_DATA_ERROR = stat.DATA_ERROR >> 8
_ABSENT = stat.TEST_OR_ABSENT >> 8
_ASK_AGAIN_NS = 200_000_000


class C37Subscriber(Subscriber):
    remedy = "Check --service and --c37-port, and that the service is running"

    def __init__(
        self,
        address: tuple[str, int],
        idcode: int,
        streams: Sequence[str],
        expected_reports: float,
        path: Path,
    ) -> None:
        super().__init__(streams, expected_reports, path)
        self.name = f"C37.118 at {endpoint(*address)}"
        self._address, self._idcode = address, idcode
        self._places = {name: place for place, name in enumerate(streams)}
        self._sample: list[tuple[Frame, Configuration]] = []
        self._shape: Shape | None = None
        self._most_members = 0

    def _connect(self) -> socket.socket:
        self._splitter, self._asked_ns = Splitter(), 0
        self._config: Configuration | None = None
        return socket.create_connection(self._address, CONNECT_S)

    def _keep_alive(self, link: socket.socket, now_ns: int) -> None:
        # CFG-3 has the names in full, and the window. A station without streams may not answer.
        if self._config is None and now_ns - self._asked_ns > _ASK_AGAIN_NS:
            self._asked_ns = now_ns
            link.sendall(encode_command(self._idcode, Command.CFG3))

    def _feed(self, link: socket.socket, data: bytes, arrival_ns: int, counts: bool) -> None:
        self._splitter.feed(data)
        while frame := self._splitter.next_frame():
            if frame.type is FrameType.CFG3:
                self._adopt(decode_config(frame))
                link.sendall(encode_command(self._idcode, Command.DATA_ON))
            elif frame.type is FrameType.DATA and counts and self._config:
                self._note(frame, self._config, arrival_ns)

    def _adopt(self, config: Configuration) -> None:
        self._config, pmus = config, config.pmus
        starts = np.cumsum([0, *(pmu.block_bytes for pmu in pmus)])
        ours = [at for at, pmu in enumerate(pmus) if pmu.name in self._places]
        self._stat_at, self._body_bytes = starts[ours], starts[-1]
        self._rows = np.zeros(len(ours), RECEIPT)
        self._rows["stream"] = [self._places[pmus[at].name] for at in ours]
        self._most_members = max(self._most_members, len(ours))
        if ours and config.data_rate > 0:
            pmu = pmus[ours[0]]
            self._shape = Shape(config.data_rate, pmu.window_us / 1e6, pmu.performance_class)

    def _note(self, frame: Frame, config: Configuration, arrival_ns: int) -> None:
        if len(frame.body) != self._body_bytes or not len(rows := self._rows):
            return
        errors = np.frombuffer(frame.body, np.uint8)[self._stat_at] & _DATA_ERROR
        rows["time_us"], rows["arrival_ns"] = _time_us(frame, config), arrival_ns
        rows["valid"] = errors == 0
        self._receipts.write(rows[errors != _ABSENT].tobytes())
        if self._lottery.picks(len(config.pmus)):
            self._sample.append((frame, config))

    def _heard(self) -> Heard:
        readings = [
            Reading(
                _time_us(frame, config),
                tuple(channel.name for channel in block.pmu.phasors),
                np.array(block.phasors),
            )
            for frame, config in self._sample
            for block in decode_data(frame, config)
            if block.pmu.name in self._places and not block.stat & stat.DATA_ERROR
        ]
        heard = Heard(readings, self._shape)
        if left_out := len(self._streams) - self._most_members:
            heard.notes.append(
                f"{left_out} of the streams never got a place in the station frame, and count as "
                "lost. Either they do not reach the service, its config lists other streams, its "
                "IDCODE is another, or the frame is full."
            )
        return heard


def _time_us(frame: Frame, config: Configuration) -> int:
    return frame.soc * 10**6 + frame.fracsec * 10**6 // config.time_base
