from functools import partial

import numpy as np
import pytest

from estimators.base import EstimatorError
from estimators.evaluation.scenarios import decaying_dc, reclose, saturation

short_fault = partial(decaying_dc, seconds=0.16, time_constant_s=0.1)


def test_the_ct_saturates_when_the_flux_of_the_primary_current_reaches_the_knee():
    ideal, measured = short_fault(), saturation(seconds=0.16)
    volts = ideal.samples[0, 400:] / 240 * 2.0
    flux = np.cumsum(volts) / 4000 / (np.sqrt(2) * 200 / (2 * np.pi * 50))
    lost_a = np.abs(ideal.samples[0] - measured.samples[0])[400:]
    assert np.argmax(lost_a > 2400) == pytest.approx(np.argmax(np.abs(flux) > 1), abs=2)
    assert lost_a.max() > 10_000


def test_only_currents_change_and_the_neutral_sums_the_secondaries():
    ideal, measured = short_fault(), saturation(seconds=0.16)
    assert np.array_equal(measured.samples[4:], ideal.samples[4:])
    assert np.array_equal(measured.samples[:, :400], ideal.samples[:, :400])
    assert np.array_equal(measured.segments[1].phasors, ideal.segments[1].phasors)
    assert np.allclose(measured.samples[3], measured.samples[:3].sum(axis=0))
    assert np.abs(measured.samples[3]).max() > 5000


def test_an_ample_ct_changes_nothing():
    assert np.allclose(short_fault(ct_saturation_v=1e5).samples, short_fault().samples, atol=1e-3)


def test_a_reclosing_line_saturates_only_in_its_fault_and_so_still_loops():
    lost_a = np.abs(reclose(seconds=1, ct_saturation_v=60).samples - reclose(seconds=1).samples)
    assert lost_a[0, 2400:3000].max() > 1000
    assert lost_a[:, :2400].max() == 0
    assert lost_a[:, 3600:].max() < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ct_remanence": 0.5}, "ct_saturation_v"),
        ({"ct_saturation_v": 0}, "ct_saturation_v must be"),
        ({"ct_saturation_v": 100, "ct_remanence": 1}, "remanence"),
        ({"ct_saturation_v": 100, "seconds": 13}, "600 cycles"),
    ],
)
def test_a_ct_that_cannot_be_simulated_is_refused(arguments, message):
    with pytest.raises(EstimatorError, match=message):
        decaying_dc(**arguments)
