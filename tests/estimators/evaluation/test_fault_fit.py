import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from estimators import EstimatorError, Sampling, create
from estimators.evaluation.fault_fit import find_faults, fit_fault
from estimators.evaluation.scenarios import decaying_dc, reclose, steady
from service.files.records import load_record

# The record, its channel from 1, the fault's span in seconds, and its RMS as another fit found it.
RECORDED = [
    ("xtz_220kv_reclose_gbk", 33, 0.2095, 0.248, 20.36 * 320),
    ("xtz_220kv_reclose_gbk", 33, 1.3375, 1.37, 20.60 * 320),
    ("strathmore_275kv", 3, 0.971, 1.018, 2125),
    ("c60_nrates0", 2, 0.461, 0.515, 793.5),
    ("pnnl_atp_slg_float32", 8, 0.1522, 0.25, 10614),
    ("rtds_4000hz_kz6", 6, 0.6, 0.72, 1121),
    ("newosc_1991_binary_cp866", 4, 0.078, 0.155, 2.794),
    ("sel421_4000hz_binary", 1, 0.08, 0.178, 12.01),
]


def worst_tve(name, samples, fit):
    """Against the fit, over the first cycle of windows within its span."""
    estimator = create(name, fit.sampling)
    windows = sliding_window_view(samples[fit.span.start : fit.span.stop], estimator.window_samples)
    found = estimator.estimate(windows[: fit.sampling.samples_per_cycle]).phasor
    return np.abs(found / fit.phasors(fit.span.start + np.arange(len(found))) - 1).max()


@pytest.fixture(scope="module")
def recorded(shared_data):
    """Each recorded fault's samples, and their fit over the span that `find_faults` gives."""
    faults = []
    for name, channel, start_s, _, _ in RECORDED:
        block = load_record(shared_data / "comtrade" / f"{name}.cfg", warn=lambda _: None).block
        sampling = Sampling(block.sample_rate_hz // block.nominal_hz, block.nominal_hz)
        current, start = block.values[channel - 1], start_s * block.sample_rate_hz
        (fault,) = [
            fault
            for fault in find_faults(current, sampling)
            if abs(fault.start - start) < sampling.samples_per_cycle / 5
        ]
        faults.append((current, fit_fault(current, fault, sampling)))
    return faults


def test_the_fit_recovers_a_known_fault():
    waveform = decaying_dc(seconds=0.3, inception_s=0.1, time_constant_s=0.035)
    (fault,) = find_faults(waveform.samples[0], Sampling())
    fit = fit_fault(waveform.samples[0], fault, Sampling())
    assert fault.start == pytest.approx(400, abs=8)
    assert fit.phasors(np.array(400.0)) == pytest.approx(
        np.sqrt(2) * waveform.segments[1].phasors[0], rel=1e-4
    )
    assert fit.time_constant_s == pytest.approx(0.035, rel=0.01)
    assert worst_tve("aghasi", waveform.samples[0], fit) < 1e-4
    assert worst_tve("dft", waveform.samples[0], fit) > 0.05


def test_neither_load_nor_its_return_after_reclosing_is_a_fault():
    sampling = Sampling(80, 60)
    assert find_faults(steady().samples[0], Sampling()) == []
    (fault,) = find_faults(reclose(seconds=1.5, position=0.2).samples[0], sampling)
    assert 0.5 < fault.start / 4800 < 0.52


@pytest.mark.parametrize(
    "current",
    [
        np.empty(0),
        np.zeros(1000),
        np.full(1000, np.nan),
        np.random.default_rng(0).normal(size=20_000),
        decaying_dc(seconds=0.11).samples[0],
    ],
    ids=["empty", "zeros", "missing", "noise", "cut short"],
)
def test_the_search_finds_nothing_where_nothing_can_be_fitted(current):
    assert find_faults(current, Sampling()) == []


def test_a_fault_ends_at_a_gap_and_a_span_across_one_is_refused():
    current = decaying_dc(seconds=0.3).samples[0]
    current[650] = np.nan
    (fault,) = find_faults(current, Sampling())
    assert 630 < fault.stop <= 650
    with pytest.raises(EstimatorError, match="missing"):
        fit_fault(current, range(400, 700), Sampling())
    with pytest.raises(EstimatorError, match="too short"):
        fit_fault(current, range(400, 480), Sampling())


def test_the_search_finds_the_recorded_faults_and_their_size(recorded):
    for (_, fit), (name, _, _, end_s, rms) in zip(recorded, RECORDED, strict=True):
        assert fit.span.stop / fit.sampling.sample_rate_hz == pytest.approx(end_s, abs=0.007), name
        assert abs(fit.phasor) / np.sqrt(2) == pytest.approx(rms, rel=0.005), name


def test_robust_is_within_a_tenth_of_aghasi_on_the_recorded_faults(recorded):
    ours, theirs = (
        np.mean([worst_tve(name, current, fit) for current, fit in recorded])
        for name in ("robust", "aghasi")
    )
    assert ours <= 1.1 * theirs
