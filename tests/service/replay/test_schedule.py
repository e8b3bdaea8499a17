from types import SimpleNamespace

import numpy as np
import pytest

from protocols.frames import NS_PER_S, FrameBatch
from protocols.sv.parse import dissect
from service.replay import schedule as module
from service.replay.inputs import ReplayInput
from tests.support import three_phase
from tests.support.streams import sv

NOW_NS = 1_800_000_000 * NS_PER_S + 300_000_000


def play(monkeypatch, batch, *, oversleep_s=0.0, frames=None, **options):
    """By a clock that only sleeping moves. Returns the frames, and when each was taken."""
    clock = SimpleNamespace(ns=0, monotonic_ns=lambda: clock.ns)
    monkeypatch.setattr(module, "time", clock)
    pieces = [batch.select(slice(at, at + 1000)) for at in range(0, len(batch), 1000)]
    taken, moments_ns = [], []
    with module.Schedule(ReplayInput(lambda: pieces), now_ns=lambda: NOW_NS, **options) as schedule:
        while not schedule.ended and len(moments_ns) < (frames or np.inf):
            # The clock stands still while the reading thread works.
            if schedule._current():
                clock.ns += round((schedule.wait_s() + oversleep_s) * NS_PER_S)
            if part := schedule.take():
                taken.append(part)
                moments_ns += [NOW_NS + clock.ns] * len(part)
    return FrameBatch.join([FrameBatch.of(list(p), p.arrival_ns) for p in taken]), moments_ns


@pytest.mark.parametrize("speed", [1, 4])
def test_a_replay_takes_as_long_as_its_capture_however_late_each_sleep_ends(monkeypatch, speed):
    _, moments_ns = play(monkeypatch, three_phase.frames(2.117), oversleep_s=0.003, speed=speed)
    assert len(moments_ns) == 8468
    assert (moments_ns[-1] - moments_ns[0]) / NS_PER_S == pytest.approx(2.117 / speed, abs=0.004)


def test_each_frame_goes_at_its_own_time_in_the_next_second(monkeypatch):
    got, moments_ns = play(monkeypatch, three_phase.frames(0.1))
    expected_ns = 1_800_000_001 * NS_PER_S + 250_000 * np.arange(400)
    assert moments_ns == got.arrival_ns.tolist() == expected_ns.tolist()


def test_a_loop_moves_arrival_and_refr_tm_on_by_whole_seconds(monkeypatch):
    capture = sv(np.arange(4400), has_refr_tm=True, delay_s=0)
    got, _ = play(monkeypatch, capture, oversleep_s=0.05, frames=9000, loop=True)
    firsts = [0, 4400, 8800]
    expected_ns = [(1_800_000_001 + second) * NS_PER_S for second in (0, 2, 4)]
    assert got.arrival_ns[firsts].tolist() == expected_ns
    assert [dissect(got.frame(at)).frame.asdus[0].refr_tm_ns for at in firsts] == expected_ns


def test_clones_carry_every_asdu_under_their_own_names(monkeypatch):
    capture = three_phase.frames(0.01, ["MU01", "other"], asdus_per_frame=4)
    got, _ = play(monkeypatch, capture, streams=3)
    originals = [dissect(frame).frame.asdus for frame in list(capture)[::2]]
    assert [(a.sv_id, a.smp_cnt, a.data) for f in got for a in dissect(f).frame.asdus] == [
        (f"MU01_00{clone}", asdu.smp_cnt, asdu.data)
        for asdus in originals
        for clone in (1, 2, 3)
        for asdu in asdus
    ]
