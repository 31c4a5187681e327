"""A bundle's scores against the whole network's, for checkpoints built to each project's layout."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.nn import functional

from alphanet_pl.adapters.backbones.networks import load_network
from alphanet_pl.adapters.backbones.resnets import build_stage
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.loading import load_bundle
from tests.toy import all_rows

pytestmark = [
    pytest.mark.vision,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
EXTRACT = "extract", "--checkpoint", "model.pth", "--images", "images", "--out", "bundle", "--model"
IMAGENET = 256, 224, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
CIFAR = 32, 32, (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)


def prefixed(prefix, state):
    return {prefix + key: value for key, value in state.items()}


def library_model(name):
    import torchvision

    return torchvision.models.get_model(name, num_classes=3)


def balancing(name, scales=None):
    network = library_model(name)

    def checkpoint():
        state = prefixed("module.", network.state_dict())
        head = {key: state.pop(key) for key in ("module.fc.weight", "module.fc.bias")}
        head |= {} if scales is None else {"module.scales": scales}
        return {"state_dict_best": {"feat_model": state, "classifier": head}}

    return (
        network,
        lambda images: network(images) * (1 if scales is None else scales),
        checkpoint,
        IMAGENET,
    )


def ltr():
    network = library_model("resnet34")
    network.conv1, network.maxpool = nn.Conv2d(3, 64, 3, 1, 1, bias=False), nn.Identity()
    return network, network, lambda: prefixed("encoder.", network.state_dict()), CIFAR


def ride(shared, branches, width, transform, prefix):
    heads = nn.ModuleList(nn.ParameterDict({"weight": torch.randn(width, 3)}) for _ in range(2))
    network = nn.ModuleDict(
        {
            **shared,
            **{name: nn.ModuleList(each) for name, each in branches.items()},
            "linears": heads,
        }
    )

    def scores(images):
        trunk = nn.Sequential(*shared.values())(images)
        pooled = (
            nn.Sequential(*layers)(trunk).mean(dim=(2, 3))
            for layers in zip(*branches.values(), strict=True)
        )
        cosines = [
            functional.cosine_similarity(x[:, :, None], head["weight"][None])
            for x, head in zip(pooled, heads, strict=True)
        ]
        return 30 * torch.stack(cosines).mean(dim=0)

    return (
        network,
        scores,
        lambda: {
            "state_dict": prefixed(prefix, network.state_dict()),
            "config": argparse.Namespace(),
        },
        transform,
    )


def ride_cifar(middle, last):
    shared = {
        "conv1": nn.Conv2d(3, 16, 3, 1, 1, bias=False),
        "bn1": nn.BatchNorm2d(16),
        "act": nn.ReLU(),
        "layer1": build_stage(16, 16, 1),
    }
    branches = {
        "layer2s": [build_stage(16, middle, 2) for _ in range(2)],
        "layer3s": [build_stage(middle, last, 2) for _ in range(2)],
    }
    return ride(shared, branches, last, CIFAR, "backbone.")


def ride_imagenet():
    from torchvision.models.resnet import Bottleneck

    source = library_model("resnext50_32x4d")
    shared = {
        name: getattr(source, name)
        for name in ("conv1", "bn1", "relu", "maxpool", "layer1", "layer2")
    }
    branches = {"layer3s": [], "layer4s": []}
    for _ in range(2):
        source.inplanes = 512
        branches["layer3s"].append(source._make_layer(Bottleneck, 192, 6, stride=2))
        branches["layer4s"].append(source._make_layer(Bottleneck, 384, 3, stride=2))
    assert [branches[name][0][0].conv2.out_channels for name in branches] == [384, 768]
    return ride(shared, branches, 1536, IMAGENET, "module.backbone.")


def in_lightning(network, transform=IMAGENET):
    return (
        network,
        network,
        lambda: {"state_dict": prefixed("model.", network.state_dict())},
        transform,
    )


def from_timm(name, size=None):
    import timm

    sized = {"img_size": size} if size else {}
    network = timm.create_model(name, num_classes=3, **sized)
    config = timm.data.resolve_model_data_config(network, sized)
    return in_lightning(network, timm.data.create_transform(**config))


def googlenet(transform_input):
    import torchvision

    return in_lightning(
        torchvision.models.googlenet(
            num_classes=3, init_weights=False, transform_input=transform_input
        )
    )


def with_dropout_in_fc():
    network = library_model("resnet18")
    network.fc = nn.Sequential(nn.Dropout(), network.fc)
    return in_lightning(network)


FAMILIES = {
    "cRT": ("resnext50", lambda: balancing("resnext50_32x4d")),
    "LWS": ("resnet152", lambda: balancing("resnet152", torch.tensor([0.5, 1.3, 2.0]))),
    "LTR": ("ltr_resnet34", ltr),
    "RIDE CIFAR": ("ride_resnet32", lambda: ride_cifar(24, 48)),
    "RIDE CIFAR unreduced": ("ride_resnet32", lambda: ride_cifar(32, 64)),
    "RIDE ImageNet": ("ride_resnext50", ride_imagenet),
    "torchvision": (
        "torchvision:mobilenet_v3_small",
        lambda: in_lightning(library_model("mobilenet_v3_small")),
    ),
    "timm convolutional": ("timm:convnext_atto", lambda: from_timm("convnext_atto")),
    "timm transformer": ("timm:vit_tiny_patch16_224", lambda: from_timm("vit_tiny_patch16_224")),
    "timm at 256": ("timm:vit_tiny_patch16_224", lambda: from_timm("vit_tiny_patch16_224", 256)),
    "GoogLeNet": ("torchvision:googlenet", lambda: googlenet(True)),
    "GoogLeNet from scratch": (
        "torchvision:googlenet --no-transform-input",
        lambda: googlenet(False),
    ),
}


def write_images():
    generator, paths = (
        np.random.default_rng(0),
        [Path(f"images/train/{name}/0.png") for name in "abc"],
    )
    for path, size in zip(paths, ((300, 411), (333, 260), (64, 64)), strict=True):
        path.parent.mkdir(parents=True)
        Image.fromarray(generator.integers(256, size=(6, 6, 3), dtype=np.uint8)).resize(size).save(
            path
        )
    return paths


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bundle_scores_as_the_network_does(cli, family):
    check_scores(cli, *FAMILIES[family])


def test_a_layer_without_weights_before_the_head_is_taken_for_dropout(cli):
    assert (
        "assumed to be dropout" in check_scores(cli, "torchvision:resnet18", with_dropout_in_fc).err
    )


@pytest.mark.parametrize("mode", ["squash", "border"])
def test_timms_other_crop_modes(cli, monkeypatch, mode):
    """The models that ship with these modes are large, so a small one is given each."""
    from timm.models._registry import _model_pretrained_cfgs

    monkeypatch.setattr(_model_pretrained_cfgs["test_resnet"], "crop_mode", mode)
    assert mode in check_scores(cli, "timm:test_resnet", lambda: from_timm("test_resnet")).out


@pytest.mark.parametrize("size", [224, 518, 56])
def test_vit_h_14_is_built_at_its_checkpoints_size(cli, monkeypatch, size):
    """With one narrow layer in place of its 32 wide ones."""
    from torchvision.models import vision_transformer

    whole = vision_transformer._vision_transformer
    small = {"num_layers": 1, "hidden_dim": 32, "mlp_dim": 32}
    monkeypatch.setattr(vision_transformer, "_vision_transformer", lambda **k: whole(**k | small))
    network = vision_transformer.vit_h_14(num_classes=3, image_size=size)
    nn.init.normal_(network.heads.head.weight)
    preset = vision_transformer.ViT_H_14_Weights.DEFAULT.transforms
    transform = preset(crop_size=size, resize_size=size)
    check_scores(cli, "torchvision:vit_h_14", lambda: in_lightning(network, transform))


@pytest.mark.parametrize(
    "layers",
    [
        lambda: {"0": nn.BatchNorm1d(512), "1": nn.Linear(512, 3)},
        lambda: {"0": nn.Linear(512, 20), "2": nn.Linear(20, 3)},
        lambda: {"0": nn.Linear(512, 512), "2": nn.Linear(512, 3)},
        lambda: {"0": nn.Linear(512, 3), "1": nn.BatchNorm1d(3)},
        lambda: {"first": nn.Linear(512, 20), "last": nn.Linear(20, 3)},
    ],
    ids=["batch norm", "narrowing MLP", "square MLP", "batch norm after", "named MLP"],
)
def test_other_layers_in_the_heads_place_are_named(cli, layers):
    write_images()
    network = library_model("resnet18")
    network.fc = nn.ModuleDict(layers())
    torch.save(network.state_dict(), "model.pth")
    message = cli.refusal(*EXTRACT, "torchvision:resnet18")
    assert "could lie between" in message
    assert all(f"fc.{name}" in message for name in network.fc)


def test_features_that_do_not_give_the_networks_output_are_refused(cli, monkeypatch):
    from torchvision.models.resnet import ResNet

    def forward(self, images):
        return self._forward_impl(images).square_()

    write_images()
    torch.save(library_model("resnet18").state_dict(), "model.pth")
    monkeypatch.setattr(ResNet, "forward", forward)
    assert "not features × weight + bias" in cli.refusal(*EXTRACT, "torchvision:resnet18")


def trained_by_timm(name, arguments, **built):
    """As timm's train.py saves it, and transformed as its validation is."""
    import timm

    network = timm.create_model(name, num_classes=3, **built)
    nn.init.normal_(network.get_classifier().weight)
    unset = dict.fromkeys(("gp", "img_size", "input_size", "crop_pct", "mean", "std", "bn_eps"))
    args = argparse.Namespace(model=name, **unset | {"interpolation": ""} | arguments)
    transform = timm.data.create_transform(
        **timm.data.resolve_data_config(vars(args), model=network)
    )
    return network, network, lambda: {"state_dict": network.state_dict(), "args": args}, transform


