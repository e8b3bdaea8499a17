"""A mho distance element, zone 1, after Aghasi and Jalilian. Advisory: not a protection device.

The element looks at the line twenty times a cycle, on a grid fixed to the samples' index, and each
look depends only on the last few cycles. So the way the samples are cut into pieces changes
nothing. A loop *starts* when:

- its impedance is in the zone and its current is above the minimum;
- the currents' pattern says that it is a faulted loop;
- the fault is forward, judged against the voltage from before it;
- its current and its voltage have both just changed, which a lost voltage, a glitch in a current
  channel or a slow swing does not cause.

The first start is a pickup, and one loop starting at every look for `confirm_cycles` is a trip.
The element drops out a cycle after the last loop has left the zone.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from estimators.base import Estimator, Flags, Floats, Phasors
from estimators.distance.mho import LOOPS, Zone, faulted_loops, new_and_forward

__all__ = ["LOOPS", "Decision", "DistanceElement", "Zone"]

LOOKS_PER_CYCLE = 20
LOOKS_PER_BATCH = 256
"""Bounds the memory that one long piece of samples needs."""
LARGEST_SAMPLE = 1e12
SCREEN_REACHES = 2.0
"""The estimator runs only when a plain sine fit puts a loop within this many reaches."""
SETTLED_REACHES = 0.05
"""The most that a settled impedance has moved in a quarter of a cycle."""


@dataclass(frozen=True, slots=True)
class Decision:
    """A change of the element's state, at the sample `index`.

    A pickup or a trip has the impedance of that moment, which is not `settled` while the window
    still holds samples from before the fault. A dropout has the steadiest one since the pickup.
    """

    type: Literal["pickup", "trip", "dropout"]
    index: int
    loop: str
    impedance_ohm: complex
    distance: float
    """The loop's reactance over the line's."""
    settled: bool


class DistanceElement:
    """Feed it Ia, Ib, Ic, Va, Vb and Vc in primary units, with NaN for what cannot be used."""

    def __init__(self, zone: Zone, estimator: Estimator) -> None:
        self.zone, self.estimator = zone, estimator
        cycle, window = estimator.sampling.samples_per_cycle, estimator.window_samples
        self._stride = max(1, cycle // LOOKS_PER_CYCLE)
        self._confirm_looks = 1 + math.ceil(zone.confirm_cycles * cycle / self._stride)
        # Whole cycles, so that the remembered phasors need no turning.
        self._memory_lag = cycle * math.ceil(window / cycle + 0.9)
        self._window = np.arange(1 - window, 1)
        angles = estimator.sampling.radians_per_sample * np.arange(window)
        self._sine_fit = np.linalg.pinv(np.stack([np.cos(angles), -np.sin(angles)]))

        self._history = np.full((6, self._memory_lag + window), np.nan)
        self._next_index: int | None = None
        self._runs = np.zeros(len(LOOPS), int)
        self._tripped = False
        self._held_index = 0
        self._steadiest: tuple[float, Decision] | None = None
        """Since the pickup: how little an impedance moved, and the dropout that reports it."""

    @property
    def picked_up(self) -> bool:
        return self._steadiest is not None

    def feed(self, first_index: int, samples: Floats) -> list[Decision]:
        """Takes samples shaped (6, n). A jump in the index drops out and forgets the past."""
        decisions = []
        if self._next_index is not None and first_index != self._next_index:
            decisions += self._drop_out(self._next_index - 1)
            self._history.fill(np.nan)
        batch = LOOKS_PER_BATCH * self._stride
        for start in range(0, samples.shape[1], batch):
            decisions += self._feed_batch(first_index + start, samples[:, start : start + batch])
        self._next_index = first_index + samples.shape[1]
        return decisions

    def rearm(self) -> None:
        """For a breaker that recloses within a few cycles of the trip.

        The first fault would still be in the window, and trip again, or be in the memory, and make
        the second look like no change. So both are forgotten.
        """
        self._history.fill(np.nan)
        self._steadiest, self._tripped = None, False
        self._runs[:] = 0

    def impedances(self) -> Phasors:
        """Ohms of LOOPS, from the window that ends with the last sample fed."""
        return self.zone.impedances(self._phasors(self._history[:, -len(self._window) :]))

    def trajectory(self, samples: Floats, most_points: int) -> tuple[np.ndarray, Phasors]:
        """A recording's path in the R-X plane. It neither uses nor changes what was fed.

        Gives the last sample of each of some evenly spaced windows, and their ohms of LOOPS.
        """
        first, count = len(self._window) - 1, samples.shape[1]
        ends = np.arange(first, count, max(self._stride, math.ceil((count - first) / most_points)))
        if not len(ends):
            return ends, np.empty((0, len(LOOPS)), np.complex128)
        return ends, self.zone.impedances(self._phasors(self._windows(_usable(samples), ends)))

    def _feed_batch(self, first_index: int, samples: Floats) -> list[Decision]:
        kept = self._history.shape[1]
        record = np.concatenate([self._history, _usable(samples)], axis=1)
        self._history = record[:, -kept:]
        ends = np.arange(kept + -first_index % self._stride, record.shape[1], self._stride)

        currents, voltages = self.zone.loops(self._fitted(record, ends))
        screen_ohm = SCREEN_REACHES * abs(self.zone.reach_ohm)
        near = (np.abs(voltages) < screen_ohm * np.abs(currents)) & (
            np.abs(currents) > self.zone.min_current_a / 2
        )
        if self._steadiest is None and not near.any():
            return []

        looks = near.any(axis=1)
        ohms = np.full(near.shape, np.nan, np.complex128)
        moved = np.full(near.shape, np.inf)
        holds, starts = np.zeros((2, *near.shape), bool)
        if looks.any():
            ohms[looks], moved[looks], holds[looks], starts[looks] = self._look(record, ends[looks])
        decisions = []
        for look, end in enumerate(ends.tolist()):
            index = first_index + end - kept
            decisions += self._decide(index, ohms[look], moved[look], holds[look], starts[look])
        return decisions

    def _look(self, record: Floats, ends: np.ndarray) -> tuple[Phasors, Floats, Flags, Flags]:
        """For each window and loop: its ohms, how far they moved, and if it holds and starts."""
        quarter_cycle = self.estimator.sampling.samples_per_cycle // 4
        both = self._phasors(self._windows(record, np.concatenate([ends, ends - quarter_cycle])))
        phasors = both[: len(ends)]
        ohms, earlier_ohms = np.split(self.zone.impedances(both), 2)
        moved = np.nan_to_num(np.abs(ohms - earlier_ohms), nan=np.inf)
        holds = self.zone.contains(ohms) & faulted_loops(phasors[:, :3])
        memory = self._fitted(record, ends - self._memory_lag)
        return ohms, moved, holds, holds & new_and_forward(self.zone, phasors, memory)

    def _decide(
        self, index: int, ohms: Phasors, moved: Floats, holds: Flags, starts: Flags
    ) -> list[Decision]:
        def decision(kind: Literal["pickup", "trip", "dropout"], among: Flags) -> Decision:
            loop = _nearest(ohms, among)
            impedance = complex(ohms[loop])
            distance = impedance.imag / self.zone.z1_ohm.imag
            settled = bool(moved[loop] <= SETTLED_REACHES * abs(self.zone.reach_ohm))
            return Decision(kind, index, LOOPS[loop], impedance, distance, settled)

        self._runs = (self._runs + 1) * starts
        if self._steadiest is None and not starts.any():
            return []
        if not holds.any():
            waited = index - self._held_index >= self.estimator.sampling.samples_per_cycle
            return self._drop_out(index) if waited else []

        self._held_index = index
        decisions = [decision("pickup", starts)] if self._steadiest is None else []
        movement = float(moved[_nearest(ohms, holds)])
        if self._steadiest is None or movement < self._steadiest[0]:
            self._steadiest = movement, decision("dropout", holds)
        if not self._tripped and self._runs.max() >= self._confirm_looks:
            self._tripped = True
            decisions.append(decision("trip", starts))
        return decisions

    def _drop_out(self, index: int) -> list[Decision]:
        steadiest, self._steadiest, self._tripped = self._steadiest, None, False
        self._runs[:] = 0
        return [] if steadiest is None else [replace(steadiest[1], index=index)]

    def _windows(self, record: Floats, ends: np.ndarray) -> Floats:
        """Shaped (ends, channels, window)."""
        windows: Floats = record.take(ends[:, None] + self._window, axis=1)
        return windows.swapaxes(0, 1)

    def _fitted(self, record: Floats, ends: np.ndarray) -> Phasors:
        parts = np.ascontiguousarray(self._windows(record, ends) @ self._sine_fit)
        return parts.view(np.complex128)[..., 0]

    def _phasors(self, windows: Floats) -> Phasors:
        spoiled = np.asarray(np.isnan(windows).any(axis=-1))
        phasors = self.estimator.estimate(np.where(spoiled[..., None], 0.0, windows)).phasor
        return np.where(spoiled, np.nan, phasors)


def _usable(samples: Floats) -> Floats:
    return np.where(np.abs(samples) < LARGEST_SAMPLE, samples, np.nan)


def _nearest(ohms: Phasors, among: Flags) -> int:
    return int(np.where(among, np.abs(ohms), np.inf).argmin())
