"""A checkpoint and an architecture's name to a feature extractor and its head."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from alphanet_pl.backbones.preprocessing import STATISTICS, Preprocessing
from alphanet_pl.backbones.resnet_cifar import ResNet32
from alphanet_pl.backbones.ride import ride_resnet32, ride_resnet50
from alphanet_pl.bundle.head import Head
from alphanet_pl.files.formats.containers import open_container
from alphanet_pl.files.head_files import StoredHead, choose_head, model_arrays, stored_heads
from alphanet_pl.system.buffers import Array, as_single
from alphanet_pl.system.errors import InputError, import_extra, listed

_IMAGENET = Preprocessing(256, 224, *STATISTICS["imagenet"])
_RIDE_CIFAR = Preprocessing(32, 32, *STATISTICS["ride_cifar"])
_TORCHVISION_NAMES = {
    "resnext50": "resnext50_32x4d",
    "resnet50": "resnet50",
    "resnet152": "resnet152",
}
_KEY_OPTION = "--head-key KEY"


@dataclass(frozen=True)
class Model:
    features: nn.Module
    head: Head
    preprocessing: Preprocessing


def load_model(name: str, checkpoint: Path, head_key: str | None = None) -> Model:
    container = open_container(checkpoint)
    arrays = model_arrays(container)
    heads = stored_heads(container)
    library, _, library_name = name.partition(":")
    if library in ("torchvision", "timm") and library_name:
        build = _torchvision if library == "torchvision" else _timm
        network, preprocessing = build(library_name)
        layer = _last_linear(network, preprocessing, name)
        is_named = any(head.key == layer or head.key.endswith(f".{layer}") for head in heads)
        width = network.get_submodule(layer).in_features
        key = head_key or (layer if is_named else None)
        stored = choose_head(container, key, width=width, key_option=_KEY_OPTION)  # type: ignore[arg-type]
        network.set_submodule(layer, nn.Identity())
    else:
        experts = next((head.key for head in heads if head.layers[0].is_cosine), None)
        stored = choose_head(container, head_key or experts, key_option=_KEY_OPTION)
        network, preprocessing = _paper_backbone(name, stored)
    _load_weights(network, arrays, stored, f"{checkpoint} does not fit --model {name}")
    return Model(network.eval(), stored.head(), preprocessing)


def _paper_backbone(name: str, stored: StoredHead) -> tuple[nn.Module, Preprocessing]:
    experts = len(stored.layers)
    width = stored.shape[1] // experts
    builders: dict[str, Callable[[], tuple[nn.Module, Preprocessing]]] = {
        "resnet32": lambda: (ResNet32(), Preprocessing(32, 32, *STATISTICS["cifar"])),
        "ltr_resnet34": lambda: (_ltr_resnet34(), _RIDE_CIFAR),
        "ride_resnet32": lambda: (ride_resnet32(experts, width), _RIDE_CIFAR),
        "ride_resnet50": lambda: (ride_resnet50(experts, width, grouped=False), _IMAGENET),
        "ride_resnext50": lambda: (ride_resnet50(experts, width, grouped=True), _IMAGENET),
    }
    if name in _TORCHVISION_NAMES:
        return _headless(_TORCHVISION_NAMES[name]), _IMAGENET
    if name not in builders:
        known = [*builders, *_TORCHVISION_NAMES, "torchvision:NAME", "timm:NAME"]
        raise InputError(f"--model {name} is not known. Choose from {listed(known, 20)}.")
    if name.startswith("ride") != stored.layers[0].is_cosine:
        raise InputError(
            f"{stored.layers[0].container.path} has the head {stored}, which --model {name} does "
            "not have. The ride_ models are for RIDE's checkpoints, and only for them."
        )
    return builders[name]()


def _headless(name: str) -> nn.Module:
    network, _ = _torchvision(name)
    network.fc = nn.Identity()
    return network


def _ltr_resnet34() -> nn.Module:
    network = _headless("resnet34")
    network.conv1 = nn.Conv2d(3, 64, 3, 1, 1, bias=False)
    network.maxpool = nn.Identity()
    return network


def _torchvision(name: str) -> tuple[nn.Module, Preprocessing]:
    models = import_extra("torchvision.models", "vision")
    if name not in models.list_models(module=models):
        raise InputError(
            f"torchvision has no classifier {name}. See torchvision.models.list_models()."
        )
    # Auxiliary heads play no part in evaluation.
    extras = (
        {"aux_logits": False, "init_weights": False}
        if name in ("googlenet", "inception_v3")
        else {}
    )
    preset = next(iter(models.get_model_weights(name))).transforms()
    preprocessing = Preprocessing(
        preset.resize_size[0],
        preset.crop_size[0],
        tuple(preset.mean),
        tuple(preset.std),
        preset.interpolation.value,
    )
    return models.get_model(name, weights=None, **extras), preprocessing


def _timm(name: str) -> tuple[nn.Module, Preprocessing]:
    timm = import_extra("timm", "vision")
    if ":" in name or not timm.is_model(name):
        raise InputError(f"timm has no model {name}. See timm.list_models().")
    network = timm.create_model(name, pretrained=False, num_classes=2)
    preset = timm.data.resolve_model_data_config(network)
    crop = preset["input_size"][-1]
    resize = math.floor(crop / preset["crop_pct"])
    return network, Preprocessing(
        resize, crop, preset["mean"], preset["std"], preset["interpolation"]
    )


def _last_linear(network: nn.Module, preprocessing: Preprocessing, model: str) -> str:
    """The name of the linear layer whose output is the network's output."""
    outputs: dict[str, Tensor] = {}
    hooks = [
        layer.register_forward_hook(lambda _, __, output, name=name: outputs.update({name: output}))
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Linear)
    ]
    with torch.no_grad():
        scores = network.eval()(torch.ones(1, 3, preprocessing.crop, preprocessing.crop))
    for hook in hooks:
        hook.remove()
    for name, output in reversed(outputs.items()):
        if output is scores:
            return name
    raise InputError(
        f"--model {model} does not end in one linear layer, so it has no head to correct. "
        "Save its features yourself and use data.classifier=fit."
    )


