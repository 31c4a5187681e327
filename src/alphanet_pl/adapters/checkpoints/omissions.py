"""What a file holds besides its head that could change the model's scores."""

import re
from dataclasses import replace

from alphanet_pl.adapters.checkpoints.candidates import StoredHead
from alphanet_pl.adapters.checkpoints.stored_layers import (
    LAYER_PART,
    TRAINING_ONLY,
    Layer,
    find_class_labels,
    find_class_names,
    find_unread_weights,
    model_arrays,
)
from alphanet_pl.adapters.labels.tasks import TASK
from alphanet_pl.formats.contents import Container, join_key
from alphanet_pl.system.buffers import Array, is_floating, is_real
from alphanet_pl.system.errors import InputError, Note, Option, listed

FIT_OPTION = Option("data.classifier", "fit", python="head=None")
_LIBRARIES = ("sklearn.", "imblearn.")
# These wrappers predict exactly what the model inside them does.
_TRANSPARENT = re.compile(r".*(SearchCV|FrozenEstimator|Pipeline|SelfTrainingClassifier)")
# Keys that PyTorch, timm and SetFit save when training uses a sigmoid for each class.
_SIGMOID_SIGNS = re.compile(r"(.*\.)?(pos_weight|bce_loss|multi_?label|multitarget)")
_FACTOR = re.compile(
    r"(.*\.)?_?(\w*temperature|\w*logits?_(scale|bias|temp)|(log_)?(temp|tau|scale)"
    r"|scale_factor|[Tts])"
)
_STATISTIC = re.compile(r"(.*[._])?(mean|mu|std|sigma|var|cent(er|re)|scale)_?")


def annotate_head(stored: StoredHead) -> StoredHead:
    """Add the head's classes, and notes on anything else in its file that could change scores."""
    layer, count = stored.layers[0], stored.shape[0]
    container, notes = layer.container, list(stored.notes)
    labels = stored.class_labels if stored.is_one_vs_rest else find_class_labels(layer, count)
    _refuse_regressor(layer, has_classes=labels is not None)
    if left_out := _describe_omitted_steps(stored):
        notes.append(left_out)
    if layer.weight.name:
        notes.append(f"The weight of {stored.key} was computed through {layer.weight.name}.")
    if layer.scales:
        notes.append(f"The scores of {stored.key} were multiplied by {layer.scales}.")
    if not left_out and (others := _find_unused_entries(stored)):
        notes.append(
            f"{container.path} also holds {listed(others, 6)}, which the head {stored.key} does "
            "not include. If your model's scores depend on any of that, ours differ."
        )
    notes += _warn_of_sigmoids(container) if count > 2 and not stored.task else []
    names = find_class_names(container, count) if labels is None else None
    return replace(stored, class_labels=labels, class_names=names, notes=notes)


def refuse_parts_of_estimators(heads: list[StoredHead], key_option: Option) -> None:
    """Refuse a linear model whose input or output another scikit-learn object changes."""
    if all(_find_omitted_steps(head) for head in heads):
        raise InputError(
            f"{_describe_omitted_steps(heads[-1])} Give the whole model to alphanet_pl.correct. "
            "Or, if your features are the ones that the linear model itself sees, say so with "
            f"{key_option(heads[-1].key)}."
        )


def _describe_omitted_steps(stored: StoredHead) -> str:
    layer = stored.layers[0]
    parts = listed(_find_omitted_steps(stored))
    return parts and f"{layer.container.path}: the linear model {stored} leaves out {parts}."


def _find_omitted_steps(stored: StoredHead) -> list[str]:
    """List the earlier pipeline steps and the meta-estimators that the layer does not include."""
    layer = stored.layers[0]
    container, key = layer.container, layer.weight.keys[0]
    left_out = []
    for outer in container.enclosing_objects(key):
        name = container.classes[outer]
        if outer == layer.owner or not name.startswith(_LIBRARIES):
            continue
        is_whole = stored.is_one_vs_rest and stored.key == join_key(outer, "estimators_")
        if not is_whole and not _TRANSPARENT.fullmatch(name):
            left_out.append(f"the {_class_name(name)} around it")
        steps = re.compile(re.escape(join_key(outer, "steps")) + r"\.\d+\.1")
        for step, kind in container.classes.items():
            # imbalanced-learn's samplers act in training only.
            is_sampler = kind.startswith("imblearn.") and not kind.endswith("Pipeline")
            if steps.fullmatch(step) and not key.startswith(f"{step}.") and not is_sampler:
                label = container.texts.get(f"{step[:-1]}0", step)
                left_out.append(f"the Pipeline's step {label} ({_class_name(kind)})")
    return left_out


