"""Speed and memory against their targets. docs/performance.md says how to run and read them."""

import os

# One BLAS thread, as in the `svpmu` command. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
