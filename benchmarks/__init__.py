"""Speed and accuracy, measured. All but `cores` runs on one thread, so that ratios compare methods."""

import os

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
