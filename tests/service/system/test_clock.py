from types import SimpleNamespace

import pytest

from service.system import clock

S = 10**9


@pytest.fixture
def host(monkeypatch):
    host = SimpleNamespace(elapsed_ns=S, error_ns=0)
    host.monotonic_ns = lambda: host.elapsed_ns
    host.time_ns = lambda: 1000 * S + host.elapsed_ns + host.error_ns
    monkeypatch.setattr(clock, "time", host)
    return host


def follow(host, ours, seconds):
    """The steps that are adopted meanwhile."""
    steps = []
    for _ in range(seconds):
        host.elapsed_ns += S
        steps.append(ours.follow())
    return [step for step in steps if step]


def test_drift_is_followed_at_once(host):
    ours = clock.Clock()
    host.error_ns = S // 1000
    assert follow(host, ours, 1) == []
    assert ours.now_ns() == host.time_ns()


@pytest.mark.parametrize("step_ns", [3600 * S, -2 * S])
def test_a_step_is_adopted_only_when_it_has_lasted_ten_seconds(host, step_ns):
    ours = clock.Clock()
    for error_ns in (step_ns, 0, step_ns):
        host.error_ns = error_ns
        assert follow(host, ours, 9) == []
        assert ours.now_ns() == host.time_ns() - error_ns
    assert follow(host, ours, 3) == [step_ns]
    assert ours.now_ns() == host.time_ns()


@pytest.mark.parametrize("step_ns", [-S, S])
def test_a_leap_second_is_in_dispute_at_once_and_soon_adopted(host, step_ns):
    ours = clock.Clock()
    host.error_ns = step_ns
    assert (ours.follow(), ours.unadopted_step_ns) == (0, step_ns)
    assert follow(host, ours, 1) == [step_ns]
    assert (ours.now_ns(), ours.unadopted_step_ns) == (host.time_ns(), 0)
