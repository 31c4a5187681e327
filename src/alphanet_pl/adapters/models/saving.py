"""Making sure that the saved and reloaded model is the one that was measured.

A layer may be unable to hold a bias, and a PEFT adapter saves only its own weights and its
`modules_to_save`.
"""

import copy
import importlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, cast

import torch
from torch import Tensor, nn

from alphanet_pl.adapters.models.layers import (
    Layer,
    is_linear,
    is_parametrised,
    is_tied,
    replace_module,
)
from alphanet_pl.adapters.models.tracing import HeadLayer, ModelTrace
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.samples import Features
from alphanet_pl.core.storage import HeadStorage, find_constant_direction
from alphanet_pl.core.task import MULTILABEL, Task
from alphanet_pl.system.errors import InputError, Note, listed

# The root mean square of x · u − 1 that rounding alone may leave.
_EXACT = 0.01
_CLASS_COUNTS = ("num_labels", "num_classes", "n_classes")
_MERGE = "Pass model.merge_and_unload() instead."
_MULTILABEL = "multi_label_classification"


def require_classifier(model: nn.Module) -> None:
    """Refuse a transformers model whose config says that it does regression."""
    if getattr(getattr(model, "config", None), "problem_type", None) == "regression":
        raise InputError("The model's config.problem_type is regression. Give a classifier.")


def why_multilabel(model: nn.Module, found: HeadLayer, activation: str | None) -> str | None:
    """Say what shows that a model scores each label on its own, if anything does."""
    if found.head.classes == 1:
        return None
    if getattr(getattr(model, "config", None), "problem_type", None) == _MULTILABEL:
        return f"The model's config.problem_type is {_MULTILABEL}"
    is_sigmoid = activation in ("sigmoid", "log_sigmoid")
    return "The model ends in a sigmoid for each class" if is_sigmoid else None


def task_notes(
    model: nn.Module, found: HeadLayer, activation: str | None, task: Task
) -> Iterator[str]:
    """Refuse a model that cannot serve the task, and note one that may be meant for the other."""
    if task is not MULTILABEL:
        has_bce = any(isinstance(each, nn.BCEWithLogitsLoss) for each in model.modules())
        if has_bce and found.head.classes > 1:
            yield Note(
                "The model holds a BCEWithLogitsLoss, but each sample has one label. Use only the "
                'corrected model\'s top class, or pass task="multilabel" to serve its sigmoids.',
                "warning",
            )
    elif activation in ("softmax", "log_softmax") or found.head.classes == 1:
        end = "a single logit" if found.head.classes == 1 else "a softmax"
        raise InputError(
            f"The task is multilabel, but the model ends in {end}, and so predicts one class. Give "
            "a model that returns a logit or a sigmoid for each label."
        )
    elif getattr(getattr(model, "config", None), "problem_type", _MULTILABEL) != _MULTILABEL:
        yield (
            f"A corrected model gets problem_type={_MULTILABEL!r} in its config, so that "
            "`pipeline` applies a sigmoid."
        )


def record_multilabel(model: nn.Module, undo: ExitStack) -> None:
    """Make a transformers model's config say that it is multilabel."""
    config: Any = getattr(model, "config", None)
    if hasattr(config, "problem_type"):
        undo.callback(setattr, config, "problem_type", config.problem_type)
        config.problem_type = _MULTILABEL


def require_no_language_model(model: Any) -> None:
    """Refuse a model that generates text, whose labels are shifted against its scores."""
    if hasattr(model, "can_generate") and model.can_generate():
        raise InputError("The model generates text. Give one that classifies texts or tokens.")


def cautions(model: nn.Module, found: HeadLayer) -> Iterator[str]:
    """Warn if correcting the head changes the keys or the sharing of the model's weights."""
    if is_tied(model, found.layer):
        change = "shares its weight with another layer, and gets its own"
    elif is_parametrised(found.layer):
        change = "is pruned or parametrised, and becomes a plain layer"
    else:
        return
    yield Note(
        f"The head {change} in the corrected model, so their state_dicts differ. A model that is "
        "built as before may fail to load it, or lose the correction: build it with a plain "
        "nn.Linear there, or set that layer to the correction's linear() after loading.",
        "warning",
    )


