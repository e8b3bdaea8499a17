"""Streams behind a broker, whose arrival times say little. Their angle tells the second."""

import numpy as np
import pytest

from protocols.frames import NS_PER_S
from tests.support.streams import START_S, Rows, Run, sv

HZ, RATE = 50.1, 4000
MESSAGE_S = 0.02


class Link:
    def __init__(self):
        self.run = Run(live=True, sample_rate_hz=RATE, nominal=50)

    def send(self, start_s, end_s, arrival=lambda due_s: due_s, *, backlog=False, **options):
        """In messages. `arrival` gives each one's time from that of its last sample."""
        for first in range(round(start_s * RATE), round(end_s * RATE), 80):
            now_s = arrival(first / RATE + MESSAGE_S)
            frames = sv(np.arange(first, first + 80), hz=HZ, arrival_s=now_s, **options)
            self.run.feed(frames, wire_timestamps=False)
            now_ns = START_S * NS_PER_S + round(now_s * NS_PER_S)
            self.run.reports += self.run.engine.advance(now_ns, backlog=backlog)
        return self

    def assert_right(self, *, from_s, until_s):
        """No valid report is wrong, and none is lacking between these times."""
        rows = self.run["MU01"]
        assert rows.worst_tve(HZ) < 1e-3
        assert rows.between(from_s, until_s).valid.sum() == round(50 * (until_s - from_s))


@pytest.mark.parametrize("jitter_s", [0, 0.07])
@pytest.mark.parametrize("stall_s", [1, 2.5])
def test_a_backlog_is_shed_and_keeps_its_second(stall_s, jitter_s):
    link = Link().send(0, 2, lambda due_s: due_s + jitter_s * (due_s * 4 % 1))
    link.send(2, 6, lambda due_s: max(due_s, 2 + stall_s))
    link.assert_right(from_s=2 + stall_s, until_s=5.9)
    assert len(link.run["MU01"].between(2, 1.4 + stall_s).time_s) == 0
    assert link.run.engine.shed == link.run.count("reports") - len(link.run["MU01"].time_s)


@pytest.mark.parametrize("away_s", [0.3, 0.96, 1, 1.3, 2, 3])
def test_a_stream_that_was_away_is_back_in_its_own_second_within_one(away_s):
    Link().send(0, 2).send(2 + away_s, 7).assert_right(from_s=3.01 + away_s, until_s=6.91)


@pytest.mark.parametrize("dropped_s", [0.4, 0.96, 1, 1.04, 1.5])
def test_what_a_full_broker_drops_from_a_backlog_moves_no_timestamp(dropped_s):
    link = Link().send(0, 2).send(2, 2.4, lambda due_s: 4.5)
    link.send(2.4 + dropped_s, 7, lambda due_s: max(due_s, 4.5))
    link.assert_right(from_s=5.5, until_s=6.9)


@pytest.mark.parametrize("down_s", [1, 1.5, 2.5, 4])
def test_a_queue_that_a_gateway_kept_through_an_outage_claims_no_wrong_time(down_s):
    link = Link().send(0, 2).send(2.04, 9, lambda due_s: max(due_s, 2 + down_s))
    rows = link.run["MU01"]
    claimed = Rows(*(column[rows.synch == 2] for column in vars(rows).values()))
    assert claimed.worst_tve(HZ) < 1e-3
    assert claimed.between(8, 8.9).valid.sum() == 45


def test_a_backlog_that_lasts_is_never_taken_for_the_usual_lag():
    link = Link().send(0, 2).send(2, 8, lambda due_s: due_s + 1, backlog=True)
    link.send(8, 10, lambda due_s: max(due_s, 9)).assert_right(from_s=9, until_s=9.9)
    assert len(link.run["MU01"].between(2, 8).time_s) == 0


def test_a_stream_that_was_locked_on_to_from_a_backlog_finds_its_second():
    rows = Link().send(0, 5, lambda due_s: max(due_s, 1.1)).run["MU01"].between(3, 4.9)
    assert rows.valid.sum() == 95
    assert rows.worst_tve(HZ) < 1e-3


@pytest.mark.parametrize("speed", [0.5, 0.8, 3, 100])
def test_a_capture_at_another_speed_loses_no_report(speed):
    Link().send(0, 4, lambda due_s: due_s / speed).assert_right(from_s=0.1, until_s=3.9)


def test_a_late_unit_that_regains_its_clock_is_put_in_the_present_second():
    run, before = Run(live=True, sample_rate_hz=RATE, nominal=50), np.arange(6000)
    late_s = before / RATE + np.linspace(0, 0.2, len(before))
    run.feed(sv(before, hz=HZ, counter=(before + 1200) % RATE, synch=0, arrival_s=late_s))
    run.feed(sv(np.arange(6000, 12_000), hz=HZ, delay_s=0.2))
    rows = run["MU01"].between(2.1, 2.9)
    assert rows.valid.sum() == 40
    assert rows.worst_tve(HZ) < 1e-3
