"""Moves samples from a recorder's own instants to an even grid, without shifting phase.

A spline through each unbroken, evenly paced stretch gives the waveform at any instant. Where the
recorder was faster than the grid, the spline is read on a finer grid, and a symmetric low-pass
filter takes that down. Nothing is extrapolated or bridged: what cannot be known is NaN.
"""

import math
from functools import cached_property

import numpy as np

from estimators.base import Flags, Floats
from protocols.frames import Ints
from service.errors import UserError

MIN_SAMPLES_PER_CYCLE = 4
MAX_STRETCHES = 20_000
MAX_FINE_SAMPLES = 1 << 26
"""Of the finer grid, over all channels."""
MAX_DECIMATION = 10_000

_DEGREE = 5
_PACE_CHANGE = 1.6
"""A step this many times longer or shorter than the last is a new rate, or a gap."""
_COARSE_SAMPLES_PER_CYCLE, _COARSE_END_SAMPLES = 9, 3
"""With fewer samples a cycle, a spline is too far off this near to its ends."""
_SAME_INSTANT_S = 5e-7
"""Half the resolution of a record's start time: 0.01 degrees."""
_PASS_EDGE, _STOP_EDGE, _STOP_DB = 0.3, 0.5, 80
"""The anti-alias filter. Edges are fractions of the grid's rate."""
_RATE_SLACK = 1.05
"""Recorders that track the system frequency stray this far from their rate."""


def holds_waveform(steps_s: Floats, nominal_hz: int) -> Flags:
    return steps_s <= _RATE_SLACK / (MIN_SAMPLES_PER_CYCLE * nominal_hz)


def true_runs(flags: Flags) -> Ints:
    """The start and the stop of each run of True, shaped (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class Resampler:
    """Takes channels sampled at `times_s` to the instants `indices / rate_hz`."""

    def __init__(self, times_s: Floats, indices: range, rate_hz: int, nominal_hz: int) -> None:
        self._times_s = times_s
        self._indices = indices
        self._rate_hz = rate_hz
        self._nominal_hz = nominal_hz
        steps_s = np.diff(times_s)
        # A sample next to a slow step may be the envelope's, so it goes with the slow stretch.
        fast = np.pad(holds_waveform(steps_s, nominal_hz), 1, constant_values=True)
        self._of_waveform = fast[1:] & fast[:-1]
        self._new_pace = np.abs(np.diff(np.log(steps_s.clip(1e-12)))) > math.log(_PACE_CHANGE)
        # Averaged over a few steps, because timestamps are rounded.
        few_steps_s = (times_s[_DEGREE:] - times_s[:-_DEGREE]).min(initial=np.inf)
        excess = _DEGREE / max(few_steps_s, 1e-12) / rate_hz
        self._decimation = math.ceil(excess - 1e-6) if excess > _RATE_SLACK else 1
        self._stretches_left = MAX_STRETCHES
        self._fine_samples_left = MAX_FINE_SAMPLES

    def __call__(self, values: Floats, skew_s: float) -> Floats:
        """One channel, whose samples were taken `skew_s` after `times_s`."""
        times_s = self._times_s + skew_s
        if self._decimation == 1:
            return self._interpolate(times_s, values, self._indices, self._rate_hz)
        factor = self._decimation
        fine = range(self._indices[0] * factor, self._indices[-1] * factor + 1)
        self._fine_samples_left -= len(fine)
        if factor > MAX_DECIMATION or self._fine_samples_left < 0:
            raise UserError(
                f"the record is too long to be filtered down from {factor * self._rate_hz} "
                "samples a second: export a part of it, or a lower rate"
            )
        return self._decimate(self._interpolate(times_s, values, fine, self._rate_hz * factor))

    def _interpolate(self, times_s: Floats, values: Floats, indices: range, rate_hz: int) -> Floats:
        result = np.full(len(indices), np.nan)
        slack = min(_SAME_INSTANT_S * rate_hz, 0.01)
        for first, last in self._stretches(values):
            # In samples of the result.
            places = (times_s[first : last + 1] - indices.start / rate_hz).clip(-1e9, 1e9) * rate_hz
            known = values[first : last + 1]
            whole = round(places[0]) + np.arange(len(places))
            if (np.abs(places - whole) <= slack).all():
                inside = (whole >= 0) & (whole < len(result))
                result[whole[inside]] = known[inside]
                continue
            if len(places) <= _DEGREE or not (np.diff(places) > 0).all():
                continue
            per_cycle = (len(places) - 1) / (places[-1] - places[0]) * rate_hz / self._nominal_hz
            end = _COARSE_END_SAMPLES if per_cycle < _COARSE_SAMPLES_PER_CYCLE else 0
            start = max(math.ceil(places[end] - slack), 0)
            stop = min(math.floor(places[-1 - end] + slack) + 1, len(result))
            if start < stop:
                result[start:stop] = _spline(places, known, np.arange(start, stop, dtype=float))
        return result

    def _stretches(self, values: Floats) -> list[list[int]]:
        """The first and last sample of each stretch. Those at a change of rate share a sample."""
        known = self._of_waveform & ~np.isnan(values)
        usable = known[1:] & known[:-1]
        joined = usable[1:] & usable[:-1] & ~self._new_pace
        runs = true_runs(joined)
        runs[:, 1] += 1
        self._stretches_left -= len(runs)
        if self._stretches_left < 0:
            raise UserError(
                f"gaps and changes of rate break the record into more than {MAX_STRETCHES} "
                "stretches: export it at one rate"
            )
        stretches: list[list[int]] = runs.tolist()
        return stretches

    @cached_property
    def _taps(self) -> Floats:
        from scipy.signal import firwin, kaiserord

        factor = self._decimation
        count, beta = kaiserord(_STOP_DB, 2 * (_STOP_EDGE - _PASS_EDGE) / factor)
        half = math.ceil(count / 2 / factor) * factor
        cutoff = (_PASS_EDGE + _STOP_EDGE) / 2
        taps = firwin(2 * half + 1, cutoff, window=("kaiser", beta), fs=factor)
        cycles = np.arange(-half, half + 1) * self._nominal_hz / (self._rate_hz * factor)
        exact_at_nominal: Floats = taps / (taps @ np.cos(2 * np.pi * cycles))
        return exact_at_nominal

    def _decimate(self, fine: Floats) -> Floats:
        padded = np.pad(fine, len(self._taps) // 2, constant_values=np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(padded, len(self._taps))
        coarse: Floats = np.einsum("ij,j->i", windows[:: self._decimation], self._taps)
        return coarse


def _spline(places: Floats, values: Floats, wanted: Floats) -> Floats:
    # scipy takes a second to load, and a record that is on the grid does without it.
    from scipy.interpolate import make_interp_spline

    return np.asarray(make_interp_spline(places, values, _DEGREE)(wanted), np.float64)
