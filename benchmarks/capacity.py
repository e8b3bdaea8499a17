"""128 streams with station frames only, the service pinned to one core and all else to others."""

from collections.abc import Iterator

from benchmarks.live import circumstances, is_lossless, of_forwarder, of_service
from benchmarks.table import Row, main

STREAMS = 128


def rows(seconds: int = 8) -> Iterator[Row]:
    forwarder = of_forwarder(STREAMS, seconds, phasors=False, one_core=True)
    baseline = f"; forwarder: {circumstances(forwarder)}"
    for name, ethernet in (("MQTT", False), ("Ethernet", True)):
        result = of_service(STREAMS, seconds, ethernet=ethernet, phasors=False, one_core=True)
        reporting = result.sinks["c37118"].reporting_latency_ms
        yield Row(
            f"{STREAMS} streams, one core, {name}",
            "no loss",
            circumstances(result)
            + (f", p99 {reporting.p99:.1f} ms" if reporting else "")
            + ("" if ethernet else baseline),
            is_lossless(result),
        )


if __name__ == "__main__":
    main(rows)
