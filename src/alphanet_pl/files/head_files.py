"""Finding the linear head in a classifier file or a whole checkpoint."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.files.formats.containers import Container, open_container
from alphanet_pl.system.buffers import Array, is_real
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)

RIDE_SCALE = 30.0
_BIAS_NAMES = {
    "weight": ("bias",),
    "weights": ("biases", "bias"),
    "coef_": ("intercept_",),
    "coef": ("intercept",),
    "W": ("b",),
    "w": ("b",),
    "0": ("1",),
    "arr_0": ("arr_1",),
    "": (),
}
_RIDE_EXPERT = re.compile(r"(.*linears)\.(\d+)\.weight")


@dataclass(frozen=True)
class Layer:
    """The keys of one linear layer in a file."""

    container: Container
    weight: str
    bias: str | None = None
    scales: str | None = None
    is_cosine: bool = False

    def head(self) -> Head:
        arrays, source = self.container.arrays, f"{self.container.path}[{self.weight}]"
        weight = arrays[self.weight]
        if self.is_cosine:
            head = Head.from_arrays(weight.T, None, source)
            return Head(RIDE_SCALE * functional.normalize(head.weight), head.bias)
        head = Head.from_arrays(weight, arrays[self.bias] if self.bias else None, source)
        if self.scales:
            scales = Head.from_arrays(weight, arrays[self.scales], source).bias
            return Head(head.weight * scales[:, None], head.bias * scales)
        return head


@dataclass(frozen=True)
class StoredHead:
    """One way to read a file as a head: a layer, or the mean of several experts' layers."""

    key: str
    layers: Sequence[Layer]
    class_names: Sequence[str] | None = None
    notes: Sequence[str] = ()
    # A sentence for any error that could follow from our choice of this layer; else empty.
    guess: str = ""

    @property
    def shape(self) -> tuple[int, int]:
        arrays = [(layer.container.arrays[layer.weight], layer.is_cosine) for layer in self.layers]
        shapes = [array.shape[::-1] if is_cosine else array.shape for array, is_cosine in arrays]
        return max(2, shapes[0][0]), sum(shape[1] for shape in shapes)

    @property
    def class_labels(self) -> Array | None:
        arrays = self.layers[0].container.arrays
        return arrays.get("classes_", arrays.get("classes"))

    def head(self) -> Head:
        heads = [layer.head() for layer in self.layers]
        if len(heads) == 1:
            return two_rows_if_binary(heads[0])
        for layer, head in zip(self.layers, heads, strict=True):
            if head.classes != heads[0].classes:
                raise InputError(
                    f"{layer.container.path}[{layer.weight}] has {head.classes} classes, but the "
                    f"first expert has {heads[0].classes}. Use experts of one ensemble."
                )
        weight = torch.cat([head.weight for head in heads], dim=1) / len(heads)
        return Head(weight, torch.stack([head.bias for head in heads]).mean(dim=0))

    def __str__(self) -> str:
        return f"{self.key or 'the array'} ({self.shape[0]} × {self.shape[1]})"


def two_rows_if_binary(head: Head) -> Head:
    """A head of one row scores the second of two classes against a first that scores zero."""
    if head.classes > 1:
        return head
    return Head(functional.pad(head.weight, (0, 0, 1, 0)), functional.pad(head.bias, (1, 0)))


def model_arrays(container: Container) -> dict[str, Array]:
    """A checkpoint's arrays, less optimiser state, and less its last weights if it has best."""
    has_best = any(key.startswith("state_dict_best.") for key in container.arrays)
    skipped = ("optimizer", "optim.", *(["state_dict."] if has_best else []))
    return {key: array for key, array in container.arrays.items() if not key.startswith(skipped)}


def stored_heads(container: Container) -> list[StoredHead]:
    if members := ensemble_files(container):
        layers = [layer for path in members for layer in _member(path).layers]
        return [StoredHead("ensemble", layers)]
    arrays = model_arrays(container)
    heads = []
    experts: dict[str, dict[int, Layer]] = {}
    for key, array in arrays.items():
        owner, dot, name = key.rpartition(".")
        if array.ndim != 2 or not is_real(array) or name not in _BIAS_NAMES:
            continue
        # Only a whole checkpoint has reason to carry other objects, and never as its head's parts.
        if not owner or any(owner + dot + part in container.unread for part in ("bias", "scales")):
            container.refuse_foreign()
        bias = next((b for n in _BIAS_NAMES[name] if (b := owner + dot + n) in arrays), None)
        if bias is None and (expert := _RIDE_EXPERT.fullmatch(key)):
            experts.setdefault(expert[1], {})[int(expert[2])] = Layer(
                container, key, is_cosine=True
            )
            continue
        beside = (owner + dot + "scales", owner.removesuffix("fc") + "scales")
        scales = next((candidate for candidate in beside if candidate in arrays), None)
        heads.append(StoredHead(owner or key, [Layer(container, key, bias, scales)]))
    for key, layers_by_number in experts.items():
        heads.append(StoredHead(key, [layer for _, layer in sorted(layers_by_number.items())]))
    if not heads:
        container.refuse_foreign()
        raise InputError(
            f"{container.path} holds no linear head; its arrays are {listed(arrays) or 'none'}. "
            "Save the head as {'weight': classes × width, 'bias': classes}."
        )
    return heads


def ensemble_files(container: Container) -> list[Path]:
    """The experts' files, if this is the AlphaNet authors' list of them."""
    keys = [key for key in container.texts if re.fullmatch(r"\d+\.classifier_file", key)]
    return [container.path.parent / container.texts[key] for key in keys]


def _member(path: Path) -> StoredHead:
    container = open_container(path)
    if ensemble_files(container):
        raise InputError(f"{path} is an ensemble inside an ensemble. List the experts directly.")
    return choose_head(container)


def choose_head(
    container: Container,
    key: str | None = None,
    *,
    width: int | None = None,
    classes: int | None = None,
    key_option: str = "data.head_key=KEY",
) -> StoredHead:
    """The one head that `key`, or else the data's width and number of classes, leaves."""
    heads = stored_heads(container)
    if key is not None:
        wanted = key.removesuffix(".weight")
        named = [head for head in heads if head.key == wanted] or [
            head for head in heads if head.key.endswith(f".{wanted}")
        ]
        if not named:
            raise InputError(f"{container.path} has no head {key}. Choose from {listed(heads)}.")
        heads = named
    heads = [head for head in heads if head.shape[1] == width] or heads
    heads = [head for head in heads if head.shape[0] == classes] or heads
    if len(heads) > 1:
        raise InputError(
            f"{container.path} has {len(heads)} layers that could be the head: "
            f"{listed(heads[::-1])}. Choose one with {key_option}."
        )
    return heads[0]


def open_head(path: Path, key: str | None, *, width: int, classes: int) -> StoredHead:
    """The head that `data.classifier` names."""
    container = open_container(path)
    stored = choose_head(container, key, width=width, classes=classes)
    if container.foreign:
        log.warning(f"{container.path} also names {listed(container.foreign, 3)}: not run.")
    return stored


def head_source_files(path: Path) -> list[Path]:
    """Every file that `open_head` would read."""
    is_list = path.is_file() and path.stat().st_size < 2**20
    return [path, *(ensemble_files(open_container(path)) if is_list else [])]
