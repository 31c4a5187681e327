"""The layers of a checkpoint that could be its head, and the choice among them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn import functional

from alphanet_pl.adapters.checkpoints.forms import Form
from alphanet_pl.adapters.checkpoints.stored_layers import (
    RIDE_EXPERT,
    Layer,
    find_layers,
    find_unread_weights,
)
from alphanet_pl.core.head import Head
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.contents import Container, join_key
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Note, Option, listed

_USUAL_NAME = re.compile(
    r"(^|[._])(?<!pre_)(classifier|classification_head|score|heads?|fc|linear|logits|logits_proj)"
    r"(\.(\d+|out_proj|linear|summary|base_layer|original_module|modules_to_save\.\w+))?$"
)
_IN_A_BLOCK = re.compile(r"(^|\.)(blocks|layers?|h)\.\d+\.(mlp|ffn?|attn|se)\.")
_SHARD = re.compile(r"\d+-of-\d+")
_INNER_NAME = re.compile(
    r"embed|pre_classifier|attn|attention|intermediate|pooler|hidden(?!2[a-z])"
    r"|(^|\.)(blocks|layers?|h)\.\d+\.[a-z]"
)


@dataclass(frozen=True, eq=False)
class StoredHead:
    """A head as a file stores it: one layer, one layer per class, or an ensemble of experts.

    Attributes:
        guess: how the layer was chosen, to add to any error that may follow from a wrong choice.
        is_one_vs_rest: each layer scores one class against the rest.
        task: "multilabel" if the file says that the model is for several labels a sample.
    """

    key: str
    layers: Sequence[Layer]
    class_names: Sequence[str] | None = None
    notes: Sequence[str] = ()
    guess: str = ""
    class_labels: Array | None = None
    is_one_vs_rest: bool = False
    task: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of classes and the number of features."""
        if self.is_one_vs_rest:
            return max(2, len(self.layers)), self.layers[0].shape[1]
        return max(2, self.layers[0].shape[0]), sum(layer.shape[1] for layer in self.layers)

    @property
    def priority(self) -> tuple[bool, ...]:
        """A sort key among heads that fit the data equally well. The lowest is preferred."""
        layer = self.layers[0]
        return (
            layer.name in ("0", "arr_0"),
            bool(layer.container.enclosing_objects(layer.weight.keys[0])),
            # PEFT keeps the untrained head beside the trained one.
            layer.owner.endswith(".original_module"),
            not layer.owner.startswith("state_dict_best."),
        )

    @property
    def storage(self) -> HeadStorage:
        """The layer's precision, and whether it has a bias."""
        layer = self.layers[0]
        if len(self.layers) > 1 or layer.weight.array.itemsize == 1:
            return HeadStorage()
        # A weight that is computed from several arrays is not limited to their precision.
        is_plain = type(layer.weight) is Form and not layer.scales
        has_same_type = layer.bias is None or layer.bias.dtype == layer.weight.dtype
        dtype = layer.weight.dtype if is_plain and has_same_type else torch.float32
        return HeadStorage(dtype, single_logit=layer.shape[0] == 1, has_bias=not layer.lacks_bias)

    def head(self) -> Head:
        """Read the weight and bias."""
        heads = [layer.head() for layer in self.layers]
        if len(heads) == 1:
            return expand_binary_head(heads[0])
        if self.is_one_vs_rest:
            return Head(torch.cat([h.weight for h in heads]), torch.cat([h.bias for h in heads]))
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


def expand_binary_head(head: Head) -> Head:
    """Turn a single-logit head into two rows, where the first class always scores zero."""
    if head.classes > 1:
        return head
    return Head(functional.pad(head.weight, (0, 0, 1, 0)), functional.pad(head.bias, (1, 0)))


def is_named_as_head(key: str) -> bool:
    """Return True for a name such as `classifier`. An `fc` inside a block does not count."""
    return bool(_USUAL_NAME.search(key)) and not _IN_A_BLOCK.search(key)


def list_heads(container: Container) -> list[StoredHead]:
    """List every linear layer as a possible head, grouping the layers that form one head."""
    heads = []
    experts: dict[str, dict[int, Layer]] = {}
    layers = find_layers(container)
    for stored in _list_one_vs_rest(container, layers):
        heads.append(stored)
        layers = [layer for layer in layers if layer not in stored.layers]
    for layer in layers:
        if layer.is_cosine and (expert := RIDE_EXPERT.fullmatch(layer.owner)):
            experts.setdefault(expert[1], {})[int(expert[2])] = layer
        else:
            heads.append(StoredHead(layer.owner or layer.name, [layer]))
    for key, by_number in experts.items():
        heads.append(StoredHead(key, [by_number[number] for number in sorted(by_number)]))
    return heads


