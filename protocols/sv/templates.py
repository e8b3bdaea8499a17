"""Recognises, in a whole batch at once, frames like those that the strict parser has accepted."""

import numpy as np
from numpy.typing import NDArray

from protocols.frames import Ints, Octets
from protocols.sv.layout import Layout

Words = NDArray[np.uint64]
_WORD_BYTES = 8


class Templates:
    """The fixed bytes of the known frames of one layout, each with its publisher's number."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        fixed = layout.fixed_bytes()
        self._columns = _covering_words(np.flatnonzero(fixed).tolist(), layout.end)
        self._mask = _words((fixed * 0xFF).astype(np.uint8)[None], self._columns)
        self._multipliers = hash_multipliers(len(self._columns))
        self._hashes: Words = np.empty(0, np.uint64)
        self._words: Words = np.empty((len(self._columns), 0), np.uint64)
        self._publishers: Ints = np.empty(0, np.int64)

    def learn(self, frame: bytes, publisher: int) -> bool:
        """Whether the frame was added: one whose hash is taken is left to the strict parser."""
        words = self._fixed_words(np.frombuffer(frame, np.uint8, self.layout.end)[None])
        digest = (self._multipliers @ words)[0]
        at = int(self._hashes.searchsorted(digest))
        if at < len(self._hashes) and self._hashes[at] == digest:
            return False
        self._hashes = np.insert(self._hashes, at, digest)
        self._words = np.insert(self._words, at, words[:, 0], axis=1)
        self._publishers = np.insert(self._publishers, at, publisher)
        return True

    def match(self, rows: Octets) -> tuple[NDArray[np.bool_], Ints]:
        """Which rows are known, and for those their publisher.

        The hash only picks the template; the comparison with it decides.
        """
        words = self._fixed_words(rows)
        nearest = self._hashes.searchsorted(np.einsum("w,wn->n", self._multipliers, words))
        known = (self._words.take(nearest, axis=1, mode="clip") == words).all(axis=0)
        return known, self._publishers.take(nearest, mode="clip")

    def _fixed_words(self, rows: Octets) -> Words:
        words = _words(rows, self._columns)
        words &= self._mask
        return words


def hash_multipliers(count: int) -> Words:
    """Odd, so that a change to any one word changes the sum of the products."""
    drawn: Words = np.random.default_rng().integers(0, 2**64, count, np.uint64)
    return drawn | np.uint64(1)


def _covering_words(positions: list[int], end: int) -> list[int]:
    starts: list[int] = []
    for position in positions:
        if not starts or position >= starts[-1] + _WORD_BYTES:
            starts.append(min(position, end - _WORD_BYTES))
    return starts


def _words(rows: Octets, columns: list[int]) -> Words:
    """The eight bytes at each of `columns`, shaped (columns, rows)."""
    count, length = rows.shape
    at_each_byte: Words = np.ndarray((length - 7, count), np.uint64, rows, strides=(1, length))
    words = np.empty((len(columns), count), np.uint64)
    for number, column in enumerate(columns):
        words[number] = at_each_byte[column]
    return words