def unsaved_layers(model: Any) -> list[str]:
    """Name the layers of a PEFT model that neither its base checkpoint nor its adapter holds.

    These were newly initialised when the base model was loaded, or were unfrozen by hand.
    """
    configs = getattr(model, "peft_config", None)
    if not configs:
        return []
    saves_biases = any(getattr(each, "bias", "none") != "none" for each in configs.values())
    base = {
        name: parameter
        for name, parameter in model.named_parameters()
        if not {*name.split(".")} & {*configs, "original_module"}
        and not (saves_biases and name.endswith(".bias"))
        and type(parameter) is nn.Parameter
    }
    # transformers marks the weights that it loads. A copied model has lost the marks.
    new = {name for name, each in base.items() if not getattr(each, "_is_hf_initialized", False)}
    new = new if 2 * len(new) < len(base) else set()
    # PEFT saves resized embeddings by itself.
    new = {name for name in new if "embed" not in name and ".wte." not in name}
    names = (name for name, each in base.items() if name in new or each.requires_grad)
    return [*dict.fromkeys(name.rpartition(".")[0] for name in names)]


def warn_of_unsaved(
    names: list[str], model: nn.Module, seen: ModelTrace, found: HeadLayer
) -> Iterator[str]:
    """Warn of those `unsaved_layers` that the scores depend on, apart from the head."""
    modules = dict(model.named_modules())
    used = [n for n in names if modules.get(n) in seen.modules and modules[n] is not found.layer]
    if used:
        shown = (n.removeprefix("base_model.model.").removesuffix(".base_layer") for n in used)
        yield Note(
            f"The adapter does not save {listed(shown, 4)}, whose weights are newly initialised or "
            "trainable, and so are not those of the base checkpoint. A reloaded adapter would not "
            "score what is reported here. Save model.merge_and_unload(), or add those layers to "
            "modules_to_save.",
            "warning",
        )


def record_classes(model: nn.Module, found: HeadLayer, classes: Classes, undo: ExitStack) -> None:
    """Store new classes wherever the modules around the head record their number or names."""
    n_old, is_single = found.head.classes, found.head.classes == 1
    n_new = 1 if is_single else len(classes)

    def update(values: Any, key: str, value: Any) -> None:
        undo.callback(values.__setitem__, key, values[key])
        values[key] = value

    words = found.name.split(".")
    for depth in range(len(words)):
        own = vars(model.get_submodule(".".join(words[:depth])))
        for values, key in product((own, own.get("_hparams", {})), _CLASS_COUNTS):
            if isinstance(values.get(key), int) and values[key] == n_old:
                update(values, key, n_new)
        for key in {"pretrained_cfg", "default_cfg"} & own.keys():
            kept = {k: v for k, v in own[key].items() if k != "label_descriptions"}
            update(own, key, kept | {"num_classes": n_new, "label_names": [*classes.names]})
        config: Any = own.get("config")
        if len(getattr(config, "id2label", None) or ()) == n_old and not is_single:
            names = [*classes.names]
            if all(str(name).startswith("LABEL_") for name in config.id2label.values()):
                # A class keeps the placeholder name that callers of the model know it by.
                names = [f"LABEL_{name}" if name.isdecimal() else name for name in names]
            for key in ("id2label", "label2id"):
                undo.callback(setattr, config, key, getattr(config, key, None))
            config.id2label = dict(enumerate(names))
            config.label2id = {name: row for row, name in enumerate(names)}


def resizing_notes(model: nn.Module, found: HeadLayer, n_classes: int) -> Iterator[str]:
    """Say what reloading needs once the head has this many classes, or refuse to resize it."""
    n_old = found.head.classes
    if n_old == 1 and n_classes != 2:
        raise InputError(
            f"The model has a single logit, which cannot score {n_classes} classes. Give it a head "
            "with a row for each class first."
        )
    if n_old in (1, n_classes):
        return
    linear = {name: each for name, each in model.named_modules() if is_linear(each)}
    sizes: dict[str, Any] = {name: cast(Layer, each).weight.shape for name, each in linear.items()}
    others = [n for n, size in sizes.items() if size[0] == n_old and linear[n] is not found.layer]
    others = [name for name in others if not {"original_module", "lora_B"} & {*name.split(".")}]
    # A size that some layer takes as its input is a hidden size, and equal only by chance.
    if others and all(size[1] != n_old for size in sizes.values()):
        yield Note(
            f"{listed(others, 4)} also scores the {n_old:,} old classes, and was not resized. "
            "Remove or resize it before you save the model, or the weights may fail to load.",
            "warning",
        )
    if getattr(model, "peft_config", None):
        yield (
            "An adapter does not record its classes. Save model.config beside it, and load the "
            "base model with that config= and ignore_mismatched_sizes=True."
        )


