"""The one interface that every phasor estimator has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Flags = NDArray[np.bool_]


class EstimatorError(ValueError):
    """An unknown estimator, a wrong parameter, or a sampling that the method cannot serve."""


@dataclass(frozen=True, slots=True)
class Sampling:
    """The sample rate, nominal frequency and reporting rate that an estimator is designed for."""

    samples_per_cycle: int = 80
    nominal_hz: int = 50
    reporting_rate_hz: int = 50

    @property
    def sample_rate_hz(self) -> int:
        return self.samples_per_cycle * self.nominal_hz

    @property
    def radians_per_sample(self) -> float:
        return 2 * np.pi / self.samples_per_cycle


@dataclass(frozen=True, slots=True)
class Estimate:
    """One result for each window.

    `phasor` is the peak phasor X at the window's first sample: x[n] = Re(X exp(jan)) + A·Eⁿ, with
    a the nominal frequency in radians a sample. Off nominal, it is the phasor that fits at the
    window's centre. Methods that find the DC offset give `offset` (A, at the first sample) and
    `time_constant_s` (NaN where no decay can be seen).
    """

    phasor: Phasors
    offset: Floats | None = None
    time_constant_s: Floats | None = None


class Estimator(ABC):
    """Turns windows of samples into phasors.

    An estimator designs its filters once, in `__init__`, and keeps no state between calls.

    A method's parameters are the keyword-only arguments of its `__init__`.
    """

    name: ClassVar[str]
    advice: ClassVar[str]
    """One line that tells the user when to choose this method."""
    finds_offset: ClassVar[bool] = False
    performance_class: ClassVar[Literal["P", "M"]] = "P"
    """Selects the standard's frequency filter and latency limit. Not a claim of compliance."""

    window_samples: int
    harmonic: int = 1
    """The harmonic order that is estimated: 1 for the fundamental."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling = sampling

    @abstractmethod
    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        """Estimates from `windows`, shaped (..., window_samples). Results are shaped (...).

        `frequency_hz`, which broadcasts to (...), is the stream's measured frequency at each
        window's centre, NaN where unknown. Most methods ignore it.
        """
