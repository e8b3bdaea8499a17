"""A sampled test signal that knows its true phasors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.base import Floats, Phasors


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch of time in which the fundamental of every channel is one steady sinusoid.

    Channel c's fundamental is √2·Re(phasors[c]·exp(j2π·frequency_hz·(t - start_s))).
    """

    start_s: float
    end_s: float
    frequency_hz: float
    phasors: Phasors


@dataclass(frozen=True, slots=True)
class Waveform:
    """`samples` is shaped (channels, samples), in primary units; the first is taken at t = 0."""

    channels: tuple[str, ...]
    samples: Floats
    sample_rate_hz: int
    nominal_hz: int
    segments: tuple[Segment, ...]


def true_phasors(
    segments: Sequence[Segment], nominal_hz: float, times_s: Floats, window_s: float = 0.0
) -> Phasors:
    """RMS synchrophasors at `times_s`, shaped (times, channels).

    NaN where a window of `window_s`, centred on the time, does not lie within one segment.
    """
    truth = np.full((len(times_s), len(segments[0].phasors)), np.nan, np.complex128)
    for segment in segments:
        inside = (times_s - window_s / 2 >= segment.start_s) & (
            times_s + window_s / 2 < segment.end_s
        )
        times = times_s[inside]
        turns = segment.frequency_hz * (times - segment.start_s) - nominal_hz * times
        truth[inside] = np.exp(2j * np.pi * turns)[:, None] * segment.phasors
    return truth
