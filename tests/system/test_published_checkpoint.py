import numpy as np
import pytest
import torch

from alphanet_pl.adapters.backbones.resnets import ResNet32

pytestmark = pytest.mark.system


def test_from_images_to_an_exported_checkpoint_that_scores_as_reported(cli, shared):
    checkpoint = shared / "data/checkpoints/MetaSAug_cifar100_CE_imb0.01_ckpt.pth.tar"
    cli(
        "extract",
        "--model",
        "resnet32",
        "--checkpoint",
        checkpoint,
        "--cifar",
        shared / "data/cifar100lt",
        "--out",
        "bundle",
    )
    metrics = cli.run("run", "data.features=bundle", "method=blend")
    assert metrics["baseline"]["test"]["top1"]["overall"] == pytest.approx(47.19)
    cli("export", "run", checkpoint, "--out", "new.pth.tar")

    state, network = torch.load("new.pth.tar", map_location="cpu")["state_dict"], ResNet32().eval()
    network.load_state_dict(
        {key: value for key, value in state.items() if not key.startswith("linear")}
    )
    with np.load(shared / "data/cifar100lt/test.npz") as test:
        images, labels = torch.from_numpy(test["images"]), torch.from_numpy(test["labels"])
    images = (
        (images - torch.tensor([125.3, 123.0, 113.9])) / torch.tensor([63.0, 62.1, 66.7])
    ).permute(0, 3, 1, 2)
    with torch.no_grad():
        features = torch.cat([network(batch) for batch in images.split(100)])
    hits = (
        (features @ state["linear.weight"].T + state["linear.bias"]).argmax(dim=1) == labels
    ).double()
    reported = metrics["result"]["test"]["top1"]
    print(metrics["baseline"]["test"]["top1"], reported)
    assert (100 * hits.mean(), 100 * hits[labels >= 70].mean()) == pytest.approx(
        (reported["overall"], reported["few"]), abs=0.04
    )
    assert reported["few"] != metrics["baseline"]["test"]["top1"]["few"]
