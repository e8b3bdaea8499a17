"""p-class and m-class, against the standard's formulas written out."""

import numpy as np
import pytest

from estimators import EstimatorError, Sampling, create


def annex_d(weights, window, samples_per_cycle):
    carrier = np.exp(-2j * np.pi * np.arange(len(window)) / samples_per_cycle)
    return 2 * np.sum(weights * window * carrier) / np.sum(weights)


def test_p_class_is_the_triangle_with_its_correction_for_frequency():
    window, k = np.random.default_rng(0).normal(size=159), np.arange(-79, 80)
    plain = annex_d(1 - 2 * np.abs(k) / (158 + 2), window, 80)
    method = create("p-class", Sampling())
    corrected = plain / np.sin(np.pi * (50 + 1.625 * (48 - 50)) / (2 * 50))
    assert method.estimate(window, np.array(48.0)).phasor == pytest.approx(corrected)
    assert method.estimate(window, np.array(np.nan)).phasor == pytest.approx(plain)


def test_m_class_is_the_windowed_sinc_of_the_table():
    window, k = np.random.default_rng(0).normal(size=143), np.arange(-71, 72)
    u = 2 * np.pi * 2 * 7.75 * np.where(k, k, 1e-9) / 800
    expected = annex_d((0.54 + 0.46 * np.cos(np.pi * k / 71)) * np.sin(u) / u, window, 16)
    assert create("m-class", Sampling(16)).estimate(window).phasor == pytest.approx(expected)


@pytest.mark.parametrize(
    ("nominal_hz", "rate_hz", "order"),
    [(50, 10, 806), (50, 50, 142), (60, 12, 816), (60, 120, 70), (50, 40, 338), (50, 1, 806)],
)
def test_m_class_scales_the_order_of_the_nearest_slower_rate(nominal_hz, rate_hz, order):
    assert create("m-class", Sampling(80, nominal_hz, rate_hz)).window_samples == 5 * order + 1


def test_m_class_refuses_other_nominal_frequencies():
    with pytest.raises(EstimatorError, match="50 and 60 Hz"):
        create("m-class", Sampling(80, 400, 50))
