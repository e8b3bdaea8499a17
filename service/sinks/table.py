"""Reports as the CSV of `svpmu estimate`."""

import math
from collections.abc import Callable, Iterator

from service.model import Channel, Reports, StreamInfo
from service.sinks.payloads import all_valid, offset_pairs, polar_pairs, split_times
from service.system.text import csv_cell

HEADER = "time,stream,channel,estimator,magnitude,angle_deg,frequency_hz,rocof_hz_s,valid"
OFFSET_HEADER = ",dc_offset,time_constant_s"
_MOST_LAYOUTS = 4096
# Control characters, which csv_cell lets no name have.
_TIME, _TAIL = "\x01", "\x02"


class CsvRows:
    def __init__(self, wanted: Callable[[Channel], bool], *, offsets: bool) -> None:
        self._wanted, self._offsets = wanted, offsets
        self._layouts: dict[int, _Layout] = {}
        self.header = HEADER + (OFFSET_HEADER if offsets else "") + "\n"

    def text(self, reports: Reports) -> str:
        return "".join(self._reports(reports))

    def _reports(self, reports: Reports) -> Iterator[str]:
        seconds, microseconds = split_times(reports)
        frequencies, rocofs = reports.frequency_hz.tolist(), reports.rocof_hz_s.tolist()
        polar = polar_pairs(reports)
        offsets = offset_pairs(reports) if self._offsets else None
        whole = all_valid(reports)
        for row, info in enumerate(reports.streams):
            layout = self._layout(info)
            time = _time(seconds[row], microseconds[row])
            tail = f"{_cell(frequencies[row])},{_cell(rocofs[row])}"
            if layout.whole and whole[row] and offsets is None:
                yield (layout.whole % tuple(polar[row])).replace(_TIME, time).replace(_TAIL, tail)
                continue
            for at, label in layout.labels:
                magnitude, angle_deg = polar[row][at : at + 2]
                more = "".join(f",{_cell(v)}" for v in offsets[row][at : at + 2]) if offsets else ""
                valid = int(not math.isnan(magnitude))
                yield f"{time},{label},{_cell(magnitude)},{_cell(angle_deg)},{tail},{valid}{more}\n"

    def _layout(self, info: StreamInfo) -> "_Layout":
        if id(info) not in self._layouts:
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            self._layouts[id(info)] = _Layout(info, self._wanted)
        return self._layouts[id(info)]


class _Layout:
    def __init__(self, info: StreamInfo, wanted: Callable[[Channel], bool]) -> None:
        self.info = info  # Keeps its id() taken.
        self.labels = [
            (2 * at, ",".join(map(csv_cell, (info.id, channel.name, info.estimators[at]))))
            for at, channel in enumerate(info.channels)
            if wanted(channel)
        ]
        self.whole = None
        """All of a report's rows in one format, if every channel is wanted."""
        if len(self.labels) == len(info.channels):
            self.whole = "".join(
                f"{_TIME},{label.replace('%', '%%')},%.9g,%.9g,{_TAIL},1\n"
                for _, label in self.labels
            )


def _time(seconds: int, microseconds: int) -> str:
    return (
        f"{seconds}.{microseconds:06d}" if seconds >= 0 else f"{seconds + microseconds / 1e6:.6f}"
    )


def _cell(value: float) -> str:
    return f"{value:.9g}" if math.isfinite(value) else ""
