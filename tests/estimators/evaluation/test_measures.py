import numpy as np
import pytest

from estimators import Sampling, create
from estimators.evaluation import measures

DFT = create("dft", Sampling())


@pytest.mark.parametrize("shape", [(20_000,), (2, 60, 200)])
def test_a_steady_sine_gives_a_constant_phasor_however_the_windows_are_batched(shape):
    phasors = np.random.default_rng(0).normal(size=(*shape[:-1], 2)) @ [[1], [1j]]
    found = measures.slide(DFT, (phasors * np.exp(1j * np.pi / 40 * np.arange(shape[-1]))).real)
    assert found.shape == (*shape[:-1], shape[-1] - 79)
    np.testing.assert_allclose(found / phasors, 1, atol=1e-9)


def test_a_harmonic_gives_a_constant_phasor_too():
    third = np.cos(3 * np.pi / 40 * np.arange(200))
    np.testing.assert_allclose(measures.slide(create("guo:harmonic=3", Sampling()), third), 1)


def test_one_percent_of_tve_is_the_standards_0_573_degrees():
    assert measures.tve(5 * np.exp(1j * np.radians(0.573)), 5) == pytest.approx(0.01, rel=1e-3)


def test_overshoot_is_in_the_direction_of_the_step():
    tracks = np.array([[0, 2.2, 1.9, 2], [4, 1.7, 2.1, 2], [0, 1, 1.5, 1.9]])
    assert measures.overshoot(tracks, 2) == pytest.approx([0.1, 0.15, 0])


def test_settling_waits_for_the_last_excursion():
    errors = np.array([[9, 0, 9, 0], [0, 0, 0, 0], [0, 0, 0, 9], [0, np.nan, 0, 0]])
    assert measures.windows_to_settle(errors, 1).tolist() == [3, 0, np.inf, 2]


def test_half_the_window_has_root_two_the_noise():
    assert measures.noise_gain(DFT) == pytest.approx(1, rel=0.03)
    assert measures.noise_gain(create("half-dft", Sampling())) == pytest.approx(2**0.5, rel=0.03)


def test_the_dft_passes_the_fundamental_alone_of_the_harmonics():
    gains = measures.frequency_response(DFT, np.array([0, 1, 2, 3, 1.5]))
    assert gains == pytest.approx([0, 1, 0, 0, 2 / np.pi + 2 / (5 * np.pi)], abs=0.01)
