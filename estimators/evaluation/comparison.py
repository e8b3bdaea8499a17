"""Scores and curves that compare estimators on synthetic faults."""

from dataclasses import dataclass

import numpy as np

from estimators.base import Estimator, Floats, Phasors, Sampling
from estimators.distance.element import LOOPS, Zone
from estimators.evaluation.cases import MOST_CYCLES, SETTLED_TVE, Case
from estimators.evaluation.fault_sets import FAULT_SETS, Conditions, FaultSet
from estimators.evaluation.measures import overshoot, slide, tve, windows_to_settle
from estimators.evaluation.scenarios import PHASE_ROWS
from estimators.evaluation.waveform import Waveform

TIME_CONSTANTS_CYCLES = np.geomspace(0.1, 20, 15)
NOISE_LEVELS = np.geomspace(1e-4, 0.03, 9)
TRANSIENT_CASES = 50
SWEEP_CASES = 60
TRAJECTORY_CYCLES = 4


@dataclass(frozen=True, slots=True)
class FaultSetScore:
    tve: dict[str, float]
    """The 99th percentile of TVE, as a ratio, by the name of the fault set."""
    settling_s: float
    overshoot: float
    """This and `settling_s` are the worst of the clean set's first cases, from zero current."""


class Benchmark:
    """The fault sets for one sampling. Every estimator is scored on the same cases."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._fault_sets = {
            name: FaultSet(conditions, sampling) for name, conditions in FAULT_SETS.items()
        }
        self._transients = FaultSet(FAULT_SETS["clean"], sampling, TRANSIENT_CASES)

    def score(self, method: Estimator) -> FaultSetScore:
        count = MOST_CYCLES * self._sampling.samples_per_cycle + method.window_samples
        zeros = method.window_samples - 1
        phasors = slide(method, np.pad(self._transients.samples(count), ((0, 0), (zeros, 0))))
        truth = self._transients.truth(1, 1) * np.exp(
            -1j * self._sampling.radians_per_sample * zeros
        )
        unsettled = windows_to_settle(tve(phasors, truth), SETTLED_TVE).max()
        return FaultSetScore(
            {name: fault_set.score(method) for name, fault_set in self._fault_sets.items()},
            float(unsettled / self._sampling.sample_rate_hz),
            float(overshoot(phasors, truth).max()),
        )


def tve_against_time_constant(method: Estimator) -> Floats:
    """The clean fault set's score at each of `TIME_CONSTANTS_CYCLES`."""
    return _sweep(method, [Conditions((tau, tau)) for tau in TIME_CONSTANTS_CYCLES])


def tve_against_noise(method: Estimator) -> Floats:
    """The noisy fault set's score at each of `NOISE_LEVELS`."""
    return _sweep(method, [Conditions(noise=noise) for noise in NOISE_LEVELS])


def faulted_loop(waveform: Waveform, case: Case, zone: Zone) -> tuple[str, complex]:
    """The loop whose true impedance is least during the case, and that impedance."""
    time_s = case.span.start / waveform.sample_rate_hz
    segment = next(s for s in reversed(waveform.segments) if s.start_s <= time_s)
    ohms = zone.impedances(np.sqrt(2) * segment.phasors[PHASE_ROWS])
    loop = int(np.argmin(np.nan_to_num(np.abs(ohms), nan=np.inf)))
    return LOOPS[loop], complex(ohms[loop])


def trajectory(method: Estimator, waveform: Waveform, case: Case, zone: Zone, loop: str) -> Phasors:
    """The loop's ohms in each window, from the inception to four cycles after a window fills."""
    first = max(case.inception - method.window_samples + 1, 0)
    cycle = method.sampling.samples_per_cycle
    stop = min(case.span.stop, case.inception + method.window_samples + TRAJECTORY_CYCLES * cycle)
    if stop - first < method.window_samples:
        return np.empty(0, np.complex128)
    phasors = slide(method, waveform.samples[PHASE_ROWS, first:stop])
    return zone.impedances(phasors.T)[:, LOOPS.index(loop)]


def _sweep(method: Estimator, conditions: list[Conditions]) -> Floats:
    return np.array(
        [FaultSet(each, method.sampling, SWEEP_CASES).score(method) for each in conditions]
    )
