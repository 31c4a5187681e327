import json
import pickle
import shutil
import unicodedata
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.utils import prune

from alphanet_pl.adapters.backbones.datasets import read_cifar
from alphanet_pl.adapters.backbones.preprocessing import Preprocessing, open_image
from alphanet_pl.adapters.backbones.resnets import ResNet32

pytestmark = pytest.mark.system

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


def test_features_from_elsewhere_are_not_continued(cli, images):
    cli(*EXTRACT, "--out", "whole")
    content = images[6].read_bytes()
    images[6].write_bytes(b"broken")
    cli.refusal(*EXTRACT, "--out", "resumed")
    images[6].write_bytes(content)
    kept = np.memmap("resumed/train_features.npy", np.float32, offset=128)
    kept *= 1.002
    kept.flush()
    assert "starts anew" in cli(*EXTRACT, "--out", "resumed").err
    assert bundle_files("resumed") == bundle_files("whole")


def test_tf32_is_off_while_the_network_runs(cli, images, monkeypatch):
    seen, forward = set(), ResNet32.forward

    def watched(self, batch):
        seen.add(torch.backends.cudnn.allow_tf32)
        return forward(self, batch)

    monkeypatch.setattr(ResNet32, "forward", watched)
    cli(*EXTRACT, "--out", "out")
    assert seen == {False}
    assert torch.backends.cudnn.allow_tf32


def manifest(folder):
    return json.loads(Path(folder, "bundle.json").read_text())


def labels_of(folder):
    return [entry["label"] for entry in manifest(folder)["classes"]]


def test_parts_go_by_the_words_of_feature_files(cli, images):
    for name in ("valid", "Testing", "extra"):
        shutil.copytree("my images/train", f"my images/{name}")
    assert "also has extra" in cli(*EXTRACT, "--out", "out").err
    assert manifest("out")["parts"] == ["train", "val", "test"]
    shutil.copytree("my images/train", "my images/dev")
    assert "also has dev, extra, valid" in cli(*EXTRACT, "--out", "other").err


def test_a_class_may_have_no_training_images(cli, images):
    Path("my images/val").mkdir()
    Path("my images/train/ant").rename("my images/val/ant")
    assert "1 of the head's 3 classes have no training" in cli(*EXTRACT, "--out", "out").err
    assert np.load("out/train_labels.npy").tolist() == [1, 1, 1, 2, 2, 2]
    shutil.rmtree("my images/val")
    assert "linear (3 × 64) was taken" in cli.refusal(*EXTRACT, "--out", "other")


def test_the_order_of_numbered_folders_is_stated_or_the_doubt_is(cli, images):
    for old, new in zip(CLASSES, ("c1", "c2", "c10"), strict=True):
        Path("my images/train", old).rename(f"my images/train/{new}")
    assert "--class-order natural" in cli(*EXTRACT, "--out", "text").err
    assert labels_of("text") == ["c1", "c10", "c2"]
    assert not cli(*EXTRACT, "--class-order", "natural", "--out", "natural").err
    assert labels_of("natural") == ["c1", "c2", "c10"]
    rows = {"c2": 0, "c10": 1, "c1": 2}
    torch.save({"model": torch.load("model.pt"), "class_to_idx": rows}, "model.pt")
    cli(*EXTRACT, "--out", "stored")
    assert labels_of("stored") == list(rows)


def name_rows(*names):
    torch.save({"model": torch.load("model.pt"), "class_names": list(names)}, "model.pt")


def test_validation_images_are_enough(cli, images):
    Path("my images/train").rename("my images/val")
    assert not cli(*EXTRACT, "--out", "out").err
    assert cli.run("run", "data.features=out", "method=logit_adjust")["counts"] == "estimated"


def test_parts_that_lack_a_class_are_matched_by_name(cli, images):
    name_rows("cat", "ant", "b é")
    shutil.copytree("my images/train", "my images/val", ignore=shutil.ignore_patterns("ant"))
    shutil.copytree("my images/train/ant", "my images/val/dog")
    shutil.rmtree("my images/train/cat")
    assert "The head lacks 1 class (dog)" in cli(*EXTRACT, "--out", "out").err
    assert np.load("out/train_labels.npy").tolist() == [1, 1, 1, 2, 2, 2]
    assert np.load("out/val_labels.npy").tolist() == [2, 2, 2, 0, 0, 0, 3, 3, 3]
    assert np.array_equal(np.load("out/val_features.npy")[0], np.load("out/train_features.npy")[3])


