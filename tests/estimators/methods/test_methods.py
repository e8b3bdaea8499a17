"""Each method on the signals that its derivation makes it exact for, and on one that it doesn't."""

import numpy as np
import pytest

from estimators import Sampling, create

PHASOR = 3 - 4j


def signal(method, tones, tau_cycles=np.inf, offset=0.0):
    n = np.arange(method.window_samples)
    angles = method.sampling.radians_per_sample * n
    steady = sum((phasor * np.exp(1j * order * angles)).real for order, phasor in tones.items())
    return steady + offset * np.exp(-n / method.sampling.samples_per_cycle / tau_cycles)


@pytest.mark.parametrize("cycle", [40, 80, 240])
@pytest.mark.parametrize("tau_cycles", [0.11, 0.5, 5, 50])
@pytest.mark.parametrize(
    ("spec", "harmonics"),
    [
        ("aghasi", [2, 3, 19]),
        ("guo", [2, 3, 19]),
        ("kang", [2, 3, 13]),
        ("lu", [2, 3, 7]),
        ("lu:k=2", [2, 3, 13]),
        ("lu:k=5", [2, 3, 5]),
        ("lu:k=10", [2]),
        ("sardari", [3, 5, 11]),
        ("sardari:m=7", [3, 5, 13]),
        ("four-sample", [3, 5, 13]),
    ],
)
def test_one_exponential_is_removed_exactly_and_reported(spec, harmonics, tau_cycles, cycle):
    method = create(spec, Sampling(cycle, 60, 60))
    tones = {1: PHASOR} | dict.fromkeys(harmonics, 0.5 + 0.2j)
    estimate = method.estimate(signal(method, tones, tau_cycles, -4.6))
    assert estimate.phasor == pytest.approx(PHASOR, rel=1e-7)
    assert estimate.offset == pytest.approx(-4.6, rel=1e-6)
    assert estimate.time_constant_s == pytest.approx(tau_cycles / 60, rel=1e-4)


@pytest.mark.parametrize("spec", ["aghasi", "guo", "kang", "lu", "sardari", "four-sample"])
def test_a_constant_is_an_offset_with_no_time_constant(spec):
    method = create(spec, Sampling())
    estimate = method.estimate(signal(method, {1: PHASOR}, offset=2.0))
    assert estimate.phasor == pytest.approx(PHASOR)
    assert estimate.offset == pytest.approx(2)
    assert np.isnan(estimate.time_constant_s)


def test_sardari_is_exact_down_to_its_papers_one_millisecond():
    method = create("sardari", Sampling(36))
    assert method.estimate(signal(method, {1: PHASOR}, 0.05, 5)).phasor == pytest.approx(PHASOR)


@pytest.mark.parametrize("harmonic", [2, 5, 39])
def test_guo_finds_any_harmonic_under_an_offset(harmonic):
    method = create(f"guo:harmonic={harmonic}", Sampling())
    window = signal(method, {1: 100, 3: 20j, harmonic: PHASOR}, 1.5, 80)
    assert method.estimate(window).phasor == pytest.approx(PHASOR)


@pytest.mark.parametrize(
    ("spec", "degree"),
    [
        ("dft", 0),
        ("cosine", 0),
        ("ibrahim", 1),
        ("les", 1),
        ("guo-sim1", 1),
        ("guo-sim2", 2),
        ("guo-sim3", 1),
        ("guo-sim1:harmonic=3", 1),
        ("guo-sim2:harmonic=3", 2),
        ("guo-sim3:harmonic=3", 1),
    ],
)
def test_a_fixed_filter_stops_polynomials_up_to_its_degree(spec, degree):
    method = create(spec, Sampling())
    cycles = np.arange(method.window_samples) / 80
    leaks = [abs(method.estimate(cycles**power).phasor) for power in range(degree + 2)]
    assert max(leaks[:-1]) < 1e-12
    assert leaks[-1] > 1e-4


@pytest.mark.parametrize("name", ["mimic-dft", "mimic-half-dft"])
def test_a_mimic_filter_cancels_the_time_constant_that_it_is_set_to(name):
    method = create(f"{name}:time_constant_ms=20", Sampling())
    # Its backward difference cancels E = τ/(1+τ), with τ in samples.
    window = signal(method, {1: PHASOR}) + 5 * (80 / 81) ** np.arange(method.window_samples)
    assert method.estimate(window).phasor == pytest.approx(PHASOR)
    assert create(name, Sampling()).estimate(window).phasor != pytest.approx(PHASOR, rel=0.005)


def test_les_stops_the_harmonics_that_it_fits():
    method, plain = create("les:harmonics=3", Sampling()), create("les", Sampling())
    window = signal(method, {1: PHASOR, 2: 1j, 3: 1j})
    assert method.estimate(window).phasor == pytest.approx(PHASOR)
    assert plain.estimate(window).phasor != pytest.approx(PHASOR, rel=0.01)


def test_the_dft_is_numpys():
    window = np.random.default_rng(0).normal(size=80)
    assert create("dft", Sampling()).estimate(window).phasor == pytest.approx(
        np.fft.fft(window)[1] / 40
    )


@pytest.mark.parametrize("k", [4, 8])
def test_lus_fit_is_the_least_squares_minimum_of_its_equation_19(k):
    method = create(f"lu:k={k}", Sampling())
    window = signal(method, {1: PHASOR}, 0.5, 5) + np.random.default_rng(0).normal(0, 0.002, 80)
    turn = np.exp(-2j * np.pi / 80)
    sets = (window * turn ** np.arange(80)).reshape(-1, k).sum(axis=0)
    decays = np.linspace(0.9, 1, 100_001)
    misfit = sum(
        abs(
            (sets[m - 1] - sets[-1]) / (sets[-2] - sets[-1])
            - sum((decays * turn) ** -r for r in range(k - m))
        )
        ** 2
        for m in range(1, k - 1)
    )
    z = decays[np.argmin(misfit)] * turn
    leakage = ((sets[0] - sets[-1]) * (1 - z**k) / (1 - z ** (k - 1))).real / (1 - z)
    assert method.estimate(window).phasor == pytest.approx((sets.sum() - leakage) / 40, rel=1e-5)


@pytest.mark.parametrize("spec", ["aghasi", "guo", "kang", "lu"])
def test_the_reported_offset_tolerates_noise_that_the_phasor_does_not(spec):
    method = create(spec, Sampling())
    noise = np.random.default_rng(0).normal(0, 0.015, (200, method.window_samples))
    estimate = method.estimate(signal(method, {1: PHASOR}, 1, 5) + noise)
    assert np.sqrt(np.mean((estimate.offset / 5 - 1) ** 2)) < 0.05
    assert np.sqrt(np.mean((estimate.time_constant_s / 0.02 - 1) ** 2)) < 0.15
    assert np.isnan(method.estimate(signal(method, {1: PHASOR}) + noise).time_constant_s).all()
