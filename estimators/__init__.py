"""Phasor estimators: windows of samples in, phasors out. No frames and no network here.

To add an estimator, write one file in `methods/` and list its class in `registry.py`.
Estimators from outside this package are found by `outside.py`, and run inside `guard.py`.

>>> method = create("aghasi", Sampling(samples_per_cycle=80, nominal_hz=50))
>>> method.window_samples
81
"""

from estimators.base import Estimate, Estimator, EstimatorError, Sampling
from estimators.registry import canonical, create, lookup, names, parameters

__all__ = [
    "Estimate",
    "Estimator",
    "EstimatorError",
    "Sampling",
    "canonical",
    "create",
    "lookup",
    "names",
    "parameters",
]
