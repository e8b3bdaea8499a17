"""The three test cases of Lu, Liu, Wang and Xing's paper, on our own model of its line."""

import numpy as np

from estimators.base import Sampling
from estimators.evaluation.line import SYSTEMS, Fault
from estimators.evaluation.measures import slide, tve
from estimators.evaluation.papers.findings import Finding, PaperTable
from estimators.evaluation.papers.simulated import fault_currents
from estimators.registry import create

CITATION = (
    "Lu, Liu, Wang and Xing, "
    '"Generalized Phasor Estimation Method Based on DFT with DC Offset Mitigation"'
)

_SAMPLING = Sampling(80, 50)
_CYCLES = 11
_METHODS = ("lu", "dft", "four-sample", "kang")
# The inception angle, the noise, and each of `_METHODS`' average and then maximum TVE in percent.
_CASES = {
    "small offset": (80, 0, "0.0265 0.7240 0.0958 0.0629", "1.6405 2.3423 4.6405 2.4018"),
    "large offset": (0, 0, "0.0939 0.9196 0.2332 0.3490", "9.3718 15.8150 5.2912 19.5873"),
    "0.5 % noise": (80, 0.005, "0.6647 0.7243 1.1686 0.7201", "2.2353 2.3436 8.4683 2.4711"),
    "2 % noise": (80, 0.02, "0.7276 0.7253 9.1961 0.7262", "2.4696 2.2445 443.1451 2.2577"),
}


def tables() -> list[PaperTable]:
    random = np.random.default_rng(0)
    findings = []
    for case, (inception_deg, noise, averages, maxima) in _CASES.items():
        currents, truth = fault_currents(
            SYSTEMS["lu"], Fault("ag", 0.5), _SAMPLING.samples_per_cycle, inception_deg, _CYCLES
        )
        current = currents[0] + random.normal(0, noise * abs(truth[0]), currents.shape[1])
        for name, average, maximum in zip(_METHODS, averages.split(), maxima.split(), strict=True):
            percent = 100 * tve(slide(create(name, _SAMPLING), current), truth[0])
            findings += [
                Finding(f"{name}, {case}", "average TVE, %", average, float(percent.mean())),
                Finding(f"{name}, {case}", "maximum TVE, %", maximum, float(percent.max())),
            ]
    return [
        PaperTable(
            "Lu, test cases 1 to 3: an earth fault on a 200 km line",
            "The paper gives no waveform, fault position, line constants or span. Ours is phase A "
            "to earth at mid-line, over ten cycles of windows from the inception; noise is added "
            "to the small offset, as a share of the peak. dft, four-sample and kang stand for its "
            "references 11, 17 and 18; four-sample is rebuilt from one line of description.",
            findings,
            same_signal=False,
        )
    ]
