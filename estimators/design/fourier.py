"""The DFT taps that the papers' methods start from. N is the samples per cycle."""

import numpy as np

from estimators.base import EstimatorError, Floats, Phasors, Sampling
from estimators.design.filters import require_samples


def require_multiple(name: str, sampling: Sampling, divisor: int = 1) -> int:
    """Returns N. Raises EstimatorError if N is too small or not a multiple of `divisor`."""
    require_samples(name, sampling)
    cycle = sampling.samples_per_cycle
    if cycle % divisor:
        raise EstimatorError(
            f"{name} needs a multiple of {divisor} samples a cycle, not {cycle}: "
            "choose another estimator, such as robust-p or aghasi"
        )
    return cycle


def sample_turn(sampling: Sampling, harmonic: int = 1) -> complex:
    """The papers' p = exp(-j2π·harmonic/N): the rotation from one DFT tap to the next."""
    return complex(np.exp(-1j * harmonic * sampling.radians_per_sample))


def dft_taps(sampling: Sampling, harmonic: int = 1) -> Phasors:
    """(2/N)·pⁿ over one cycle."""
    cycle = sampling.samples_per_cycle
    taps: Phasors = np.exp(-1j * harmonic * sampling.radians_per_sample * np.arange(cycle))
    return 2 / cycle * taps


def half_dft_taps(sampling: Sampling, harmonic: int = 1) -> Phasors:
    """(4/N)·pⁿ over half a cycle."""
    return 2 * dft_taps(sampling, harmonic)[: sampling.samples_per_cycle // 2]


def quadrature_taps(cosine: Floats, sampling: Sampling) -> Phasors:
    """Complex taps from a cosine filter, which is applied twice, a quarter cycle apart.

    The first output is the phasor's real part, and the second is minus its imaginary part.
    """
    quarter = sampling.samples_per_cycle // 4
    return np.pad(cosine, (0, quarter)) - 1j * np.pad(cosine, (quarter, 0))
