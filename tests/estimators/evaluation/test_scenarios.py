import numpy as np
import pytest

from estimators.base import EstimatorError
from estimators.evaluation.scenarios import (
    SCENARIOS,
    decaying_dc,
    find_scenario,
    line_fault,
    reclose,
    steady,
)
from estimators.evaluation.waveform import true_phasors


def fourier(waveform, start_s):
    """RMS phasors of the first whole cycle from `start_s`, against a cosine at t = 0."""
    cycle = waveform.sample_rate_hz // waveform.nominal_hz
    indices = round(start_s * waveform.sample_rate_hz) + np.arange(cycle)
    return waveform.samples[:, indices] @ np.exp(-2j * np.pi * indices / cycle) * 2**0.5 / cycle


@pytest.mark.parametrize("nominal_hz", [50, 60])
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != "saturation"])
def test_every_scenario_with_ideal_cts_carries_the_truth_of_its_samples(name, nominal_hz):
    waveform = find_scenario(name)(seconds=3, samples_per_cycle=96, nominal_hz=nominal_hz)
    assert waveform.channels == ("Ia", "Ib", "Ic", "In", "Va", "Vb", "Vc", "Vn")
    assert waveform.samples.shape == (8, 3 * 96 * nominal_hz)
    edges = [(segment.start_s, segment.end_s) for segment in waveform.segments]
    assert [start for start, _ in edges] + [3] == [0] + [end for _, end in edges]
    for time_s in (0.03, 2.9):
        truth = true_phasors(waveform.segments, nominal_hz, np.array([time_s]))[0]
        np.testing.assert_allclose(fourier(waveform, time_s), truth, atol=1e-3)


def test_a_steady_signal_has_the_frequency_size_and_angle_asked_for():
    waveform = steady(frequency_hz=51.3, voltage_v=100, angle_deg=30)
    radians = 2 * np.pi * 51.3 * np.arange(4000) / 4000 + np.radians(30 - 120)
    np.testing.assert_allclose(waveform.samples[5], 141.42136 * np.cos(radians), atol=1e-4)


def test_the_offset_decays_with_its_time_constant_from_a_continuous_current():
    waveform = decaying_dc(time_constant_s=0.03, inception_s=0.105)
    ia = waveform.samples[0]
    means = ia[420:580].reshape(2, 80).mean(axis=1)
    assert means[0] > 8000
    assert means[1] / means[0] == pytest.approx(np.exp(-0.02 / 0.03))
    assert ia[420] == pytest.approx(ia[420 - 80])


def test_the_inception_angle_sets_the_offset():
    def offset_a(angle_deg):
        waveform = line_fault(system="lu", inception_deg=angle_deg, seconds=0.2)
        start = round(waveform.segments[1].start_s * 4000)
        return waveform.samples[0, start : start + 80].mean()

    assert offset_a(0) > 4000
    assert offset_a(180) == pytest.approx(-offset_a(0))
    assert abs(offset_a(80)) < 1000


@pytest.mark.parametrize("system", ["aghasi", "ibrahim", "lu"])
def test_reclosing_passes_through_a_dead_line_and_loops_without_a_discontinuity(system):
    waveform = reclose(system=system, seconds=3)
    load, faulted, dead = (np.abs(fourier(waveform, time_s)) for time_s in (0.1, 0.58, 0.8))
    assert faulted[0] > 2 * load[0]
    assert dead[:4].max() < 1e-6
    assert not true_phasors(waveform.segments, 50, np.array([0.8]))[0, :4].any()
    cycle = waveform.sample_rate_hz // waveform.nominal_hz
    np.testing.assert_allclose(waveform.samples[:, -cycle:], waveform.samples[:, :cycle], atol=1e-3)


@pytest.mark.parametrize(
    ("scenario", "arguments", "message"),
    [
        (find_scenario, {"name": "storm"}, "steady, fault, line-fault, reclose"),
        (line_fault, {"system": "x"}, "aghasi, ibrahim, lu"),
        (line_fault, {"fault_type": "ad"}, "ag, bg, cg"),
        (line_fault, {"position": 80}, "from 0 to 1"),
        (line_fault, {"position": float("nan")}, "from 0 to 1"),
        (line_fault, {"resistance_ohm": -1}, "0 ohms or more"),
        (line_fault, {"reverse": True}, "position 0"),
        (line_fault, {"seconds": 0.05}, "longer"),
        (line_fault, {"reclose_after_s": 0.1}, "open_after_s"),
        (line_fault, {"open_after_s": -1}, "open_after_s"),
        (steady, {"seconds": 0}, "seconds"),
        (steady, {"seconds": 1e9}, "seconds"),
        (steady, {"nominal_hz": 55}, "50 or 60"),
        (steady, {"frequency_hz": 3000}, "frequency_hz"),
        (decaying_dc, {"time_constant_s": 0}, "time_constant_s"),
    ],
)
def test_a_wrong_argument_is_refused_with_the_choices(scenario, arguments, message):
    with pytest.raises(EstimatorError, match=message):
        scenario(**arguments)
