"""The ways to read a checkpoint as a head, and the entries that each of them leaves out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.formats.contents import Container, joined
from alphanet_pl.heads.stored_layers import (
    RIDE_EXPERT,
    Layer,
    find_layers,
    model_arrays,
    unread_weights,
)
from alphanet_pl.system.buffers import Array, is_floating, is_real
from alphanet_pl.system.errors import InputError, listed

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
            return expand_binary_head(heads[0])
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


_LIBRARIES = ("sklearn.", "imblearn.")
# These predict as the model inside them does.
_TRANSPARENT = re.compile(r".*(SearchCV|FrozenEstimator|Pipeline)")


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def parts_left_out(layer: Layer) -> list[str]:
    """The earlier steps of a pipeline, and the meta-estimators, that the layer does not include."""
    container, key = layer.container, layer.weight.keys[0]
    left_out = []
    for outer in container.objects_around(key):
        name = container.classes[outer]
        if outer == layer.owner or not name.startswith(_LIBRARIES):
            continue
        if not _TRANSPARENT.fullmatch(name):
            left_out.append(f"the {_short(name)} around it")
        steps = re.compile(re.escape(joined(outer, "steps")) + r"\.\d+\.1")
        for step, kind in container.classes.items():
            # imbalanced-learn's samplers act in training only.
            is_sampler = kind.startswith("imblearn.") and not kind.endswith("Pipeline")
            if steps.fullmatch(step) and not key.startswith(f"{step}.") and not is_sampler:
                label = container.texts.get(f"{step[:-1]}0", step)
                left_out.append(f"the Pipeline's step {label} ({_short(kind)})")
    return left_out


def is_in_estimator(container: Container, key: str) -> bool:
    return any(container.classes[k].startswith(_LIBRARIES) for k in container.objects_around(key))


def beside(layer: Layer) -> list[str]:
    """Other scikit-learn objects in the layer's file, such as a scaler saved with the model."""
    container = layer.container
    around = container.objects_around(layer.weight.keys[0])
    return [
        f"{key} ({_short(name)})"
        for key, name in container.classes.items()
        if name.startswith(_LIBRARIES)
        and key not in around
        and not (key and is_in_estimator(container, key))
    ]


def refuse_regressor(layer: Layer, has_classes: bool) -> None:
    name = layer.container.classes.get(layer.owner, "")
    if name.startswith(_LIBRARIES) and not has_classes:
        raise InputError(
            f"{layer.container.path} holds a {_short(name)} without one class for each row of "
            "its coef_. Give a classifier that was fitted on one label a sample."
        )


def refuse_other_estimators(container: Container) -> None:
    """For a file without a head."""
    names = [_short(name) for name in container.classes.values() if name.startswith(_LIBRARIES)]
    if names:
        raise InputError(
            f"{container.path} holds scikit-learn's {listed(dict.fromkeys(names), 4)}, with no "
            "coef_ to read; nothing was run. Give a fitted linear classifier, such as "
            "LogisticRegression or LinearSVC, or have one fitted with data.classifier=fit."
        )


LAYER_PART = re.compile(r"(.*\.)?(weight|bias|running_mean|running_var)")
# What is common beside a model, and plays no part in evaluation.
TRAINING_ONLY = re.compile(
    r"(^|[._])(loss(es)?|criterion|acc[15]?|accuracy|metrics?|history|epoch|step|lr|rng|callbacks"
    r"|loops|num_batches_tracked|n_averaged|aux[12]|AuxLogits)([._]|$)"
    r"|optimi[sz]er|scheduler|(scaler|amp|Precision\w*)\._?scale$"
)
_FACTOR = re.compile(
    r"(.*\.)?_?(\w*temperature|\w*logits?_(scale|bias|temp)|(log_)?(temp|tau|scale)"
    r"|scale_factor|[Tts])"
)
_STATISTIC = re.compile(r"(.*[._])?(mean|mu|std|sigma|var|cent(er|re)|scale)_?")


def leftovers(stored: StoredHead) -> list[str]:
    """The nearest to the head come first."""
    layer = stored.layers[0]
    container = layer.container
    used = {key for each in stored.layers for key in each.keys}
    arrays = {
        key: array
        for key, array in model_arrays(container).items()
        if key not in used and is_real(array) and array.size and not is_in_estimator(container, key)
    }
    as_wide = [
        key
        for key, array in arrays.items()
        if key.endswith(".weight") and array.ndim > 1 and len(array) == layer.shape[0]
    ]
    # Where the number of classes is also a width within the network, it marks nothing.
    is_inner_width = sum(not _is_copy(key, layer) for key in as_wide) > 2
    within = [key for key in arrays if layer.owner and key.startswith(f"{layer.owner}.")]
    others = [k for k, array in arrays.items() if _could_matter(k, array, layer, is_inner_width)]
    factors = [
        key
        for key, number in container.numbers.items()
        if _FACTOR.fullmatch(key) and not TRAINING_ONLY.search(key) and number not in (0, 1)
    ]
    others = sorted(others, key=lambda key: bool(LAYER_PART.fullmatch(key)))
    unread = unread_weights(container)
    return list(dict.fromkeys([*within, *factors, *beside(layer), *others, *unread]))


def _is_copy(key: str, layer: Layer) -> bool:
    return key.split(".")[-2:-1] == layer.owner.split(".")[-1:]


def _could_matter(key: str, array: Array, layer: Layer, is_inner_width: bool) -> bool:
    holders, (rows, width) = layer.container.holders, layer.shape
    holder = holders[layer.weight.keys[0]]
    if TRAINING_ONLY.search(key.removeprefix(holder)) or not is_floating(array):
        return False
    lengths = [length for length in array.shape if length != 1]
    if not lengths:
        return holders[key] == holder or bool(_FACTOR.fullmatch(key))
    if LAYER_PART.fullmatch(key):
        if not _is_copy(key, layer) and (is_inner_width or array.ndim > 2 or "embed" in key):
            return False
    elif lengths == [width]:
        return holders[key] == holder == layer.owner or bool(_STATISTIC.fullmatch(key))
    return len(lengths) <= 2 and rows in lengths
