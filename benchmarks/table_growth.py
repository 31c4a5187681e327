"""How reading a table grows with its number of columns: python -m benchmarks.table_growth"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from alphanet_pl.adapters.files.feature_files import read_unlabelled
from alphanet_pl.adapters.tables.columns import FeatureSpec
from benchmarks.measuring import show

ROWS, NARROW, WIDE, REPEATS = 200, 2_000, 20_000, 2
WRITERS = {
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
}


def seconds_to_read(path, width):
    start = time.process_time()
    entry = read_unlabelled(path, FeatureSpec("e*", width=width))
    assert entry.array.shape == (ROWS, width)
    return time.process_time() - start


def main(folder):
    values = np.random.default_rng(0).normal(size=(ROWS, WIDE)).round(3)
    print(f"{ROWS} generated rows with a column or key for each feature; CPU time, best of two")
    for suffix, write in WRITERS.items():
        paths = {width: folder / f"{width}.{suffix}" for width in (NARROW, WIDE)}
        for width, path in paths.items():
            write(pd.DataFrame(values[:, :width]).add_prefix("e"), path)
        runs = [[seconds_to_read(path, n) for n, path in paths.items()] for _ in range(REPEATS)]
        narrow, wide = np.min(runs, axis=0)
        found = f"{narrow:.2f} s at {NARROW:,}, {wide:.2f} s at {WIDE:,}: {wide / narrow:.1f} ×"
        show(suffix, found, "at most 12 ×", wide <= 12 * narrow)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
