"""Runs every benchmark but the soak."""

from benchmarks import capacity, decode, estimate, latency, real_time, recovery, scaling
from benchmarks.table import main

main(
    decode.rows,
    estimate.rows,
    latency.rows,
    real_time.rows,
    capacity.rows,
    scaling.rows,
    recovery.rows,
)
