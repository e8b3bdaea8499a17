"""Accounts for each report that a sink is offered, and for how late it left."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field

from estimators.evaluation.compliance.limits import latency_limit_s
from protocols.frames import NS_PER_S
from service.engine import Engine
from service.model import StreamInfo

BUCKETS_S = (
    *(0.00025, 0.0005, 0.001, 0.002, 0.003, 0.005, 0.0075, 0.01, 0.015, 0.02, 0.025, 0.03),
    *(0.0333, 0.036, 0.04, 0.05, 0.075, 0.1, 0.14, 0.25, 0.5, 1.0, 2.5),
)
MOST_RECENT = 1024


def class_limit_s(info: StreamInfo) -> float:
    """The standard's limit on reporting latency."""
    return latency_limit_s(info.performance_class, info.reporting_rate_hz, info.nominal_hz)


@dataclass(slots=True)
class Histogram:
    counts: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS_S) + 1))
    total_s: float = 0.0


@dataclass(slots=True)
class Recent:
    """One stream's latencies, over all sinks, since they were last summed up."""

    processing_s: list[float] = field(default_factory=list)
    reporting_s: list[float] = field(default_factory=list)


class SinkMeter:
    """Counts and times one sink's reports.

    A report that was held back, while its stream was acquired or fell silent, is not timed.
    """

    def __init__(
        self, engine: Engine, now_ns: Callable[[], int], recent: dict[str, Recent]
    ) -> None:
        self._streams, self._now_ns, self._recent = engine.streams, now_ns, recent
        self.processing, self.reporting = Histogram(), Histogram()
        self.sent_count = self.dropped_count = self.held_back_count = 0

    def sent(self, stream: StreamInfo, time_s: float, arrival_ns: int, synchronised: bool) -> None:
        self.sent_count += 1
        owner = self._streams.get(stream.id)
        if owner is None or time_s <= owner.held_back_until_s:
            self.held_back_count += 1
            return
        now_ns = self._now_ns()
        recent = self._recent.get(stream.id) or self._recent.setdefault(stream.id, Recent())
        _observe(self.processing, recent.processing_s, (now_ns - arrival_ns) / NS_PER_S)
        if synchronised:
            _observe(self.reporting, recent.reporting_s, now_ns / NS_PER_S - time_s)

    def dropped(self, count: int = 1) -> None:
        self.dropped_count += count


def _observe(histogram: Histogram, recent: list[float], latency_s: float) -> None:
    # Below zero, the stream's clock is ahead of ours, and the figure means nothing.
    if latency_s >= 0:
        histogram.counts[bisect_left(BUCKETS_S, latency_s)] += 1
        histogram.total_s += latency_s
        if len(recent) < MOST_RECENT:
            recent.append(latency_s)


def summary(latencies_s: list[float]) -> dict[str, float] | None:
    if not latencies_s:
        return None
    ordered = sorted(latencies_s)
    return {
        "p50": round(ordered[len(ordered) // 2], 6),
        "p99": round(ordered[len(ordered) * 99 // 100], 6),
        "max": round(ordered[-1], 6),
    }
