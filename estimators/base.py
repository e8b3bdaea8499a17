"""The one interface that every phasor estimator has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from types import FunctionType
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Flags = NDArray[np.bool_]


class Error(ValueError):
    """Wrong input, or an estimator that is broken. The message names the cause and the remedy.

    >>> try:
    ...     svpmu.Waveforms([], sample_rate_hz=4000)
    ... except svpmu.Error as error:
    ...     print(error)
    there are no samples: the array is shaped (0,)
    """

    # Tracebacks show the name under which users catch it.
    __module__ = "svpmu"


class EstimatorError(Error):
    """An unknown estimator, a wrong parameter, or a sampling that the method cannot serve."""


@dataclass(frozen=True, slots=True)
class Sampling:
    """The sample rate, nominal frequency and reporting rate that an estimator is designed for.

    >>> svpmu.Sampling(samples_per_cycle=80, nominal_hz=60, reporting_rate_hz=30).sample_rate_hz
    4800
    """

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

    Each array is shaped like the windows without their last axis. `phasor` is complex; it and
    `offset` have the samples' unit. A NaN phasor says that the method has no answer for a window.

    >>> svpmu.Estimate(np.array([3 + 4j, 5j])).phasor.shape
    (2,)
    """

    phasor: Phasors
    offset: Floats | None = None
    time_constant_s: Floats | None = None


class Estimator(ABC):
    """Turns windows of samples into phasors.

    An estimator designs its filters once, in `__init__`, and keeps no state between calls.

    A method's parameters are the keyword-only arguments of its `__init__`: numbers, with
    defaults. `__init__` sets `window_samples`, or refuses the sampling with a ValueError.

    >>> class Fourier(svpmu.Estimator):
    ...     def __init__(self, sampling):
    ...         super().__init__(sampling)
    ...         self.window_samples = n = sampling.samples_per_cycle
    ...         self.taps = 2 / n * np.exp(-1j * sampling.radians_per_sample * np.arange(n))
    ...
    ...     def estimate(self, windows, frequency_hz=None):
    ...         return svpmu.Estimate(windows @ self.taps)
    >>> window = 10 * np.cos(2 * np.pi * np.arange(80) / 80)
    >>> print(abs(Fourier(svpmu.Sampling()).estimate(window).phasor).round(6))
    10.0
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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isinstance(estimate := vars(cls).get("estimate"), FunctionType):
            cls.estimate = _checking_length(estimate)  # type: ignore[method-assign]

    @abstractmethod
    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        """Estimates from `windows`, shaped (..., window_samples). Results are shaped (...).

        `frequency_hz`, which broadcasts to (...), is the stream's measured frequency at each
        window's centre, NaN where unknown. Most methods ignore it.
        """


def _checking_length(estimate: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """Some methods would give a wrong number, and no error, for a window of another length."""

    @wraps(estimate)
    def checked(self: Estimator, windows: Floats, *others: Any, **options: Any) -> Estimate:
        windows = np.asarray(windows)
        length = windows.shape[-1] if windows.ndim else 1
        # A subclass may pass a part of its window to the method that it overrides.
        if length != self.window_samples and type(self).estimate is checked:
            raise EstimatorError(
                f"{getattr(self, 'name', type(self).__name__)} needs windows of "
                f"{self.window_samples} samples along the last axis, not {length}"
            )
        return estimate(self, windows, *others, **options)

    return checked
