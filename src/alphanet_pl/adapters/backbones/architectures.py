"""Building an untrained network by its architecture's name, at the size that a checkpoint needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from alphanet_pl.adapters.backbones.preprocessing import (
    STATISTICS,
    Preprocessing,
    TimmPreprocessing,
)
from alphanet_pl.adapters.backbones.recorded import Recorded
from alphanet_pl.adapters.backbones.resnets import (
    ResNet32,
    build_ride_resnet32,
    build_ride_resnet50,
)
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, import_extra, listed

RIDE_MODELS = ("ride_resnet32", "ride_resnet50", "ride_resnext50")
WITH_INPUT_TRANSFORM = ("torchvision:googlenet", "torchvision:inception_v3")
_IMAGENET = Preprocessing(256, 224, *STATISTICS["imagenet"])
_RIDE_CIFAR = Preprocessing(32, 32, *STATISTICS["ride_cifar"])
_PAPER_MODELS = {
    "ltr_resnet34": "resnet34",
    "resnext50": "resnext50_32x4d",
    "resnet50": "resnet50",
    "resnet152": "resnet152",
}


@dataclass(frozen=True)
class Architecture:
    """An untrained network, its usual preprocessing, and the width of its features.

    `head_name` names the network's last layer, and is None where it ends in its features.
    """

    network: nn.Module
    preprocessing: Preprocessing
    width: int
    head_name: str | None = None


def build_architecture(
    name: str,
    arrays: Mapping[str, Array],
    recorded: Recorded,
    crop: int | None,
    *,
    transform_input: bool,
) -> Architecture:
    """Build the network of this name. The checkpoint's arrays give a transformer's image size."""
    library, _, own_name = name.partition(":")
    if name == "resnet32":
        return Architecture(ResNet32(), Preprocessing(32, 32, *STATISTICS["cifar"]), ResNet32.width)
    if name in _PAPER_MODELS:
        network, preprocessing = _build_torchvision(_PAPER_MODELS[name], arrays, {})[0], _IMAGENET
        if name == "ltr_resnet34":
            network.conv1 = nn.Conv2d(3, 64, 3, 1, 1, bias=False)
            network.maxpool, preprocessing = nn.Identity(), _RIDE_CIFAR
    elif library == "torchvision" and own_name:
        # Auxiliary heads play no part in evaluation.
        extras = {"aux_logits": False, "init_weights": False, "transform_input": transform_input}
        options = extras if name in WITH_INPUT_TRANSFORM else {}
        network, preprocessing = _build_torchvision(own_name, arrays, options)
    elif library == "timm" and own_name:
        network, preprocessing = _build_timm(own_name, arrays, recorded, crop)
    else:
        known = ["resnet32", *RIDE_MODELS, *_PAPER_MODELS, "torchvision:NAME", "timm:NAME"]
        raise InputError(f"--model {name} is not known. Choose from {listed(known, 20)}.")
    head_name, layer = _find_last_linear(network, preprocessing, name)
    return Architecture(network, preprocessing, layer.in_features, head_name)


def build_ride(name: str, experts: int, width: int) -> Architecture:
    """Build a RIDE network whose experts have this many features in total."""
    if name == "ride_resnet32":
        return Architecture(build_ride_resnet32(experts, width // experts), _RIDE_CIFAR, width)
    network = build_ride_resnet50(experts, width // experts, grouped=name == "ride_resnext50")
    return Architecture(network, _IMAGENET, width)


def _count_patches(arrays: Mapping[str, Array], name: str) -> int | None:
    """Count the patches along an image's side. Rounding down discards any class tokens."""
    found = (array for key, array in arrays.items() if f".{key}".endswith(f".{name}"))
    return next((math.isqrt(array.shape[1]) for array in found if array.ndim == 3), None)


def _build_torchvision(
    name: str, arrays: Mapping[str, Array], options: dict[str, Any]
) -> tuple[nn.Module, Preprocessing]:
    models = import_extra("torchvision.models", "vision")
    if name not in models.list_models(module=models):
        raise InputError(
            f"torchvision has no classifier {name}. See torchvision.models.list_models()."
        )
    presets = [
        Preprocessing(
            preset.resize_size[0],
            preset.crop_size[0],
            tuple(preset.mean),
            tuple(preset.std),
            preset.interpolation.value,
        )
        for preset in (weights.transforms() for weights in models.get_model_weights(name))
    ]
    preprocessing = presets[0]
    if name.startswith("vit_"):
        grid, patch = _count_patches(arrays, "encoder.pos_embedding"), int(name.rpartition("_")[2])
        size = grid * patch if grid else preprocessing.crop
        scaled = replace(
            preprocessing, resize=size * preprocessing.resize // preprocessing.crop, crop=size
        )
        preprocessing = next((preset for preset in presets if preset.crop == size), scaled)
        options = options | {"image_size": size}
    return models.get_model(name, weights=None, **options), preprocessing


