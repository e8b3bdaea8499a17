"""The static test and the reclosing scenarios of Aghasi and Jalilian's paper."""

import numpy as np

from estimators.base import Sampling
from estimators.evaluation.distance_study import reclosing_study
from estimators.evaluation.papers.findings import Finding, PaperTable
from estimators.registry import create

CITATION = (
    "Aghasi and Jalilian, "
    '"Removal of Decaying DC Component in Current Signal Using a Novel Estimation Algorithm"'
)

_AMPLITUDE, _OFFSET = 5, 4.6
_TIME_CONSTANTS_MS = (5, 25, 50, 100, 150, 200)


def tables() -> list[PaperTable]:
    return [_static_test(), _reclosing()]


def _static_test() -> PaperTable:
    sampling = Sampling(64, 60, 60)
    method = create("aghasi", sampling)
    n = np.arange(method.window_samples)
    findings = []
    for ms in _TIME_CONSTANTS_MS:
        offset = _OFFSET * np.exp(-1e3 * n / sampling.sample_rate_hz / ms)
        found = method.estimate(_AMPLITUDE * np.cos(sampling.radians_per_sample * n) + offset)
        assert found.offset is not None and found.time_constant_s is not None
        for quantity, true, measured in (
            ("amplitude", _AMPLITUDE, np.abs(found.phasor)),
            ("offset", _OFFSET, found.offset),
            ("τ, ms", ms, 1e3 * found.time_constant_s),
        ):
            findings.append(Finding(f"τ {ms} ms", quantity, f"{true:.4f}", float(measured), true))
    return PaperTable(
        "Aghasi, static test: the first full window",
        "64 samples a cycle at 60 Hz. The paper calls its results exact and prints no digits; we "
        "hold it to four decimals. Its own formula (7) would give a τ half a sample longer.",
        findings,
    )


def _reclosing() -> PaperTable:
    findings = []
    for run in (*reclosing_study("aghasi"), *reclosing_study("robust")):
        for quantity, published, measured in (
            ("trip, ms", run.published_trip_ms, run.trip_ms),
            ("reclose, ms", run.published_reclose_ms, run.reclose_ms),
            ("second trip, ms", run.published_second_trip_ms, run.second_trip_ms),
        ):
            printed = "" if published is None else f"{published:.2f}"
            case = f"{run.estimator}, scenario {run.scenario}"
            findings.append(Finding(case, quantity, printed, measured))
    return PaperTable(
        "Aghasi, reclosing scenarios A (a passing fault) and B (a lasting one)",
        "Times from the inception, with our distance element working the breakers of our model of "
        "the paper's line. The paper does not place the fault; ours is at 80 %. Its trip comes "
        "before a window has filled with the fault. Our element waits a quarter cycle to confirm, "
        "because such windows cross the zone for faults beyond it too. We reclose as long after "
        "our trip as the paper does after its own.",
        findings,
        same_signal=False,
    )
