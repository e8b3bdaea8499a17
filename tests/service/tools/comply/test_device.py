"""Our estimators through SV frames and the engine."""

import numpy as np
import pytest

from estimators import Sampling
from estimators.evaluation.compliance import Requirements
from estimators.evaluation.fault_sets import FAULT_SETS, FaultSet
from estimators.evaluation.scenarios import steady
from service.tools.comply.device import EngineDevice

CASE_SAMPLES = 240


def field_errors(estimator, with_voltage):
    """The TVE of three reports of each fault, played back to back on the three currents."""
    fault_set = FaultSet(FAULT_SETS["field"], Sampling(), cases=600)
    # Starting a sample late puts a window's first sample on each inception.
    currents = np.pad(1e4 * fault_set.samples(CASE_SAMPLES).reshape(3, -1), ((0, 0), (1, 79)))
    voltages = with_voltage * steady(seconds=currents.shape[1] / 4000).samples[4:7]
    readings = EngineDevice(estimator, Requirements("P", 50, 100)).read(
        np.vstack([currents, voltages])
    )
    reports = np.arange(200)[:, None] * CASE_SAMPLES // 40 + [2, 3, 4]
    found = readings.phasors[reports, :3].transpose(2, 0, 1).reshape(600, 3)
    true = 1e4 / np.sqrt(2) * fault_set.truth(159, 81)[:, ::40] * np.exp(-2j * np.pi / 80)
    return np.abs(found / true - 1)


@pytest.mark.parametrize("with_voltage", [True, False])
def test_robust_p_keeps_its_advantage_on_the_field_fault_set(with_voltage):
    ours, theirs = (field_errors(name, with_voltage) for name in ("robust-p", "p-class"))
    assert np.percentile(ours, 99) <= np.percentile(theirs, 99) / 5


def test_the_environment_does_not_change_what_is_tested(monkeypatch):
    monkeypatch.setenv("SVPMU_SAMPLE_RATE_HZ", "4800")
    assert EngineDevice("p-class", Requirements("P", 50, 50)).wait_s() == pytest.approx(79 / 4000)
