"""The suite itself: its signals, its limits, and that it finds the flaws put into a device."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from estimators import EstimatorError, Sampling
from estimators.evaluation.compliance import Readings, Requirements, planned_tests, signals
from estimators.evaluation.compliance.steps import delay, overshoot, response_time

CLASS_P = Requirements("P", 50, 50)
LAGS = np.exp(-2j * np.pi / 3 * np.arange(3))


@dataclass
class Textbook:
    """The standard's class P model on the positive sequence, sharing no code with the product."""

    flaw: object = None
    late_samples: int = 0
    waits_s: float = 0.03
    sampling = Sampling()
    window_s = 0.07

    def wait_s(self):
        return self.waits_s

    def read(self, samples):
        count = samples.shape[1]
        carrier = np.exp(-2j * np.pi * np.arange(count) / 80)
        triangle = np.bartlett(161) / 80
        current, voltage = (
            np.convolve(LAGS.conj() @ phases / 3 * carrier, np.sqrt(2) * triangle, "same")
            for phases in (samples[:3], samples[3:])
        )
        at = np.arange(0, count, 80) - self.late_samples
        before, after = (
            np.angle(voltage[(at + side) % count] / voltage[at]) / (2 * np.pi * side / 4000)
            for side in (-40, 40)
        )
        i, v = current[at, None], voltage[at, None]
        phasors = np.hstack([i * LAGS, v * LAGS, i, v])
        readings = Readings(phasors, 50 + (before + after) / 2, (after - before) / 0.01)
        return self.flaw(readings) if self.flaw else readings


def run(device):
    return {
        (outcome.test, check.quantity): check
        for outcome in (test(device, CLASS_P) for test in planned_tests(CLASS_P))
        for check in outcome.checks
    }


def failures(device):
    return {key for key, check in run(device).items() if not check.passed}


def test_the_textbook_model_passes_with_the_figures_that_theory_gives():
    checks = run(Textbook())
    assert all(check.passed for check in checks.values())
    droop = 1 - np.sinc(2 / 50) ** 2
    assert checks["frequency range", "TVE"].worst == pytest.approx(100 * droop, rel=0.01)
    # A triangle's step response is two parabolas: 1 % of TVE is left behind and regained at these.
    response_ms = 40 - 20 * math.sqrt(2 * 0.1) - 20 * math.sqrt(2 * 0.09)
    assert checks["magnitude step", "TVE response time"].worst == pytest.approx(
        response_ms, abs=0.1
    )
    assert checks["phase step", "delay"].worst < 0.01
    assert checks["phase step", "overshoot"].worst < 0.01


@pytest.mark.parametrize(
    ("change", "quantity"),
    [
        (lambda r: {"phasors": r.phasors * [1, 1, 1, 1, 1.02, 1, 1, 1]}, "TVE"),
        (lambda r: {"frequency_hz": r.frequency_hz + 0.006}, "FE"),
        (lambda r: {"rocof_hz_s": r.rocof_hz_s - 0.5}, "RFE"),
    ],
)
def test_a_bias_in_one_quantity_fails_that_quantity(change, quantity):
    failed = failures(Textbook(lambda readings: replace(readings, **change(readings))))
    assert {("frequency range", quantity), ("phase step", f"{quantity} response time")} <= failed
    assert {name.split()[0] for _, name in failed} - {"overshoot"} == {quantity}


def test_late_timestamps_and_a_long_wait_fail():
    checks = run(Textbook(late_samples=24, waits_s=0.041))
    assert checks["magnitude step", "delay"].worst == pytest.approx(6, abs=0.05)
    assert not checks["magnitude step", "delay"].passed
    assert not checks["reporting latency", "wait for samples"].passed


def test_a_missing_report_fails_every_test_of_phasors():
    def lose_some(readings):
        readings.phasors[::4] = np.nan
        return readings

    assert len({test for test, _ in failures(Textbook(lose_some))}) == 8


@pytest.mark.parametrize(
    "fundamental",
    [
        signals.steady(-1.5),
        signals.amplitude_modulation(2),
        signals.phase_modulation(5),
        signals.ramp(2, 0.5),
        signals.ramp(-2, 0.5),
    ],
)
def test_true_frequency_and_rocof_are_the_derivatives_of_the_true_angle(fundamental):
    times_s, step_s = np.arange(0.013, 5, 0.1), 1e-4
    before, now, after = (fundamental(times_s + shift) for shift in (-step_s, 0, step_s))
    first, second = np.angle([now.phasor / before.phasor, after.phasor / now.phasor]) / (2 * np.pi)
    assert (first + second) / (2 * step_s) == pytest.approx(now.deviation_hz, abs=1e-4)
    assert (second - first) / step_s**2 == pytest.approx(now.rocof_hz_s, abs=1e-3)


def test_step_measures():
    times = np.arange(7.0)
    assert response_time(times, np.array([0, 0, 2, 0, 4, 0, 0]), 1) == 4.75 - 1.5
    assert response_time(times, np.zeros(7), 1) == 0
    assert response_time(times, np.array([0, 0, 2, 0, 0, 0, 2]), 1) == math.inf
    assert delay(times - 3, np.array([0, 0.25, 0.75, 1, 1, 1, 1])) == 1.5
    assert delay(times, np.zeros(7)) == math.inf
    assert overshoot(np.array([0, -0.25, 1.1, 1])) == 0.25


@pytest.mark.parametrize(
    ("performance_class", "rate_hz", "frequency_hz", "rocof_hz_s"),
    [("P", 10, 0.03, 0.6), ("P", 60, 0.06, 2.3), ("M", 12, 0.14, 3.3), ("M", 30, 0.3, 14)],
)
def test_modulation_limits_are_those_of_the_nist_tables(
    performance_class, rate_hz, frequency_hz, rocof_hz_s
):
    limits = Requirements(performance_class, 60, rate_hz).modulation
    assert (limits.frequency_hz, limits.rocof_hz_s) == pytest.approx(
        (frequency_hz, rocof_hz_s), rel=0.06
    )


def test_a_rate_without_limits_is_refused():
    with pytest.raises(EstimatorError, match="choose from 10, 25, 50, 100"):
        Requirements("P", 50, 30)
