"""The least that a hindcast must do: read a snow file, and write as many random numbers as members.

Arguments: the snow file, the file to write, and the number of values. It does not import gpuens.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

VALUES_AT_ONCE = 1 << 20

if __name__ == "__main__":
    snow, output, count = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
    pd.read_parquet(snow)
    random = np.random.default_rng(0)
    with output.open("wb") as file:
        for done in range(0, count, VALUES_AT_ONCE):
            file.write(random.standard_normal(min(VALUES_AT_ONCE, count - done), np.float32).data)
        file.flush()
        os.fsync(file.fileno())
