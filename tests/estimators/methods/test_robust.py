"""robust against its targets, on seeds that had no part in its design."""

import numpy as np
import pytest

from estimators import EstimatorError, Sampling, create
from estimators.evaluation.fault_sets import FAULT_SETS, FaultSet
from estimators.evaluation.line import FAULT_TYPES, SYSTEMS
from estimators.evaluation.measures import slide, tve
from estimators.evaluation.scenarios import line_fault

SAMPLING = Sampling()
PAPERS = ["sardari", "guo", "guo-sim1", "guo-sim2", "guo-sim3", "aghasi", "kang", "lu", "ibrahim"]
ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
SAMPLES = np.arange(81)


@pytest.fixture(scope="module")
def robust():
    return create("robust", SAMPLING)


def line_fault_errors(names, cases, seed):
    """For each estimator and fault, the worst TVE in the first cycle of the largest current."""
    random = np.random.default_rng(seed)
    methods = [create(name, SAMPLING) for name in names]
    worst = []
    for _ in range(cases):
        waveform = line_fault(
            seconds=0.1,
            system=str(random.choice(list(SYSTEMS))),
            fault_type=str(random.choice(FAULT_TYPES)),
            position=random.uniform(0.05, 0.95),
            resistance_ohm=10 ** random.uniform(-1, 1.3),
            inception_s=0.02,
            inception_deg=random.uniform(0, 180),
        )
        fault = waveform.segments[1]
        channel = np.abs(fault.phasors[:3]).argmax()
        first = int(np.ceil(fault.start_s * waveform.sample_rate_hz))
        late_s = first / waveform.sample_rate_hz - fault.start_s
        true = (
            np.sqrt(2) * fault.phasors[channel] * np.exp(2j * np.pi * fault.frequency_hz * late_s)
        )
        current = waveform.samples[channel, first:]
        worst.append([tve(slide(method, current)[:80], true).max() for method in methods])
    return np.transpose(worst)


def test_robusts_field_error_is_at_most_half_that_of_the_best_paper(robust):
    fault_set = FaultSet(FAULT_SETS["field"], SAMPLING, cases=1000)
    best = min(fault_set.score(create(name, SAMPLING)) for name in PAPERS)
    assert fault_set.score(robust) <= best / 2


@pytest.mark.parametrize("samples_per_cycle", [16, 20, 80, 256])
def test_robusts_error_on_the_clean_fault_set_is_under_half_a_percent(samples_per_cycle):
    sampling = Sampling(samples_per_cycle)
    assert (
        FaultSet(FAULT_SETS["clean"], sampling, cases=100).score(create("robust", sampling)) < 0.005
    )


def test_robust_is_no_worse_than_aghasi_on_simulated_line_faults():
    ours, theirs = line_fault_errors(["robust", "aghasi"], cases=60, seed=0)
    assert ours.mean() <= theirs.mean()


@pytest.mark.parametrize("deviation_hz", [-2, -0.5, 0.1, 2])
def test_a_healthy_signal_off_nominal_is_not_taken_for_an_offset(robust, deviation_hz):
    windows = np.cos(2 * np.pi * (50 + deviation_hz) * SAMPLES / 4000 + ANGLES[:, None])
    found = robust.estimate(windows)
    at_centre = np.exp(1j * (ANGLES + 2 * np.pi * deviation_hz * 0.01))
    assert tve(found.phasor, at_centre).max() < 0.005
    assert np.isnan(found.time_constant_s).all()


@pytest.mark.parametrize("time_constant_s", [0.005, 0.03, 0.2])
def test_robust_finds_the_offset_and_its_time_constant_in_noise(robust, time_constant_s):
    windows = np.cos(np.pi / 40 * SAMPLES + ANGLES[:, None])
    windows -= 0.8 * np.exp(-SAMPLES / 4000 / time_constant_s)
    found = robust.estimate(windows + np.random.default_rng(0).normal(0, 0.001, windows.shape))
    assert found.offset == pytest.approx(-0.8, rel=0.02)
    assert found.time_constant_s == pytest.approx(time_constant_s, rel=0.1)


def test_a_longer_window_is_more_exact(robust):
    longer = create("robust:cycles=1.25", SAMPLING)
    fault_set = FaultSet(FAULT_SETS["field"], SAMPLING, cases=200)
    assert longer.window_samples == 101
    assert fault_set.score(longer) < fault_set.score(robust)


@pytest.mark.parametrize(
    ("spec", "samples_per_cycle", "message"),
    [
        ("robust:cycles=0.5", 80, "from 1 to 3"),
        ("robust:cycles=4", 80, "from 1 to 3"),
        ("robust:cycles=3", 512, "up to 1025 samples"),
        ("robust", 4, "at least 8 samples"),
    ],
)
def test_robust_refuses_a_window_that_it_cannot_serve(spec, samples_per_cycle, message):
    with pytest.raises(EstimatorError, match=message):
        create(spec, Sampling(samples_per_cycle))