def _refuse_regressor(layer: Layer, has_classes: bool) -> None:
    name = layer.container.classes.get(layer.owner, "")
    if name.startswith(_LIBRARIES) and not has_classes:
        raise InputError(
            f"{layer.container.path} holds a {_class_name(name)} without one class for each row of "
            "its coef_. Give a classifier that was fitted on one label a sample."
        )


def _warn_of_sigmoids(container: Container) -> list[str]:
    keys = [*container.arrays, *(key for key, value in container.numbers.items() if value)]
    sign = next(filter(_SIGMOID_SIGNS.fullmatch, keys), None)
    text = (
        f"{container.path} holds {sign}, so the model was probably trained with a sigmoid for "
        "each class. The metrics are for the highest-scoring class. After the correction, use "
        "that or a softmax: thresholds on the sigmoids no longer hold. To keep them, "
        f"set {TASK}."
    )
    return [Note(text, "warning", option=TASK)] if sign else []


def refuse_other_estimators(container: Container) -> None:
    """Refuse a file without a head by naming the scikit-learn estimators in it, if it has any."""
    names = [
        _class_name(name) for name in container.classes.values() if name.startswith(_LIBRARIES)
    ]
    if names:
        raise InputError(
            f"{container.path} holds scikit-learn's {listed(dict.fromkeys(names), 4)}, with no "
            "coef_ to read; nothing was run. Give a fitted linear classifier, such as "
            f"LogisticRegression or LinearSVC, or have one fitted with {FIT_OPTION}."
        )


def _find_unused_entries(stored: StoredHead) -> list[str]:
    """List the entries that could affect the scores, the nearest to the head first."""
    layer = stored.layers[0]
    container = layer.container
    used = {key for each in stored.layers for key in each.keys}
    arrays = {
        key: array
        for key, array in model_arrays(container).items()
        if key not in used
        and is_real(array)
        and array.size
        and not _is_in_estimator(container, key)
    }
    as_wide = [
        key
        for key, array in arrays.items()
        if key.endswith(".weight") and array.ndim > 1 and len(array) == layer.shape[0]
    ]
    # If inner layers happen to be as wide as the number of classes, that size is no evidence.
    is_inner_width = sum(not _is_copy(key, layer) for key in as_wide) > 2
    within = [key for key in arrays if layer.owner and key.startswith(f"{layer.owner}.")]
    others = [k for k, array in arrays.items() if _could_matter(k, array, layer, is_inner_width)]
    factors = [
        key
        for key, number in container.numbers.items()
        if _FACTOR.fullmatch(key) and not TRAINING_ONLY.search(key) and number not in (0, 1)
    ]
    others = sorted(others, key=lambda key: bool(LAYER_PART.fullmatch(key)))
    unread = find_unread_weights(container)
    return list(
        dict.fromkeys([*within, *factors, *_find_sibling_estimators(layer), *others, *unread])
    )


def _find_sibling_estimators(layer: Layer) -> list[str]:
    """List the file's other scikit-learn objects, such as a scaler saved with the model."""
    container = layer.container
    around = container.enclosing_objects(layer.weight.keys[0])
    return [
        f"{key} ({_class_name(name)})"
        for key, name in container.classes.items()
        if name.startswith(_LIBRARIES)
        and key not in around
        and not (key and _is_in_estimator(container, key))
    ]


def _is_copy(key: str, layer: Layer) -> bool:
    return key.split(".")[-2:-1] == layer.owner.split(".")[-1:]


def _could_matter(key: str, array: Array, layer: Layer, is_inner_width: bool) -> bool:
    """Return True if an array's name and shape suggest that it is applied to the scores."""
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


def _is_in_estimator(container: Container, key: str) -> bool:
    return any(
        container.classes[k].startswith(_LIBRARIES) for k in container.enclosing_objects(key)
    )


def _class_name(name: str) -> str:
    return name.rpartition(".")[2]
