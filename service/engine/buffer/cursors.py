"""Where each stream of a bank stands, as columns, so that all can move in one step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators.base import Flags, Floats
from protocols.frames import Ints
from service.engine.buffer.ring import grown

NEVER = np.iinfo(np.int64).max // 2


@dataclass(frozen=True, slots=True)
class ReorderLimits:
    """How far, in samples, a bank's streams may stray from their order."""

    reorder: int
    """A hole waits for this many later samples. A longer jump must be confirmed."""
    confirm: int
    """This many samples in a row confirm a jump."""
    chunk: int
    """The most that a stream moves between two rounds of reports; a duplicate may be as old."""


class Cursors:
    """One row for each slot. An index is a sample's Unix time, times the sample rate."""

    def __init__(self) -> None:
        self.first: Ints = _column(np.int64)
        """The index from which the tape holds this run of the stream."""
        self.head: Ints = _column(np.int64)
        """The highest index taken."""
        self.settled: Ints = _column(np.int64)
        """No sample up to here will change."""
        self.counter: Ints = _column(np.int64)
        """The head's smpCnt."""
        self.modulus: Ints = _column(np.int64)
        self.arrival_ns: Ints = _column(np.int64)
        """The head's, as is `received_ns`."""
        self.received_ns: Ints = _column(np.int64)
        self.outage_ns: Ints = _column(np.int64)
        """After a pause this long, the second is chosen again."""
        self.next_report: Ints = _column(np.int64)
        self.active: Flags = _column(np.bool_)
        self.in_order: Flags = _column(np.bool_)
        """It has no open hole and holds no strays."""
        self.has_refr_tm: Flags = _column(np.bool_)
        """Its time comes from the sender."""
        self.wire_timestamps: Flags = _column(np.bool_)
        """Its arrival times were taken at the wire, and not behind a broker's queue."""
        self.most_synch: NDArray[np.uint8] = _column(np.uint8)
        self.first_lag_s: Floats = _column(np.float64)
        """How long after its time the run's first sample arrived."""
        self.usual_lag_s: Floats = _column(np.float64)
        """NaN unless the stream is known to arrive in real time through a broker."""

        self.samples: Ints = _column(np.int64)
        self.missing: Ints = _column(np.int64)
        self.filled: Ints = _column(np.int64)
        self.reports: Ints = _column(np.int64)

    def grow(self, slots: int) -> None:
        for name, column in vars(self).items():
            setattr(self, name, grown(column, slots))

    def clear(self, slot: int) -> None:
        for column in vars(self).values():
            column[slot] = 0


def signed(difference: Any, modulus: Any) -> Any:
    """The nearer way round a counter."""
    half = modulus // 2
    return (difference + half) % modulus - half


def _column(kind: type[np.generic]) -> NDArray[Any]:
    return np.zeros(0, kind)
