"""A balanced three-phase signal whose angle tells the time, so that a wrong second shows."""

import cmath
import math

import numpy as np

from protocols.capture import PcapWriter
from protocols.frames import FrameBatch
from service.replay.encode import frames_of_samples

RATE_HZ = 4000
NOMINAL_HZ = 50
SLIP_HZ = 0.0137
"""Five degrees a second. No step or outage in the tests is a whole number of turns."""
AMPERES, VOLTS = 500.0, 63_500.0
START_S = 1_700_000_000
_PEAKS = math.sqrt(2) * np.array([[AMPERES] * 3 + [0] + [VOLTS] * 3 + [0]]).T
_ANGLES = -2 * np.pi / 3 * np.array([[0, 1, 2, 0] * 2]).T


def samples(first, count):
    """Shaped (8, count). `first` is Unix time, times the sample rate."""
    index = first + np.arange(count)
    turns = index % RATE_HZ * NOMINAL_HZ / RATE_HZ + SLIP_HZ * (index / RATE_HZ - START_S)
    return _PEAKS * np.cos(2 * np.pi * (turns % 1) + _ANGLES)


def error(va, time_s):
    """The total vector error of a phasor of Va."""
    return abs(va / cmath.rect(VOLTS, 2 * math.pi * SLIP_HZ * (time_s - START_S)) - 1)


def frames(seconds, sv_ids=("MU01",), **options):
    """From START_S on, in order of time."""
    first = START_S * RATE_HZ
    values = samples(first, round(seconds * RATE_HZ))
    batch = FrameBatch.join(
        [frames_of_samples(values, RATE_HZ, first, sv_id=name, **options) for name in sv_ids]
    )
    return batch.select(batch.arrival_ns.argsort(kind="stable"))


def write(path, batch):
    with path.open("wb") as stream:
        PcapWriter(stream).write(batch)
    return path
