import numpy as np
import pytest

from estimators import Sampling, create
from estimators.evaluation.fault_sets import FAULT_SETS, FaultSet
from estimators.evaluation.measures import slide, tve
from estimators.evaluation.scenarios import line_fault

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
TIMES_S = np.arange(159) / 4000


def sines(frequency_hz):
    return np.cos(2 * np.pi * frequency_hz * TIMES_S + ANGLES[:, None])


@pytest.mark.parametrize("sampling", [Sampling(20), Sampling(), Sampling(256, 60, 60)])
def test_robust_p_field_error_is_at_most_a_fifth_of_p_class(sampling):
    fault_set = FaultSet(FAULT_SETS["field"], sampling, cases=200)
    assert (
        fault_set.score(create("robust-p", sampling))
        <= fault_set.score(create("p-class", sampling)) / 5
    )


@pytest.mark.parametrize("frequency_hz", [48, 49.9, 52])
@pytest.mark.parametrize("told_hz", [np.nan, 45.0])
def test_robust_p_is_right_off_nominal_whatever_frequency_it_is_told(frequency_hz, told_hz):
    found = create("robust-p", Sampling()).estimate(sines(frequency_hz), np.array(told_hz))
    at_centre = np.exp(1j * (ANGLES + 2 * np.pi * (frequency_hz - 50) * TIMES_S[79]))
    assert tve(found.phasor, at_centre).max() < 0.001


@pytest.mark.parametrize("time_constant_s", [0.008, 0.04, 0.3])
def test_robust_p_finds_the_offset_and_its_time_constant_off_nominal(time_constant_s):
    windows = sines(50.3) + 0.7 * np.exp(-TIMES_S / time_constant_s)
    found = create("robust-p", Sampling()).estimate(windows)
    assert found.offset == pytest.approx(0.7, rel=0.01)
    assert found.time_constant_s == pytest.approx(time_constant_s, rel=0.02)


@pytest.mark.parametrize("constant", [0, 0.3])
def test_robust_p_gives_no_time_constant_where_nothing_decays(constant):
    windows = sines(50.3) + constant + np.random.default_rng(0).normal(0, 0.01, (24, 159))
    found = create("robust-p", Sampling()).estimate(windows)
    assert np.isnan(found.time_constant_s).all()
    assert found.offset == pytest.approx(constant, abs=0.005)


def test_a_ringing_voltage_is_within_the_standards_tve_from_the_first_window():
    waveform = line_fault(seconds=0.2, inception_deg=90)
    fault = waveform.segments[1]
    first = int(np.ceil(fault.start_s * 4800))
    true = np.sqrt(2) * fault.phasors[4] * np.exp(2j * np.pi * 60 * (first / 4800 - fault.start_s))
    found = slide(create("robust-p", Sampling(80, 60, 60)), waveform.samples[4, first:])
    assert tve(found, true).max() < 0.01
