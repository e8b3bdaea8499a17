"""Reports as the JSON of `svpmu/phasor/<stream>`."""

import json
import math
from collections.abc import Iterator

import numpy as np

from estimators.base import Floats
from service.model import SMP_SYNCH_GLOBAL, Reports, StreamInfo
from service.sinks.status import stat_words

MICROSECONDS = 1_000_000
_BOOLEANS = ("false", "true")
_VALID = '{"magnitude":%.9g,"angle_deg":%.9g,"valid":true'
_INVALID = '{"magnitude":null,"angle_deg":null,"valid":false'


class PhasorPayload:
    """One stream's. What never changes is written once, as this runs for every report."""

    def __init__(self, info: StreamInfo) -> None:
        self.info = info
        self._names = [json.dumps(channel.name) + ":" for channel in info.channels]
        self._all_valid = ",".join(name.replace("%", "%%") + _VALID + "}" for name in self._names)
        simulated = '"simulated":true,' if info.simulated else ""
        self._head = f'{{"stream":{json.dumps(info.id)},"idcode":{info.idcode},{simulated}'

    def encode(self, row: "Row") -> bytes:
        soc, fracsec, stat, valid, synchronised, frequency_hz, rocof_hz_s, polar, offsets = row
        if valid and offsets is None:
            phasors = self._all_valid % tuple(polar)
        else:
            phasors = ",".join(self._each(polar, offsets))
        return (
            f'{self._head}"time":{soc}.{fracsec:06d},"soc":{soc},"fracsec":{fracsec},"stat":{stat},'
            f'"valid":{_BOOLEANS[valid and not self.info.simulated]},'
            f'"synchronised":{_BOOLEANS[synchronised]},"frequency_hz":{_number(frequency_hz)},'
            f'"rocof_hz_s":{_number(rocof_hz_s)},"phasors":{{{phasors}}}}}'
        ).encode()

    def _each(self, polar: list[float], offsets: list[float] | None) -> Iterator[str]:
        for at, name in zip(range(0, len(polar), 2), self._names, strict=True):
            text = _INVALID if math.isnan(polar[at]) else _VALID % (polar[at], polar[at + 1])
            if offsets is not None:
                text += f',"dc_offset":{_number(offsets[at])}'
                text += f',"time_constant_s":{_number(offsets[at + 1])}'
            yield f"{name}{text}}}"


Row = tuple[int, int, int, bool, bool, float, float, list[float], list[float] | None]


def rows_of(reports: Reports, *, offsets: bool) -> Iterator[Row]:
    soc, fracsec = split_times(reports)
    return zip(
        soc,
        fracsec,
        stat_words(reports).tolist(),
        all_valid(reports),
        (reports.smp_synch == SMP_SYNCH_GLOBAL).tolist(),
        reports.frequency_hz.tolist(),
        reports.rocof_hz_s.tolist(),
        polar_pairs(reports),
        offset_pairs(reports) if offsets else [None] * len(reports),
        strict=True,
    )


def split_times(reports: Reports) -> tuple[list[int], list[int]]:
    """Whole seconds, and microseconds."""
    seconds, within = np.divmod(reports.number, reports.rate_hz)
    microseconds = (within * MICROSECONDS + reports.rate_hz // 2) // reports.rate_hz
    return seconds.tolist(), microseconds.tolist()


def all_valid(reports: Reports) -> list[bool]:
    whole: list[bool] = np.logical_and.reduce(reports.valid, axis=1).tolist()
    return whole


def polar_pairs(reports: Reports) -> list[list[float]]:
    """For each report: the first magnitude, its angle in degrees, the second magnitude..."""
    return _pairs(np.abs(reports.phasors), np.angle(reports.phasors, deg=True))


def offset_pairs(reports: Reports) -> list[list[float]]:
    """Likewise, each DC offset and its time constant."""
    if reports.offset is None or reports.time_constant_s is None:
        return [[math.nan] * (2 * reports.phasors.shape[1])] * len(reports)
    return _pairs(reports.offset, reports.time_constant_s)


def _pairs(first: Floats, second: Floats) -> list[list[float]]:
    pairs: list[list[float]] = np.stack([first, second], axis=2).reshape(len(first), -1).tolist()
    return pairs


def _number(value: float) -> str:
    return f"{value:.9g}" if math.isfinite(value) else "null"
