"""64 streams with the default outputs: no loss, and class P's latency at a C37.118 client."""

from collections.abc import Iterator

from benchmarks.live import circumstances, is_lossless, of_forwarder, of_service
from benchmarks.table import Row, main
from service.tools.loadtest.run import Result

STREAMS = 64


def rows(seconds: int = 8) -> Iterator[Row]:
    forwarder = of_forwarder(STREAMS, seconds)
    baseline = (
        f"; forwarder: MQTT p99 {_p99_ms(forwarder, 'mqtt'):.1f} ms, {circumstances(forwarder)}"
    )
    for name, ethernet in (("MQTT", False), ("Ethernet", True)):
        result = of_service(STREAMS, seconds, ethernet=ethernet)
        p99_ms = _p99_ms(result, "c37118")
        yield Row(
            f"{STREAMS} streams, all outputs, {name}",
            f"no loss, C37.118 p99 {result.budget_ms:g} ms",
            f"p99 {p99_ms:.1f} ms (MQTT {_p99_ms(result, 'mqtt'):.1f}), {circumstances(result)}"
            + ("" if ethernet else baseline),
            is_lossless(result) and p99_ms <= result.budget_ms,
        )


def _p99_ms(result: Result, sink: str) -> float:
    found = result.sinks[sink].reporting_latency_ms
    return found.p99 if found else float("inf")


if __name__ == "__main__":
    main(rows)
