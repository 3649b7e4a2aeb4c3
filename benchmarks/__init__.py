"""Speed and memory, as ratios within one run. Start them with ``make bench``."""

import os

# Before NumPy loads: the peers get one thread too.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