@pytest.mark.parametrize(
    ("name", "arguments", "built"),
    [
        ("test_resnet", {"gp": "max"}, {"global_pool": "max"}),
        ("test_resnet", {"img_size": 48, "crop_pct": 0.7, "interpolation": "nearest"}, {}),
        ("test_resnet", {"mean": [0.2], "std": [0.1, 0.2, 0.3]}, {}),
        ("test_resnet", {"model_kwargs": {"act_layer": "gelu"}}, {"act_layer": "gelu"}),
        ("test_resnet", {"model_kwargs": {"checkpoint_path": "absent.pth"}}, {}),
        ("test_efficientnet", {"bn_eps": 0.1}, {"bn_eps": 0.1}),
        ("test_vit", {"input_size": [3, 64, 256]}, {"img_size": (64, 256)}),
        ("resnet18.tv_in1k", {"img_size": 64}, {}),
    ],
    ids=str,
)
def test_timms_training_arguments_are_used(cli, name, arguments, built):
    untagged = f"timm:{name.partition('.')[0]}"
    check_scores(cli, untagged, lambda: trained_by_timm(name, arguments, **built))


def test_the_config_beside_timms_hub_weights_is_used(cli):
    import timm

    network = timm.create_model("test_resnet", num_classes=3, global_pool="max")
    network.pretrained_cfg |= {"input_size": (3, 48, 48), "mean": (0.1, 0.2, 0.3)}
    timm.models.save_for_hf(network, "saved", model_config={"global_pool": "max"})
    backbone = load_network(
        "timm:test_resnet", Path("saved/pytorch_model.bin"), torch.device("cpu")
    )
    assert backbone.reader.model.global_pool.pool_type == "max"
    assert (backbone.transform.shape, backbone.transform.mean) == (
        (48, 48),
        (0.1, 0.2, 0.3),
    )


