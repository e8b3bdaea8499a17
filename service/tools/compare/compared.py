"""The estimators being compared. Each is designed once for each sampling that it is used at."""

import logging
import time
from collections.abc import Sequence

import numpy as np

import estimators
from estimators import Estimator, EstimatorError, Sampling, saturation
from estimators.evaluation.cases import Case, Response
from estimators.evaluation.corrected import CorrectedResponse, corrected_response
from estimators.evaluation.saturation_study import SaturationStudy

CORRECTED = "robust-p"
"""The estimator that the service corrects for CT saturation."""
PLAIN = f"{CORRECTED} plain"
"""Its name where it is shown without that correction."""

_TIMED_WINDOWS = 512
_TIMINGS = 7

log = logging.getLogger(__name__)


class ComparedEstimators:
    def __init__(self, specs: Sequence[str]) -> None:
        """The spec `all` stands for every estimator."""
        named = [estimators.names() if spec.lower() == "all" else [spec] for spec in specs]
        self.specs = list(dict.fromkeys(estimators.canonical(s) for each in named for s in each))
        self._designs: dict[Sampling, dict[str, Estimator]] = {}
        self._studies: dict[Sampling, SaturationStudy] = {}
        # Keyed by each case's id. Holding the case keeps that id from being used again.
        self._corrected: dict[int, tuple[Case, CorrectedResponse | None]] = {}

    def at(self, sampling: Sampling) -> dict[str, Estimator]:
        """The estimators, by spec, that support this sampling. Warns of those left out."""
        if sampling not in self._designs:
            designs, refusals = {}, []
            for spec in self.specs:
                try:
                    designs[spec] = _fundamental(spec, sampling)
                except EstimatorError as error:
                    refusals.append(str(error))
            if not designs:
                raise EstimatorError("\n".join(refusals))
            for refusal in refusals:
                log.warning("left out: %s", refusal)
            self._designs[sampling] = designs
        return self._designs[sampling]

    def study(self, sampling: Sampling) -> SaturationStudy | None:
        """The correction for CT saturation, if `CORRECTED` is compared and the sampling suits."""
        if CORRECTED not in self.at(sampling) or not saturation.supports(sampling):
            return None
        if sampling not in self._studies:
            self._studies[sampling] = SaturationStudy(sampling)
        return self._studies[sampling]

    def corrected(self, case: Case) -> CorrectedResponse | None:
        """None for a case that the correction does not apply to."""
        if id(case) not in self._corrected:
            study = self.study(case.sampling) if case.is_current else None
            self._corrected[id(case)] = case, corrected_response(case, study) if study else None
        return self._corrected[id(case)][1]

    def responses(self, case: Case) -> dict[str, Response]:
        """By spec, as the service publishes them, with `PLAIN` too if the CT saturated."""
        responses = {}
        for spec, method in self.at(case.sampling).items():
            if spec == CORRECTED and (found := self.corrected(case)):
                responses[spec] = found.published
                if found.saturated.any():
                    responses[PLAIN] = found.plain
            elif response := case.response(method):
                responses[spec] = response
        return responses


def cost_s(method: Estimator) -> float:
    """Seconds per window, in a batch the size of 64 streams of 8 channels. Best of 7 runs."""
    windows = np.random.default_rng(0).normal(size=(_TIMED_WINDOWS, method.window_samples))
    best_s = np.inf
    for _ in range(_TIMINGS):
        started_s = time.perf_counter()
        method.estimate(windows)
        best_s = min(best_s, time.perf_counter() - started_s)
    return best_s / _TIMED_WINDOWS


def _fundamental(spec: str, sampling: Sampling) -> Estimator:
    method = estimators.create(spec, sampling)
    if method.harmonic != 1:
        raise EstimatorError(
            f"{spec} measures a harmonic, and only the fundamental is compared: "
            "use it with `svpmu estimate`"
        )
    return method
