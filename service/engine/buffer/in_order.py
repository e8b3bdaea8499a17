"""The hot path: takes, for all streams at once, samples that come in order or repeat.

It does what `Sequencer` would do with them, and leaves it every stream that has anything else.
"""

import numpy as np

from protocols.frames import Ints
from service.engine.buffer.cursors import Depths, Lanes, signed
from service.engine.buffer.ring import Tape
from service.engine.buffer.samples import Burst
from service.engine.timing.timebase import STATED_TOLERANCE_S, stated_times_s

_APART = 1 << 40


def take_orderly(
    lanes: Lanes, tape: Tape, depths: Depths, rate_hz: int, slots: Ints, burst: Burst
) -> tuple[Ints, int]:
    """Returns the slots whose samples were not taken, and the number of duplicate frames."""
    order = slots.astype(np.uint16).argsort(kind="stable")
    counts = np.bincount(slots)
    own = np.flatnonzero(counts)
    counts = counts[own]
    ends = counts.cumsum()
    starts = ends - counts

    # From here on, arrays of samples are sorted by slot.
    counter, arrival_ns = burst.counter[order], burst.arrival_ns[order]
    modulus = lanes.modulus[own].repeat(counts)
    steps = _steps(counter, starts, lanes.counter[own])
    odd = steps != 1
    steps[odd] = signed(steps[odd], modulus[odd])
    travelled = steps.cumsum()
    ahead = travelled - (travelled[starts] - steps[starts]).repeat(counts)
    indices = ahead + lanes.head[own].repeat(counts)

    wrong = counter >= modulus
    if lanes.stated.any():
        stated_s = stated_times_s(burst.stated_s[order], counter, rate_hz)
        astray = np.abs(stated_s - indices / rate_hz) > STATED_TOLERANCE_S
        wrong |= astray & lanes.stated[own].repeat(counts)
    unsorted = np.empty_like(indices)
    unsorted[order] = indices
    refused = ~lanes.orderly[own]
    # No single pause can be longer than all of them together.
    if arrival_ns.max() - lanes.arrival_ns[own].min() > lanes.outage_ns[own].min():
        latest = np.maximum.reduceat(arrival_ns, starts)
        earliest = np.minimum(np.minimum.reduceat(arrival_ns, starts), lanes.arrival_ns[own])
        refused |= latest - earliest > lanes.outage_ns[own]

    if not (refused.any() or wrong.any() or (steps != 1).any()):
        tape.write(slots, unsorted, burst)
        _advance(lanes, own, burst, order[ends - 1], counts)
        return own[:0], 0

    group = np.arange(len(own)).repeat(counts)
    reached = np.maximum.accumulate(np.maximum(ahead, 0) + group * _APART) - group * _APART
    before = np.roll(reached, 1)
    before[starts] = 0
    past_head = ahead - before
    wrong |= (past_head > 1) | (past_head < -np.minimum(depths.chunk, modulus // 4))
    refused[group[wrong]] = True

    fresh = (past_head == 1) & ~refused[group]
    repeats = np.flatnonzero(~fresh & ~refused[group])
    # What is written past the head of a stream that is then refused is never read.
    tape.write(slots[order[fresh]], indices[fresh], burst[order[fresh]])
    same = tape.holds(slots[order[repeats]], indices[repeats], burst[order[repeats]])
    refused[group[repeats[~same]]] = True

    last_fresh = np.maximum.reduceat(np.where(fresh, np.arange(len(fresh)), -1), starts)
    moved = ~refused & (last_fresh >= 0)
    _advance(lanes, own[moved], burst, order[last_fresh[moved]], reached[ends - 1][moved])
    duplicates = burst.opens_frame[order[repeats[~refused[group[repeats]]]]]
    return own[refused], int(np.count_nonzero(duplicates))


def _steps(counter: Ints, starts: Ints, last_counters: Ints) -> Ints:
    steps = np.empty_like(counter)
    np.subtract(counter[1:], counter[:-1], out=steps[1:])
    steps[starts] = counter[starts] - last_counters
    return steps


def _advance(lanes: Lanes, slots: Ints, burst: Burst, newest: Ints, counts: Ints) -> None:
    lanes.head[slots] = lanes.settled[slots] = lanes.head[slots] + counts
    lanes.samples[slots] += counts
    lanes.counter[slots] = burst.counter[newest]
    lanes.arrival_ns[slots] = burst.arrival_ns[newest]
    lanes.received_ns[slots] = burst.received_ns[newest]
