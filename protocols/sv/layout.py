"""Where the bytes lie that change from one frame of a stream to the next."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from protocols.frames import NS_PER_S, Ints, Octets
from protocols.sv.model import REFR_TM_FRACTION, REFR_TM_UNRELIABLE, Field, Publisher
from protocols.sv.parse import COUNTER_BYTES, Dissection

_HSR_VARYING_BYTES = 4


class AsduLayout(NamedTuple):
    """Each is the (start, end) of a field's varying bytes, empty where the field is absent."""

    smp_cnt: tuple[int, int]
    refr_tm: tuple[int, int]
    smp_synch: tuple[int, int]
    data: tuple[int, int]


class StreamLayout(NamedTuple):
    """One stream's share of a frame that holds several."""

    asdus: tuple[int, ...]
    """The positions of its ASDUs in the frame."""
    gm_identity: bytes | None


@dataclass(frozen=True, slots=True)
class Layout:
    """Which bytes of a frame vary, and which are fixed.

    Whether the strict parser accepts a frame depends on the fixed bytes alone. So it would accept
    every frame that has the same fixed bytes as one that it has read.
    """

    end: int
    hsr_at: int | None
    asdus: tuple[AsduLayout, ...]
    gm_identity: bytes | None
    streams: tuple["StreamLayout", ...] = ()
    """Empty unless the frame holds ASDUs of several streams."""

    @classmethod
    def of(cls, parsed: Dissection) -> Self:
        asdus = []
        for fields in parsed.fields:
            spans = {tag: (start, end) for tag, start, end in fields.values()}
            asdus.append(
                AsduLayout(
                    _last(spans[Field.SMP_CNT], COUNTER_BYTES),
                    spans.get(Field.REFR_TM, (0, 0)),
                    _last(spans.get(Field.SMP_SYNCH, (0, 0)), 1),
                    spans[Field.DATA],
                )
            )
        places: dict[Publisher, list[int]] = {}
        for place, publisher in enumerate(parsed.publishers):
            places.setdefault(publisher, []).append(place)
        identities = [asdu.gm_identity for asdu in parsed.frame.asdus]
        streams = tuple(StreamLayout(tuple(own), identities[own[-1]]) for own in places.values())
        several = streams if len(streams) > 1 else ()
        return cls(parsed.end, parsed.header.hsr_at, tuple(asdus), identities[-1], several)

    def fixed_bytes(self) -> NDArray[np.bool_]:
        fixed = np.ones(self.end, np.bool_)
        for asdu in self.asdus:
            for start, end in asdu:
                fixed[start:end] = False
        if self.hsr_at is not None:
            fixed[self.hsr_at : self.hsr_at + _HSR_VARYING_BYTES] = False
        return fixed


def _last(span: tuple[int, int], count: int) -> tuple[int, int]:
    return max(span[0], span[1] - count), span[1]


def read_number(rows: Octets, start: int, end: int) -> Ints:
    """The big-endian number in these columns of each row; 0 if there are none."""
    if end - start in (1, 2, 4):
        return rows[:, start:end].view(f">u{end - start}")[:, 0].astype(np.int64)
    number = np.zeros(len(rows), np.int64)
    for column in range(start, end):
        number = number << 8 | rows[:, column]
    return number


def write_number(rows: Octets, start: int, end: int, number: Ints) -> None:
    for column in range(start, end):
        rows[:, column] = number >> 8 * (end - 1 - column) & 0xFF


def read_time_ns(rows: Octets, start: int, end: int) -> Ints:
    if start == end:
        return np.zeros(len(rows), np.int64)
    fraction = read_number(rows, start + 4, start + 7)
    time_ns = (
        read_number(rows, start, start + 4) * NS_PER_S + fraction * NS_PER_S // REFR_TM_FRACTION
    )
    time_ns[rows[:, end - 1] & REFR_TM_UNRELIABLE != 0] = 0
    return time_ns


def write_time_ns(rows: Octets, start: int, time_ns: Ints) -> None:
    seconds, nanoseconds = np.divmod(time_ns, NS_PER_S)
    write_number(rows, start, start + 4, seconds)
    write_number(rows, start + 4, start + 7, nanoseconds * REFR_TM_FRACTION // NS_PER_S)
