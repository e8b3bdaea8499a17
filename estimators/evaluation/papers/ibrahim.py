"""Tables 1 and 2 of Ibrahim and Rezk's paper, and the figures in its section 5."""

import numpy as np

from estimators.base import Floats, Sampling
from estimators.evaluation.line import SYSTEMS, Fault
from estimators.evaluation.measures import frequency_response, slide
from estimators.evaluation.papers.findings import Finding, PaperTable
from estimators.evaluation.papers.simulated import fault_currents
from estimators.registry import create

CITATION = (
    "Ibrahim and Rezk, "
    '"A New Frequency Domain Filter for Precise Phasor Computation of Electrical Power Current"'
)

_SAMPLING = Sampling(240, 50)
_CYCLES = 3
# For the odd harmonics from the 3rd to the 37th.
_GAINS = (
    "0.032 0.000 0.042 0.009 0.008 0.023 0.000 0.005 0.052 "
    "0.046 0.004 0.000 0.010 0.003 0.002 0.010 0.000 0.003"
)
# The paper's noise peaks at about 10 % of the fundamental, taken here as three standard deviations.
_NOISE = 10 / 3


def tables() -> list[PaperTable]:
    times_s = np.arange(_CYCLES * _SAMPLING.samples_per_cycle) / _SAMPLING.sample_rate_hz
    angles = 2 * np.pi * _SAMPLING.nominal_hz * times_s
    sine = 100 * np.sin(angles)
    distorted = 50 + 50 * np.exp(-times_s / 0.06)
    distorted += sum(100 / order * np.sin(order * angles) for order in range(1, 7))
    noise = np.random.default_rng(0).normal(0, _NOISE, len(times_s))
    currents, truth = fault_currents(
        SYSTEMS["ibrahim"], Fault("ab", 40 / 60, 1.0), _SAMPLING.samples_per_cycle, 0, _CYCLES
    )
    return [
        _harmonic_gains(),
        PaperTable(
            "Ibrahim, table 2 and case II: magnitude error on test signals",
            "Over the first cycle of full windows, at 240 samples a cycle. I1 to I3 have offsets "
            "of 20, 40 and 60 ms; I4 has one of 60 ms, a constant and harmonics 2 to 6.",
            _errors("I1", "1.94", "3.43", sine - 100 * np.exp(-times_s / 0.02), 100)
            + _errors("I2", "0.76", "1.24", sine + 100 * np.exp(-times_s / 0.04), 100)
            + _errors("I3", "0.40", "0.63", sine + 100 * np.exp(-times_s / 0.06), 100)
            + _errors("I4", "1.97", "3.5", distorted, 100),
        ),
        PaperTable(
            "Ibrahim, with noise and on a simulated line",
            "I5 is I4 with noise of our own drawing. The fault joins A and B, 40 km along our "
            "model of the paper's line, through 1 Ω in each phase, at a zero of phase A's voltage.",
            _errors("I5", "1.98", "3.6", distorted + noise, 100)
            + _errors("fault, Ia", "0.65", "1.04", currents[0], abs(truth[0]))
            + _errors("fault, Ib", "0.74", "1.21", currents[1], abs(truth[1])),
            same_signal=False,
        ),
    ]


def _harmonic_gains() -> PaperTable:
    orders = np.arange(3.0, 38, 2)
    gains = frequency_response(create("ibrahim", _SAMPLING), orders)
    return PaperTable(
        "Ibrahim, table 1: gain at the odd harmonics",
        "At 240 samples a cycle. The paper's figures are for the continuous filter.",
        [
            Finding(f"harmonic {order:.0f}", "gain", published, float(gain))
            for order, published, gain in zip(orders, _GAINS.split(), gains, strict=True)
        ],
    )


def _errors(case: str, rms: str, peak: str, signal: Floats, amplitude: float) -> list[Finding]:
    phasors = slide(create("ibrahim", _SAMPLING), signal)[: _SAMPLING.samples_per_cycle]
    percent = 100 * (np.abs(phasors) / amplitude - 1)
    return [
        Finding(case, "RMS error, %", rms, float(np.sqrt(np.mean(percent**2)))),
        Finding(case, "peak error, %", peak, float(np.abs(percent).max())),
    ]
