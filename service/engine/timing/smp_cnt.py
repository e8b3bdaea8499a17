"""What the counters and arrival times of a stretch of one stream's samples show."""

import numpy as np

from protocols.frames import NS_PER_S, Ints
from service.engine.buffer.cursors import signed
from service.engine.buffer.samples import SampleBatch

NEAR_WRAP = 40
"""A step of the counter up to this is loss or reordering, and no wrap."""
_PACE_TOLERANCE = 0.08
_REPEAT_WITHIN = 3900
"""Samples; just short of a second at the lowest standard rate."""


def positions(counter: Ints, modulus: int | None) -> Ints:
    """Counted from the first sample. Without the modulus, a long step is taken for a wrap."""
    steps = np.diff(counter, prepend=counter[0])
    if modulus is None:
        steps[np.abs(steps) > NEAR_WRAP] = 1
    found: Ints = (steps if modulus is None else signed(steps, modulus)).cumsum()
    return found


def pace_of(batch: SampleBatch) -> float:
    """Samples a second, up to the start of the last message. Wraps and gaps are left out."""
    stop = int(np.argmax(batch.arrival_ns == batch.arrival_ns[-1])) + 1
    steps, pauses_ns = np.diff(batch.counter[:stop]), np.diff(batch.arrival_ns[:stop])
    jumps = np.abs(steps) > NEAR_WRAP
    steps[jumps], pauses_ns[jumps] = 1, np.minimum(pauses_ns[jumps], _usual_ns(pauses_ns))
    span_s = pauses_ns.sum() / NS_PER_S
    return float(steps.sum() / span_s) if span_s > 0 else np.inf


def extra_pause_s(batch: SampleBatch, after: int) -> float:
    """By how much the pause after a sample is longer than that between two messages."""
    pauses_ns = np.diff(batch.arrival_ns)
    return float(pauses_ns[after] - _usual_ns(pauses_ns)) / NS_PER_S


def _usual_ns(pauses_ns: Ints) -> int:
    real = pauses_ns[pauses_ns > 0]
    return int(np.median(real)) if len(real) else 0


def near(pace_hz: float, rate_hz: int, tolerance: float = _PACE_TOLERANCE) -> bool:
    return abs(pace_hz / rate_hz - 1) < tolerance


def counts_up(counter: Ints) -> bool:
    """For the most part."""
    return bool(np.mean(np.diff(counter) == 1) > 0.75)


def top_counter(batch: SampleBatch) -> int:
    """The highest, but for a few wild ones."""
    return int(np.sort(batch.counter)[max(0, len(batch) - 4)])


def without_repeats(batch: SampleBatch) -> SampleBatch:
    """One copy of each sample, if they come by two paths."""
    if len(batch) < 2 or counts_up(batch.counter):
        return batch
    order = batch.counter.argsort(kind="stable")
    repeats = (np.diff(batch.counter[order]) == 0) & (np.diff(order) < _REPEAT_WITHIN)
    return batch[np.delete(np.arange(len(batch)), order[1:][repeats])]


def backdated_ns(counter: Ints, arrival_ns: Ints, modulus: int, rate_hz: int) -> Ints:
    """When each sample would have arrived, had it not waited for the rest of its message."""
    places = positions(counter, modulus)
    ends = np.flatnonzero(np.diff(arrival_ns, append=arrival_ns[-1] + 1))
    waited = np.maximum(places[ends].repeat(np.diff(ends, prepend=-1)) - places, 0)
    earlier: Ints = arrival_ns - waited * NS_PER_S // rate_hz
    return earlier
