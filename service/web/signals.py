"""A stream's newest samples and reports, read from its bank for the dashboard's charts."""

import numpy as np

from service.engine.streams.stream import Stream
from service.web.series import series

WAVEFORM_CYCLES = 3
MOST_CHANNELS = 16
"""The charts show a stream's first."""
_SAMPLES_PER_CYCLE_SHOWN = 40
_TREND_S = 0.4
"""Twice the time between messages, so that one that is late or skipped leaves no gap."""
_MOST_REPORTS = 24


def waveform(stream: Stream) -> dict[str, object] | None:
    """It starts on a cycle of the nominal frequency, so that it stands still as on a scope."""
    if not (stream.group and stream.info):
        return None
    group, cycle = stream.group, stream.group.estimation.sampling.samples_per_cycle
    stop = (int(group.cursors.settled[stream.slot]) + 1) // cycle * cycle
    start, stride = stop - WAVEFORM_CYCLES * cycle, max(1, cycle // _SAMPLES_PER_CYCLE_SHOWN)
    values = group.read(stream.slot, start, stop)[:MOST_CHANNELS, ::stride]
    return {
        "time": start / group.rate_hz,
        "step_ms": stride * 1000 / group.rate_hz,
        "channels": {
            channel.name: series(row, 4)
            for channel, row in zip(stream.info.channels, values, strict=False)
        },
    }


def trend(stream: Stream) -> dict[str, object] | None:
    """The last reports, made again. Above 60 a second, only some of them."""
    if not (stream.group and stream.info):
        return None
    group, slot, half = stream.group, stream.slot, stream.group.pipeline.window_samples // 2
    count = max(1, int(_TREND_S * stream.info.reporting_rate_hz))
    step = group.step * -(-count // _MOST_REPORTS)
    last = int(group.cursors.settled[slot] - half) // step * step
    centres = np.arange(last - (count - 1) * group.step // step * step, last + 1, step)
    oldest = max(group.cursors.first[slot], group.cursors.head[slot] - group.history)
    centres = centres[centres - half >= oldest]
    if not len(centres):
        return None
    results, _ = group.estimate(np.full(len(centres), slot), centres)
    magnitudes = np.abs(results.phasors[:, : min(len(group.estimation.kinds), MOST_CHANNELS)]).T
    return {
        "time": (centres / group.rate_hz).tolist(),
        "frequency_hz": series(results.frequency_hz, 7),
        "rocof_hz_s": series(results.rocof_hz_s),
        "magnitudes": {
            channel.name: series(row, 6)
            for channel, row in zip(stream.info.channels, magnitudes, strict=False)
        },
    }
