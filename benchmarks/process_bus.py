"""200 streams, a full gigabit link, from `--pcap --loop`: station frames only, on one core."""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.captures import write_capture
from benchmarks.live import pin, spare_core
from benchmarks.pdc import station_frames
from benchmarks.table import Row, main
from tests.support.processes import Mosquitto, Service
from tests.support.tools import wait_for

STREAMS, BUDGET_MS, RATE_HZ = 200, 40, 50
_CAPTURE_S, _WARM_UP_S = 2, 2


def rows(seconds: int = 10) -> Iterator[Row]:
    with TemporaryDirectory() as folder, spare_core() as core, Mosquitto() as broker:
        capture = Path(folder, "bus.pcap")
        write_capture(capture, STREAMS, _CAPTURE_S)
        only_station = {"SVPMU_MQTT_PHASORS": "false"}
        with Service(
            "--pcap", capture, "--loop", broker=broker, environment=only_station
        ) as service:
            pin(service.process.pid, core)
            wait_for(lambda: service.log.count("locked") >= STREAMS, "all streams")
            time.sleep(_WARM_UP_S)
            process = psutil.Process(service.process.pid)
            process.cpu_percent()
            frames = station_frames(service.c37_port, seconds)
            cpu_percent = process.cpu_percent()
    times_s = frames.received_s - frames.latency_s
    due = (round(np.ptp(times_s) * RATE_HZ) + 1) * STREAMS
    lost = due - int(frames.good.sum())
    p50_ms, p99_ms = 1000 * np.percentile(frames.latency_s, [50, 99])
    yield Row(
        f"{STREAMS} streams from a capture, one core",
        f"no loss, C37.118 p99 {BUDGET_MS} ms",
        f"{lost} of {due} lost, p50 {p50_ms:.1f} and p99 {p99_ms:.1f} ms, CPU {cpu_percent:.0f}%",
        bool(not lost and p99_ms <= BUDGET_MS),
    )


if __name__ == "__main__":
    main(rows)
