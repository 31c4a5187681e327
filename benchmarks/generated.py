"""Generated features in the shapes of the paper's data sets. Their accuracies mean nothing."""

import json
import pickle
from pathlib import Path

import numpy as np
import torch

SHARED = Path(__file__).parents[2] / "shared"
_SHARD_VALUES = 2**28


def imagenet_counts():
    """Return ImageNet-LT's real training counts, or else counts with its published totals."""
    path = SHARED / "data/imagenetlt/train_counts.json"
    if path.exists():
        return np.array(json.loads(path.read_text()))
    print(f"{path} is absent: using counts with the same split totals.")
    return _even_counts([(385, 88_693), (479, 25_510), (136, 1_643)])


def inaturalist_counts():
    return _even_counts([(842, 258_340), (4_076, 133_061), (3_224, 46_112)])


def _even_counts(splits):
    return np.concatenate([total // n + (np.arange(n) < total % n) for n, total in splits])


def generate(folder, counts, width, val_each, test_each):
    """Write a data set in the authors' layout, unless it is there. Returns its overrides."""
    overrides = [f"data.features={folder}/features", f"data.classifier={folder}/head.pth"]
    if (folder / "head.pth").exists():
        return overrides
    (folder / "features").mkdir(parents=True, exist_ok=True)
    generator, classes = torch.Generator().manual_seed(0), len(counts)

    def noise(*shape):
        return torch.randn(shape, generator=generator)

    # Classes come in families of five, so that rare ones have near neighbours.
    families = noise(classes // 5 + 1, width)[torch.randperm(classes, generator=generator) // 5]
    means = (4 * families + 2 * noise(classes, width)) / width**0.5
    for part, sizes in (("train", counts), ("val", val_each), ("test", test_each)):
        labels = torch.from_numpy(np.repeat(np.arange(classes), sizes))
        labels = labels[torch.randperm(len(labels), generator=generator)]
        for index, shard in enumerate(labels.split(_SHARD_VALUES // width) if len(labels) else ()):
            features = noise(len(shard), width).add_(means[shard])
            with (folder / f"features/{part}_{index}.pkl").open("wb") as file:
                pickle.dump({"feats": features, "labels": shard.tolist()}, file)
    sizes = torch.from_numpy(counts).float()
    weight = 0.5 * (means + noise(classes, width) / (width * sizes[:, None]) ** 0.5 * 4)
    torch.save({"weight": weight, "bias": 0.5 * sizes.log()}, folder / "head.pth")
    return overrides
