"""Loading a trained image classifier from a checkpoint and its architecture's name."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import nn

from alphanet_pl.adapters.backbones import architectures
from alphanet_pl.adapters.backbones.architectures import (
    RIDE_MODELS,
    WITH_INPUT_TRANSFORM,
    Architecture,
)
from alphanet_pl.adapters.backbones.backbone import Backbone
from alphanet_pl.adapters.backbones.preprocessing import Colour, Preprocessing, TimmPreprocessing
from alphanet_pl.adapters.backbones.recorded import Recorded, read_recorded
from alphanet_pl.adapters.backbones.weights import load_weights
from alphanet_pl.adapters.checkpoints.loading import (
    StoredHead,
    choose_head,
    find_heads,
)
from alphanet_pl.adapters.checkpoints.stored_layers import model_arrays
from alphanet_pl.adapters.given import GivenHead
from alphanet_pl.adapters.models.model_reader import ModelReader
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.contents import Container
from alphanet_pl.system.errors import InputError, Option, listed

log = logging.getLogger(__name__)

_KEY_OPTION = Option("--head-key", "KEY")
# How far --resize may exceed the usual size without --crop. Both 232 and 288 are used with 224.
_LARGEST_LONE_RESIZE = 1.3


@dataclass(frozen=True)
class NetworkOptions:
    """The user's options for a network. None means the checkpoint's or architecture's value."""

    head_key: str | None = None
    resize: int | None = None
    crop: int | None = None
    statistics: tuple[Colour, Colour] | None = None
    transform_input: bool | None = None
    unused: Sequence[str] = ()


def load_network(
    name: str,
    checkpoint: Path,
    device: torch.device,
    options: NetworkOptions = NetworkOptions(),
    batch_size: int = 64,
) -> Backbone:
    """Build the architecture of this name, and load its weights and head from a checkpoint."""
    container = open_container(checkpoint)
    flags = {"--resize": options.resize, "--crop": options.crop, "--statistics": options.statistics}
    recorded = read_recorded(container, {flag for flag, value in flags.items() if value})
    # Lists among the training arguments, such as three means, look like weights.
    container.arrays = {k: v for k, v in container.arrays.items() if not k.startswith("args.")}
    architecture, stored = _build_and_find_head(name, container, recorded, options)
    if architecture.head_name:
        architecture.network.set_submodule(architecture.head_name, nn.Identity())
    problem = f"{checkpoint} does not fit --model {name}"
    load_weights(architecture, stored, problem, options.unused)
    if stored.shape[1] != architecture.width:
        raise InputError(
            f"{problem}: the network gives {architecture.width} features, but the layer taken for "
            f"the head is {stored}. Check --model, or name the head with {_KEY_OPTION}."
        )
    preprocessing = _choose_preprocessing(architecture.preprocessing, recorded, options)
    if preprocessing.crop != architecture.preprocessing.crop:
        architectures.run_on_blank_image(architecture.network, preprocessing, name)
    for note in stored.notes:
        log.warning(note)
    index = stored.key.rpartition(".")[2]
    if index.isdecimal() and int(index) and not stored.key.endswith(architecture.head_name or "?"):
        log.warning(
            f"The layers before {stored.key} have no weights, and were assumed to be dropout. If "
            "one is an activation, give the model itself to alphanet_pl.correct_model."
        )
    labels = stored.class_labels
    names = stored.class_names if labels is None else [str(label) for label in labels.flat]
    network, head, head_name = architecture.network, stored.head(), architecture.head_name
    identity = (*network.state_dict().values(), preprocessing)
    layer = nn.Linear(head.width, head.classes, device="meta")
    layer.load_state_dict({"weight": head.weight, "bias": head.bias}, assign=True)
    if head_name:
        network.set_submodule(head_name, layer)
    else:
        network, head_name = nn.Sequential(network, layer), "1"
    reader = ModelReader(network.eval().to(device), head=head_name, batch_size=batch_size)
    given = GivenHead(head, "the model", names=names, guesses=[stored.guess] * bool(stored.guess))
    return Backbone(reader, given, stored.storage, identity, str(preprocessing), preprocessing)