def test_a_crop_alone_scales_timms_resize(cli):
    build = partial(trained_by_timm, "test_resnet", {"img_size": 64})
    check_scores(cli, "timm:test_resnet --crop 64", lambda: in_lightning(*build()[::3]))


def test_a_recorded_variant_with_the_same_shapes_is_named(cli):
    write_images()
    torch.save(trained_by_timm("tf_mobilenetv3_small_100", {})[2](), "model.pth")
    message = cli.refusal(*EXTRACT, "timm:mobilenetv3_small_100")
    assert "--model timm:tf_mobilenetv3_small_100" in message


def check_scores(cli, model, build):
    from torchvision import transforms

    torch.manual_seed(0)
    network, scores, checkpoint, transform = build()
    if isinstance(transform, tuple):
        resize, crop, *statistics = transform
        steps = (
            transforms.Resize(resize),
            transforms.CenterCrop(crop),
            transforms.ToTensor(),
            transforms.Normalize(*statistics),
        )
        transform = transforms.Compose(steps)
    batch = torch.stack([transform(Image.open(path).convert("RGB")) for path in write_images()])
    with torch.no_grad():
        # Untrained running statistics would let the signal vanish, and any network would then pass.
        for layer in network.modules():
            layer.momentum = 1.0
        scores(batch)
        network.eval()
        expected = scores(batch)
    torch.save(checkpoint(), "model.pth")

    finished = cli(*EXTRACT, *model.split())
    assert "also holds" not in finished.err
    bundle = load_bundle(DataSettings(features="bundle"), None)
    spread = float(expected.std(dim=0).mean())
    assert spread > 1e-3
    torch.testing.assert_close(
        bundle.head.scores(all_rows(bundle.train)), expected, atol=0.02 * spread, rtol=0
    )
    return finished


def test_a_model_without_a_linear_head_is_refused(cli):
    write_images()
    torch.save(library_model("resnet18").state_dict(), "model.pth")
    assert "does not end in one linear layer" in cli.refusal(*EXTRACT, "torchvision:squeezenet1_1")
    assert "trained at" in cli.refusal(*EXTRACT, "timm:test_vit", "--crop", "7")
    assert "does not fit" in cli.refusal(*EXTRACT, "torchvision:resnet34")