def plan_storage(
    model: nn.Module, found: HeadLayer, train: Features
) -> tuple[HeadStorage, list[str]]:
    """Describe the limits of the head's layer, and warn if it cannot hold a whole correction."""
    layer, is_single = found.layer, found.head.classes == 1
    storage = HeadStorage.for_layer(layer.weight.dtype, layer.bias is not None, train, is_single)
    for constant, error in () if storage.has_bias else _layer_norm_constants(model, train):
        if error < min(storage.error, _EXACT):
            storage = replace(storage, constant=constant, error=error)
    if storage.holds_bias:
        return storage, []
    text = "The head has no bias, and its weight cannot stand in for one. "
    if not hasattr(model, "save_pretrained"):
        text += "The corrected head has a bias, so build the layer with one before you load it."
        return storage, [Note(text, "warning")]
    # from_pretrained would drop a new bias, so only what the weight can hold is kept.
    constant, error = find_constant_direction(train, layer.weight.dtype)
    text += (
        "The metrics are those of the head without one, which is all that from_pretrained loads."
    )
    return replace(storage, constant=constant, error=error), [Note(text, "warning")]


def _layer_norm_constants(model: nn.Module, train: Features) -> Iterator[tuple[Tensor, float]]:
    """Yield each LayerNorm's vector u with output · u = 1, and its error on `train`.

    A regression finds the same u, but only from more samples than there are features.
    """
    sample = train.rows(torch.linspace(0, len(train) - 1, min(len(train), 256)).long())
    for norm in model.modules():
        if isinstance(norm, nn.LayerNorm) and getattr(norm.bias, "shape", ()) == (train.width,):
            scale, shift = (each.detach().cpu().double() for each in (norm.weight, norm.bias))
            constant = (1 / scale / (shift / scale).sum()).float()
            yield constant, float((sample @ constant - 1).square().mean().sqrt())


@dataclass(frozen=True)
class HeadMerge:
    """A head that has LoRA or the like on it, and the plain layer that computes the same."""

    adapted: Any
    merged: Layer

    @classmethod
    def needed_for(cls, model: nn.Module, seen: ModelTrace) -> "HeadMerge | None":
        """Return the merge if the last linear layer that ran has an adapter on it."""
        last = next((each for each in reversed(seen.modules) if is_linear(each)), None)
        adapted = next((a for a in _adapted(model) if any(m is last for m in a.modules())), None)
        if adapted is None:
            return None
        duplicate = copy.deepcopy(adapted)
        if not duplicate.merged:
            duplicate.merge()
        return cls(adapted, duplicate.get_base_layer())

    def apply(self, model: nn.Module, undo: ExitStack) -> None:
        """Put the plain layer into the model until `undo` is closed."""
        replace_module(model, self.adapted, self.merged, undo)


def _adapted(model: nn.Module) -> list[Any]:
    return [each for each in model.modules() if hasattr(type(each), "get_base_layer")]


def save_with_adapter(
    model: Any, layer: Layer, merge: HeadMerge | None, undo: ExitStack
) -> Layer | None:
    """Add the head to `modules_to_save`, so that `save_pretrained` writes it with the adapter.

    Returns:
        The adapter's own copy of the layer, or None if nothing had to change.
    """
    configs = getattr(model, "peft_config", None)
    if not configs:
        return None
    wrapper_type = importlib.import_module("peft.utils").ModulesToSaveWrapper
    base = model.get_base_model() if hasattr(model, "get_base_model") else model
    wrappers = (each for each in base.modules() if isinstance(each, wrapper_type))
    if any(each is layer for wrapper in wrappers for each in wrapper.modules_to_save.modules()):
        return None
    active = model.active_adapters() if callable(model.active_adapters) else model.active_adapters
    names = dict(base.named_modules())
    name = next(name for name, module in names.items() if module is layer)
    # PEFT matches these names by their ends.
    is_clear = not any(other.endswith(f".{name}") for other in names)
    leaves_adapter = merge is None or (len(configs) == 1 and _adapted(model))
    if len(active) != 1 or not is_clear or not leaves_adapter or ".original_module" in name:
        raise InputError(
            f"The head, {name!r}, is not in the adapter's modules_to_save and cannot be added, so "
            f"the saved adapter would lose the correction. {_MERGE}"
        )
    config = configs[active[0]]
    for parameter in layer.parameters():
        undo.callback(parameter.requires_grad_, parameter.requires_grad)
    wrapper = wrapper_type(layer, active[0]).eval()
    wrapper.original_module = layer if merge is None else merge.adapted.get_base_layer()
    replace_module(base, layer, wrapper, undo)
    undo.callback(setattr, config, "modules_to_save", config.modules_to_save)
    config.modules_to_save = [*(config.modules_to_save or ()), name]
    own: Layer = wrapper.modules_to_save[active[0]]
    return own
