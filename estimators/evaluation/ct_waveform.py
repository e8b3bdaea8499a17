"""Passes a scenario's phase currents through a CT. The true phasors stay those of the primary."""

import math
from dataclasses import replace

import numpy as np

from estimators.base import EstimatorError
from estimators.evaluation.ct import FEWEST_STEPS_PER_CYCLE, CurrentTransformer
from estimators.evaluation.waveform import Waveform

RATIO = 240.0
"""1200:5."""
RESISTANCE_OHM = 2.0
"""Of the winding, the leads and the burden together."""
REACTANCE_OHM = 0.1
MOST_CYCLES = 600
"""The model takes about as long to run as the time that it simulates."""

_SMALLEST, _LARGEST = 1e-3, 1e6


def transformer(
    saturation_v: float | None, ratio: float, resistance_ohm: float, remanence: float
) -> CurrentTransformer | None:
    """The CT that a scenario's `ct_` arguments describe. None stands for an ideal CT."""
    if saturation_v is None:
        if (ratio, resistance_ohm, remanence) != (RATIO, RESISTANCE_OHM, 0):
            raise EstimatorError("the CT is ideal without ct_saturation_v: set that too")
        return None
    sizes = {"saturation_v": saturation_v, "ratio": ratio, "resistance_ohm": resistance_ohm}
    for name, value in sizes.items():
        if not _SMALLEST <= value <= _LARGEST:
            raise EstimatorError(
                f"ct_{name} must be from {_SMALLEST:g} to {_LARGEST:g}, not {value:g}"
            )
    return CurrentTransformer(ratio, saturation_v, resistance_ohm, REACTANCE_OHM, remanence)


def through_ct(
    waveform: Waveform, ct: CurrentTransformer | None, start_s: float, end_s: float
) -> Waveform:
    """The waveform as measured by three such CTs, with In the sum of their secondary currents.

    The CTs are ideal outside `start_s` to `end_s`, and hold their remanence at `start_s`.
    """
    rate_hz = waveform.sample_rate_hz
    first, stop = int(start_s * rate_hz), math.ceil(min(end_s * rate_hz, waveform.samples.shape[1]))
    if ct is None or stop - first < 2:
        return waveform
    cycle = rate_hz // waveform.nominal_hz
    if stop - first > MOST_CYCLES * cycle:
        raise EstimatorError(
            f"a CT is simulated for at most {MOST_CYCLES} cycles of a fault: "
            "make the scenario or the fault shorter"
        )
    from scipy.interpolate import CubicSpline  # Slow to load, and an ideal CT does not need it.

    oversampling = -(-FEWEST_STEPS_PER_CYCLE // cycle)
    primary = CubicSpline(np.arange(stop - first), waveform.samples[:3, first:stop], axis=1)
    steps = np.arange((stop - first - 1) * oversampling + 1) / oversampling
    samples = waveform.samples.copy()
    samples[:3, first:stop] = ct.measure(primary(steps), cycle * oversampling)[:, ::oversampling]
    samples[3] = samples[:3].sum(axis=0)
    return replace(waveform, samples=samples)
