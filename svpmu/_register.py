"""`svpmu.register`."""

from typing import TypeVar

from estimators import registry
from estimators.base import Estimator

_Method = TypeVar("_Method", bound=type[Estimator])


def register(method: _Method, /) -> _Method:
    """Makes a subclass of `Estimator` known to `estimate` and `compare`, in this process.

    It is known by its `name`, or else by its class name, in lower case. Registering a name again
    replaces the earlier class. A built-in name cannot be replaced. The command finds only
    estimators that are installed, with an entry point in the group `svpmu.estimators`.

    >>> @svpmu.register
    ... class TwoSamples(svpmu.Estimator):
    ...     name = "two-samples"
    ...
    ...     def __init__(self, sampling):
    ...         super().__init__(sampling)
    ...         self.window_samples = sampling.samples_per_cycle // 4 + 1
    ...
    ...     def estimate(self, windows, frequency_hz=None):
    ...         return svpmu.Estimate(windows[..., 0] - 1j * windows[..., -1])
    >>> wave = svpmu.Waveforms(np.cos(np.pi / 40 * np.arange(800)), sample_rate_hz=4000)
    >>> print(abs(svpmu.estimate(wave, estimator="two-samples")["ch1"][3]).round(4))
    0.7071
    """
    registry.register(method)
    return method
