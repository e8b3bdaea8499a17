"""Steps of magnitude and phase: response times, delay and overshoot.

Reports are too far apart to show a response, so each step is repeated, a little later each time,
and the reports of all the repeats are laid out by their time from the step.
"""

import cmath
import math
from dataclasses import astuple

import numpy as np

from estimators.base import Floats
from estimators.evaluation.compliance import bench, signals
from estimators.evaluation.compliance.bench import ERRORS, Device, play
from estimators.evaluation.compliance.limits import Requirements
from estimators.evaluation.compliance.results import Check, Outcome, Plot

_MAGNITUDE_STEPS = {"+10 %": 1.1, "-10 %": 0.9}
_PHASE_STEPS = {"+10°": cmath.rect(1, math.radians(10)), "-10°": cmath.rect(1, math.radians(-10))}
# Step positions per cycle for class P, whose limits are in cycles, and per reporting interval for
# class M.
_REPEATS = 20


def magnitude_step(device: Device, needs: Requirements) -> Outcome:
    return _steps("magnitude step", dict(_MAGNITUDE_STEPS), device, needs)


def phase_step(device: Device, needs: Requirements) -> Outcome:
    return _steps("phase step", _PHASE_STEPS, device, needs)


def response_time(times: Floats, errors: Floats, threshold: float) -> float:
    """The time from when `errors` first exceeds `threshold` until it is finally back within."""
    outside = np.flatnonzero(errors > threshold)
    if not len(outside):
        return 0.0
    first, last = outside[[0, -1]]
    if first == 0 or last == len(times) - 1:
        return math.inf

    def crossing(within: int, beyond: int) -> float:
        share = (threshold - errors[within]) / (errors[beyond] - errors[within])
        return float(times[within] + share * (times[beyond] - times[within]))

    return crossing(last + 1, last) - crossing(first - 1, first)


def delay(times: Floats, progress: Floats) -> float:
    """The delay time: the furthest from the step that `progress` (0 to 1) crosses 0.5."""
    if not np.isfinite(progress).all():
        return math.inf
    before = np.flatnonzero(np.diff(progress >= 0.5))
    shares = (0.5 - progress[before]) / (progress[before + 1] - progress[before])
    crossings = times[before] + shares * (times[before + 1] - times[before])
    return float(np.abs(crossings).max()) if len(crossings) else math.inf


def overshoot(progress: Floats) -> float:
    """How far `progress` goes above 1 or below 0, as a share of the step."""
    if not np.isfinite(progress).all():
        return math.inf
    return float(max(progress.max() - 1, -progress.min(), 0))


def _steps(test: str, steps: dict[str, complex], device: Device, needs: Requirements) -> Outcome:
    thresholds, limits = astuple(needs.steady), needs.step
    repeats = _REPEATS * (max(needs.nominal_hz // needs.rate_hz, 1) if needs.is_p else 1)
    traces = {label: _trace(device, after, repeats) for label, after in steps.items()}

    def worst(quantity: str, unit: str, limit: float, values: list[float]) -> Check:
        value, where = max(zip(values, steps, strict=True))
        return Check(quantity, unit, value, limit, where)

    checks, plots = [], []
    time_label = "time from the step, ms"
    for row, ((name, unit), limit_s) in enumerate(zip(ERRORS, astuple(limits), strict=False)):
        curves = {label: (ms, errors[row]) for label, (ms, errors, _) in traces.items()}
        times_ms = [response_time(*curve, thresholds[row]) for curve in curves.values()]
        checks.append(worst(f"{name} response time", "ms", 1e3 * limit_s, times_ms))
        plots.append(Plot(time_label, f"{name}, {unit}", curves, (thresholds[row],)))

    delays_ms = [max(delay(ms, each) for each in shares.T) for ms, _, shares in traces.values()]
    overshoots = [100 * overshoot(shares) for _, _, shares in traces.values()]
    checks.append(worst("delay", "ms", 1e3 * limits.delay_s, delays_ms))
    checks.append(worst("overshoot", "%", limits.overshoot_percent, overshoots))
    curves = {label: (ms, 100 * shares) for label, (ms, _, shares) in traces.items()}
    band = (-limits.overshoot_percent, 100 + limits.overshoot_percent)
    plots.append(Plot(time_label, "share of the step, %", curves, band))
    conditions = f"{' and '.join(steps)}, each at {repeats} places between two reports"
    return Outcome(test, conditions, tuple(checks), tuple(plots))


def _trace(device: Device, after: complex, repeats: int) -> tuple[Floats, Floats, Floats]:
    """Times from the step in ms, the errors, and each phasor's progress from 0 to 1."""
    sampling = device.sampling
    interval_s = 1 / sampling.reporting_rate_hz
    reach_s = bench.reach_s(device) + 1 / sampling.nominal_hz
    # The step is put half way between two samples, where a sampled step appears to be.
    first_s = math.ceil(reach_s / interval_s) * interval_s + 0.5 / sampling.sample_rate_hz
    places_s = first_s + interval_s * np.arange(repeats) / repeats
    responses = play(
        device,
        [signals.Signal(signals.step(after, at_s), 2 * first_s + interval_s) for at_s in places_s],
    )
    times_s = np.concatenate(
        [r.times_s - at_s for r, at_s in zip(responses, places_s, strict=True)]
    )
    order = np.argsort(times_s)
    order = order[np.abs(times_s[order]) <= reach_s]
    errors = np.hstack([response.errors for response in responses])[:, order]
    phasors = np.vstack([response.phasors for response in responses])[order]
    if cmath.phase(after):
        progress = np.angle(phasors) / cmath.phase(after)
    else:
        progress = (np.abs(phasors) - 1) / (abs(after) - 1)
    return 1e3 * times_s[order], errors, progress
