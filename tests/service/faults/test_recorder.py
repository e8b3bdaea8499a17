import asyncio
import json

import numpy as np
import pytest

from estimators.evaluation import scenarios
from estimators.evaluation.line import find_system
from protocols.frames import FrameBatch
from service.config import Settings
from service.engine import Engine
from service.faults import recorder as recorder_module
from service.faults.recorder import FaultRecorder
from service.replay.encode import frames_of_samples
from service.system.time_slices import TimeSlices
from service.web.fault_view import study

START_S = 1_700_000_000
SYSTEM = find_system("aghasi", 50)
LINE = {
    "r1_ohm": SYSTEM.z1_ohm.real,
    "x1_ohm": SYSTEM.z1_ohm.imag,
    "r0_ohm": SYSTEM.z0_ohm.real,
    "x0_ohm": SYSTEM.z0_ohm.imag,
}


def recorded(signals, *, rate_hz=4000, nominal=50, **settings):
    """The records of some streams' samples, which reach the engine 80 ms at a time."""
    settings = {"sample_rate_hz": rate_hz, "nominal": nominal, **settings}
    engine = Engine(Settings.model_validate(settings), live=True)
    recorder = FaultRecorder(engine.streams)
    piece = rate_hz * 8 // 100

    async def play():
        for start in range(0, max(s.shape[1] for s in signals.values()), piece):
            index = START_S * rate_hz + start
            batches = [
                frames_of_samples(samples[:, start : start + piece], rate_hz, index, sv_id=name)
                for name, samples in signals.items()
            ]
            all_reports = engine.ingest(FrameBatch.join(batches))
            recorder.configure(engine.infos())
            for reports in all_reports:
                recorder.offer(reports)
            for event in engine.take_events():
                recorder.event(event)
            await recorder.step()

    asyncio.run(play())
    return recorder.records


def studied(record):
    return json.loads(asyncio.run(study(record, TimeSlices())), parse_constant=pytest.fail)


def fault(**options):
    return scenarios.decaying_dc(seconds=0.8, inception_s=0.4, **options).samples


def load(gains, **options):
    """Each gain on the currents lasts half a second."""
    samples = scenarios.steady(seconds=len(gains) / 2, **options).samples.copy()
    samples[:4] *= np.repeat(gains, 2000)
    return samples


@pytest.mark.parametrize(
    ("cycle", "nominal", "settings"),
    [(80, 50, {}), (256, 60, {}), (80, 50, {"rate": 10}), (80, 50, {"estimator": "m-class"})],
)
def test_a_fault_is_studied_without_line_settings(cycle, nominal, settings):
    samples = fault(samples_per_cycle=cycle, nominal_hz=nominal)
    records = recorded({"A": samples}, rate_hz=cycle * nominal, nominal=nominal, **settings)
    found = studied(records["A"])
    assert found["time"] == pytest.approx(START_S + 0.4, abs=0.001)
    assert (found["channel"], found["impedance"]) == ("Ia", None)
    assert found["steady_a"] == pytest.approx(10_000, rel=0.005)
    dft, robust = found["estimators"]["dft"], found["estimators"]["robust"]
    assert robust["settled_ms"] < 1100 / nominal < 2000 / nominal < dft["settled_ms"]
    assert robust["worst_ratio"] < 0.01 < 0.08 < dft["worst_ratio"]


@pytest.mark.parametrize(("kind", "loop"), [("ag", "AG"), ("bc", "BC")])
def test_the_trajectory_ends_at_the_fault_and_reclosing_does_not_replace_it(kind, loop):
    samples = scenarios.line_fault(
        seconds=2.6,
        nominal_hz=50,
        fault_type=kind,
        position=0.6,
        inception_s=0.3,
        open_after_s=0.12,
        fault_lasts_s=0.25,
        reclose_after_s=1.6,
    ).samples
    found = studied(recorded({"A": samples}, streams=[{"id": "A", "line": LINE}])["A"])
    assert found["number"] == 1
    assert "trip" in [event["type"] for event in found["events"]]
    assert found["impedance"]["loop"] == loop
    path = found["impedance"]["paths"]["robust"]
    assert np.diff(path["time_ms"]) == pytest.approx(1, abs=0.02)
    at = np.searchsorted(path["time_ms"], found["until_ms"])
    assert path["x_ohm"][at] == pytest.approx(0.6 * LINE["x1_ohm"], rel=0.03)


def test_ordinary_load_changes_are_not_recorded():
    with_gap = load([1] * 6)
    with_gap[:, 3000:5000] = np.nan
    signals = {
        "off nominal": load([1] * 6, frequency_hz=48),
        "growing": load([1, 1.2, 1.3, 1.5, 1.7, 1.8]),
        "switched off": load([1, 1, 0, 0, 0, 0]),
        "noise": load([0] * 6) + np.random.default_rng(1).normal(0, 3, (8, 12000)),
        "invalid for a while": with_gap,
    }
    assert not recorded(signals)


def test_a_lasting_step_is_recorded_once_and_a_later_fault_replaces_it():
    records = recorded({"once": load([1, *[3] * 6]), "twice": load([1, *[3] * 5, 9])})
    assert records["once"].trigger_s == pytest.approx(START_S + 0.5, abs=0.03)
    assert records["twice"].trigger_s == pytest.approx(START_S + 3.0, abs=0.03)


@pytest.mark.parametrize("ending", [np.nan, 0.0])
def test_a_fault_too_short_to_settle_claims_no_steady_current(ending):
    samples = fault().copy()
    samples[:, 1760:] = ending
    found = studied(recorded({"A": samples})["A"])
    assert found["steady_a"] is None
    assert found["estimators"]["robust"]["settled_ms"] is None


def test_a_burst_of_faults_keeps_the_newest_that_fit(monkeypatch):
    signals = dict.fromkeys([f"MU{n}" for n in range(24)], fault())
    records = recorded(signals)
    assert records.keys() == signals.keys()
    monkeypatch.setattr(recorder_module, "MAX_RECORD_BYTES", 5 * records["MU0"].samples.nbytes)
    assert [record.number for record in recorded(signals).values()] == [20, 21, 22, 23, 24]
