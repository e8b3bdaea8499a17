"""`svpmu estimate` on COMTRADE records of 60 MB, against numpy merely reading the ASCII one."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.table import Row, main

CHANNELS, FILE_BYTES = 24, 60_000_000
RATE_HZ = 6400
"""128 samples a cycle. The start lies between two grid samples, so every channel is resampled."""
MOST_CPU_S, MOST_MB = 5, 250
_BYTES_A_ROW = {"ASCII": 15 + round(6.15 * CHANNELS), "BINARY": 8 + 2 * CHANNELS}
_REPORTS_A_SECOND = 50
# A child's peak memory starts at its parent's, so a small process starts the measured one.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
"""
_READ_TEXT = "import numpy, sys; numpy.loadtxt(sys.argv[1], delimiter=',')"


def rows(seconds: int | None = None) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        cfg, output = Path(folder, "record.cfg"), Path(folder, "phasors.csv")
        for form, row_bytes in _BYTES_A_ROW.items():
            samples = seconds * RATE_HZ if seconds else FILE_BYTES // row_bytes
            write_record(cfg, form, samples)
            if form == "ASCII":
                baseline_s, _ = run_python("-c", _READ_TEXT, cfg.with_suffix(".dat"))
            cpu_s, peak_mb = run_python("-m", "service", "estimate", cfg, "-o", output)
            with output.open("rb") as file:
                lines = sum(1 for _ in file)
            # No report has a full window at either end of the record.
            if lines < (samples / RATE_HZ - 0.1) * _REPORTS_A_SECOND * CHANNELS:
                raise AssertionError(f"work was left out: {lines} lines")
            yield Row(
                f"estimate, {cfg.with_suffix('.dat').stat().st_size / 1e6:.0f} MB of {form}",
                f"under {MOST_CPU_S} s and {MOST_MB} MB",
                f"{cpu_s:.1f} CPU-s ({cpu_s / baseline_s:.1f} x numpy.loadtxt), {peak_mb:.0f} MB",
                cpu_s < MOST_CPU_S and peak_mb < MOST_MB,
            )


def write_record(cfg: Path, form: str, samples: int, channels: int = CHANNELS) -> None:
    """Three-phase currents at 50.1 Hz, in bays of three channels."""
    analogs = [
        f"{n + 1},Bay {n // 3} I{'ABC'[n % 3]},,,A,0.05,0,0,-32767,32767,1,1,P"
        for n in range(channels)
    ]
    start = "14/11/2023,22:13:20.123456"
    lines = ["Benchmark,Recorder,1999", f"{channels},{channels}A,0D", *analogs, "50", "1"]
    cfg.write_text("\n".join([*lines, f"{RATE_HZ},{samples}", start, start, form, "1", ""]))
    layout = np.dtype([("head", "<u4", 2), ("analog", "<i2", channels)])
    with cfg.with_suffix(".dat").open("wb") as file:
        for first in range(0, samples, RATE_HZ):
            index = np.arange(first, min(first + RATE_HZ, samples))
            turns = 50.1 * index[:, None] / RATE_HZ - np.arange(channels) / 3
            table = np.empty(len(index), layout)
            table["head"] = np.transpose([index + 1, np.rint(index * 1e6 / RATE_HZ)])
            table["analog"] = np.rint(30_000 * np.cos(2 * np.pi * turns))
            if form == "ASCII":
                np.savetxt(file, np.hstack([table["head"], table["analog"]]), "%d", ",")
            else:
                file.write(table.tobytes())


def run_python(*arguments: str | Path) -> tuple[float, float]:
    """The CPU-seconds and the peak memory, in MB, of Python with these arguments."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *arguments]
    cpu_s, peak_mb = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return float(cpu_s), float(peak_mb)


if __name__ == "__main__":
    main(rows)