def _build_and_find_head(
    name: str, container: Container, recorded: Recorded, options: NetworkOptions
) -> tuple[Architecture, StoredHead]:
    if options.transform_input is not None and name not in WITH_INPUT_TRANSFORM:
        raise InputError(f"--model {name} has no transform_input. Leave the option out.")
    if options.transform_input is None and name in WITH_INPUT_TRANSFORM:
        log.warning(
            f"{name} is built with transform_input=True, as its pretrained weights are. If yours "
            "was trained from scratch, or without it, use --no-transform-input."
        )
    heads = find_heads(container)
    key = options.head_key or next((h.key for h in heads if h.layers[0].is_cosine), None)
    if name in RIDE_MODELS:
        stored = choose_head(container, key, key_option=_KEY_OPTION)
        _check_family(name, stored)
        return architectures.build_ride(name, len(stored.layers), stored.shape[1]), stored

    transform_input = options.transform_input is not False
    architecture = architectures.build_architecture(
        name, model_arrays(container), recorded, options.crop, transform_input=transform_input
    )
    stored = choose_head(
        container,
        key or _find_head_key(architecture, heads),
        width=architecture.width,
        key_option=_KEY_OPTION,
    )
    _check_family(name, stored)
    guess = f"The layer {stored} was taken for the head. If it is not, use {_KEY_OPTION}."
    return architecture, replace(stored, guess="" if options.head_key else guess)


def _find_head_key(architecture: Architecture, heads: list[StoredHead]) -> str | None:
    """Find the key of the network's last layer, which may be the end of an nn.Sequential."""
    for layer_name in [architecture.head_name] if architecture.head_name else ["linear", "fc"]:
        pieces = [f".{head.key}".rpartition(f".{layer_name}.") for head in heads]
        if numbers := [int(rest) for _, found, rest in pieces if found and rest.isdecimal()]:
            return f"{layer_name}.{max(numbers)}"
        if architecture.head_name and any(
            f".{head.key}".endswith(f".{layer_name}") for head in heads
        ):
            return layer_name
    return None


def _check_family(name: str, stored: StoredHead) -> None:
    if (name in RIDE_MODELS) != stored.layers[0].is_cosine:
        raise InputError(
            f"{stored.layers[0].container.path} has the head {stored}, which --model {name} does "
            "not have. The ride_ models are for RIDE's checkpoints, and only for them."
        )


def _choose_preprocessing(
    default: Preprocessing, recorded: Recorded, options: NetworkOptions
) -> Preprocessing:
    """Take each value from the user, or else the checkpoint, or else the architecture.

    Where only the crop changes, the resized side keeps its ratio to it.
    """
    inputs = recorded.inputs
    height, width = inputs.shape or default.shape
    crop, share = options.crop or width, inputs.crop_share
    if isinstance(default, TimmPreprocessing):
        share = share or default.crop_share
        mode = inputs.crop_mode or default.mode
        default = replace(default, mode=mode, height_over_width=height / width, crop_share=share)
    elif recorded.model_arguments or height != width or inputs.crop_mode not in (None, "center"):
        raise InputError(
            f"{recorded.source} records settings that only timm's models take, such as the pooling "
            f"or an oblong input. Use --model timm:{recorded.model or 'NAME'}."
        )
    if inputs.resize:
        usual = crop * inputs.resize // width
    else:
        usual = int(crop / share) if share else crop * default.resize // default.crop
    resize = options.resize or usual
    if options.resize and crop > resize:
        raise InputError(
            f"The crop, {crop}, exceeds the resized side, {resize}. Give both --resize and --crop."
        )
    if not options.crop and resize > _LARGEST_LONE_RESIZE * usual:
        raise InputError(
            f"With --resize {resize}, the crop of {crop} would keep only the middle of each image. "
            "Give both --resize and --crop."
        )
    if others := [f"{key}={n:g}" for key, n in recorded.other_sizes.items() if n != crop]:
        log.warning(
            f"The checkpoint records {listed(others)}, but images are cropped to {crop}. If that "
            "is the size that it was trained at, give it with --crop."
        )
    own = inputs.mean or default.mean, inputs.deviation or default.deviation
    mean, deviation = options.statistics or own
    return replace(
        default,
        resize=resize,
        crop=crop,
        mean=mean,
        deviation=deviation,
        interpolation=inputs.interpolation or default.interpolation,
    )