def _list_one_vs_rest(container: Container, layers: Sequence[Layer]) -> list[StoredHead]:
    """List each OneVsRestClassifier of linear models as one head."""
    found, by_owner = [], {layer.owner: layer for layer in layers}
    for key, name in container.classes.items():
        if not name.endswith("multiclass.OneVsRestClassifier"):
            continue
        kind = container.texts.get(join_key(key, "label_binarizer_.y_type_"), "")
        task = MULTILABEL.name if "multilabel" in kind else None
        labels = container.arrays.get(join_key(key, "classes_"), np.empty(0))
        count = 1 if labels.size == 2 and not task else labels.size
        members = [by_owner.get(join_key(key, f"estimators_.{row}")) for row in range(count)]
        shapes = {member and member.shape for member in members}
        if members and members[0] and shapes == {(1, members[0].shape[1])}:
            own, owner = [*filter(None, members)], join_key(key, "estimators_")
            found.append(
                StoredHead(owner, own, class_labels=labels, is_one_vs_rest=True, task=task)
            )
    return found


def keep_preferred(heads: Sequence[StoredHead]) -> list[StoredHead]:
    """Keep the heads that share the best `priority`."""
    lowest = min(head.priority for head in heads)
    return [head for head in heads if head.priority == lowest]


def select_by_key(container: Container, heads: list[StoredHead], key: str) -> list[StoredHead]:
    """Select the heads whose key is the one that the user gave, or ends in it."""
    wanted = key.removesuffix(".weight")
    found = [head for head in heads if head.key == wanted] or [
        head for head in heads if head.key.endswith(f".{wanted}")
    ]
    if not found:
        container.require(f"{wanted}.weight")
        raise InputError(f"{container.path} has no head {key}. Choose from {listed(heads[::-1])}.")
    return found


def select_by_shape(
    container: Container,
    heads: list[StoredHead],
    width: int | None,
    classes: int | None,
    key_option: Option,
) -> StoredHead:
    """Select the one head that fits the data's width and number of classes.

    `classes` counts the labels in the data, which may lack some of the head's.
    """
    heads = _prefer(heads, lambda head: head.shape[1] == width)
    heads = _prefer(heads, lambda head: head.shape[0] >= (classes or 0))
    if any(is_named_as_head(head.key) and not _is_unlikely(head) for head in heads):
        heads = [head for head in heads if not _is_unlikely(head)]
    exact = [head for head in heads if head.shape[0] == classes]
    heads = keep_preferred(exact or _prefer(heads, lambda head: is_named_as_head(head.key)))
    if len(heads) > 1 and not _are_copies(heads):
        raise InputError(
            f"{container.path} has {len(heads)} layers that could be the head: "
            f"{listed(heads[::-1])}. Choose one with {key_option}. {shard_hint(container)}".strip()
        )
    return heads[0]


def check_guess(
    stored: StoredHead, heads: list[StoredHead], classes: int | None, key_option: Option
) -> StoredHead:
    """Record that a head was chosen by its shape, and refuse it if it looks like an inner layer."""
    container, rows = stored.layers[0].container, stored.shape[0]
    if len(heads) == 1 and not stored.layers[0].owner:
        return stored
    fix = shard_hint(container) or f"If that is not the head, name it with {key_option}."
    guess = Note(
        f"The layer {stored} of {container.path} was assumed to be the head. {fix}",
        "guess",
        option=key_option,
    )
    if not is_named_as_head(stored.key):
        for key in find_unread_weights(container):
            if is_named_as_head(key.rpartition(".")[0]):
                container.require(key)
    if classes is None or rows < classes:
        return replace(stored, guess=guess)

    later = [h for h in heads if h.shape[1] == rows and classes <= h.shape[0] < rows]
    is_of_a_shard = shard_hint(container) and not is_named_as_head(stored.key)
    if later or is_of_a_shard or (_is_inner(stored) and rows > classes):
        fix = shard_hint(container) or "Give the file that holds the last layer."
        if later:
            fix = f"Give the features that {later[-1]} takes."
        raise InputError(
            f"{container.path}: the layer that best fits the data's {classes} classes is {stored}, "
            f"but it looks like an inner layer. {fix} If it is the head, say so with "
            f"{key_option(stored.key)}."
        )
    notes = list(stored.notes)
    if rows > classes:
        notes.append(f"The training data has {classes} classes, fewer than the head. {guess}")
    elif _is_inner(stored):
        notes.append(f"No layer is named as a head usually is. {guess}")
    return replace(stored, guess=guess, notes=notes)


def shard_hint(container: Container) -> str:
    """Return advice for a file that is one shard of a checkpoint, and "" for any other."""
    if not (_SHARD.search(container.path.name) and container.path.is_file()):
        return ""
    return "This file is one shard of a checkpoint: give its folder, or the shard with the head."


def _prefer(heads: list[StoredHead], keep: Callable[[StoredHead], bool]) -> list[StoredHead]:
    """Keep the heads that pass the test, or all if none does."""
    return list(filter(keep, heads)) or heads


def _is_inner(head: StoredHead) -> bool:
    return bool(_INNER_NAME.search(head.key)) and not is_named_as_head(head.key)


def _is_unlikely(head: StoredHead) -> bool:
    return _is_inner(head) or head.layers[0].name in ("0", "arr_0")


def _are_copies(heads: list[StoredHead]) -> bool:
    """Return True if these are one layer under several names. Equal values alone are not enough."""
    locations = {
        (each.ctypes.data, each.shape, each.strides, layer.scales)
        for head in heads
        for layer in head.layers
        for each in [layer.weight.array]
    }
    return len(locations) == 1 and len({head.head().digest for head in heads}) == 1