def _load_weights(
    network: nn.Module, arrays: dict[str, Array], head: StoredHead, problem: str
) -> None:
    """Load the weights from under whichever prefix the checkpoint has them."""
    wanted = {
        k: v for k, v in network.state_dict().items() if not k.endswith("num_batches_tracked")
    }
    first = next(iter(wanted))
    prefixes = [
        key.removesuffix(first) for key in arrays if key == first or key.endswith(f".{first}")
    ]

    def misfits(prefix: str) -> list[str]:
        shapes = {name: getattr(arrays.get(prefix + name), "shape", "missing") for name in wanted}
        return [
            f"{prefix}{name} is {shapes[name]} where {tuple(value.shape)} is needed"
            for name, value in wanted.items()
            if shapes[name] != tuple(value.shape)
        ]

    fitting = [prefix for prefix in prefixes if not misfits(prefix)]
    if not fitting:
        closest = min(map(misfits, prefixes or [""]), key=len)
        raise InputError(
            f"{problem}: {listed(closest, 2)}. Name the architecture that it was made with."
        )
    if len(fitting) > 1:
        fitting = [prefix for prefix in fitting if head.key.startswith(prefix)] or fitting
    if len(fitting) > 1:
        raise InputError(
            f"{problem} in one way only: it has {listed(fitting)}. Save one network alone."
        )
    prefix = fitting[0]
    # A deeper network of the same family has all of a shallower one's weights.
    stages = tuple(
        f"{prefix}{name}." for name, child in network.named_children() if child.state_dict()
    )
    known = {prefix + name for name in wanted} | {layer.weight for layer in head.layers}
    extra = [k for k in arrays if k.startswith(stages) and k.endswith(".weight") and k not in known]
    if extra:
        raise InputError(
            f"{problem}: it also has {listed(extra, 2)}. Name the deeper architecture."
        )
    network.load_state_dict(
        {name: as_single(arrays[prefix + name]) for name in wanted}, strict=False
    )
