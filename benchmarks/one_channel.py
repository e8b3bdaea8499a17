"""`estimate --channel` on one of a record's 96 channels, against a record of that bay alone."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.records import RATE_HZ, run_python, write_record
from benchmarks.table import Row, main

CHANNELS, MOST_RATIO = 96, 2.0


def rows(seconds: int | None = None) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        cfg, output = Path(folder, "record.cfg"), Path(folder, "phasors.csv")
        cpu_s = []
        for channels in (3, CHANNELS):
            write_record(cfg, "BINARY", (seconds or 2) * RATE_HZ, channels)
            options = ("-e", "robust", "--rate", "sample", "--channel", "Bay 0 IA", "-o", output)
            cpu_s.append(run_python("-m", "service", "estimate", cfg, *options)[0])
    alone_s, among_s = cpu_s
    yield Row(
        f"estimate, one channel of {CHANNELS}, `robust` at every sample",
        f"at most {MOST_RATIO:g} x one channel of 3",
        f"{among_s / alone_s:.1f} x ({among_s:.1f} CPU-s)",
        among_s <= MOST_RATIO * alone_s,
    )


if __name__ == "__main__":
    main(rows)
