"""CPU time for 16 streams with all outputs, against a client that only receives them."""

from collections.abc import Iterator
from statistics import median

from benchmarks.live import is_lossless, of_receiver, of_service
from benchmarks.table import Row, main

STREAMS, TIMES = 16, 3
_TURNS = 3


def rows(seconds: int = 5) -> Iterator[Row]:
    turns = [(of_service(STREAMS, seconds), of_receiver(STREAMS, seconds)) for _ in range(_TURNS)]
    ours, theirs = (
        median(run.service.cpu_percent or 0 for run in side) for side in zip(*turns, strict=True)
    )
    yield Row(
        f"CPU, {STREAMS} streams in 2 ms messages, all outputs",
        f"at most {TIMES} x a paho client",
        f"{ours / theirs:.2f} x: {ours:.1f} % of a core against {theirs:.1f}",
        ours <= TIMES * theirs and all(is_lossless(service) for service, _ in turns),
    )


if __name__ == "__main__":
    main(rows)
