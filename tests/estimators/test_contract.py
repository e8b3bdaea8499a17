"""What every registered estimator promises, whatever its method."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import estimators
from estimators import EstimatorError, Sampling

FULL_SCALE = 2.0**31
SPECS = [*estimators.names(), "lu:k=2", "lu:k=20", "guo:harmonic=5", "sardari:m=39"]

pytestmark = pytest.mark.parametrize("spec", SPECS)


@cache
def designed(spec):
    return estimators.create(spec, Sampling())


def tone(method, phasor):
    angle = method.harmonic * method.sampling.radians_per_sample
    return (phasor * np.exp(1j * angle * np.arange(method.window_samples))).real


def noisy_faults(method, count):
    random = np.random.default_rng(1)
    n = np.arange(method.window_samples)
    angles = random.uniform(0, 7, (count, 1))
    offsets = random.uniform(0.3, 1, (count, 1)) * np.exp(-n / random.uniform(40, 400, (count, 1)))
    return np.cos(np.pi / 40 * n + angles) - offsets + random.normal(0, 0.003, (count, len(n)))


def assert_sound(method, estimate):
    assert np.isfinite(estimate.phasor).all()
    if method.finds_offset:
        assert np.isfinite(estimate.offset).all()
        seen = estimate.time_constant_s[~np.isnan(estimate.time_constant_s)]
        assert ((seen > 0) & np.isfinite(seen)).all()
    else:
        assert estimate.offset is None and estimate.time_constant_s is None


@pytest.mark.parametrize("angle", [0, np.pi / 2, 2.5])
def test_a_pure_sine_gives_its_peak_phasor_at_the_first_sample(spec, angle):
    method, phasor = designed(spec), 230 * np.exp(1j * angle)
    estimate = method.estimate(tone(method, phasor))
    assert estimate.phasor == pytest.approx(phasor, rel=2e-3)
    if method.finds_offset:
        assert abs(estimate.offset) < 0.23
        assert np.isnan(estimate.time_constant_s)


def test_degenerate_windows_give_finite_output_of_their_own_order(spec):
    method = designed(spec)
    n = np.arange(method.window_samples)
    noise = np.random.default_rng(0).uniform(-1, 1, (200, len(n)))
    shapes = [n * 0, n * 0 + 1, (-1) ** n, n / len(n), 0.5**n, 0.5 ** n[::-1], n > len(n) // 2]
    windows = np.vstack([*shapes, np.eye(len(n))[:: len(n) // 40], noise, np.sign(noise)])
    for scale in (1e-100, 1, -FULL_SCALE, 1e100):
        estimate = method.estimate(scale * windows)
        assert_sound(method, estimate)
        assert estimate.phasor[0] == 0
        assert np.abs(estimate.phasor / scale).max() < 1e4


@settings(max_examples=15)
@given(data=st.data())
def test_any_finite_window_gives_finite_output(spec, data):
    method = designed(spec)
    window = data.draw(arrays(float, method.window_samples, elements=st.floats(-1e100, 1e100)))
    assert_sound(method, method.estimate(window[None]))


@pytest.mark.parametrize("scale", [1e-9, -1, FULL_SCALE])
def test_scaling_the_window_scales_the_phasor_and_the_offset(spec, scale):
    method = designed(spec)
    windows = noisy_faults(method, 20)
    plain, scaled = method.estimate(windows), method.estimate(scale * windows)
    np.testing.assert_allclose(scaled.phasor / scale, plain.phasor, rtol=1e-5)
    if method.finds_offset:
        np.testing.assert_allclose(scaled.offset / scale, plain.offset, atol=1e-5)
        np.testing.assert_allclose(scaled.time_constant_s, plain.time_constant_s, rtol=1e-4)


def test_a_batch_of_any_shape_equals_its_windows_one_by_one(spec):
    method = designed(spec)
    windows = noisy_faults(method, 6).reshape(2, 3, -1)
    windows[0, 0] = 0
    windows.flags.writeable = False
    batch = method.estimate(windows)
    for index in np.ndindex(2, 3):
        single = method.estimate(windows[index])
        assert np.shape(single.phasor) == ()
        np.testing.assert_allclose(single.phasor, batch.phasor[index], rtol=1e-5)
        if method.finds_offset:
            np.testing.assert_allclose(single.offset, batch.offset[index], atol=1e-5)
    assert method.estimate(windows[:, :0]).phasor.shape == (2, 0)


def test_a_missing_sample_spoils_its_own_window_and_no_other(spec):
    method = designed(spec)
    windows = noisy_faults(method, 3)
    whole = method.estimate(windows).phasor
    windows[1, method.window_samples // 2] = np.nan
    with_gap = method.estimate(windows).phasor
    assert np.isnan(with_gap[1])
    np.testing.assert_allclose(with_gap[::2], whole[::2], rtol=1e-5)


@pytest.mark.parametrize("cycle", [8, 9, 18, 27, 64, 96])
def test_a_sampling_is_served_right_or_refused_by_its_number(spec, cycle):
    try:
        method = estimators.create(spec, Sampling(cycle, 60, 60))
    except EstimatorError as refusal:
        assert str(cycle) in str(refusal)
    else:
        assert method.estimate(tone(method, 3 - 4j)).phasor == pytest.approx(3 - 4j, rel=2e-3)


@pytest.mark.parametrize("cycle", [-80, 0, 3])
def test_too_few_samples_are_refused(spec, cycle):
    with pytest.raises(EstimatorError, match="at least 8 samples a cycle"):
        estimators.create(spec, Sampling(cycle))


@pytest.mark.parametrize("extra", [-1, 1, 80])
def test_a_window_of_the_wrong_length_is_refused_with_both_lengths(spec, extra):
    method = designed(spec)
    length = method.window_samples
    with pytest.raises(EstimatorError, match=f"of {length} samples .* not {length + extra}$"):
        method.estimate(np.ones((length, length + extra)))
