"""The `extract` command gives the same features on a GPU as on the CPU."""

from pathlib import Path

import numpy as np
import torch

from alphanet_pl.adapters.backbones.resnets import ResNet32


def test_features_agree_with_the_cpus(cli, gpu):
    torch.manual_seed(0)
    head = {f"linear.{key}": value for key, value in torch.nn.Linear(64, 2).state_dict().items()}
    torch.save(ResNet32().state_dict() | head, "model.pt")
    Path("cifar").mkdir()
    images = np.random.default_rng(0).integers(256, size=(3, 32, 32, 3), dtype=np.uint8)
    np.savez("cifar/train.npz", images=images, labels=[0, 1, 0])
    words = "extract", "--model", "resnet32", "--checkpoint", "model.pt", "--cifar", "cifar"
    cli(*words, "--device", "cpu", "--out", "cpu")
    cli(*words, "--device", "mps" if gpu.type == "mps" else gpu, "--out", "gpu")
    expected = np.load("cpu/train_features.npy")
    np.testing.assert_allclose(
        np.load("gpu/train_features.npy"), expected, atol=1e-4 * expected.max()
    )
