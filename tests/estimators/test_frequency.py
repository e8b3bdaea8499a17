import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from estimators import Sampling
from estimators.frequency import Candidates, FrequencyMeter

SAMPLING = Sampling()
POSITIVE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
NOISE_AT_60_DB = 1e-3 / np.sqrt(2)


def three_phase(frequency_hz, sampling=SAMPLING, seconds=0.5, rocof_hz_s=0.0):
    times_s = np.arange(round(seconds * sampling.sample_rate_hz)) / sampling.sample_rate_hz
    turns = frequency_hz * times_s + rocof_hz_s * times_s**2 / 2
    return np.cos(2 * np.pi * (turns - np.arange(3)[:, None] / 3))


def noisy(samples, size=NOISE_AT_60_DB):
    return samples + np.random.default_rng(0).normal(0, size, samples.shape)


def measure(samples, *, voltages=3, floor=0.0, meter=None, hop=80):
    """Channels come in sets of three, and the last `voltages` are voltages. NaN is unusable."""
    meter = meter or FrequencyMeter(SAMPLING)
    windows = sliding_window_view(samples, meter.window_samples, axis=1)[:, ::hop].swapaxes(0, 1)
    channels = len(samples)
    sets = np.kron(np.eye(channels // 3), POSITIVE).reshape(-1, channels)
    is_voltage = np.arange(channels) >= channels - voltages
    usable = np.isfinite(windows).all(axis=-1)
    return meter.measure(windows, sets, Candidates(usable, is_voltage, np.full(channels, floor)))


@pytest.mark.parametrize(
    ("performance_class", "nominal_hz", "rate_hz", "range_hz", "rocof_limit"),
    [
        ("P", 50, 50, 2, 0.4),
        ("P", 60, 60, 2, 0.4),
        ("M", 50, 10, 2, 0.1),
        ("M", 50, 25, 5, 0.1),
        ("M", 50, 50, 5, 0.1),
        ("M", 50, 100, 5, 0.1),
        ("M", 60, 30, 5, 0.1),
        ("M", 60, 60, 5, 0.1),
        ("M", 60, 120, 5, 0.1),
    ],
)
@pytest.mark.parametrize("side", [-1, 0, 1])
def test_the_steady_limits_hold_at_60_db(
    performance_class, nominal_hz, rate_hz, range_hz, rocof_limit, side
):
    sampling, true_hz = Sampling(80, nominal_hz, rate_hz), nominal_hz + side * range_hz
    frequency_hz, rocof_hz_s = measure(
        noisy(three_phase(true_hz, sampling, seconds=5)),
        meter=FrequencyMeter(sampling, performance_class),
        hop=sampling.sample_rate_hz // rate_hz,
    )
    assert np.abs(frequency_hz - true_hz).max() < 0.005
    assert np.abs(rocof_hz_s).max() < rocof_limit


def test_a_ramp_is_measured_at_the_centre_of_the_window():
    frequency_hz, rocof_hz_s = measure(three_phase(49, rocof_hz_s=2))
    centres_s = (80 * np.arange(len(frequency_hz)) + 119) / 4000
    assert frequency_hz == pytest.approx(49 + 2 * centres_s, abs=1e-4)
    assert rocof_hz_s == pytest.approx(2, abs=1e-3)


def test_the_class_p_window_leaves_8_ms_of_the_40_ms_latency_limit():
    assert FrequencyMeter(SAMPLING).window_samples // 2 / 4000 <= 0.032


@pytest.mark.parametrize("true_hz", [48, 50.3, 52])
def test_one_phase_is_enough(true_hz):
    frequency_hz, rocof_hz_s = measure(three_phase(true_hz)[:1], voltages=0)
    assert frequency_hz == pytest.approx(true_hz, abs=0.005)
    assert rocof_hz_s == pytest.approx(0, abs=0.4)


def test_a_small_voltage_is_preferred_to_a_large_current():
    frequency_hz, _ = measure(np.vstack([1000 * three_phase(49), three_phase(51)]))
    assert frequency_hz == pytest.approx(51)


@pytest.mark.parametrize("voltage", [0.0, np.nan])
def test_currents_serve_when_the_voltage_is_dead_or_unusable(voltage):
    frequency_hz, _ = measure(np.vstack([three_phase(49), np.full((3, 2000), voltage)]))
    assert frequency_hz == pytest.approx(49)


def test_one_voltage_serves_when_its_set_lacks_a_phase_or_turns_backwards():
    lacking = three_phase(50.5)
    lacking[1] = np.nan
    for samples in (lacking, three_phase(50.5)[::-1]):
        assert measure(samples)[0] == pytest.approx(50.5, abs=0.005)


@pytest.mark.parametrize("performance_class", ["P", "M"])
@pytest.mark.parametrize(
    "samples",
    [
        np.zeros((3, 4000)),
        np.ones((3, 4000)) * [[5], [-1], [2]],
        np.full((3, 4000), np.nan),
        noisy(np.zeros((3, 40000)), 1),
        three_phase(150),
    ],
    ids=["zeros", "DC", "unusable", "noise", "third harmonic"],
)
def test_a_dead_line_has_no_frequency(samples, performance_class):
    assert np.isnan(measure(samples, meter=FrequencyMeter(SAMPLING, performance_class))).all()


def test_hum_below_the_floor_has_no_frequency():
    assert np.isnan(measure(three_phase(50), floor=1.0)).all()


def test_a_line_that_is_switched_off_gives_its_frequency_or_none():
    samples = three_phase(50.2)
    samples[:, 1000:] = 0
    frequency_hz, _ = measure(samples, hop=1)
    assert np.isnan(frequency_hz[-1])
    assert frequency_hz[~np.isnan(frequency_hz)] == pytest.approx(50.2, abs=0.05)
