"""Reports as the JSON of `svpmu/phasor/<stream>`."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.base import Floats
from service.model import SMP_SYNCH_GLOBAL, Quality, Reason, Reports, StreamInfo
from service.sinks.status import stat_words

MICROSECONDS = 1_000_000
REASON_WORDS = [reason.word for reason in Reason]
_BOOLEANS = ("false", "true")
_VALID = '{"magnitude":%.9g,"angle_deg":%.9g,"valid":true'
_INVALID = '{"magnitude":null,"angle_deg":null,"valid":false,"reason":"%s"'


class Row(NamedTuple):
    """One report, in Python's own types. A list is None if it has nothing to add."""

    soc: int
    fracsec: int
    stat: int
    synchronised: bool
    time_reason: int
    frequency_hz: float
    rocof_hz_s: float
    polar: list[float]
    reasons: list[int] | None
    saturated: list[bool] | None
    offsets: list[float] | None
    error_bounds: list[float] | None


class PhasorPayload:
    """Encodes one stream's reports. The text that never changes is prepared once."""

    def __init__(self, info: StreamInfo) -> None:
        self.info = info
        self._names = [json.dumps(channel.name) + ":" for channel in info.channels]
        self._all_valid = ",".join(name.replace("%", "%%") + _VALID + "}" for name in self._names)
        simulated = '"simulated":true,"reason":"simulated",' if info.simulated else ""
        self._head = f'{{"stream":{json.dumps(info.id)},"idcode":{info.idcode},{simulated}'

    def encode(self, row: Row) -> bytes:
        if row.reasons or row.saturated or row.offsets or row.error_bounds:
            phasors = ",".join(self._each(row))
        else:
            phasors = self._all_valid % tuple(row.polar)
        why = f'"time_reason":"{REASON_WORDS[row.time_reason]}",' if row.time_reason else ""
        return (
            f'{self._head}"time":{row.soc}.{row.fracsec:06d},"soc":{row.soc},'
            f'"fracsec":{row.fracsec},"stat":{row.stat},'
            f'"valid":{_BOOLEANS[not (row.reasons or self.info.simulated)]},'
            f'"synchronised":{_BOOLEANS[row.synchronised]},{why}'
            f'"frequency_hz":{_number(row.frequency_hz)},'
            f'"rocof_hz_s":{_number(row.rocof_hz_s)},"phasors":{{{phasors}}}}}'
        ).encode()

    def _each(self, row: Row) -> Iterator[str]:
        for at, name in enumerate(self._names):
            if row.reasons and row.reasons[at]:
                text = _INVALID % REASON_WORDS[row.reasons[at]]
            else:
                text = _VALID % (row.polar[2 * at], row.polar[2 * at + 1])
            if row.saturated and row.saturated[at]:
                text += ',"saturated":true'
            if row.offsets:
                text += f',"dc_offset":{_number(row.offsets[2 * at])}'
                text += f',"time_constant_s":{_number(row.offsets[2 * at + 1])}'
            if row.error_bounds:
                text += f',"error_bound":{_number(row.error_bounds[at])}'
            yield f"{name}{text}}}"


def rows_of(reports: Reports, *, offsets: bool, quality: bool = False) -> Iterator[Row]:
    count = len(reports)
    nothing = [None] * count
    return map(
        Row,
        *split_times(reports),
        stat_words(reports).tolist(),
        (reports.smp_synch == SMP_SYNCH_GLOBAL).tolist(),
        [0] * count if reports.time_reason is None else reports.time_reason.tolist(),
        reports.frequency_hz.tolist(),
        reports.rocof_hz_s.tolist(),
        _pairs(np.abs(reports.phasors), np.angle(reports.phasors, deg=True)),
        nothing if reports.reason is None else _unless_empty(reports.reason),
        _unless_empty(reports.quality >= Quality.SATURATED.value)
        if np.count_nonzero(reports.quality)
        else nothing,
        _offset_pairs(reports) if offsets else nothing,
        _error_bounds(reports) if quality else nothing,
    )


def split_times(reports: Reports) -> tuple[list[int], list[int]]:
    """Whole seconds, and microseconds."""
    seconds, within = np.divmod(reports.number, reports.rate_hz)
    microseconds = (within * MICROSECONDS + reports.rate_hz // 2) // reports.rate_hz
    return seconds.tolist(), microseconds.tolist()


def _unless_empty(table: NDArray[Any]) -> list[Any]:
    return [row if any(row) else None for row in table.tolist()]


def _offset_pairs(reports: Reports) -> list[list[float]]:
    if reports.offset is None or reports.time_constant_s is None:
        return [[math.nan] * (2 * reports.phasors.shape[1])] * len(reports)
    return _pairs(reports.offset, reports.time_constant_s)


def _error_bounds(reports: Reports) -> list[list[float]]:
    if reports.error_bound is None:
        return [[math.nan] * reports.phasors.shape[1]] * len(reports)
    bounds: list[list[float]] = reports.error_bound.tolist()
    return bounds


def _pairs(first: Floats, second: Floats) -> list[list[float]]:
    """For each report: its first `first`, its first `second`, its second `first`, and so on."""
    pairs: list[list[float]] = np.stack([first, second], axis=2).reshape(len(first), -1).tolist()
    return pairs


def _number(value: float) -> str:
    return f"{value:.9g}" if math.isfinite(value) else "null"
