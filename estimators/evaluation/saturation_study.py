"""Runs `robust-p`, its error bound, the saturation screen and the corrector over windows."""

from dataclasses import dataclass

import numpy as np

from estimators.base import Flags, Floats, Phasors, Sampling
from estimators.error_bound import ErrorBound
from estimators.methods.robust_p import RobustP
from estimators.saturation import Corrector, Verdict, screen


@dataclass(frozen=True, slots=True)
class Outcome:
    """One value for each window."""

    uncorrected: Phasors
    phasor: Phasors
    """NaN where the window is saturated and not correctable, as is the bound."""
    bound: Floats
    screened: Flags
    """The screen passed the window on."""
    flagged: Flags
    corrected: Flags

    def errors(self, truth: Phasors) -> Floats:
        """TVE, with an invalid phasor counted as 100 % out."""
        errors: Floats = np.nan_to_num(np.abs(self.phasor / truth - 1), nan=1)
        return errors

    def coverage(self, truth: Phasors) -> float:
        """The share of valid phasors whose TVE is within their bound."""
        return float(np.mean((self.errors(truth) <= self.bound)[np.isfinite(self.phasor)]))


class SaturationStudy:
    def __init__(self, sampling: Sampling) -> None:
        self.estimator = RobustP(sampling)
        self.error_bound = ErrorBound(sampling)
        self.corrector = Corrector(sampling)

    def __call__(self, windows: Floats) -> Outcome:
        """`windows` are shaped (windows, window_samples)."""
        uncorrected = self.estimator.estimate(windows).phasor
        distortion = self.error_bound.measure(windows)
        rows, _, suspects_bound = screen(distortion)
        correction = self.corrector.correct(windows[rows], uncorrected[rows])

        saturated = correction.verdict != Verdict.NOT_SATURATED
        phasor, bound = uncorrected.copy(), distortion.bound
        bound[rows] = suspects_bound
        phasor[rows[saturated]] = correction.phasor[saturated]
        bound[rows[saturated]] = correction.bound[saturated]
        screened, flagged, corrected = np.zeros((3, len(windows)), np.bool_)
        screened[rows], flagged[rows] = True, saturated
        corrected[rows] = correction.verdict == Verdict.CORRECTED
        return Outcome(uncorrected, phasor, bound, screened, flagged, corrected)
