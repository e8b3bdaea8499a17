"""Tables I to IV of Guo, Kezunovic and Chen's paper."""

from dataclasses import replace

import numpy as np

from estimators.base import Estimator, Floats, Sampling
from estimators.design.linear import LinearEstimator
from estimators.evaluation.fault_fit import SETTLING_S
from estimators.evaluation.line import SYSTEMS, Fault
from estimators.evaluation.measures import slide
from estimators.evaluation.papers.findings import Finding, PaperTable
from estimators.evaluation.papers.simulated import fault_currents
from estimators.methods.guo import trapezoid_taps
from estimators.registry import create

CITATION = (
    'Guo, Kezunovic and Chen, "Simplified Algorithms for Removal of the Effect of Exponentially '
    'Decaying DC-Offset on the Fourier Algorithm"'
)

_FOURIER = "Fourier"
_SAMPLES_PER_CYCLE = 16
_QUANTITIES = ("least", "greatest", "mean least", "mean greatest")
_TABLE_I = {
    8: "0.7988 1.1548",
    12: "0.8017 1.1594",
    16: "0.8026 1.1631",
    20: "0.8030 1.1643",
    24: "0.8032 1.1648",
}
_TABLE_II = {
    _FOURIER: "0.83793 1.16335 0.93864 1.09670",
    "guo-sim1": "0.91911 1.00127 0.98748 1.00060",
    "guo-sim2": "0.98391 1.01732 0.99858 1.00115",
    "guo-sim3": "0.91746 1.00202 0.98741 1.00009",
    "les": "0.91215 1.00161 0.98660 1.00007",
}
_TABLE_III = {
    _FOURIER: "0.80247 1.16335 0.92866 1.09756",
    "guo-sim1": "0.82201 1.02764 0.97768 1.00107",
    "guo-sim2": "0.95004 1.38682 0.99595 1.00874",
    "guo-sim3": "0.79557 1.06854 0.97693 1.00142",
    "les": "0.78740 1.04615 0.97550 1.00106",
}
# The least and the greatest for each of Ia, Ib and Ic.
_TABLE_IV = {
    _FOURIER: "0.9102 1.1276 0.9990 1.0010 0.9199 1.1139",
    "guo-sim1": "0.9913 1.0123 0.9946 1.0199 0.9837 1.0108",
    "guo-sim2": "0.9894 1.0492 0.9870 1.0399 0.9249 1.0490",
    "guo-sim3": "0.9821 1.0119 0.9925 1.0064 0.9844 1.0107",
    "guo": "0.9952 1.0162 0.9983 1.0105 0.9961 1.0140",
    "les": "0.9823 1.0127 0.9974 1.0024 0.9826 1.0114",
}
_LINE_KM = 16.3
# Near the peak of phase B's voltage at the fault: the paper's Ib has no offset either.
_INCEPTION_DEG = 41


def tables() -> list[PaperTable]:
    return [
        _fourier_peaks(),
        _indices("II", _TABLE_II, 0.5),
        _indices("III", _TABLE_III, 0.1),
        _first_window(),
        _line_fault(),
    ]


def _method(name: str, samples_per_cycle: int = _SAMPLES_PER_CYCLE) -> Estimator:
    sampling = Sampling(samples_per_cycle, 60, 60)
    if name == _FOURIER:
        return LinearEstimator(sampling, trapezoid_taps(sampling))
    return create(name, sampling)


def _peaks(method: Estimator, shortest: float, longest: float, windows: int) -> list[float]:
    """The least and greatest magnitude over β and the windows: extremes over τ, then means.

    τ runs from `shortest` to `longest`, in cycles.
    """
    cycles = np.arange(method.window_samples + windows - 1) / method.sampling.samples_per_cycle
    time_constants = np.arange(shortest, longest + 0.005, 0.01)[:, None]
    # These methods are linear, so two signals give every β.
    with_sine = slide(method, np.sin(2 * np.pi * cycles))
    with_cosine = slide(method, np.cos(2 * np.pi * cycles) - np.exp(-cycles / time_constants))
    betas = np.radians(np.arange(1, 181))[:, None, None]
    sizes: Floats = np.abs(np.cos(betas) * with_sine + np.sin(betas) * with_cosine)
    least, greatest = sizes.min(axis=(0, 2)), sizes.max(axis=(0, 2))
    return [float(x) for x in (least.min(), greatest.max(), least.mean(), greatest.mean())]


def _findings(case: str, published: str, measured: list[float]) -> list[Finding]:
    return [
        Finding(case, quantity, printed, value, ideal=1)
        for quantity, printed, value in zip(_QUANTITIES, published.split(), measured, strict=False)
    ]


def _fourier_peaks() -> PaperTable:
    findings = []
    for cycle, published in _TABLE_I.items():
        measured = _peaks(_method(_FOURIER, cycle), 0.1, 10, cycle // 2)
        findings += _findings(f"{_FOURIER}, N = {cycle}", published, measured)
    return PaperTable(
        "Guo, table I: the Fourier algorithm's magnitude",
        "sin(ωt+β) - sin β·exp(-t/τ), for every degree of β, τ from 0.1 to 10 cycles in steps of "
        "0.01, and the first half cycle of windows. Fourier is the paper's trapezoid form.",
        findings,
    )


def _indices(number: str, published: dict[str, str], shortest: float) -> PaperTable:
    findings = []
    for name, figures in published.items():
        measured = _peaks(_method(name), shortest, 5, _SAMPLES_PER_CYCLE // 2)
        findings += _findings(name, figures, measured)
    return PaperTable(
        f"Guo, table {number}: magnitude for τ from {shortest} to 5 cycles",
        "The same signal at N = 16, over the first half cycle of windows, as the paper states. "
        "The means are over τ: the paper's PI2.",
        findings,
    )


def _first_window() -> PaperTable:
    findings = []
    for number, published, shortest in (("II", _TABLE_II, 0.5), ("III", _TABLE_III, 0.1)):
        for name in ("guo-sim1", "guo-sim3", "les"):
            measured = _peaks(_method(name), shortest, 5, 1)
            findings += _findings(f"{name}, table {number}", published[name], measured)[1:2]
    return PaperTable(
        "Guo, tables II and III again: the greatest magnitude in the first window alone",
        "Most of the maxima that do not reproduce are those of the first window. The later "
        "windows, which a relay also sees, overshoot by 3 %.",
        findings,
    )


def _line_fault() -> PaperTable:
    system = replace(SYSTEMS["aghasi"], length_km=_LINE_KM)
    currents, truth = fault_currents(
        system, Fault("abcg", 0.5), _SAMPLES_PER_CYCLE, _INCEPTION_DEG, cycles=3
    )
    first = round(SETTLING_S * _SAMPLES_PER_CYCLE * system.nominal_hz)
    findings = []
    for name, published in _TABLE_IV.items():
        sizes = np.abs(slide(_method(name), currents[:, first:]) / truth[:, None])
        figures = iter(published.split())
        for phase, size in zip("abc", sizes[:, :_SAMPLES_PER_CYCLE], strict=True):
            findings += [
                Finding(f"{name}, I{phase}", "least", next(figures), float(size.min())),
                Finding(f"{name}, I{phase}", "greatest", next(figures), float(size.max())),
            ]
    return PaperTable(
        "Guo, table IV: magnitude in a simulated three-phase fault",
        f"Ours is in the middle of a line as long as the paper's, {_LINE_KM} km, with Aghasi's "
        "sources and conductors, at N = 16: one cycle of windows, from 3 ms after the inception.",
        findings,
        same_signal=False,
    )
