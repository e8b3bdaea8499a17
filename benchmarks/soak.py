"""Twenty minutes of 16 streams. Compares the run's last tenth with its second, after warm-up."""

import sys
from collections.abc import Iterator, Sequence
from statistics import median

from benchmarks.live import circumstances, is_lossless, of_service
from benchmarks.table import Row, main
from service.errors import UserError
from service.tools.loadtest.summary import summary

STREAMS = 16
MOST_GROWTH_MB = 5
MOST_DRIFT = 1.25


def rows(seconds: int = 1200) -> Iterator[Row]:
    if seconds < 10:
        raise UserError("the soak compares tenths of its run: give it at least 10 seconds")
    print(f"Running for {seconds} s", file=sys.stderr, flush=True)
    result = of_service(STREAMS, seconds)
    work = f"Soak, {STREAMS} streams, {seconds} s"
    yield Row(work, "no loss", circumstances(result), is_lossless(result))
    print(summary(result), end="\n\n")
    early, late = _early_and_late([mb for _, mb in result.service.memory_over_time])
    yield Row(
        "Memory",
        f"grows under {MOST_GROWTH_MB} MB",
        f"{late - early:+.1f} MB: {early:.1f} to {late:.1f}",
        late - early < MOST_GROWTH_MB,
    )
    for name, sink in result.sinks.items():
        for rank in ("p50", "p99"):
            each_ms = [getattr(second, f"{rank}_ms") or float("inf") for second in sink.each_second]
            early, late = _early_and_late(each_ms)
            yield Row(
                f"Latency {rank}, {name}",
                f"at most {MOST_DRIFT} x",
                f"{late / early:.2f} x: {early:.2f} to {late:.2f} ms",
                late / early <= MOST_DRIFT,
            )


def _early_and_late(values: Sequence[float]) -> tuple[float, float]:
    tenth = max(1, len(values) // 10)
    return median(values[tenth : 2 * tenth]), median(values[-tenth:])


if __name__ == "__main__":
    main(rows)
