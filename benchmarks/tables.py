"""Peak memory for a Parquet file of ImageNet-LT's size: python -m benchmarks.tables [LAYOUT]"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.generated import imagenet_counts
from benchmarks.measuring import command, show

WIDTH = 2048
SMALL_GROUP = 1000


def wide(features):
    return {f"emb_{place}": column for place, column in enumerate(features.T)}


def lists(features):
    offsets = np.arange(len(features) + 1, dtype=np.int32) * WIDTH
    return {"embedding": pa.ListArray.from_arrays(offsets, features.ravel())}


LAYOUTS = {
    "wide_one_group": (wide, None),
    "wide_many_groups": (wide, SMALL_GROUP),
    "lists_one_group": (lists, None),
    "lists_many_groups": (lists, SMALL_GROUP),
}


def main(names, folder):
    generator, counts = np.random.default_rng(0), imagenet_counts()
    labels = generator.permutation(np.repeat(np.arange(len(counts)), counts))
    means = generator.standard_normal((len(counts), WIDTH), np.float32) / 8
    features = generator.standard_normal((len(labels), WIDTH), np.float32)
    features += means[labels]
    np.save(folder / "head.npy", means)
    others = {
        "id": np.arange(len(labels)),
        "label": labels,
        "split": generator.choice(["train", "val", "test"], len(labels), p=[0.8, 0.1, 0.1]),
    }
    size = features.nbytes / 1e9
    print(
        f"{len(labels):,} × {WIDTH:,} generated features, {size:.2f} GB; a whole method=shift run"
    )
    for name in names:
        columns, group = LAYOUTS[name]
        table = pa.table(others | columns(features))
        pq.write_table(table, folder / "all.parquet", row_group_size=group or len(labels))
        cost = command(
            f"data.features={folder}/all.parquet",
            f"data.classifier={folder}/head.npy",
            "method=shift",
            "paths.cache=null",
            f"hydra.run.dir={folder}/{name}",
        )
        ratio = cost.gigabytes / size
        show(name, f"{cost}, {ratio:.2f} × the features", "at most 2 ×", ratio <= 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", metavar="LAYOUT", help=", ".join(LAYOUTS))
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().layouts or LAYOUTS, Path(scratch))
