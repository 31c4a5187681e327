"""A checkpoint and an architecture's name to a feature extractor and its head."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor, nn

from alphanet_pl.backbones import architectures
from alphanet_pl.backbones.architectures import RIDE_MODELS, WITH_INPUT_TRANSFORM, Architecture
from alphanet_pl.backbones.preprocessing import Colour, Preprocessing
from alphanet_pl.backbones.weights import load_weights
from alphanet_pl.bundle.head import Head
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.contents import Container
from alphanet_pl.heads.checkpoints import (
    StoredHead,
    choose_head,
    find_heads,
    warn_if_without_bias,
)
from alphanet_pl.heads.stored_layers import model_arrays
from alphanet_pl.system.errors import InputError, Option

log = logging.getLogger(__name__)

_KEY_OPTION = Option("--head-key", "KEY")


@dataclass(frozen=True)
class Options:
    """What the user states. None leaves it to the checkpoint and the architecture."""

    head_key: str | None = None
    resize: int | None = None
    crop: int | None = None
    statistics: tuple[Colour, Colour] | None = None
    transform_input: bool | None = None
    unused: Sequence[str] = ()


@dataclass(frozen=True)
class Model:
    """`features` is the network with an identity at `slot`, where its last layer was."""

    features: nn.Module
    head: Head
    preprocessing: Preprocessing
    slot: str | None = None
    class_names: Sequence[str] | None = None
    guess: str = ""

    def whole_output(self, images: Tensor) -> Tensor | None:
        """The library's own forward pass with the head in place. Our own networks have none."""
        if self.slot is None:
            return None
        layer = nn.Linear(self.head.width, self.head.classes, device="meta")
        layer.load_state_dict({"weight": self.head.weight, "bias": self.head.bias}, assign=True)
        self.features.set_submodule(self.slot, layer.to(images.device))
        try:
            with torch.no_grad():
                return self.features(images)
        finally:
            self.features.set_submodule(self.slot, nn.Identity())


def load_model(name: str, checkpoint: Path, options: Options = Options()) -> Model:
    container = open_container(checkpoint)
    architecture, stored = _architecture_and_head(name, container, options)
    if architecture.slot:
        architecture.network.set_submodule(architecture.slot, nn.Identity())
    problem = f"{checkpoint} does not fit --model {name}"
    load_weights(architecture, stored, problem, options.unused)
    if stored.shape[1] != architecture.width:
        raise InputError(
            f"{problem}: the network gives {architecture.width} features, but the layer taken for "
            f"the head is {stored}. Check --model, or name the head with {_KEY_OPTION}."
        )
    preprocessing = _preprocessing(architecture.preprocessing, options)
    if preprocessing.crop != architecture.preprocessing.crop:
        architectures.run_blank(architecture.network, preprocessing, name)
    for note in stored.notes:
        log.warning(note)
    place = stored.key.rpartition(".")[2]
    if place.isdecimal() and int(place) and not stored.key.endswith(architecture.slot or "?"):
        log.warning(
            f"The layers before {stored.key} have no weights, and were taken for dropout. If one "
            "is an activation, give the model itself to alphanet_pl.correct_model."
        )
    warn_if_without_bias(stored)
    labels = stored.class_labels
    names = stored.class_names if labels is None else [str(label) for label in labels.flat]
    network = architecture.network.eval()
    return Model(network, stored.head(), preprocessing, architecture.slot, names, stored.guess)


def _architecture_and_head(
    name: str, container: Container, options: Options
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
    architecture = architectures.build(
        name, model_arrays(container), options.crop, transform_input=transform_input
    )
    stored = choose_head(
        container,
        key or _key_at(architecture, heads),
        width=architecture.width,
        key_option=_KEY_OPTION,
    )
    _check_family(name, stored)
    guess = f"The layer {stored} was taken for the head. If it is not, use {_KEY_OPTION}."
    return architecture, replace(stored, guess="" if options.head_key else guess)


def _key_at(architecture: Architecture, heads: list[StoredHead]) -> str | None:
    """The layer at the slot or, where an nn.Sequential was put there, its last."""
    for slot in [architecture.slot] if architecture.slot else ["linear", "fc"]:
        places = [f".{head.key}".rpartition(f".{slot}.") for head in heads]
        if numbers := [int(rest) for _, found, rest in places if found and rest.isdecimal()]:
            return f"{slot}.{max(numbers)}"
        if architecture.slot and any(f".{head.key}".endswith(f".{slot}") for head in heads):
            return slot
    return None


def _check_family(name: str, stored: StoredHead) -> None:
    if (name in RIDE_MODELS) != stored.layers[0].is_cosine:
        raise InputError(
            f"{stored.layers[0].container.path} has the head {stored}, which --model {name} does "
            "not have. The ride_ models are for RIDE's checkpoints, and only for them."
        )


def _preprocessing(default: Preprocessing, options: Options) -> Preprocessing:
    mean, deviation = options.statistics or (default.mean, default.deviation)
    resize, crop = options.resize or default.resize, options.crop or default.crop
    if crop > resize and (options.resize or options.crop):
        raise InputError(
            f"The crop, {crop}, exceeds the resized side, {resize}. Give both --resize and --crop."
        )
    return replace(default, resize=resize, crop=crop, mean=mean, deviation=deviation)
