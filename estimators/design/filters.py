"""The standard's reference low-pass filters, and how any linear phasor filter is applied.

IEC/IEEE 60255-118-1:2018, Annex D.
"""

import numpy as np

from estimators.base import EstimatorError, Floats, Phasors, Sampling

FEWEST_SAMPLES_PER_CYCLE = 8

# For each nominal frequency and reporting rate: the filter's reference frequency in Hz, its order.
_M_CLASS_FILTERS = {
    50: {10: (1.779, 806), 25: (4.355, 338), 50: (7.75, 142), 100: (14.1, 66)},
    60: {
        10: (1.78, 968),
        12: (2.125, 816),
        15: (2.64, 662),
        20: (3.5, 502),
        30: (5.02, 306),
        60: (8.19, 164),
        120: (16.25, 70),
    },
}
_M_CLASS_TABLE_SAMPLES_PER_CYCLE = 16


def require_samples(name: str, sampling: Sampling) -> None:
    if sampling.samples_per_cycle < FEWEST_SAMPLES_PER_CYCLE:
        raise EstimatorError(
            f"{name} needs at least {FEWEST_SAMPLES_PER_CYCLE} samples a cycle, not "
            f"{sampling.samples_per_cycle}: use a higher sample rate"
        )


def from_centre(window_samples: int) -> Floats:
    """Each sample's signed distance from the window's centre, in samples."""
    return np.arange(window_samples, dtype=np.float64) - (window_samples - 1) / 2


def p_class_weights(sampling: Sampling) -> Floats:
    """The class P low-pass filter: a triangle two cycles long."""
    cycle = sampling.samples_per_cycle
    return 1 - np.abs(from_centre(2 * cycle - 1)) / cycle


def m_class_weights(sampling: Sampling) -> Floats:
    """The class M low-pass filter: a Hamming-windowed sinc."""
    reference_hz, times_s = m_class_design(sampling)
    return np.hamming(len(times_s)) * np.sinc(4 * reference_hz * times_s)


def m_class_design(sampling: Sampling) -> tuple[float, Floats]:
    """The filter's reference frequency in Hz, and its taps' times in seconds from the centre.

    A reporting rate that the standard does not list uses the filter of the next slower rate.
    """
    filters = _M_CLASS_FILTERS.get(sampling.nominal_hz)
    if filters is None:
        raise EstimatorError(f"class M is defined at 50 and 60 Hz, not {sampling.nominal_hz} Hz")
    rate = max((r for r in filters if r <= sampling.reporting_rate_hz), default=min(filters))
    reference_hz, order = filters[rate]
    half = round(order / 2 * sampling.samples_per_cycle / _M_CLASS_TABLE_SAMPLES_PER_CYCLE)
    return reference_hz, from_centre(2 * half + 1) / sampling.sample_rate_hz


def demodulating_taps(weights: Floats, sampling: Sampling) -> Phasors:
    """Taps that give the peak phasor at the window's first sample, through a low-pass filter."""
    carrier = np.exp(-1j * sampling.radians_per_sample * np.arange(len(weights)))
    taps: Phasors = 2 * weights / weights.sum() * carrier
    return taps


def shifted_taps(taps: Phasors, shifts: range, sampling: Sampling) -> Phasors:
    """The same filter at several positions in a longer window, shaped (window, shifts).

    Each column is rotated so that its phasor refers to the longer window's first sample.
    """
    columns = np.zeros((len(taps) + shifts[-1], len(shifts)), np.complex128)
    for column, shift in enumerate(shifts):
        turn = np.exp(-1j * sampling.radians_per_sample * shift)
        columns[shift : shift + len(taps), column] = turn * taps
    return columns


def tone_response(taps: Phasors, sampling: Sampling, tones_hz: Floats) -> Phasors:
    """The filter's complex gain G(f) at each of `tones_hz`.

    A tone whose phasor is X at the window's centre gives the output G(f)·X + G(-f)·conj(X)·c, where
    c has magnitude 1 and depends only on the window's length.
    """
    turns = np.multiply.outer(tones_hz / sampling.sample_rate_hz, from_centre(len(taps)))
    to_centre = np.exp(1j * sampling.radians_per_sample * (len(taps) - 1) / 2)
    response: Phasors = np.exp(2j * np.pi * turns) @ taps * to_centre / 2
    return response


class FilterBank:
    """Complex taps, shaped (window, filters), applied to real windows as one real product."""

    def __init__(self, taps: Phasors) -> None:
        self._matrix = np.ascontiguousarray(taps, np.complex128).view(np.float64)

    def __call__(self, windows: Floats) -> Phasors:
        """The outputs, shaped (..., filters), of `windows` shaped (..., window)."""
        flat = windows.reshape(-1, windows.shape[-1]) @ self._matrix
        return flat.view(np.complex128).reshape(*windows.shape[:-1], flat.shape[1] // 2)
