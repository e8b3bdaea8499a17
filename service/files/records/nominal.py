"""The system frequency of a record: headers get it wrong, so the signal has the last word."""

from collections.abc import Callable

import numpy as np

from estimators.base import Floats
from protocols.comtrade import Record
from service.files.records.resample import holds_waveform, true_runs
from service.model import Channel

_NOMINALS_HZ = (50, 60)
_NEAR_HZ = 5
_LOWEST_HZ = 10
_SHORTEST_S = 0.06
"""In less, a decaying offset can pull the spectrum's peak from one system to the other."""
_MOST_SAMPLES = 1 << 17
_MOST_CHANNELS = 64


def choose_nominal_hz(
    record: Record, channels: tuple[Channel, ...], asked_hz: int | None, warn: Callable[[str], None]
) -> tuple[int, bool]:
    """The nominal frequency, and whether the record is of a system that we can measure."""
    header_hz = record.config.line_hz
    stated_hz = asked_hz or next((n for n in _NOMINALS_HZ if abs(header_hz - n) < _NEAR_HZ), None)
    tones_hz = _tones_hz(record, channels)
    votes = {n: sum(abs(tone - n) < _NEAR_HZ for tone in tones_hz) for n in _NOMINALS_HZ}
    signal_hz = max(votes, key=lambda nominal: (votes[nominal], nominal == stated_hz))
    if votes[signal_hz]:
        if asked_hz and asked_hz != signal_hz:
            warn(f"{asked_hz} Hz is used as asked, but the record's signal is near {signal_hz} Hz")
        elif stated_hz != signal_hz:
            warn(
                f"the record's header says {header_hz:g} Hz, but its signal is near {signal_hz} "
                "Hz, which is used: --nominal overrides this"
            )
        return asked_hz or signal_hz, True
    if stated_hz:
        if tones_hz:
            warn(
                f"the record's signal is near {np.median(tones_hz):.0f} Hz and not {stated_hz} Hz: "
                "its phasors mean little, or its sample rate is wrong"
            )
        return stated_hz, True
    warn(
        f"the record's header says {header_hz:g} Hz, and its signal shows neither 50 nor 60 Hz: "
        "phasors are invalid unless --nominal is set"
    )
    return _NOMINALS_HZ[0], False


def _tones_hz(record: Record, channels: tuple[Channel, ...]) -> list[float]:
    """The frequency of each channel that is mostly one tone, in the longest fast stretch."""
    runs = true_runs(holds_waveform(np.diff(record.times_s), min(_NOMINALS_HZ)))
    if not len(runs):
        return []
    first, last = runs[np.argmax(np.diff(record.times_s[runs]))]
    span = slice(first, last + 1)
    times_s = record.times_s[span]
    if times_s[-1] - times_s[0] < _SHORTEST_S:
        return []
    count = min(len(times_s), _MOST_SAMPLES)
    even_s = np.linspace(times_s[0], min(times_s[-1], times_s[0] + count / 100), count)
    rows = [row for row, channel in enumerate(channels) if channel.kind != "unknown"]
    tones_hz = (
        _tone_hz(np.interp(even_s, times_s, record.values[row, span]), even_s[1] - even_s[0])
        for row in (rows or range(len(channels)))[:_MOST_CHANNELS]
    )
    return [tone for tone in tones_hz if tone is not None]


def _tone_hz(values: Floats, step_s: float) -> float | None:
    known = values[~np.isnan(values)]
    if len(known) * step_s < _SHORTEST_S or known.min() == known.max():
        return None
    # Padded, so that a short record's peak is placed to about a hertz.
    size = 1 << int(max(len(values), min(1 / step_s, 16 * len(values)))).bit_length()
    power = np.abs(np.fft.rfft(np.nan_to_num(values - known.mean()), size)) ** 2
    frequencies_hz = np.fft.rfftfreq(size, step_s)
    peak_hz = float(frequencies_hz[np.argmax(power * (frequencies_hz >= _LOWEST_HZ))])
    # A fault of a few cycles spreads its tone this wide.
    near = np.abs(frequencies_hz - peak_hz) <= max(8, 1 / (len(known) * step_s))
    is_tone = peak_hz > 1.5 * _LOWEST_HZ and power[near].sum() > 0.5 * power.sum()
    return peak_hz if is_tone else None
