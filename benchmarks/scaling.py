"""CPU time and memory with ten times the streams, and with a capture ten times as long."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.captures import write_capture
from benchmarks.live import is_lossless, of_service
from benchmarks.table import Row, main

STREAMS, TIMES = 6, 10
MB_A_STREAM = 2
FLAT = 1.1
_ROUNDS = 3
# The child process measures itself. Its start-up time would flatter the ratio of times, and
# getrusage would count the parent's memory too.
_ESTIMATE = r"""
import re, sys, time
import service.cli.app, service.cli.estimate
start_s = time.process_time()
assert not service.cli.app.run(["estimate", sys.argv[1], "--output", sys.argv[1] + ".csv"])
print(time.process_time() - start_s)
print(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
"""


def rows(seconds: int = 4) -> Iterator[Row]:
    base_s, base_mb = _estimate(STREAMS, seconds)
    long_s, long_mb = _estimate(STREAMS, TIMES * seconds)
    yield _time_row(f"estimate, {seconds} to {TIMES * seconds} s", base_s, long_s, "CPU-seconds")
    yield Row(
        f"estimate, {seconds} to {TIMES * seconds} s",
        f"memory flat: at most {FLAT} x",
        f"{long_mb / base_mb:.2f} x: {base_mb:.0f} to {long_mb:.0f} MB",
        long_mb <= FLAT * base_mb,
    )
    more = f"{STREAMS} to {TIMES * STREAMS} streams"
    wide_s, wide_mb = _estimate(TIMES * STREAMS, seconds)
    yield _time_row(f"estimate, {more}", base_s, wide_s, "CPU-seconds")
    yield _memory_row(f"estimate, {more}", base_mb, wide_mb)

    few, many = of_service(STREAMS, seconds), of_service(TIMES * STREAMS, seconds)
    cpu = _time_row(f"serve, {more}", few.service.cpu_percent, many.service.cpu_percent, "% CPU")
    if not (is_lossless(few) and is_lossless(many)):
        cpu = cpu._replace(measured=f"{cpu.measured}, but with loss", met=False)
    yield cpu
    yield _memory_row(f"serve, {more}", few.service.memory_mb, many.service.memory_mb)


def _time_row(work: str, small: float, large: float, unit: str) -> Row:
    measured = f"{large / small:.1f} x: {small:.3g} to {large:.3g} {unit}"
    return Row(work, f"time at most {TIMES} x", measured, large <= TIMES * small)


def _memory_row(work: str, small_mb: float, large_mb: float) -> Row:
    each_mb = (large_mb - small_mb) / ((TIMES - 1) * STREAMS)
    measured = f"{each_mb:.2f} MB: {small_mb:.0f} to {large_mb:.0f} MB"
    return Row(work, f"under {MB_A_STREAM} MB a stream", measured, each_mb < MB_A_STREAM)


def _estimate(streams: int, seconds: int) -> tuple[float, float]:
    """The least CPU-seconds of some rounds, and that round's peak memory in megabytes."""
    with TemporaryDirectory() as folder:
        write_capture(capture := Path(folder, "load.pcap"), streams, seconds)
        command = [sys.executable, "-c", _ESTIMATE, capture]
        printed = [subprocess.check_output(command).split() for _ in range(_ROUNDS)]
    return min((float(cpu_s), int(kib) * 1024 / 1e6) for cpu_s, kib in printed)


if __name__ == "__main__":
    main(rows)
