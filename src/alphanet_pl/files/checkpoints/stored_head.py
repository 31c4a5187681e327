"""The ways to read a file as a head."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.files.checkpoints.layers import RIDE_EXPERT, Layer, find_layers
from alphanet_pl.files.formats.contents import Container
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

_USUAL_NAME = re.compile(
    r"(^|[._])(?<!pre_)(classifier|classification_head|score|heads?|fc|linear|logits|logits_proj)"
    r"(\.(\d+|out_proj|linear|summary|base_layer|original_module|modules_to_save\.\w+))?$"
)
_IN_A_BLOCK = re.compile(r"(^|\.)(blocks|layers?|h)\.\d+\.(mlp|ffn?|attn|se)\.")


@dataclass(frozen=True, eq=False)
class StoredHead:
    """A layer, or the mean of several experts' layers."""

    key: str
    layers: Sequence[Layer]
    class_names: Sequence[str] | None = None
    notes: Sequence[str] = ()
    # A sentence for any error that could follow from our choice of this layer; else empty.
    guess: str = ""
    class_labels: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return max(2, self.layers[0].shape[0]), sum(layer.shape[1] for layer in self.layers)

    @property
    def standing(self) -> tuple[bool, ...]:
        """Of heads that fit equally well, those with the lowest standing are meant."""
        layer = self.layers[0]
        return (
            layer.name in ("0", "arr_0"),
            bool(layer.container.objects_around(layer.weight.keys[0])),
            # PEFT keeps the untrained head beside the trained one.
            layer.owner.endswith(".original_module"),
            not layer.owner.startswith("state_dict_best."),
        )

    def head(self) -> Head:
        heads = [layer.head() for layer in self.layers]
        if len(heads) == 1:
            return two_rows_if_binary(heads[0])
        for layer, head in zip(self.layers, heads, strict=True):
            if head.classes != heads[0].classes:
                raise InputError(
                    f"{layer} has {head.classes} classes, but the first expert has "
                    f"{heads[0].classes}. Use experts of one ensemble."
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


def is_named_as_head(key: str) -> bool:
    """A block's own `fc` or `linear` does not count."""
    return bool(_USUAL_NAME.search(key)) and not _IN_A_BLOCK.search(key)


def heads_in(container: Container) -> list[StoredHead]:
    heads = []
    experts: dict[str, dict[int, Layer]] = {}
    for layer in find_layers(container):
        if layer.is_cosine and (expert := RIDE_EXPERT.fullmatch(layer.owner)):
            experts.setdefault(expert[1], {})[int(expert[2])] = layer
        else:
            heads.append(StoredHead(layer.owner or layer.name, [layer]))
    for key, by_number in experts.items():
        heads.append(StoredHead(key, [by_number[number] for number in sorted(by_number)]))
    return heads


def foremost(heads: Sequence[StoredHead]) -> list[StoredHead]:
    lowest = min(head.standing for head in heads)
    return [head for head in heads if head.standing == lowest]
