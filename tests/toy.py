"""A small generated problem, and helpers that many tests share."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.objects.arrays import given_objects
from alphanet_pl.methods.interface import Resources
from alphanet_pl.runs.outcome import problem_of

ROOT = Path(__file__).parents[1]
COUNTS = (130, 6, 110, 60, 12, 45, 30, 3, 25, 20, 19, 100)
FEW = [1, 4, 7, 10]


class Toy:
    def __init__(self, seed=0, counts=COUNTS, width=8, each=15):
        generator = np.random.default_rng(seed)
        means = generator.normal(size=(len(counts), width))
        self.parts = {}
        for part, sizes in (("train", counts), ("val", each), ("test", each)):
            labels = generator.permutation(np.repeat(np.arange(len(counts)), sizes))
            features = means[labels] + generator.normal(size=(len(labels), width))
            self.parts[part] = (features.astype(np.float32), labels)
        self.weight = (means + 0.3 * generator.normal(size=means.shape)).astype(np.float32)
        self.bias = (1.5 * np.log(counts) - (means**2).sum(axis=1) / 2).astype(np.float32)

    @property
    def head(self):
        return self.weight, self.bias

    def bundle(self):
        return assemble(given_objects(self.head, self.parts), DataSettings(), None)

    def problem(self, seed=0, **resources):
        return problem_of(self.bundle(), seed, Resources(**resources))

    def save(self, folder):
        """Write it as .npz files, and return the overrides that read them."""
        folder = Path(folder).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for part, (features, labels) in self.parts.items():
            np.savez(folder / f"{part}.npz", features=features, labels=labels)
        arrays = {"weight": self.weight} | ({} if self.bias is None else {"bias": self.bias})
        np.savez(folder / "head.npz", **arrays)
        return ["data=files", f"data.features={folder}", f"data.classifier={folder}/head.npz"]


def require(is_present, what):
    """Skip where something is absent, except in CI, which must have it."""
    if not is_present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def classifier_bytes(folder):
    return Path(folder, "classifier.safetensors").read_bytes()


def classifiers(sweep):
    return {
        path.parent.name: path.read_bytes() for path in Path(sweep).glob("*/classifier.safetensors")
    }


def saved_linear(folder):
    state = load_file(Path(folder, "classifier.safetensors"))
    linear = torch.nn.Linear(*state["weight"].shape[::-1])
    linear.load_state_dict(state)
    return linear.requires_grad_(False)


def all_rows(samples):
    return samples.features.rows(torch.arange(len(samples)))


class Payload:
    """Unpickling it in the usual way would make the folder `marker`."""

    def __init__(self, marker):
        self.marker = str(marker)

    def __reduce__(self):
        return os.mkdir, (self.marker,)
