"""The recent samples of many streams, each in a ring addressed by the sample's index in time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from estimators.base import Flags, Floats
from protocols.frames import Ints
from service.engine.buffer.samples import QualityWords, SampleBatch, on_every_channel, quality_words
from service.model import Quality

_MISSING = on_every_channel(Quality.MISSING)
_FILLED = on_every_channel(Quality.FILLED)


class Windows(NamedTuple):
    values: Floats
    """Shaped (rows, channels, samples)."""
    quality: QualityWords
    """Shaped (rows, words, samples)."""
    synch: NDArray[np.uint8]
    """Shaped (rows, samples)."""


class SampleBuffer:
    """Past its end each ring has room for a copy of its start, so that a window is one slice."""

    def __init__(self, channels: int, capacity: int, window: int) -> None:
        self.capacity = capacity
        self._window = window
        self._values: Floats = np.zeros((0, channels, capacity + window))
        self._quality: QualityWords = np.zeros(
            (0, quality_words(channels), capacity + window), np.uint64
        )
        self._synch: NDArray[np.uint8] = np.zeros((0, capacity + window), np.uint8)
        self._present: Flags = np.zeros((0, capacity), np.bool_)
        self.received_ns: Ints = np.zeros((0, capacity), np.int64)

    @staticmethod
    def slot_bytes(channels: int, capacity: int, window: int) -> int:
        return (capacity + window) * (8 * channels + 8 * quality_words(channels) + 10)

    def grow(self, slots: int) -> None:
        self._values = grown(self._values, slots)
        self._quality = grown(self._quality, slots)
        self._synch = grown(self._synch, slots)
        self._present = grown(self._present, slots)
        self.received_ns = grown(self.received_ns, slots)
        self._views: list[NDArray[Any]] = [
            sliding_window_view(array, self._window, axis=-1)
            for array in (self._values, self._quality, self._synch)
        ]

    def write(self, slots: Ints | int, indices: Ints, batch: SampleBatch) -> None:
        at = indices % self.capacity
        self._values[slots, :, at] = batch.values
        self._quality[slots, :, at] = batch.quality
        self._synch[slots, at] = batch.synch
        self._present[slots, at] = True
        self.received_ns[slots, at] = batch.received_ns

    def blank(self, slot: int, start: int, stop: int, synch: int, received_ns: int) -> None:
        """Makes a hole of these indices."""
        at = np.arange(start, stop) % self.capacity
        self._values[slot, :, at] = 0
        self._quality[slot, :, at] = _MISSING
        self._synch[slot, at] = synch
        self._present[slot, at] = False
        self.received_ns[slot, at] = received_ns

    def present(self, slot: int, start: int, stop: int) -> Flags:
        present: Flags = self._present[slot, np.arange(start, stop) % self.capacity]
        return present

    def synch(self, slot: int, index: int) -> int:
        return int(self._synch[slot, index % self.capacity])

    def holds(self, slots: Ints | int, indices: Ints, batch: SampleBatch) -> Flags:
        """Which of these samples are there already, with the same values."""
        at = indices % self.capacity
        same: Flags = (self._values[slots, :, at] == batch.values).all(axis=1)
        same &= self._present[slots, at]
        return same

    def flag(self, slot: int, index: int, flag: Quality) -> None:
        self._quality[slot, :, index % self.capacity] |= on_every_channel(flag)

    def fill(self, slot: int, start: int, stop: int, radians_per_sample: float) -> None:
        """Bridges a hole with the nominal sinusoid through the samples on either side of it."""
        before, after = (start - 1) % self.capacity, stop % self.capacity
        span = stop - start + 1
        for step in range(1, span):
            at = (before + step) % self.capacity
            weights = np.sin(radians_per_sample * np.array([span - step, step]))
            weights /= np.sin(radians_per_sample * span)
            self._values[slot, :, at] = weights @ self._values[slot, :, [before, after]]
            self._quality[slot, :, at] = (
                self._quality[slot, :, before] | self._quality[slot, :, after] | _FILLED
            )

    def windows(self, slots: Ints, starts: Ints) -> Windows:
        """Copies, each as long as the tape's `window`."""
        at = starts % self.capacity
        wrapping = at > self.capacity - self._window
        if wrapping.any():
            which = np.unique(slots[wrapping])
            for array in (self._values, self._quality, self._synch):
                array[which, ..., self.capacity :] = array[which, ..., : self._window]
        values, quality, synch = self._views
        return Windows(values[slots, :, at], quality[slots, :, at], synch[slots, at])

    def read(self, slot: int, start: int, stop: int) -> tuple[Floats, QualityWords]:
        """Any stretch of one stream: values (channels, samples) and marks (words, samples)."""
        at = np.arange(start, stop) % self.capacity
        return self._values[slot].take(at, axis=1), self._quality[slot].take(at, axis=1)


def grown(array: NDArray[Any], rows: int) -> NDArray[Any]:
    larger = np.zeros((rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger
