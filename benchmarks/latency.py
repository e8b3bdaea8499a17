"""Latency with MQTT in and out through Mosquitto, against the forwarder, in alternate runs."""

from collections.abc import Iterator
from statistics import median

from benchmarks.live import is_lossless, of_forwarder, of_service
from benchmarks.table import Row, main
from service.errors import UserError

STREAMS, TIMES = 16, 1.25
_TURNS = 3


def rows(seconds: int = 5) -> Iterator[Row]:
    turns = [(of_service(STREAMS, seconds), of_forwarder(STREAMS, seconds)) for _ in range(_TURNS)]
    if not all(is_lossless(forwarder) for _, forwarder in turns):
        raise UserError("the forwarder itself lost reports: the machine is too busy")
    lost = sum(service.sinks["mqtt"].lost for service, _ in turns)
    for rank in ("p50", "p99"):
        our_ms, their_ms = (
            median(getattr(run.sinks["mqtt"].latency_ms, rank, float("inf")) for run in side)
            for side in zip(*turns, strict=True)
        )
        yield Row(
            f"Latency {rank}, {STREAMS} streams, MQTT",
            f"at most {TIMES} x the forwarder",
            f"{our_ms / their_ms:.2f} x: {our_ms:.2f} ms against {their_ms:.2f}; {lost} lost",
            our_ms <= TIMES * their_ms and not lost,
        )


if __name__ == "__main__":
    main(rows)
