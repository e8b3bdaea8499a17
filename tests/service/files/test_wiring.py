"""Miswiring is found, and nothing else is taken for it."""

import numpy as np
import pytest

from service.config import Settings
from service.files.inspect import survey
from service.replay.encode import frames_of_samples
from tests.support.three_phase import START_S, write

A = np.exp(2j * np.pi / 3)
ABC, ACB = np.array([1, A**2, A]), np.array([1, A, A**2])
AMPERES, VOLTS = 400 * np.exp(-0.4j), 63_500
DEAD = np.zeros(3)


@pytest.fixture
def findings(tmp_path):
    def findings(*stages):
        """Each stage is its cycles, and the phasors of the currents and of the voltages."""
        phasors = np.hstack([np.tile(np.c_[[*i, 0, *v, 0]], 80 * n) for n, i, v in stages])
        turn = np.exp(2j * np.pi * 50.1 * np.arange(phasors.shape[1]) / 4000)
        noise = np.random.default_rng(1).normal(0, 0.3, phasors.shape)
        values = np.sqrt(2) * (phasors * turn).real + noise
        path = write(
            tmp_path / "a.pcap", frames_of_samples(values, 4000, START_S * 4000, sv_id="MU01")
        )
        (stream,) = survey(path, Settings(nominal=50, sample_rate_hz=4000))["streams"]
        return [
            (f["channels"][0], f["reversed_rotation"], f["reversed_polarity"])
            for f in stream["wiring"]
        ]

    return findings


@pytest.mark.parametrize(
    ("currents", "voltages", "expected"),
    [
        (ACB, ABC, [("Ia", True, None)]),
        (ACB, ACB, [("Ia", True, None), ("Va", True, None)]),
        (ABC * [1.05, -1, 0.93], ABC, [("Ia", False, "Ib")]),
        (ABC * [-1, 1, 1], DEAD, [("Ia", False, "Ia")]),
        (DEAD, ABC * [1, 1, -1], [("Va", False, "Vc")]),
        (ACB * [1, 1, -1], ABC, [("Ia", True, "Ic")]),
    ],
)
def test_a_miswired_set_is_named(findings, currents, voltages, expected):
    assert findings((15, DEAD, DEAD), (10, AMPERES * currents, VOLTS * voltages)) == expected


@pytest.mark.parametrize(
    ("currents", "voltages"),
    [
        pytest.param(ABC, ABC, id="healthy"),
        pytest.param(-ABC, ABC, id="reverse power"),
        pytest.param(DEAD, DEAD, id="dead line"),
        pytest.param(ACB * 1e-4, ACB * 1e-4, id="hum on a dead line"),
        pytest.param(ABC * [1, 0.4, 1.6], ABC, id="unbalanced load"),
        pytest.param([0, 1, -1], ABC, id="load between two phases"),
        pytest.param(ABC * [0, 1, 1], ABC * [0, 1, 1], id="open phase"),
        pytest.param(ABC * [-8, 1, 1], ABC * [0.5, 1, 1], id="earth fault behind"),
        pytest.param(ABC * [-1, 1, 1], ABC * [0.7, 1, 1], id="infeed as large as the load"),
        pytest.param(ACB, 0.7 * ABC + 0.3 * ACB, id="negative sequence alone, in a fault"),
        pytest.param([1, 1, 1], ABC - 1, id="displaced neutral"),
    ],
)
def test_a_fault_a_dead_line_or_unbalance_is_no_miswiring(findings, currents, voltages):
    assert findings((15, AMPERES * np.array(currents), VOLTS * voltages)) == []


def test_a_set_that_was_once_right_is_not_miswired(findings):
    before, after = AMPERES * ABC, AMPERES * ABC * [-1, 1, 1]
    assert findings((4, before, DEAD), (20, after, DEAD)) == []
