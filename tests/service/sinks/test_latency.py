import pytest

from estimators.evaluation.compliance import Requirements
from service.model import StreamInfo
from service.sinks.latency import class_limit_s


@pytest.mark.parametrize(
    ("letter", "nominal_hz", "rate_hz", "limit_ms"),
    [
        ("P", 50, 10, 200),
        ("P", 50, 50, 40),
        ("P", 50, 100, 40),
        ("M", 50, 100, 140),
        ("P", 60, 120, 33.3),
        ("M", 60, 120, 116.7),
    ],
)
def test_the_live_budget_is_the_limit_that_comply_uses(letter, nominal_hz, rate_hz, limit_ms):
    live_s = class_limit_s(StreamInfo("MU01", 2, nominal_hz, rate_hz, (), (), 0.04, letter))
    assert live_s == Requirements(letter, nominal_hz, rate_hz).latency_s
    assert 1e3 * live_s == pytest.approx(limit_ms, abs=0.05)
