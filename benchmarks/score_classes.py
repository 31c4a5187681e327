"""How the time and the size of `correct_scores`' result grow with the number of classes."""

import pickle
import statistics
import time
import warnings

import numpy as np

from alphanet_pl import correct_scores
from benchmarks.bundles import print_header, print_row

N_ROWS = 1000


def measure(n_classes):
    generator = np.random.default_rng(0)
    labels = generator.integers(n_classes, size=N_ROWS)
    scores = generator.standard_normal((N_ROWS, n_classes), dtype=np.float32)
    scores[np.arange(N_ROWS), labels] += 4
    start = time.process_time()
    fixed = correct_scores((scores, labels), generator.integers(1, 60, n_classes))
    return time.process_time() - start, len(pickle.dumps(fixed)) / 1e6


def main():
    warnings.simplefilter("ignore")
    measure(50)
    turns = [{size: measure(size) for size in (1000, 10_000)} for _ in range(3)]
    seconds = {size: statistics.median(turn[size][0] for turn in turns) for size in turns[0]}
    print_header("classes", "CPU seconds", "times the first", "pickle, MB")
    for size, spent in seconds.items():
        print_row(f"{size:,}", f"{spent:.2f}", spent / seconds[1000], turns[0][size][1])


if __name__ == "__main__":
    main()
