"""The estimators being compared. Each is designed once for each sampling that it is used at."""

import logging
import time
from collections.abc import Sequence

import numpy as np

import estimators
from estimators import Estimator, EstimatorError, Sampling

_TIMED_WINDOWS = 512
_TIMINGS = 7

log = logging.getLogger(__name__)


class ComparedEstimators:
    def __init__(self, specs: Sequence[str]) -> None:
        """The spec `all` stands for every estimator."""
        named = [estimators.names() if spec.lower() == "all" else [spec] for spec in specs]
        self.specs = list(dict.fromkeys(estimators.canonical(s) for each in named for s in each))
        self._designs: dict[Sampling, dict[str, Estimator]] = {}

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
