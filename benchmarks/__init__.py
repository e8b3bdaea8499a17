"""Speed and memory against their targets. docs/performance.md says how to run and read them."""

import os

# As the command does, before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