def _build_timm(
    name: str, arrays: Mapping[str, Array], recorded: Recorded, crop: int | None
) -> tuple[nn.Module, Preprocessing]:
    timm = import_extra("timm", "vision")
    name = _choose_timm_name(timm, name, recorded)

    def create(**size: tuple[int, int]) -> Any:
        arguments = recorded.model_arguments | size
        try:
            return timm.create_model(name, pretrained=False, **arguments | {"num_classes": 2})
        except (
            AssertionError,
            KeyError,
            RuntimeError,
            TypeError,
            ValueError,
            ZeroDivisionError,
        ) as error:
            raise InputError(
                f"timm cannot build {name} with {arguments} ({error}). Give the size that it was "
                "trained at with --crop, or give the model itself to alphanet_pl.extract."
            ) from error

    network = create()
    preset = timm.data.resolve_model_data_config(network)
    usual = tuple(preset["input_size"][1:])
    height, width = recorded.inputs.shape or usual
    if network.pretrained_cfg.get("fixed_input_size"):
        size = crop or width
        if not crop and not recorded.inputs.shape and height == width:
            own = {key: value.numpy() for key, value in network.state_dict().items()}
            grid, own_grid = _count_patches(arrays, "pos_embed"), _count_patches(own, "pos_embed")
            size = width * grid // own_grid if grid and own_grid else width
        height, width = round(height * size / width), size
        if (height, width) != usual:
            network = create(img_size=(height, width))
    return network, TimmPreprocessing(
        int(width / preset["crop_pct"]),
        width,
        preset["mean"],
        preset["std"],
        preset["interpolation"],
        preset["crop_mode"],
        height / width,
        preset["crop_pct"],
    )


def _choose_timm_name(timm: Any, name: str, recorded: Recorded) -> str:
    """Check the name, and add the tag that training used, which selects the preprocessing."""
    architecture, _, tag = name.partition(".")
    if ":" in name or not timm.is_model(architecture):
        raise InputError(f"timm has no model {name}. See timm.list_models().")
    tagged = timm.list_pretrained(f"{architecture}.*")
    if tag and name not in tagged:
        raise InputError(
            f"timm has no model {name}. Choose from {listed([architecture, *tagged])}."
        )
    trained = (recorded.model or "").rpartition("/")[2]
    # Variants such as tf_efficientnet_b0 have the same weights' shapes, but compute differently.
    if timm.is_model(trained) and trained.partition(".")[0] != architecture:
        raise InputError(
            f"{recorded.source} records another model than {name}. Use --model timm:{trained}."
        )
    return trained if trained in tagged and not tag else name


def run_on_blank_image(network: nn.Module, preprocessing: Preprocessing, model: str) -> Any:
    """Run the network on one blank image, and refuse an image size that it does not take."""
    try:
        with torch.no_grad():
            return network.eval()(torch.ones(1, 3, *preprocessing.shape))
    except (AssertionError, RuntimeError, ValueError) as error:
        raise InputError(
            f"--model {model} does not take colour images of {preprocessing.crop} pixels "
            f"({error}). Give the size that it was trained at with --crop."
        ) from error


def _find_last_linear(
    network: nn.Module, preprocessing: Preprocessing, model: str
) -> tuple[str, nn.Linear]:
    """Find the linear layer whose output is the network's output."""
    layers = {name: m for name, m in network.named_modules() if isinstance(m, nn.Linear)}
    outputs: dict[str, Tensor] = {}
    hooks = [
        layer.register_forward_hook(lambda _, __, output, name=name: outputs.update({name: output}))
        for name, layer in layers.items()
    ]
    scores = run_on_blank_image(network, preprocessing, model)
    for hook in hooks:
        hook.remove()
    for name, output in reversed(outputs.items()):
        if output is scores:
            return name, layers[name]
    raise InputError(
        f"--model {model} does not end in one linear layer, so it has no head to correct. "
        "Save its features yourself, and have a head fitted to them with data.classifier=fit."
    )
