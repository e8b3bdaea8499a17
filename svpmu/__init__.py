"""The Python API: the engine of the `svpmu` command, for files and arrays.

>>> t = np.arange(800) / 4000
>>> wave = svpmu.Waveforms(100 * np.cos(2 * np.pi * 50 * t), sample_rate_hz=4000, channels=["Ia"])
>>> print(abs(svpmu.estimate(wave)["Ia"][3]).round(2))
70.71

Only the names in `__all__` are public. Each loads on first use, so that importing is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from svpmu import _hidden

if TYPE_CHECKING:
    from estimators.base import Error, Estimate, Estimator, Sampling
    from svpmu._compare import Comparison, compare
    from svpmu._estimate import Phasors, estimate
    from svpmu._read import read
    from svpmu._register import register
    from svpmu._waveforms import Waveforms
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'svpmu' has no attribute {name!r}")
        _hidden.check()
        return globals().setdefault(name, getattr(import_module(_MODULES[name]), name))

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Comparison",
    "Error",
    "Estimate",
    "Estimator",
    "Phasors",
    "Sampling",
    "Waveforms",
    "compare",
    "estimate",
    "read",
    "register",
]

_MODULES = {
    **dict.fromkeys(("Error", "Estimate", "Estimator", "Sampling"), "estimators.base"),
    **dict.fromkeys(("Comparison", "compare"), "svpmu._compare"),
    **dict.fromkeys(("Phasors", "estimate"), "svpmu._estimate"),
    "read": "svpmu._read",
    "register": "svpmu._register",
    "Waveforms": "svpmu._waveforms",
}

# The command makes this check itself, so that it can end with one line and no traceback.
if not _hidden.is_command():
    _hidden.check()
