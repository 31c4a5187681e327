import pickle
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from alphanet_pl.backbones.cifar import read_cifar
from alphanet_pl.backbones.preprocessing import Preprocessing, open_image
from alphanet_pl.backbones.resnet_cifar import ResNet32

CLASSES = ["ant", "b é", "cat"]
EXTRACT = [
    "extract",
    "--model",
    "resnet32",
    "--checkpoint",
    "model.pt",
    "--batch-size",
    "2",
    "--images",
    "my images",
]


@pytest.fixture
def images(cli):
    torch.manual_seed(0)
    head = {f"linear.{key}": value for key, value in torch.nn.Linear(64, 3).state_dict().items()}
    torch.save(ResNet32().state_dict() | head, "model.pt")
    generator, paths = np.random.default_rng(0), []
    for name in CLASSES:
        Path("my images/train", name).mkdir(parents=True)
        for index in range(3):
            paths.append(Path("my images/train", name, f"{index} é.png"))
            Image.fromarray(generator.integers(256, size=(40, 50, 3), dtype=np.uint8)).save(
                paths[-1]
            )
    return paths


def bundle_files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def test_lists_as_people_save_them_give_the_folders_features(cli, images):
    cli(*EXTRACT, "--out", "folders")
    lines = [
        f"{path.relative_to('my images')}  {CLASSES.index(path.parent.name)}" for path in images
    ]
    text = unicodedata.normalize("NFD", "\r\n\r\n".join(lines).replace("/", "\\"))
    Path("list.txt").write_bytes(text.encode("utf-16"))
    cli(*EXTRACT, "--train", "list.txt", "--out", "lists")
    for name in ("train_features.npy", "train_labels.npy"):
        assert bundle_files("lists")[name] == bundle_files("folders")[name]
    assert "b é" in Path("lists/bundle.json").read_text()
    for text, cause in (
        ("train/ant/9.png 0", "line 1: my images/train/ant/9.png"),
        ("a.png", "does not end in a label"),
    ):
        Path("list.txt").write_text(text)
        assert cause in cli.refusal(*EXTRACT, "--train", "list.txt", "--out", "other")
    assert "left as it is" in cli.refusal(*EXTRACT, "--out", "folders")


def test_an_unreadable_image_is_named_and_extraction_goes_on_from_there(cli, images):
    cli(*EXTRACT, "--out", "whole")
    content = images[6].read_bytes()
    images[6].write_bytes(content[:200])
    assert str(images[6]) in cli.refusal(*EXTRACT, "--out", "resumed")
    assert "unfinished" in cli.refusal("inspect", "resumed")
    images[6].write_bytes(content)
    images[0].write_bytes(b"done already, so not read again")
    cli(*EXTRACT, "--out", "resumed")
    assert bundle_files("resumed") == bundle_files("whole")


def test_the_wrong_architecture_is_named(cli, images):
    state = torch.load("model.pt")
    torch.save(state | {"layer3.5.conv1.weight": torch.zeros(1)}, "model.pt")
    assert "deeper" in cli.refusal(*EXTRACT, "--out", "out")
    del state["layer2.0.conv1.weight"]
    torch.save(state, "model.pt")
    assert "layer2.0.conv1.weight is missing" in cli.refusal(*EXTRACT, "--out", "out")


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [("L", "png"), ("P", "png"), ("RGBA", "png"), ("LA", "png"), ("CMYK", "jpg"), ("I;16", "png")],
)
def test_other_colour_modes(tmp_path, mode, suffix):
    grey = (
        Image.new("I;16", (9, 9), 102 * 257)
        if mode == "I;16"
        else Image.new("RGB", (9, 9), (102,) * 3).convert(mode)
    )
    grey.save(tmp_path / f"image.{suffix}")
    pixels = Preprocessing(8, 8, (0, 0, 0), (1, 1, 1))(open_image(tmp_path / f"image.{suffix}"))
    torch.testing.assert_close(pixels, torch.full((3, 8, 8), 0.4), atol=0.01, rtol=0)


def test_exif_rotation_is_undone(tmp_path):
    upright = Image.fromarray(np.arange(72, dtype=np.uint8).reshape(4, 6, 3))
    exif = Image.Exif()
    exif[0x0112] = 6
    upright.rotate(90, expand=True).save(tmp_path / "image.png", exif=exif)
    assert np.array_equal(open_image(tmp_path / "image.png"), upright)


def test_the_official_layout_gets_rides_draw(tmp_path):
    """Generated pixels in the download's layout; each image holds its own row number."""
    folder, labels = (
        tmp_path / "cifar-100-python",
        np.random.default_rng(0).permutation(50_000) % 100,
    )
    folder.mkdir()
    data = np.zeros((50_000, 3072), np.uint8)
    data[:, 0], data[:, 1024] = divmod(np.arange(50_000), 256)
    for name, rows in (("train", 50_000), ("test", 100)):
        (folder / name).write_bytes(
            pickle.dumps({"data": data[:rows], "fine_labels": labels[:rows].tolist()})
        )
    (folder / "meta").write_bytes(pickle.dumps({"fine_label_names": list(map(str, range(100)))}, 2))
    train = read_cifar(tmp_path).parts["train"]
    np.random.seed(0)
    expected = [
        row
        for c in range(100)
        for row in np.random.permutation(np.flatnonzero(labels == c))[: int(500 * 0.01 ** (c / 99))]
    ]
    assert len(train) == 10_847
    assert (train.images[:, 0, 0, :2] @ np.array([256, 1])).tolist() == expected


def test_the_recipe_trains_both_stages_and_crt_leaves_the_backbone_alone(cli):
    from safetensors.torch import load_file

    Path("cifar").mkdir()
    labels = np.repeat([0, 1], [30, 6])
    np.savez(
        "cifar/train.npz",
        images=np.full((36, 32, 32, 3), 200 * labels[:, None, None, None], np.uint8),
        labels=labels,
    )
    cli("train-backbone", "cifar", "--out", "out", "--epochs", "2", "--crt-epochs", "2")
    plain, balanced = (load_file(next(Path("out").glob(f"{name}-*"))) for name in ("plain", "crt"))
    assert {key for key in plain if not torch.equal(plain[key], balanced[key])} == {
        "linear.weight",
        "linear.bias",
    }
    assert plain["bn1.num_batches_tracked"] == 2
    assert (
        "width 64" in cli("inspect", "out/bundle", "data.classifier=out/bundle/crt.safetensors").out
    )
