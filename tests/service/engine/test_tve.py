import numpy as np
import pytest

from estimators.evaluation import scenarios
from service.engine.truth import Truth
from service.engine.tve import TveMonitor
from service.tools.synth.frames import frames_of
from tests.support.streams import START_S, Run, sv


def readings(run, monitor=None):
    monitor = monitor or TveMonitor(run.engine)
    stream = run.engine.streams["MU01"]
    monitor.check(stream)
    return {(r.channel, r.estimator): r for r in monitor.readings(stream)}


@pytest.mark.parametrize("hz", [48.0, 49.5, 51.0])
def test_without_a_truth_the_metric_tracks_the_true_tve(hz):
    run = Run(estimator="dft", compare=["half-dft"]).feed(sv(np.arange(5000), hz=hz))
    found = readings(run)
    for name in ("dft", "half-dft"):
        reading = found["Va", name]
        own = Run(estimator=name).feed(sv(np.arange(5000), hz=hz))["MU01"]
        at = round(reading.time_s - START_S, 3)
        true = 63_500 * np.exp(2j * np.pi * (hz - 50) * at)
        true_tve = abs(own.between(at - 0.001, at + 0.001).phasors[0, 4] / true - 1)
        assert true_tve > 0.003
        assert (reading.reference, reading.ratio) == ("long-fit", pytest.approx(true_tve, rel=0.02))


def test_it_is_skipped_across_a_disturbance_and_on_a_dead_line():
    samples = np.arange(5000)
    assert not readings(Run().feed(sv(samples, gain=np.where(samples < 4700, 1, 1.5))))
    assert not readings(Run().feed(sv(samples, gain=0)))


def test_with_a_truth_it_shows_what_the_offset_does_to_a_dft():
    waveform = scenarios.decaying_dc(seconds=1.19, inception_s=1.08)
    run = Run(compare=["dft"]).feed(frames_of(waveform, sv_id="MU01", start_s=START_S))
    monitor = TveMonitor(run.engine)
    monitor.set_truth(Truth.parse(Truth.of(waveform, "MU01", START_S).model_dump_json().encode()))
    found = readings(run, monitor)
    assert {reading.reference for reading in found.values()} == {"truth"}
    assert found["Ia", "robust-p"].ratio < 0.002 < 0.04 < found["Ia", "dft"].ratio
    assert ("Vn", "dft") not in found
