"""The station's feed: which streams are in its frame, and sending that frame."""

import logging
import time
from collections.abc import Callable, Container, Sequence

from protocols.c37118 import FrameType, Pmu
from protocols.frames import NS_PER_S
from service.config.c37 import C37Settings
from service.model import SMP_SYNCH_GLOBAL, Reports, StreamInfo
from service.sinks.base import Meter
from service.sinks.c37118.aligner import Aligner
from service.sinks.c37118.blocks import Entry, station_body
from service.sinks.c37118.cadence import Cadence
from service.sinks.c37118.feed import Feed
from service.sinks.c37118.layout import check_station, choose_members, pmu_of, same_block
from service.sinks.c37118.members import Member
from service.system.logs import LimitedLog
from service.system.text import printable

logger = logging.getLogger(__name__)

_RATE_WHILE_EMPTY_HZ = 50
_DROPS = {
    "late": "came after its station frame had gone; if this goes on, check its clock or raise"
    " c37.wait_ms",
    "early": "is far ahead of the other streams' time and is left out of the station frame; check"
    " its clock",
}


class Station:
    """Has no sockets and reads only the two clocks that it is given, so it can be simulated.

    Call `configure` when the streams change, `offer` with their reports, and `run_timers` every
    20 ms and at `deadline`. Frames go to the feed's clients, and to `on_config` and `on_data`.
    """

    _aligner: Aligner[Entry]

    def __init__(
        self,
        feed: Feed,
        settings: C37Settings,
        *,
        rate_hz: int | None,
        listed: Sequence[StreamInfo],
        meter: Meter,
        now_ns: Callable[[], int],
        on_data: Callable[[bytes], None],
        on_config: Callable[[bytes], None],
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        check_station(listed)
        self.feed = feed
        self.members: dict[str, Member] = {}
        """By stream ID, where the reports of each member go."""
        self._settings = settings
        self._rate_hz = rate_hz
        self._listed = {stream.id: (stream, pmu_of(stream, settings)) for stream in listed}
        self._meter = meter
        self._now_ns = now_ns
        self._on_data = on_data
        self._on_config = on_config
        self._log = LimitedLog(logger, monotonic)
        self._monotonic = monotonic
        self._found: dict[str, tuple[StreamInfo, Pmu]] = {}
        self._last_drops: dict[Member, tuple[float, str]] = {}
        self._offsets: dict[Member, int] = {}
        self._refused: dict[str, str] = {}
        self._start(listed[0].reporting_rate_hz if listed else rate_hz or _RATE_WHILE_EMPTY_HZ)
        feed.describe([], self._aligner_rate_hz)

    @property
    def deadline(self) -> float:
        """The monotonic time at which a frame's wait runs out; infinite if none is waiting."""
        return self._aligner.deadline

    def offer(self, reports: Reports, counted: Container[int] = ()) -> None:
        """Takes the rows of `members`, and tells the meter of each that is not in `counted`."""
        numbers, synchs = reports.number.tolist(), reports.smp_synch.tolist()
        rows = [
            (
                member,
                numbers[row],
                synchs[row] == SMP_SYNCH_GLOBAL,
                (reports, row, row not in counted),
            )
            for row, stream in enumerate(reports.streams)
            if (member := self.members.get(stream.id))
        ]
        if rows:
            self._aligner.put(rows, self._monotonic())

    def run_timers(self, *, notice_silence: bool = True) -> None:
        """Sends the frames whose wait has run out, and absent frames while all input is silent."""
        now = self._monotonic()
        self._aligner.expire(now)
        if notice_silence:
            self._aligner.tick(now)

    def close(self) -> None:
        """Sends the frames that are waiting, and counts every other report as dropped."""
        self._aligner.close()

    def absence(self, stream_id: str) -> str | None:
        """Why the stream is at present left out of the station frame, and how to mend that."""
        if member := self.members.get(stream_id):
            at, why = self._last_drops.get(member, (0.0, None))
            return why if self._monotonic() - at < 1 else None
        return self._refused.get(stream_id)

    def configure(self, infos: Sequence[StreamInfo]) -> None:
        known = self._found
        self._found = {
            info.id: known[info.id]
            if info.id in known and known[info.id][0] is info
            else (info, pmu_of(info, self._settings))
            for info in infos
        }
        streams = list(self._found.values())
        self._last_drops.clear()
        if self._listed:
            included = list(self._listed.values())
            refused = {s.id: why for s, _ in streams if (why := self._unlike_listed(s))}
        else:
            # Those that have a block keep it, and their order.
            places = {name: place for place, name in enumerate(self.members)}
            ordered = sorted(streams, key=lambda pair: places.get(pair[0].id, len(places)))
            _, refused = choose_members(ordered, self._rate_hz)
            included = [pair for pair in ordered if pair[0].id not in refused]
        self._warn_of(refused)

        rate_hz = included[0][0].reporting_rate_hz if included else self._aligner_rate_hz
        if rate_hz != self._aligner_rate_hz or not self.feed.pmus:
            self._aligner.close()
            self._start(rate_hz)
        pmus = [pmu for _, pmu in included]
        members = self._aligner.arrange(pmus)
        if self.feed.describe(pmus, rate_hz):
            self._on_config(self.feed.reply(FrameType.CFG2))
        self._offsets = dict(zip(members, self.feed.offsets, strict=True))
        self.members = {
            member.pmu.name: member for member in members if member.pmu.name not in refused
        }

    def _start(self, rate_hz: int) -> None:
        self._aligner_rate_hz = rate_hz
        silence_s = self._settings.silence_ms / 1000
        present = self._now_ns() * rate_hz // NS_PER_S
        self._aligner = Aligner(
            Cadence(rate_hz, silence_s, present, self._monotonic()),
            wait_s=self._settings.wait_ms / 1000,
            silence_s=silence_s,
            unix_s=lambda: self._now_ns() / NS_PER_S,
            emit=self._emit,
            drop=self._drop,
        )

    def _unlike_listed(self, stream: StreamInfo) -> str | None:
        if stream.id not in self._listed:
            return "the config lists other streams, and not this one"
        if not same_block(self._listed[stream.id][0], stream):
            return "its channels, nominal frequency or rate are not those that the config lists"
        return None

    def _warn_of(self, refused: dict[str, str]) -> None:
        """One warning for each cause, however many streams it hits."""
        said = set(self._refused.values())
        for name, why in refused.items():
            if why not in said:
                said.add(why)
                logger.warning(
                    "C37.118: stream %s, and any other like it, is served only under its own"
                    " IDCODE and not in the station frame: %s",
                    printable(name),
                    why,
                )
        self._refused = refused

    def _emit(self, number: int, entries: dict[Member, Entry]) -> None:
        if not self.feed.pmus:
            return
        body, locked = station_body(self.feed.absent_body, self._offsets, entries)
        frame = self.feed.publish(number, body, locked=locked)
        for reports, row, uncounted in entries.values():
            if uncounted:
                count_sent(self._meter, reports, row)
        self._on_data(frame)

    def _drop(self, member: Member, entry: Entry, why: str) -> None:
        if entry[2]:
            self._meter.dropped()
        if why in _DROPS:
            self._last_drops[member] = (self._monotonic(), f"a report {_DROPS[why]}")
            self._log.warn(f"C37.118: a report of stream {member.pmu.name} {_DROPS[why]}", kind=why)


def count_sent(meter: Meter, reports: Reports, row: int) -> None:
    meter.sent(
        reports.streams[row],
        reports.number.item(row) / reports.rate_hz,
        reports.arrival_ns.item(row),
        reports.smp_synch.item(row) == SMP_SYNCH_GLOBAL,
    )
