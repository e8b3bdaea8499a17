"""A stream's frequency and ROCOF, from the angle of its best signal at three instants."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimators.base import Flags, Floats, Phasors, Sampling
from estimators.design.filters import (
    FilterBank,
    demodulating_taps,
    m_class_design,
    p_class_weights,
    require_samples,
    shifted_taps,
)

# A signal is live if its fundamental holds at least this share of its AC power.
_LEAST_FUNDAMENTAL_SHARE = 0.55
# This share of the DC power counts as AC power, so that a constant's leakage through the filter is
# not taken for a fundamental.
_DC_POWER_SHARE = 1e-4
# The least ratio of a signal's smallest magnitude to its largest, over the three instants. The
# angle of a signal that is appearing or collapsing says nothing about frequency, and the stream's
# weaker signals are then no better.
_LEAST_STEADINESS = 0.7
# The widest filter used, which covers class M's ±5 Hz. The standard's wider filters, for faster
# reporting rates, would only let in more noise.
_WIDEST_REFERENCE_HZ = 4.5


@dataclass(frozen=True, slots=True)
class Candidates:
    """Which channels the frequency may be measured from.

    `is_voltage` and `floor_rms` are shaped (channels,) or (reports, channels).
    """

    usable: Flags
    """Shaped (reports, channels): every sample of the window is valid."""
    is_voltage: Flags
    floor_rms: Floats
    """A channel whose RMS is at or below this is dead. In the units of the channel's samples."""


class FrequencyMeter:
    """Measures frequency and ROCOF as differences of the phasor's angle at three instants.

    The filter is as long as the class's reference filter. The standard's model takes the angles a
    sample apart, where noise at 60 dB breaks the ROCOF limit. Here they are half a cycle apart for
    class P and a cycle for class M, which also cancels the ripple from a single phase, from
    unbalance and from odd harmonics.
    """

    def __init__(self, sampling: Sampling, performance_class: Literal["P", "M"] = "P") -> None:
        require_samples("measuring frequency", sampling)
        if performance_class == "P":
            weights, half_cycles = p_class_weights(sampling), 1
        else:
            weights = _narrow_m_weights(sampling)
            # At the fastest reporting rates the filter is too short to keep noise out of ROCOF, so
            # the instants are spread further apart.
            half_cycles = 3 if sampling.reporting_rate_hz > sampling.nominal_hz else 2
        span = half_cycles * sampling.samples_per_cycle // 2
        taps = shifted_taps(
            demodulating_taps(weights, sampling), range(0, 3 * span, span), sampling
        )
        self.window_samples = len(taps)
        mean = np.full(len(taps), 1 / len(taps))
        self._filters = FilterBank(np.column_stack([taps / np.sqrt(2), mean]))
        self._nominal_hz = sampling.nominal_hz
        self._span_s = span / sampling.sample_rate_hz

    def measure(
        self, windows: Floats, positive_sequence_weights: Phasors, candidates: Candidates
    ) -> tuple[Floats, Floats]:
        """Frequency in Hz and ROCOF in Hz/s at each window's centre, both shaped (reports,).

        `windows` is shaped (reports, channels, window_samples); one that is not usable may hold
        anything, NaN too. `positive_sequence_weights` is shaped (sets, channels), with no rows if
        there is no three-phase set: a row holds 1/3, α/3 and α²/3 at its phases, else 0.

        Each report takes the largest live signal of the first kind that has one: positive-sequence
        voltage, one voltage, another set's positive sequence, any other channel. With none live
        (a dead line, noise, DC, nothing usable), or while the chosen one jumps, both are NaN.
        """
        usable = candidates.usable
        with np.errstate(all="ignore"):
            outputs = np.where(usable[..., None], self._filters(windows), 0)
            power = np.vecdot(windows, windows) / self.window_samples
            power -= (1 - _DC_POWER_SHARE) * outputs[..., 3].real ** 2
            least_power = np.fmax(_LEAST_FUNDAMENTAL_SHARE * power, candidates.floor_rms**2)

            # The candidate signals are each set's positive sequence, then each channel. A set's
            # threshold and kind are the means over its phases.
            weights, means = positive_sequence_weights, np.abs(positive_sequence_weights).T
            phasors = np.concatenate([weights @ outputs[..., :3], outputs[..., :3]], axis=1)
            middle = np.abs(phasors[..., 1])
            least_power = np.where(usable, least_power, 0)
            live = np.concatenate([~usable @ means == 0, usable], axis=1)
            live &= middle**2 > np.concatenate([least_power @ means, least_power], axis=1)
            is_voltage = candidates.is_voltage
            rank = np.concatenate([1 + 2.0 * (is_voltage @ means > 0.5), 2.0 * is_voltage], axis=-1)
            size = middle / (2 * middle.max(axis=1, keepdims=True))
            best = np.where(live, rank + size, -1).argmax(axis=1)

            reports = np.arange(len(windows))
            chosen = phasors[reports, best]
            sizes = np.abs(chosen)
            steady = sizes.min(axis=1) > _LEAST_STEADINESS * sizes.max(axis=1)
            chosen[~(live[reports, best] & steady)] = np.nan
            steps = np.angle(chosen[:, 1:] * chosen[:, :-1].conj())
        before_hz, after_hz = steps.T / (2 * np.pi * self._span_s)
        return self._nominal_hz + (before_hz + after_hz) / 2, (after_hz - before_hz) / self._span_s


def _narrow_m_weights(sampling: Sampling) -> Floats:
    """The class M low-pass filter with a Hann window in place of the Hamming window.

    Hann's lower far sidelobes reject the negative-frequency image of a single phase.
    """
    reference_hz, times_s = m_class_design(sampling)
    return np.hanning(len(times_s)) * np.sinc(4 * min(reference_hz, _WIDEST_REFERENCE_HZ) * times_s)
