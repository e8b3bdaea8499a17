import json

import numpy as np
import pytest

from estimators.base import EstimatorError
from estimators.evaluation.line import FAULT_TYPES, SYSTEMS, Fault, Simulation
from estimators.evaluation.scenarios import PHASE_ROWS, line_fault
from estimators.evaluation.waveform import true_phasors

NGSPICE_RUNS = [
    "aghasi-abcg-80pct-10.2cyc.csv",
    "ibrahim-ab-70pct-5.0cyc.csv",
    "lu-ag-50pct-5.0cyc.csv",
    "lu-ag-50pct-5.22cyc.csv",
]


@pytest.fixture(scope="module", params=NGSPICE_RUNS)
def against_ngspice(request, shared_data):
    folder = shared_data / "line-faults"
    truth = json.loads((folder / "truth.json").read_text())[request.param]
    reference = np.loadtxt(folder / request.param, delimiter=",", skiprows=1).T
    waveform = line_fault(
        system=request.param.split("-")[0],
        fault_type=truth["fault"],
        position=truth["position"],
        resistance_ohm=truth["ohms_per_phase"],
        inception_s=truth["inception_s"],
        inception_deg=None,
        seconds=reference.shape[1] / truth["sample_rate_hz"],
    )
    return waveform, reference, truth


def test_the_faulted_steady_state_is_within_a_thousandth_of_ngspice(against_ngspice):
    waveform, _, truth = against_ngspice
    expected = np.array(truth["rms"]) * np.exp(1j * np.radians(truth["angle_deg"]))
    phasors = true_phasors(waveform.segments, waveform.nominal_hz, np.array([0.3]))[0, PHASE_ROWS]
    assert np.abs(phasors / expected - 1).max() < 0.001


@pytest.mark.parametrize(("cycle", "limit"), [(-1, 0.001), (0, 0.02)], ids=["load", "first"])
def test_the_cycles_around_the_inception_follow_ngspice(against_ngspice, cycle, limit):
    waveform, reference, truth = against_ngspice
    start = int(truth["inception_s"] * truth["sample_rate_hz"]) + 80 * cycle
    ours, theirs = (x[:, start : start + 80] for x in (waveform.samples[PHASE_ROWS], reference))
    rms_error = np.sqrt(np.mean((ours - theirs) ** 2, axis=1))
    assert (rms_error < limit * np.abs(theirs).max(axis=1)).all()


@pytest.mark.parametrize("position", [0.00001, 0.003, 0.04, 0.437, 0.85, 0.97, 1.0])
def test_a_fault_between_sections_is_at_the_long_line_impedance(position):
    series_km = 0.0306 + 2j * np.pi * 60 * 0.96e-3
    shunt_km = 2j * np.pi * 60 * 12.03e-9
    propagation = np.sqrt(series_km * shunt_km) * 100 * position
    expected_ohm = np.sqrt(series_km / shunt_km) * np.tanh(propagation)
    waveform = line_fault(fault_type="abcg", position=position, resistance_ohm=0, seconds=0.12)
    ia, va = waveform.segments[-1].phasors[[0, 4]]
    assert (va / ia).imag == pytest.approx(expected_ohm.imag, abs=0.05)


@pytest.mark.parametrize("fault_type", FAULT_TYPES)
def test_a_fault_loads_its_own_phases_and_the_neutral_only_if_earthed(fault_type):
    waveform = line_fault(system="lu", fault_type=fault_type, seconds=0.12)
    amperes = np.abs(waveform.segments[-1].phasors[:4])
    assert list(amperes[:3] > 2500) == [phase in fault_type for phase in "abc"]
    assert (amperes[3] > 100) == ("g" in fault_type and fault_type != "abcg")


def test_a_reverse_fault_is_fed_from_the_far_end():
    waveform = line_fault(fault_type="abcg", position=0, resistance_ohm=1, reverse=True)
    ia, va = waveform.segments[-1].phasors[[0, 4]]
    assert abs(ia) == pytest.approx(288_675 / abs(3.56 + 41.2j + 1.7), rel=0.03)
    assert (va / ia).real < 0


def test_stepping_in_pieces_gives_the_samples_of_one_run():
    def run(stops_s):
        simulation = Simulation(SYSTEMS["lu"], Fault("bcg", 0.33), 4000)
        pieces = [simulation.run_until(0.01013)]
        simulation.apply_fault()
        simulation.open_breakers()
        return np.hstack(pieces + [simulation.run_until(stop) for stop in stops_s])

    whole = run([0.1])
    assert whole.shape == (6, 400)
    np.testing.assert_allclose(run(np.linspace(0.0102, 0.1, 777)), whole, atol=1e-3)


def test_a_breaker_pole_waits_for_a_current_zero():
    simulation = Simulation(SYSTEMS["ibrahim"], Fault("abcg"), 40_000)
    simulation.apply_fault()
    simulation.run_until(0.2031)
    simulation.open_breakers()
    currents = simulation.run_until(0.25)[:3]
    # 50 Hz moves by 0.8 % of its peak between these samples; a chopped current would jump.
    assert np.abs(np.diff(currents)).max() < 0.02 * np.abs(currents).max()
    assert np.abs(currents[:, 0]).min() > 1000
    assert np.abs(currents[:, -400:]).max() < 1e-6


def test_the_breakers_refuse_a_reverse_fault():
    with pytest.raises(EstimatorError, match="reverse"):
        line_fault(position=0, reverse=True, open_after_s=0.05)
