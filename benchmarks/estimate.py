"""`svpmu estimate`, against tshark merely printing the samples. Start-up counts for both."""

import resource
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.captures import write_capture
from benchmarks.table import Row, main
from service.errors import UserError

STREAMS, TIMES = 16, 15
_ROWS_A_STREAM_SECOND = 50 * 14


def rows(seconds: int = 30) -> Iterator[Row]:
    if not (tshark := shutil.which("tshark")):
        raise UserError("tshark is not installed")
    with TemporaryDirectory() as folder:
        capture, output = Path(folder, "load.pcap"), Path(folder, "output")
        frames = write_capture(capture, STREAMS, seconds)
        our_s, our_lines = _run([sys.executable, "-m", "service", "estimate", capture], output)
        fields = ["-Tfields", "-esv.svID", "-esv.smpCnt", "-esv.meas_value"]
        their_s, their_lines = _run(
            [tshark, "-n", "-r", capture, "-o", "sv.decode_data_as_phsmeas:TRUE", *fields], output
        )
    # No report has a full window at either end of the capture.
    if their_lines != frames or our_lines < STREAMS * (seconds - 0.1) * _ROWS_A_STREAM_SECOND:
        raise AssertionError(f"work was left out: {our_lines} and {their_lines} lines")
    yield Row(
        f"estimate, {STREAMS} streams of {seconds} s",
        f"{TIMES} x tshark",
        f"{their_s / our_s:.1f} x: {frames / our_s:,.0f} frames a CPU-second "
        f"against {frames / their_s:,.0f}",
        their_s / our_s >= TIMES,
    )


def _run(command: list[str | Path], output: Path) -> tuple[float, int]:
    """Runs the command. Returns its CPU-seconds and the number of lines that it printed."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with output.open("wb") as file:
        subprocess.run(command, stdout=file, stderr=subprocess.PIPE, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    with output.open("rb") as file:
        lines = sum(1 for _ in file)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, lines


if __name__ == "__main__":
    main(rows)