@pytest.mark.parametrize(
    ("names", "cause"),
    [(("cat", "ANT", "b é"), "with --classes FILE"), (("x", "y", "z"), "--class-order text")],
)
def test_folders_that_the_model_calls_otherwise_are_refused(cli, images, names, cause):
    name_rows(*names)
    assert cause in cli.refusal(*EXTRACT, "--out", "out")
    cli(*EXTRACT, "--class-order", "text", "--out", "out")
    assert labels_of("out") == CLASSES


def test_lists_that_number_their_own_folders_are_matched_by_name(cli, images):
    def write_list(path, *classes):
        lines = (f"train/{name}/0 é.png {label}\n" for label, name in enumerate(classes))
        Path(path).write_text("".join(lines))

    lists = *EXTRACT, "--train", "train.txt", "--val", "val.txt", "--out"
    write_list("train.txt", *CLASSES)
    write_list("val.txt", *CLASSES[1:])
    assert "matched by name" in cli(*lists, "out").err
    assert np.load("out/val_labels.npy").tolist() == [1, 2]
    write_list("train.txt", "ant", "cat")
    write_list("val.txt", *CLASSES)
    cli(*lists, "by val")
    assert np.load("by val/train_labels.npy").tolist() == [0, 2]
    name_rows(*CLASSES[::-1])
    cli(*lists, "by model")
    assert np.load("by model/train_labels.npy").tolist() == [2, 0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--model resnet32 --images x", "--checkpoint FILE"),
        ("--model resnet32 --checkpoint c --texts x", "--model hf:"),
        ("--model hf:m --images x --crop 64", "--crop is not for hf:"),
        ("--model hf:m --images x --text-key t", "is for --texts"),
        ("--model hf:m --texts x --train t", "is for images"),
        ("--model . --texts x", "--model hf:."),
        ("--model timm:resnet18 --checkpoint . --images x", "--model hf:. with no --checkpoint"),
    ],
)
def test_flags_that_do_not_go_together(cli, flags, cause):
    assert cause in cli.refusal("extract", "--out", "out", *flags.split())


def test_each_weight_is_used_or_named(cli, images):
    state = torch.load("model.pt")
    neck = {f"neck.{key}": value for key, value in torch.nn.LayerNorm(64).state_dict().items()}
    torch.save(state | neck | {"input_mean": torch.ones(3, 1, 1)}, "model.pt")
    assert "neck.weight, which could lie between" in cli.refusal(*EXTRACT, "--out", "out")
    assert "also holds input_mean" in cli(*EXTRACT, "--unused", "neck.", "--out", "out").err
    torch.save(state | {"layer1.0.gamma": torch.ones(16)}, "model.pt")
    assert "layer1.0.gamma" in cli.refusal(*EXTRACT, "--out", "other")


def test_a_pruned_network_is_loaded_through_its_masks(cli, images):
    network, state = ResNet32(), torch.load("model.pt")
    head = {key: state[key] for key in ("linear.weight", "linear.bias")}
    prune.l1_unstructured(network.conv1, "weight", 0.5)
    torch.save(network.state_dict() | head, "model.pt")
    cli(*EXTRACT, "--out", "masked")
    prune.remove(network.conv1, "weight")
    torch.save(network.state_dict() | head, "model.pt")
    cli(*EXTRACT, "--out", "plain")
    assert bundle_files("masked") == bundle_files("plain")


def test_decoding_threads_leave_the_warning_filters_alone(cli, images, monkeypatch):
    filters, opened = [], Image.open

    def watched(*arguments, **options):
        filters.append(warnings.filters)
        return opened(*arguments, **options)

    monkeypatch.setattr(Image, "open", watched)
    # Pillow warns of an image between once and twice this size.
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1500)
    cli(*EXTRACT, "--out", "out")
    assert len(filters) == len(images)
    assert len(set(map(id, filters))) == 1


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
    train = read_cifar(tmp_path).splits["train"]
    np.random.seed(0)
    expected = [
        row
        for c in range(100)
        for row in np.random.permutation(np.flatnonzero(labels == c))[: int(500 * 0.01 ** (c / 99))]
    ]
    assert len(train) == 10_847
    assert (train.samples[:, 0, 0, :2] @ np.array([256, 1])).tolist() == expected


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
